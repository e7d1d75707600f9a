"""A log as blocks of a model's signals, in the file's own units."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..linalg import Array
from ..model import Model
from . import names
from .cells import Numbers, plain
from .labels import names_labels, read_labels
from .opening import open_table
from .positions import Layout, by_number, by_order, numbered
from .table import Cells, Table, uncollected
from .times import HEADERS, Times, unit_of


class Block(NamedTuple):
    """Consecutive rows of a log, in the file's own units. A missing value is NaN.

    Attributes
    ----------
    lines : ndarray
        Each row's line number in the file.
    time : ndarray or None
        In seconds.
    y : ndarray
        [row, output].
    u : ndarray or None
        [row, input].

    Examples
    --------
    >>> from stealthbound.models import load_model, write_new
    >>> from stealthbound.models.logs import open_log
    >>> path = write_new(".", "log.csv", "position,accel\\n1.5,0\\n1.25,-2\\n")
    >>> with open_log(path, load_model("ttc")) as log:
    ...     [(block.lines.tolist(), block.u.tolist()) for block in log]
    [([2, 3], [[0.0], [-2.0]])]
    """

    lines: np.ndarray
    time: Array | None
    y: Array
    u: Array | None


class Rows(NamedTuple):
    """A `Block` with all else that was read."""

    lines: np.ndarray
    time: Array | None
    y: Array
    u: Array | None
    setpoint: Array | None
    """[row, output], NaN for a fixed one."""
    labels: np.ndarray | None
    stamps: Sequence[str] | Array | None
    """The times in the log's own form or unit."""

    def part(self, begin: int, end: int) -> "Rows":
        parts: list[Any] = [None if each is None else each[begin:end] for each in self]
        return Rows(*parts)

    def stamp(self, row: int) -> str | None:
        if self.stamps is None or self.time is None or math.isnan(self.time[row]):
            return None
        if isinstance(stamp := self.stamps[row], str):
            return plain(stamp)
        return f"{stamp:.15g}" if abs(stamp) < 1e15 else f"{stamp:.0f}"


