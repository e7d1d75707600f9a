"""A log as blocks of a model's signals, in the file's own units."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..fileio.binary import RESTORE
from ..linalg import Array
from ..model import Model
from . import names
from .cells import Numbers
from .decoding import decoded
from .delimited import text_table
from .table import Cells, Table
from .times import HEADERS, UNITS, Times

_REFUSED = {
    b"version https://git-lfs": "a Git LFS pointer in place of the file. Run: git lfs pull",
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password. Save it as xlsx or CSV.",
    b"\x1f\x8b": "a gzip archive. Unpack it first.",
}


class Block(NamedTuple):
    """Some rows in order. A missing value is NaN."""

    lines: np.ndarray
    time: Array | None
    """In seconds."""
    y: Array
    u: Array | None


class Log:
    """Iterate over it once. `columns` has the column that each signal, and `time`, comes from."""

    def __init__(
        self,
        table: Table,
        model: Model,
        given: Mapping[str, str],
        decimal: str | None,
        time_unit: str | None,
        dates: str | None,
    ) -> None:
        self._table, self._model = table, model
        self._places = places = _signals(table, model, given)
        self._time, unit = _time(table, model, given, places)
        self._numbers = Numbers(decimal, usual=table.usual_point, noun=table.noun)
        self._times = Times(self._numbers, float(model.dt), time_unit or unit, dates, table.noun)
        self.noun, self.notes = table.noun, table.notes
        self.has_inputs = any(name in places for name in model.inputs)
        used = places | ({_clock(model): self._time[-1]} if self._time else {})
        self.columns = {
            name: (table.header[i] if table.header else "") or f"column {i + 1}"
            for name, i in used.items()
        }
        for name, i in places.items():
            logged, own = table.units[i] if table.header else "", model.units.get(name, "")
            if logged and own and logged.replace(" ", "") != own.replace(" ", ""):
                self.notes.append(
                    f"{name} is in {logged} in the log and in {own} in the model; "
                    "nothing is converted"
                )

    def __iter__(self) -> Iterator[Block]:
        signals, m = list(self._places), len(self._model.outputs)
        for lines, cells in self._cells():
            self._numbers.learn(cells)
            values = np.column_stack(
                [self._numbers(each, lines, name) for name, each in zip(signals, cells)]
            )
            time = None
            if stamps := cells[len(signals) :]:
                column = self._times.joined(*stamps) if len(stamps) > 1 else stamps[0]
                time = self._times(column, lines, "time")
            u = values[:, m:] if self.has_inputs else None
            yield Block(np.array(lines), time, values[:, :m], u)
        if self._times.serial:
            self.notes.append("the times are read as a spreadsheet's dates, which count days")

    def _cells(self) -> Iterator[Cells]:
        """Without the last row of a simulation's file, which has only the states."""
        blocks = self._table.blocks([*self._places.values(), *self._time])
        if any(name.casefold().startswith("x_") for name in self._table.header):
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
) -> Iterator[Log]:
    """Messages leave out the file's name, which the caller adds."""
    given = names.assignments(columns, [*model.outputs, *model.inputs, _clock(model)])
    spellings = [each for group in _spellings(model).values() for each in group]
    headers = [each for each in given.values() if not each.isdigit()]
    known = set(map(names.folded, [*spellings, *headers, *HEADERS]))
    with ExitStack() as stack:
        try:
            table = _table(Path(path), known, sheet, stack)
        except FileNotFoundError:
            raise InputError("no such file. Check the path.") from None
        except OSError as error:
            raise InputError(
                f"cannot be read ({error.strerror}). Check the path and its permissions."
            ) from None
        yield Log(table, model, given, decimal, time_unit, dates)


def _table(path: Path, known: Collection[str], sheet: str | None, stack: ExitStack) -> Table:
    """The kind of file is told by its content."""
    if path.exists() and not path.is_file():
        found = "a folder" if path.is_dir() else "not an ordinary file"
        raise InputError(f"this is {found}. Give the path of a file.")
    file = stack.enter_context(path.open("rb"))
    if not (start := file.read(512)):
        raise InputError(f"the file is empty. {RESTORE}")
    file.seek(0)
    for mark, what in _REFUSED.items():
        if start.startswith(mark):
            raise InputError(f"found {what}")
    if start.startswith(b"PK\x03\x04"):
        from .workbook import sheet_table

        return sheet_table(file, known, sheet, stack)
    if sheet is not None:
        raise InputError("--sheet: only an xlsx workbook has sheets. Leave it out.")
    if start[126:128] in (b"IM", b"MI") and 0 in start[124:126]:
        from .variables import matlab_table

        return matlab_table(path)
    return text_table(stack.enter_context(decoded(file, start)), known)


def _clock(model: Model) -> str:
    """What `--column` calls the time column."""
    return "timestamp" if "time" in model.outputs + model.inputs else "time"


def _spellings(model: Model) -> dict[str, list[str]]:
    tagged = (("y", model.outputs), ("u", model.inputs))
    return {name: [f"{tag}_{name}", name] for tag, group in tagged for name in group}


def _signals(table: Table, model: Model, given: Mapping[str, str]) -> dict[str, int]:
    """The place of each output, and then of every input or of none."""
    places: dict[str, int] = {}
    for name, spellings in _spellings(model).items():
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
    wanted = model.outputs + (model.inputs if places.keys() & model.inputs else ())
    if lacking := [name for name in wanted if name not in places]:
        rule = "" if lacking[0] in model.outputs else " A log needs all of the inputs, or none."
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
    implied = {names.folded(name): unit for name, unit in HEADERS.items()}
    unit = table.units[place].casefold() or implied.get(names.key(table.header[place]))
    day = names.find(free, ["date"], label)
    return [place] if day in (None, place) else [day or 0, place], unit if unit in UNITS else None
