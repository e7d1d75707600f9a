"""Which columns of a log are its sensors, inputs and time, and which are none of these."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import InputError, listed, suggest
from ..linalg import Array
from ..size_limits import MAX_NAME
from . import names
from .cells import Numbers, is_missing, is_value
from .labels import names_labels
from .table import Table
from .times import HEADERS, is_stamp, unit_of

Column = Sequence[str] | Array
_COUNTER = re.compile(r"(unnamed.*|index|idx|id|row|step|sample|k|n|no|#)?")
_SETPOINT = re.compile(
    r"(?:^|[\s_.-])(?:sp|set[\s_-]?point)(?:\d*$|[\s_.-])|^setpoint|setpoint$", re.IGNORECASE
)
_NO_SENSORS = {
    "stamps": "times",
    "text": "text",
    "evenly": "a counter or a clock",
    "totals": "a running total",
}
_PEEK = 200
"""How many rows tell what a column holds."""


class Wanted(NamedTuple):
    """Headers, or numbers from 1, as the user gave them."""

    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    ignore: Sequence[str] = ()
    time: str | None = None


@dataclass(frozen=True)
class Roles:
    read: dict[int, str]
    """The name of each column of numbers, by its place."""
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    labels: tuple[str, ...]
    stated: frozenset[str]
    """Those that the user named."""
    units: dict[str, str]
    time: list[int]
    """The place of the time, after that of its date if that is apart."""
    time_unit: str | None
    notes: list[str]


def candidates(table: Table, wanted: Wanted) -> list[int]:
    """The places to read. A MATLAB file's other variables may have any length."""
    inputs, outputs, ignored, time = _stated(table, wanted)
    places = [i for i in range(table.width) if i not in ignored]
    if outputs and table.noun == "row" and table.header:
        clocks = set(map(names.folded, HEADERS))
        helpful = [
            i
            for i in places
            if names.key(table.header[i]) in clocks or names_labels(table.header[i])
        ]
        return sorted({*inputs, *outputs, *time, *helpful})
    return places


def assign(table: Table, wanted: Wanted, first: Mapping[int, Column], numbers: Numbers) -> Roles:
    """`first` has the cells of the first block, by place."""
    inputs, outputs, _, time = _stated(table, wanted)
    header, stated = table.header or [""] * table.width, [*inputs, *outputs]
    holds = {i: _holds(cells, numbers) for i, cells in first.items() if i not in stated + time}
    if wanted.time is None:
        time = _time(header, holds, bool(table.header))
    if time and table.header:
        day = [i for i in holds if names.key(header[i]) == "date" and holds[i] == "stamps"]
        time = time if time[0] in day else [*day[:1], *time]
    why = {
        i: _no_sensor(table, i, kind, bool(inputs)) for i, kind in holds.items() if i not in time
    }
    labels = [i for i, reason in why.items() if reason == "labels" and holds[i] != "text"]
    notes = []
    if not outputs:
        outputs = [i for i, reason in why.items() if not reason]
        for reason in dict.fromkeys(filter(None, why.values())):
            left = [header[i] or f"column {i + 1}" for i in why if why[i] == reason]
            if reason != "nothing":
                notes.append(f"left out {listed(left)}: {reason}")
    if not outputs:
        raise InputError(
            "found no column of numbers to take as a sensor. "
            f"{names.listing(table.header, table.width)} Name one with --outputs."
        )
    if time and not wanted.time and names.key(header[time[-1]]) not in map(names.folded, HEADERS):
        notes.append(f"{header[time[-1]] or f'column {time[-1] + 1}'} is taken as the time")
    read = _named(table, [*outputs, *inputs, *labels])
    units = {read[i]: table.units[i] for i in read if table.header and read[i] != header[i]}
    if table.header:  # From a row of units below the header.
        units |= {read[i]: table.units[i] for i in read if not names.split_unit(header[i])[1]}
    return Roles(
        read=read,
        outputs=tuple(read[i] for i in outputs),
        inputs=tuple(read[i] for i in inputs),
        labels=tuple(read[i] for i in labels),
        stated=frozenset(read[i] for i in stated),
        units={name: unit for name, unit in units.items() if unit and _is_unit(unit)},
        time=time,
        time_unit=unit_of(header[time[-1]], table.units[time[-1]])
        if time and table.header
        else None,
        notes=notes,
    )


def _stated(table: Table, wanted: Wanted) -> list[list[int]]:
    """The places of the inputs, the outputs, the ignored columns and the time."""
    time = [] if wanted.time in (None, "none") else [wanted.time]
    flags = zip(("--inputs", "--outputs", "--ignore", "--time"), (*wanted[:3], time))
    groups = {
        flag: [i for each in given for i in _places(table, flag, each)] for flag, given in flags
    }
    for place, count in Counter(i for group in groups.values() for i in group).items():
        if count > 1:
            where = " and ".join(flag for flag, group in groups.items() if place in group)
            raise InputError(f"{where}: column {place + 1} is named twice. Give it one role.")
    return list(groups.values())


