"""A whole log in memory, for a caller that has no model to say which columns matter."""

from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..linalg import Array
from .cells import LARGEST, Numbers
from .names import folded
from .opening import open_table
from .roles import Roles, Wanted, assign, candidates
from .table import uncollected
from .times import DAY, HEADERS, Times


@dataclass(frozen=True)
class Recording:
    """Rows of a log, in its own units. A lost value is NaN."""

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    units: dict[str, str]
    values: Array
    """[row][the outputs, then the inputs]."""
    time: Array | None
    """In seconds."""
    flagged: np.ndarray
    """The rows that a column of labels marks as not clean."""
    notes: tuple[str, ...]


def read_signals(
    path: Path,
    wanted: Wanted,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
    dates: str | None = None,
) -> Recording:
    named = [*wanted.inputs, *wanted.outputs, *wanted.ignore, wanted.time or ""]
    parts = (part for each in named for part in (each, *each.split(",")))
    known = {folded(each) for each in (*parts, *HEADERS) if not each.isdigit()}
    with ExitStack() as stack:
        table = open_table(path, known, sheet, stack, signals=1)
        places = candidates(table, wanted)
        blocks = uncollected(table.blocks(places))
        if (first := next(blocks, None)) is None:
            raise InputError("found no samples. Give a table with a row for each.")
        numbers = Numbers(decimal, usual=table.usual_point, noun=table.noun)
        numbers.learn(first[1])
        roles = assign(table, wanted, dict(zip(places, first[1])), numbers)
        times = Times(numbers, np.nan, time_unit or roles.time_unit, dates, table.noun)
        rows, stamps = [], []
        for lines, cells in chain([first], blocks):
            at = dict(zip(places, cells))
            numbers.learn([at[i] for i in roles.read])
            columns = [numbers(at[i], lines, name) for i, name in roles.read.items()]
            rows.append(np.column_stack(columns))
            if clock := [at[i] for i in roles.time]:
                stamps.append(times(times.joined(*clock) if clock[1:] else clock[0], lines, "time"))
    values, notes = np.concatenate(rows), [*table.notes, *roles.notes]
    values[~(abs(values) <= LARGEST)] = np.nan
    time = np.concatenate(stamps) if stamps else None
    if time is not None and not (time_unit or roles.time_unit) and _counts_days(time):
        time = time * DAY
        notes.append("the times are read as a spreadsheet's dates, which count days")
    return _recording(roles, values, time, notes)


def _recording(roles: Roles, values: Array, time: Array | None, notes: list[str]) -> Recording:
    """Without the labels, and without the unnamed sensors that are mostly empty or totals."""
    column = {name: i for i, name in enumerate(roles.read.values())}
    flagged = (values[:, [column[name] for name in roles.labels]] > 0).sum(axis=1) > 0
    if flagged.any():
        notes.append(f"left out {flagged.sum():,} rows that {', '.join(roles.labels)} marks")
    sparse = [name for name in column if np.isnan(values[:, column[name]]).mean() > 0.5]
    for name in (name for name in sparse if name in roles.stated):
        raise InputError(
            f"{name}: over half of its rows hold no value. Export it at the log's own rate, or "
            "choose another column."
        )
    outputs = tuple(name for name in roles.outputs if name not in sparse)
    if dropped := [name for name in roles.outputs if name in sparse]:
        notes.append(f"left out {', '.join(dropped)}: over half of the rows hold no value")
    totals = [name for name in outputs if _only_rises(values[:, column[name]])]
    noisy = any(_turns(values[:, column[name]]) for name in outputs)
    if noisy and (totals := [name for name in totals if name not in roles.stated]):
        outputs = tuple(name for name in outputs if name not in totals)
        notes.append(f"left out {', '.join(totals)}: a running total, since it never falls")
    if not outputs:
        raise InputError("found no column with a value in most rows. Export each signal in full.")
    kept = [column[name] for name in (*outputs, *roles.inputs)]
    units = {name: unit for name, unit in roles.units.items() if name in outputs + roles.inputs}
    values = values if kept == list(range(len(column))) else values[:, kept]
    return Recording(outputs, roles.inputs, units, values, time, flagged, tuple(notes))


def _only_rises(column: Array) -> bool:
    """A later log has such a signal far from any value that was fitted."""
    steps = np.diff(column[~np.isnan(column)])
    return len(steps) > 0 and bool(steps.min() >= 0 and (steps > 0).mean() > 0.3)


def _turns(column: Array) -> bool:
    """If no sensor does, the log is a step response with no noise."""
    steps = np.diff(column)
    return bool(min((steps > 0).mean(), (steps < 0).mean()) > 0.1) if len(steps) else False


def _counts_days(time: Array) -> bool:
    """Numbers of the size of today's day number, a whole number of seconds apart, and not a round
    decimal apart."""
    known = time[np.isfinite(time)]
    if len(known) < 2 or not 20_000 < known[0] < 80_000:
        return False
    if not 0 < (step := float(np.median(np.diff(known)))) < 1:
        return False
    return (
        abs(step * DAY - round(step * DAY)) < 0.02 and abs(float(f"{step:.2g}") / step - 1) > 1e-4
    )