class Log:
    """An open log, as `open_log` gives it. Iterate over it once, for its `Block`s.

    Parameters
    ----------
    table : Table
        The file's header and rows.
    model : Model
    given : mapping
        The columns that the user named.
    decimal, time_unit, dates : str or None
        As for `open_log`.
    labels : str, optional
        Likewise.

    Attributes
    ----------
    columns : dict
        The column that each signal, and "time", comes from.
    has_inputs : bool
    notes : list of str
        What was assumed in reading it.
    guessed : bool
        Whether the columns were matched by their order alone.
    labels : str or None
        The column of labels.

    Examples
    --------
    >>> from stealthbound.models import load_model, write_new
    >>> from stealthbound.models.logs import open_log
    >>> path = write_new(".", "log.csv", "t,y_position\\n0.0,1.5\\n0.1,1.25\\n")
    >>> with open_log(path, load_model("ttc")) as log:
    ...     log.columns, log.has_inputs
    ({'position': 'y_position', 'time': 't'}, False)
    """

    def __init__(
        self,
        table: Table,
        model: Model,
        given: Mapping[str, str],
        decimal: str | None,
        time_unit: str | None,
        dates: str | None,
        labels: str | None = None,
    ) -> None:
        self._labels = [] if labels is None else [_labels(table, labels)]
        layout = _layout(table, model, given, self._labels)
        self.guessed = bool(layout and layout.guessed)
        if layout:
            table, found = layout.table, {_clock(model): layout.time} | layout.places
            given = {name: str(i + 1) for name, i in found.items() if i is not None} | dict(given)
            table.notes.append(layout.assumed)
        self._table, self._model = table, model
        self._places = places = _signals(table, model, given)
        self._time, unit = _time(table, model, given, places)
        self._numbers = Numbers(decimal, usual=table.usual_point, noun=table.noun)
        self.times = Times(self._numbers, float(model.dt), time_unit or unit, dates, table.noun)
        self.noun, self.notes = table.noun, table.notes
        self.has_inputs = any(name in places for name in model.inputs)
        used = places | ({_clock(model): self._time[-1]} if self._time else {})
        self.columns = {name: _called(table, i) for name, i in used.items()}
        self.labels = _called(table, self._labels[0]) if self._labels else None
        for name in (name for name, i in used.items() if i in self._labels):
            raise InputError(f"--labels {labels}: that column is {name}. Name the one of labels.")
        for i, name in enumerate(table.header if labels is None else ()):
            if i not in used.values() and names_labels(name):
                self.notes.append(f"{name} may hold labels, which count only with --labels")
        for name, i in places.items():
            logged, own = table.units[i] if table.header else "", model.units.get(name, "")
            if logged and own and logged.replace(" ", "") != own.replace(" ", ""):
                self.notes.append(
                    f"{name} is in {logged} in the log and in {own} in the model; "
                    "nothing is converted"
                )

    def __iter__(self) -> Iterator[Block]:
        return (block for block, _ in self.with_setpoints())

    def with_setpoints(self) -> Iterator[tuple[Block, Array | None]]:
        """Each block, and its set-points if they were read: [row, output], NaN for a fixed one."""
        return ((Block(*each[:4]), each.setpoint) for each in self.rows())

    def rows(self) -> Iterator[Rows]:
        """Each block with its set-points, its labels and its times as they are written."""
        signals, m = list(self._places), len(self._model.outputs)
        varied = {} if self.has_inputs else _setpoints(self._model)
        for count, (lines, cells) in enumerate(self._cells()):
            marks = cells.pop() if self._labels else None
            self._numbers.learn(cells)
            values = np.column_stack(
                [self._numbers(each, lines, name) for name, each in zip(signals, cells)]
            )
            time = stamps = setpoint = None
            if clock := cells[len(signals) :]:
                column = self.times.joined(*clock) if len(clock) > 1 else clock[0]
                time = self.times(column, lines, "time")
                stamps = self.times.as_written(column, time)
            if varied:
                setpoint = np.full((len(lines), m), np.nan)
                setpoint[:, list(varied.values())] = values[:, m:]
            labels = None if marks is None else read_labels(marks, lines, self._numbers, self.noun)
            if self.times.serial and not count:
                self.notes.append("the times are read as a spreadsheet's dates, which count days")
            u = values[:, m:] if self.has_inputs else None
            yield Rows(np.array(lines), time, values[:, :m], u, setpoint, labels, stamps)

    def _cells(self) -> Iterator[Cells]:
        """Without the last row of a simulation's file, which has only the states."""
        blocks = uncollected(
            self._table.blocks([*self._places.values(), *self._time, *self._labels])
        )
        if any(name.casefold().startswith(("x_", "true_")) for name in self._table.header):
            last = next(blocks, None)
            for block in blocks:
                assert last
                yield last
                last = block
            if last:
                lines, cells = last
                ends = (each[-1] for each in cells[: len(self._places)])
                if not all(isinstance(end, str) and not end.strip() for end in ends):
                    yield last
                elif len(lines) > 1:
                    yield lines[:-1], [each[:-1] for each in cells]
        yield from blocks


