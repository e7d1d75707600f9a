"""Text whose columns are separated by commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Collection, Iterator
from itertools import chain, islice
from typing import TextIO

from ..errors import InputError
from .cells import is_value, plain
from .decoding import lines_of
from .table import HEAD, Row, Table, is_comment, matches, table_of
from .transposed import upright

# Between spaces, these are still one cell: a quoted text, a date with its time, a name and a unit.
_WORD = re.compile(
    r'"([^"]*)"|(\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:\S+(?: [AP]M)?'
    r"|\S+(?: [(\[][^\s)\]]{0,40}[)\]])?)"
)
_COMPOUND = re.compile(r'[":(\[]')
_COMMA_NUMBER = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")


def text_table(text: TextIO, known: Collection[str], signals: int = 0) -> Table:
    lines = lines_of(text)
    head = list(islice(lines, 2 * HEAD))
    if head and (stated := re.fullmatch(r'"?sep=([,;\t|])"?\s*', head[0], re.IGNORECASE)):
        head[0], separator = "\n", stated[1]
    else:
        separator = _separator(head, known)
    rows, turned = upright(_rows(chain(head, lines), separator), signals)
    table = table_of(
        rows,
        known,
        noun="sample" if turned else "line",
        usual_point=separator != ";",
        aligned=separator != " ",
    )
    if turned:
        table.notes.append(
            f"the file is far wider than long, so each of its {table.width} rows is taken as a "
            "signal, and called a column"
        )
    return table


def _separator(head: list[str], known: Collection[str]) -> str:
    """The one that the later lines have, since the first may be a title."""
    lines = [line for line in head if line.strip() and not is_comment(line)]
    later = [re.sub(r'"[^"]*"', "0", line) for line in lines[len(lines) // 2 :][-20:]]

    def most(holds: Iterator[bool]) -> bool:
        return 2 * sum(holds) > len(later)

    for separator in ";\t|":
        if most(_separates(line, separator) for line in later):
            return separator
    if not most("," in line for line in later):
        spaced = most(len(_words(line)) > 1 for line in later)
        return " " if spaced else "," if any('"' in line for line in lines) else _lone(lines)
    if all(_COMMA_NUMBER.fullmatch(plain(word)) for line in later for word in line.split()):
        if most(len(line.split()) > 1 for line in later):
            return " "
        # One name above 0,5 is one column with a decimal comma.
        if any("," not in line and matches([line], known) for line in lines):
            return "\t"
    return ","


def _separates(line: str, separator: str) -> bool:
    cells = line.split(separator)
    return len(cells) > 1 and any(is_value(each) and ", " not in each for each in cells)


def _lone(lines: list[str]) -> str:
    """For rows of one cell, the header's separator if it has one."""
    return next((each for each in ";," if lines and each in lines[0]), "\t")


def _words(line: str) -> list[str]:
    line = line.lstrip()
    if is_comment(line):
        line = re.sub(r"^([#%/]+)\s+", r"\1", line)
    if _COMPOUND.search(line):
        return [quoted or word for quoted, word in _WORD.findall(line)]
    return line.split()


def _rows(lines: Iterator[str], separator: str) -> Iterator[Row]:
    for number, line in (numbered := enumerate(lines, 1)):
        if separator == " ":
            yield number, _words(line)
        elif '"' not in line:
            yield number, line.rstrip("\n").split(separator)
        elif is_comment(line):
            yield number, line.rstrip("\n").replace('"', "").split(separator)
        else:
            yield number, _quoted(line, number, numbered, separator)


def _quoted(line: str, number: int, rest: Iterator[tuple[int, str]], separator: str) -> list[str]:
    """A quoted cell may run over a few lines. One that never ends must not swallow samples."""

    def source() -> Iterator[str]:
        yield line
        yield from (more for _, more in islice(rest, 20))
        raise csv.Error("a quote is never closed")

    try:
        return next(csv.reader(source(), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(
            f"line {number}: found {line.strip()[:40]!r}, which is not readable as CSV ({error}). "
            "Check its quotes."
        ) from None