def _places(table: Table, flag: str, given: str) -> list[int]:
    """A header, a MATLAB matrix, a number, a run of numbers such as 42-52, or several of these
    between commas."""
    header, given = table.header, given.strip()
    alike = [i for i, name in enumerate(header) if name == given]
    alike = alike or [
        i for i, name in enumerate(header) if name and names.key(name) == names.folded(given)
    ]
    alike = alike or [
        i for i, name in enumerate(header) if name and names.folded(name) == names.folded(given)
    ]
    if len(alike) > 1:
        raise InputError(
            f"{flag} {given}: columns {alike[0] + 1} and {alike[1] + 1} are both called so. Give "
            "them different names in the log."
        )
    if alike:
        return alike
    if parts := [
        i for i, name in enumerate(header) if re.fullmatch(rf"{re.escape(given)}:\d+", name)
    ]:
        return parts
    if "," in given:
        return [i for each in given.split(",") if each.strip() for i in _places(table, flag, each)]
    if run := re.fullmatch(r"(?:column)?([0-9]{1,9})(?:-([0-9]{1,9}))?", given):
        low, high = int(run[1]), int(run[2] or run[1])
        if not 1 <= low <= high <= table.width:
            raise InputError(f"{flag} {given}: the columns are numbered 1 to {table.width}.")
        return list(range(low - 1, high))
    advice = suggest(given, filter(None, header)) if header else "It has no header: give a number."
    raise InputError(f"{flag} {given[:60]}: the log has no such column. {advice}")


def _holds(cells: Column, numbers: Numbers) -> str:
    """`stamps`, `text`, `nothing`, numbers that rise `evenly`, as `totals` or just `rising`, or
    `numbers`."""
    if not isinstance(cells, np.ndarray):
        typed = [each for each in cells if not is_missing(each)][:_PEEK]
        if not typed:
            return "nothing"
        if 2 * sum(map(is_stamp, typed)) > len(typed):
            return "stamps"
        if 2 * len(values := list(filter(is_value, typed))) <= len(typed):
            # Numbers in a form that is not read, such as (3.00) or 41%, are refused if they count.
            return "numbers" if 2 * sum(map(_nearly_a_number, typed)) > len(typed) else "text"
        try:
            cells = numbers(values, range(len(values)), "")
        except InputError:
            return "numbers"  # It is refused with its line, if it is read.
    steps = np.diff(cells[np.isfinite(cells)])
    if len(steps) < 3 or (usual := np.median(steps)) <= 0:
        return "rising" if len(steps) and steps.sum() > 0 and (steps >= 0).all() else "numbers"
    if (steps >= 0).mean() > 0.98 and (abs(steps - usual) < 0.05 * usual).mean() > 0.8:
        return "totals" if _wanders(steps[abs(steps - usual) < 0.2 * usual] / usual) else "evenly"
    return "rising" if (steps >= 0).mean() > 0.98 else "numbers"


def _wanders(steps: Array) -> bool:
    """A clock's jitter is undone at the next step. A totaliser's rate stays high or low."""
    return bool(steps.std() > 1e-3 and np.diff(steps).var() < steps.var())


def _nearly_a_number(cell: str) -> bool:
    return bool(re.fullmatch(r"\W{0,3}\d[\d.,]{0,30} ?\D{0,6}", cell.strip()))


def _time(header: Sequence[str], holds: Mapping[int, str], named: bool) -> list[int]:
    """By its name, or else by what it holds. A column T of temperatures is no time."""
    for name in map(names.folded, HEADERS):
        for i, kind in holds.items():
            doubtful = name == "t" and kind not in ("stamps", "evenly")
            if names.key(header[i]) == name and kind not in ("text", "nothing") and not doubtful:
                return [i]
    stamps = [i for i, kind in holds.items() if kind == "stamps"]
    even = [
        i
        for i, kind in holds.items()
        if kind == "evenly" and not (named and _COUNTER.fullmatch(names.key(header[i])))
    ]
    return stamps[:2] or even[:1]


def _no_sensor(table: Table, place: int, holds: str, has_inputs: bool) -> str | None:
    name = table.header[place] if table.header else f"column{place + 1}"
    if names_labels(name):
        return "labels"
    if holds in _NO_SENSORS:
        return _NO_SENSORS[holds]
    if not name:
        return "nothing" if holds == "nothing" else "no name"
    if has_inputs and _SETPOINT.search(names.split_unit(name)[0]):
        return "set-points, which are not the plant's response"
    return "no value in the first rows" if holds == "nothing" else None


def _named(table: Table, places: Sequence[int]) -> dict[int, str]:
    """Names by which `monitor` finds these columns again."""
    if not table.header:
        return {i: f"column{i + 1}" for i in places}
    short = [names.split_unit(each)[0] for each in table.header]
    counts, whole = Counter(short), Counter(table.header)
    found = {i: short[i] if counts[short[i]] == 1 else table.header[i] for i in places}
    for i, name in found.items():
        if not name or whole[table.header[i]] > 1 or not name.isprintable() or len(name) > MAX_NAME:
            raise InputError(
                f"column {i + 1}: found the name {name[:40]!r}, which is empty, repeated, too long "
                f"or not printable. Rename it in the log, or leave it out with --ignore {i + 1}."
            )
    return found


def _is_unit(text: str) -> bool:
    return text.isprintable() and len(text) <= 40
