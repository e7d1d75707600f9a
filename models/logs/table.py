"""Rows of text as a table: where the header is, and the rows below it in blocks."""

import gc
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

from ..errors import InputError
from ..linalg import Array
from .cells import MISSING, is_value, plain
from .names import folded, key, split_unit

Row = tuple[int, list[str]]
"""A line's number and its cells."""
Cells = tuple[Sequence[int], list[Sequence[str] | Array]]
"""A block's line numbers, and its cells column by column."""

HEAD = 200
"""The header is looked for in this many rows."""
BLOCK_ROWS, BLOCK_CELLS = 8192, 2**17
MAX_COLUMNS = 16_384
COMMENTS = ("#", "%", "//", "```")
_ERROR_CELL = re.compile(r"#(N/A|NV\b|[A-Z/0]{3,8}[!?])")
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


@dataclass(frozen=True)
class Table:
    header: list[str]
    """Empty where the file has none."""
    units: list[str]
    width: int
    blocks: Callable[[Sequence[int]], Iterator[Cells]]
    """Reads the columns at these places, once."""
    noun: str = "line"
    usual_point: bool = True
    notes: list[str] = field(default_factory=list)
    """Grows as the blocks are read."""


def is_comment(text: str) -> bool:
    text = text.lstrip()
    return text.startswith(COMMENTS) and not _ERROR_CELL.match(text)


def matches(cells: Sequence[str], known: Collection[str]) -> int:
    """How many of the known names, folded, are among the cells."""
    names = _uncommented(cells)
    return len({*map(key, names), *map(folded, names)}.intersection(known) - {""})


def table_of(
    rows: Iterator[Row],
    known: Collection[str],
    *,
    noun: str = "line",
    usual_point: bool = True,
    aligned: bool = True,
) -> Table:
    """`known` has the folded names that mark a header. `aligned` says that an empty cell keeps its
    place, which it does not between spaces."""
    head = list(islice((row for row in rows if _filled(row[1])), HEAD))
    if max((len(cells) for _, cells in head), default=0) > MAX_COLUMNS:
        raise InputError(f"found over {MAX_COLUMNS:,} columns. Give a row for each sample.")
    top, start = _locate(head, known)
    header = [] if top is None else _uncommented(head[top][1])
    width = len(header)
    if not header:
        width = max(_filled(cells) for _, cells in head[start:] if not is_comment(cells[0]))
    units = [split_unit(name)[1] for name in header]
    notes: list[str] = []
    if top is not None and start > top + 1:
        below = _uncommented(head[top + 1][1]) + [""] * width
        if not is_comment(head[top + 1][1][0]):
            units = [own or each.strip("()[] ") for own, each in zip(units, below)]
    if top is None and start:
        notes.append(f"the samples are taken to start at {noun} {head[start][0]}")

    def blocks(places: Sequence[int]) -> Iterator[Cells]:
        source, size = chain(head[start:], rows), max(16, min(BLOCK_ROWS, BLOCK_CELLS // width))
        shape = _Shape(width, _filled(header) or width, noun, aligned, notes)
        while block := list(islice(source, size)):
            kept = [
                row
                for row in block
                if (len(cells := row[1]) == width and cells[0][-1:].isdigit() and cells[0][0] > "/")
                or shape.admits(*row)
            ]
            if kept:
                yield [row[0] for row in kept], [[row[1][i] for row in kept] for i in places]

    return Table(header, units, width, blocks, noun, usual_point, notes)


@dataclass
class _Shape:
    width: int
    named: int
    noun: str
    aligned: bool
    notes: list[str]
    short: bool = False

    def admits(self, line: int, cells: list[str]) -> bool:
        """Whether the row is a sample. A short one is padded in place."""
        filled = _filled(cells)
        if not filled or is_comment(cells[0]):
            return False
        if cells[0].strip(" :").casefold() in _SUMMARIES:
            raise InputError(
                f"{self.noun} {line}: found {cells[0]!r}, which is a summary and no sample. "
                "Remove that row."
            )
        if filled > self.width or (len(cells) < self.named and not self.aligned):
            raise InputError(
                f"{self.noun} {line}: found {filled} values for {self.named} columns, in "
                f"{' | '.join(cells)[:60]!r}. Give each column one value, NaN if it is lost. "
                "With decimal commas, separate the columns by semicolons."
            )
        if len(cells) < self.named and self.noun == "line" and not self.short:
            self.short = True
            self.notes.append(
                f"line {line} is the first with fewer cells than the {self.named} columns; "
                "the last ones are taken to be the ones missing"
            )
        cells += [""] * (self.width - len(cells))
        return True


def _locate(head: list[Row], known: Collection[str]) -> tuple[int | None, int]:
    """The places of the header, if there is one, and of the first sample."""
    rows = [cells for _, cells in head]
    samples = [i for i, cells in enumerate(rows) if _is_sample(cells)]
    if not samples:
        raise InputError(
            f"found no row of numbers in the first {HEAD} rows. Give a table with a row for each "
            "sample, and a column for each signal."
        )
    # A row of settings above the table, such as `Time, 12:00`, has names and values side by side.
    scores = [
        (matches(cells, known), not _is_sample(cells), not is_comment(cells[0]), i)
        for i, cells in enumerate(rows[: samples[-1]])
        if not _is_sample(cells) or matches(cells, known) > 1
    ]
    if scores and (best := max(scores, key=lambda each: (*each[:3], -each[3])))[0]:
        top = best[3]
        below = (i for i in range(top + 1, len(rows)) if not is_comment(rows[i][0]))
        start = next(below)
        if not any(is_value(each) for each in rows[start]) and not all(
            plain(each).casefold() in MISSING - {"-"} for each in rows[start]
        ):
            start = next(below, start)
        return top, start
    usual = Counter(_filled(rows[i]) for i in samples).most_common(1)[0][0]
    start = next(i for i in samples if _filled(rows[i]) >= usual or is_value(rows[i][0]))
    wide = [i for i in range(max(start - 2, 0), start) if len(_uncommented(rows[i])) >= usual]
    names = [i for i in wide if 2 * _filled(rows[i]) > usual and not _is_sample(rows[i])]
    if names and any(map(is_value, rows[names[0]])):
        return None, names[0]  # A damaged first sample, which must not pass for a header.
    return (names[0] if names else None), start


def _is_sample(cells: list[str]) -> bool:
    values = sum(map(is_value, cells))
    return values > 0 and not is_comment(cells[0]) and not cells[0].rstrip().endswith(":")


def _filled(cells: Sequence[str]) -> int:
    """The number of cells, up to the last that is not empty."""
    count = len(cells)
    while count and not cells[count - 1].strip(" \t\r\n\xa0\x1a"):
        count -= 1
    return count


def _uncommented(cells: Sequence[str]) -> list[str]:
    """numpy and MATLAB put a comment mark before the header."""
    names = [each.strip() for each in cells]
    if names and names[0] not in COMMENTS:
        names[0] = names[0].lstrip("#%/ ")
    return names


def uncollected(blocks: Iterator[Cells]) -> Iterator[Cells]:
    """A block's rows are thousands of lists with no cycle among them, which the garbage collector
    would scan again and again while they are read."""
    while True:
        collecting = gc.isenabled()
        gc.disable()
        try:
            block = next(blocks, None)
        finally:
            if collecting:
                gc.enable()
        if block is None:
            return
        yield block
