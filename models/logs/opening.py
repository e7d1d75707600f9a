"""A log's file as a table. The kind of file is told by its content."""

from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path

from ..errors import InputError
from ..fileio.binary import read_errors, require_content, require_ordinary
from .decoding import decoded
from .delimited import text_table
from .table import Table

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password. Save it as xlsx or CSV.",
    b"\x1f\x8b": "a gzip archive. Unpack it first.",
}


def open_table(
    path: Path, known: Collection[str], sheet: str | None, stack: ExitStack, signals: int
) -> Table:
    """`known` has the folded names that mark a header. `signals` is how many the caller needs at
    least; with 0, a text is never taken to have a row for each signal."""
    with read_errors():
        require_ordinary(path)
        file = stack.enter_context(path.open("rb"))
        require_content(start := file.read(512))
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
        return text_table(stack.enter_context(decoded(file, start)), known, signals)
