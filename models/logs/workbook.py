"""One sheet of an xlsx workbook."""

import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import Any, BinaryIO

from ..errors import InputError, suggest
from ..fileio.binary import check_unpacked, parsing
from .cells import Span, Stored
from .table import HEAD, MAX_COLUMNS, Row, Table, matches, table_of

MAX_ROWS = 2**20
"""Excel's own limit."""
_FIRST_YEAR = 1910
"""A clock that runs past midnight comes as a date in the first days of the workbook's calendar."""


def sheet_table(
    file: BinaryIO, known: Collection[str], sheet: str | None, stack: ExitStack
) -> Table:
    from openpyxl import load_workbook  # Slow to import.

    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="openpyxl")
    with parsing("xlsx workbook"):
        # zipfile reads no more of a member than the size that it declares.
        with zipfile.ZipFile(file) as archive:
            check_unpacked(sum(each.file_size for each in archive.infolist()))
            if "[Content_Types].xml" not in archive.namelist():
                raise InputError("found a zip archive that is no xlsx workbook. Export it as CSV.")
        book = load_workbook(file, read_only=True, data_only=True, keep_links=False)
        stack.callback(book.close)
        sheets = {each.title: each for each in book.worksheets}
    if sheet is None:
        sheet = _only(sheets, known)
    elif sheet not in sheets:
        raise InputError(f"--sheet: there is no sheet {sheet!r}. {suggest(sheet, sheets)}")
    return table_of(_rows(sheets[sheet]), known, noun="row")


def _only(sheets: dict[str, Any], known: Collection[str]) -> str:
    """The sheet that has the most of the names, if one stands out."""
    scores = {}
    for title, sheet in sheets.items():
        rows = [cells for _, cells in islice(_rows(sheet), HEAD) if any(cells)]
        if rows:
            scores[title] = max(matches(cells, known) for cells in rows)
    if not scores:
        raise InputError("the workbook is empty. Check that it is the right file.")
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(
            f"the log could be on any of the sheets {', '.join(map(repr, best[:12]))}. "
            "Choose one with --sheet."
        )
    return best[0]


def _rows(sheet: Any) -> Iterator[Row]:
    with parsing("xlsx workbook"):
        sheet.reset_dimensions()  # Some programs state a wrong size, which would cut rows off.
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if number > MAX_ROWS or len(values) > MAX_COLUMNS:
                raise ValueError("a cell lies outside the largest sheet")
            yield number, [_text(each, sheet.parent.epoch) for each in values]


def _text(value: Any, epoch: datetime) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value)
    if isinstance(value, timedelta):
        return Span.of(str(value.total_seconds()), value.total_seconds())
    if isinstance(value, time):
        since = datetime.combine(date.min, value.replace(tzinfo=None)) - datetime.min
        return Span.of(str(value), since.total_seconds())
    if isinstance(value, datetime) and value.year < _FIRST_YEAR:
        from openpyxl.utils.datetime import to_excel

        seconds = round(float(to_excel(value, epoch) or 0) * 86400, 6)
        return Span.of(str(value.time()), seconds)
    return "" if value is None else str(value)
