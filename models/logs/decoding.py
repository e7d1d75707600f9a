"""A text file's lines, whatever its encoding, none longer than a limit."""

import codecs
import io
from collections.abc import Iterator
from typing import BinaryIO, TextIO

from ..errors import InputError

MAX_LINE = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FALLBACK = "stealthbound-code-page"


def _as_code_page(error: UnicodeError) -> tuple[str, int]:
    """Digits are the same in every code page, so a wrong guess can only make a name not match."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_FALLBACK, _as_code_page)


def decoded(file: BinaryIO, start: bytes) -> TextIO:
    """The file as text. `start` has its first bytes."""
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    even, odd = start[::2].count(0), start[1::2].count(0)
    if encoding is None and max(even, odd) > len(start) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    return io.TextIOWrapper(file, encoding or "utf-8-sig", "replace" if encoding else _FALLBACK)


def lines_of(text: TextIO) -> Iterator[str]:
    number = 0
    while line := text.readline(MAX_LINE + 1):
        number += 1
        if len(line) > MAX_LINE:
            raise InputError(
                f"line {number} is longer than {MAX_LINE:,} characters. Give a row for each sample."
            )
        if "\0" in line:
            raise InputError(
                f"line {number} has zero bytes, so the file is damaged or is not text. "
                "Give a CSV, TSV, xlsx or .mat file."
            )
        yield line