@contextmanager
def open_log(
    path: str | Path,
    model: Model,
    *,
    columns: Mapping[str, str | int] | Sequence[str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
    dates: str | None = None,
    labels: str | int | None = None,
) -> Iterator[Log]:
    """Open a recorded log of a loop's outputs y and inputs u, to be read block by block.

    Parameters
    ----------
    path : str or Path
        Delimited text, an xlsx workbook or a MATLAB file.
    model : Model
        Its signals are found in the header by name. A log needs all of the inputs, or none.
        With none, it needs each set-point that may vary, as `setpoint_NAME`. With no header,
        `columnN` is column N, and other signals are the outputs and then the inputs.
    columns : mapping or sequence of str, optional
        The header or number (from 1) of a signal's column: {"position": 2}, or ["position=2"].
    sheet : str, optional
        The sheet of a workbook.
    decimal : {"point", "comma"}, optional
        The decimal mark, where it is in doubt.
    time_unit : {"s", "ms", "us", "ns", "min", "h", "d"}, optional
        Default: the header's unit, or else seconds.
    dates : {"dmy", "mdy", "ymd"}, optional
        The order in a date such as 01/02/2024.
    labels : str or int, optional
        The header or number of a column that marks attacks.

    Returns
    -------
    context manager of Log

    Raises
    ------
    InputError
        If the log cannot be read. The message leaves out the file's name, for the caller to add.

    Examples
    --------
    >>> from stealthbound.models import load_model, write_new
    >>> from stealthbound.models.logs import open_log
    >>> path = write_new(".", "log.csv", "time,gps\\n0.0,1.5\\n0.1,1.25\\n")
    >>> with open_log(path, load_model("ttc"), columns={"position": "gps"}) as log:
    ...     [block.y.tolist() for block in log]
    [[[1.5], [1.25]]]
    """
    given = names.assignments(columns, [*_spellings(model), _clock(model)])
    spellings = [each for group in _spellings(model).values() for each in group]
    labels = None if labels is None else str(labels).strip()
    headers = [each for each in (*given.values(), labels) if each and not each.isdigit()]
    known = set(map(names.folded, [*spellings, *headers, *HEADERS]))
    with ExitStack() as stack:
        signals = 0 if given.keys() - {_clock(model)} else len(model.outputs)
        table = open_table(Path(path), known, sheet, stack, signals)
        yield Log(table, model, given, decimal, time_unit, dates, labels)


def _called(table: Table, place: int) -> str:
    return (table.header[place] if table.header else "") or f"column {place + 1}"


def _labels(table: Table, given: str) -> int:
    return names.chosen(table.header, table.width, "labels", given, f"--labels {given}")


def _layout(
    table: Table, model: Model, given: Mapping[str, str], labels: Sequence[int]
) -> Layout | None:
    """Where there is no header. A user who names some columns by hand is left to name them all,
    but for those that are named after their places."""
    if table.header:
        return None
    clock = _clock(model)
    stated = ((name, each) for name, each in given.items() if (name, each) != (clock, "none"))
    taken = [*labels, *(names.chosen([], table.width, *each) for each in stated)]
    if places := numbered([name for name in model.outputs + model.inputs if name not in given]):
        return by_number(table, places, taken + [0] * (clock in given), float(model.dt))
    if given.keys() - {clock}:
        return None
    needed = bool(_setpoints(model)) or not (model.controlled or model.controller)
    return by_order(
        table, model.outputs, model.inputs, taken, needs_inputs=needed, seek_time=clock not in given
    )


def _clock(model: Model) -> str:
    """What `--column` calls the time column."""
    return "timestamp" if "time" in model.outputs + model.inputs else "time"


def _setpoints(model: Model) -> dict[str, int]:
    """What each set-point that may vary is called, and the index of its output."""
    pairs = enumerate(zip(model.outputs, model.setpoint))
    return {f"setpoint_{name}": i for i, (name, (low, high)) in pairs if low < high}


def _spellings(model: Model) -> dict[str, list[str]]:
    tagged = (("y", model.outputs), ("u", model.inputs))
    found = {name: [f"{tag}_{name}", name] for tag, group in tagged for name in group}
    for name, i in (varied := _setpoints(model)).items():
        output, alone = model.outputs[i], ["setpoint", "sp"] * (len(varied) == 1)
        found[name] = [name, f"{output}_setpoint", f"sp_{output}", f"{output}_sp", *alone]
    return found


def _signals(table: Table, model: Model, given: Mapping[str, str]) -> dict[str, int]:
    """The place of each output, and then of every input, or else of each set-point that varies."""
    places: dict[str, int] = {}
    varied = tuple(_setpoints(model))
    for name, spellings in _spellings(model).items():
        if name in varied and places.keys() & model.inputs:
            continue
        if name in given:
            place = names.chosen(table.header, table.width, name, given[name])
        elif (place := names.find(table.header, spellings, name)) is None:
            continue
        for other in (each for each, taken in places.items() if taken == place):
            raise InputError(
                f"column {place + 1} would be both {other} and {name}. "
                "Give each its own with --column."
            )
        places[name] = place
    wanted = model.outputs + (model.inputs if places.keys() & model.inputs else varied)
    if lacking := [name for name in wanted if name not in places]:
        rule = "" if lacking[0] in model.outputs else " A log needs all of the inputs, or none."
        if lacking[0] in varied:
            rule = f" A set-point that varies is needed unless {', '.join(model.inputs)} is logged."
        raise InputError(
            f"found no column for {', '.join(lacking)}.{rule} "
            f"{names.listing(table.header, table.width)} Say which to use: "
            f"--column {lacking[0]}={'HEADER_OR_' * bool(table.header)}NUMBER"
        )
    return places


def _time(
    table: Table, model: Model, given: Mapping[str, str], signals: Mapping[str, int]
) -> tuple[list[int], str | None]:
    """The place of the time, after that of its date if that is apart; and the time's unit."""
    label = _clock(model)
    free = ["" if i in signals.values() else name for i, name in enumerate(table.header)]
    if given.get(label) == "none":
        return [], None
    if label in given:
        place = names.chosen(table.header, table.width, label, given[label])
    else:
        found = (names.find(free, [each], label) for each in HEADERS)
        place = next((each for each in found if each is not None), None)
    if place is None or not table.header:
        return [] if place is None else [place], None
    unit = unit_of(table.header[place], table.units[place])
    day = names.find(free, ["date"], label)
    return [place] if day in (None, place) else [day or 0, place], unit
