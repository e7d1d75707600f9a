"""Cells as numbers, under one decimal mark for the whole file."""

import re
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..linalg import Array

LARGEST = 1e100
"""A value beyond this counts as lost, as NaN does: its square could overflow."""
MISSING = frozenset(
    {
        "",
        "-",
        "--",
        "?",
        "na",
        "n/a",
        "nan",
        "null",
        "none",
        "#n/a",
        "#nv",
        "#value!",
        "#div/0!",
        "#ref!",
        "#num!",
        "#name?",
    }
)
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2014\u2010\u2011", "-")
    | dict.fromkeys("\xa0\u202f\u2009\u2019'", " ")
    | dict.fromkeys("\u200b\ufeff\u200e\u200f\x1a", "")
)
_VALUE = re.compile(
    r"[-+]?(?:(?:\d+ days?,? )?[.,]?\d[\d.,: /TZ+-]*(?:[ED][-+]?\d+)?(?:[AP]M|UTC)?"
    r"|inf|infinity|nan)",
    re.IGNORECASE,
)
_GROUPS = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"
_GROUPED = {
    ".": re.compile(_GROUPS % "[, ]" + r"(?:\.\d*)?"),
    ",": re.compile(_GROUPS % "[. ]" + r"(?:,\d*)?"),
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = re.compile(r"[-+]?[\d., ]+(?:[eEdD][-+]?\d+)?")
_WORDS = {".": "point", ",": "comma"}


class Stored(str):
    """A workbook's number. It reads as text, but no decimal mark applies to it."""


class Span(str):
    """A workbook's clock time or duration. No unit applies to it."""

    seconds: float

    @classmethod
    def of(cls, text: str, seconds: float) -> "Span":
        span = cls(text)
        span.seconds = seconds
        return span


def is_missing(cell: str) -> bool:
    return plain(cell).casefold() in MISSING


def plain(cell: str) -> str:
    return cell.translate(_PLAIN).strip()


def is_value(cell: str) -> bool:
    """Whether it looks like a number or a timestamp, as opposed to a name."""
    return len(cell) < 400 and bool(_VALUE.fullmatch(plain(cell)))


class Numbers:
    """Reads columns of cells. A missing value becomes NaN.

    `usual` says that 1.234 needs no evidence to be read with a decimal point, as in a file that
    is separated by commas. `flag` says that the command has `--decimal`.
    """

    def __init__(
        self,
        decimal: str | None = None,
        *,
        usual: bool = True,
        noun: str = "line",
        flag: bool = True,
    ) -> None:
        marks = {None: None, "point": ".", "comma": ",", ".": ".", ",": ","}
        if decimal not in marks:
            raise InputError(f"--decimal: found {decimal!r}. Choose from: point, comma.")
        self._mark, self._stated = marks[decimal], decimal is not None
        self._usual, self._noun = usual, noun
        self._advice = (
            "Pass --decimal point or --decimal comma."
            if flag
            else "Write a further decimal, or no mark."
        )

    def learn(self, columns: Sequence[Sequence[str] | Array]) -> None:
        """Take the mark from the first cell that can be read in only one way."""
        for cells in columns:
            if self._mark or isinstance(cells, np.ndarray):
                continue
            typed = (each for each in cells if not isinstance(each, Stored | Span))
            for cell in (plain(each) for each in typed if "." in each or "," in each):
                if _NUMBER.fullmatch(cell) and not _EITHER.fullmatch(cell):
                    last = max(".,", key=cell.rfind)
                    if cell.count(last) == 1:
                        self._mark = last
                        return

    def __call__(self, cells: Sequence[str] | Array, lines: Sequence[int], name: str) -> Array:
        if isinstance(cells, np.ndarray):
            return cells
        text, quick = "\0".join(cells), cells
        if self._mark == "," and "." not in text:
            quick = text.replace(",", ".").split("\0")
        elif "." in text and not self._points:
            quick = ()
        # Python would read 1_0 as 10.
        if len(quick) == len(cells) and "_" not in text:
            try:
                return np.fromiter(map(float, quick), float, len(quick))
            except ValueError:
                pass
        return np.array([self._one(cell, line, name) for cell, line in zip(cells, lines)])

    @property
    def _points(self) -> bool:
        return self._mark == "." or (self._mark is None and self._usual)

    def _one(self, cell: str, line: int, name: str) -> float:
        if isinstance(cell, Stored):
            return float(cell)
        text = plain(cell)
        if text.casefold() in MISSING:
            return np.nan
        found = f"{self._noun} {line}, {name}: found {cell.strip()[:40]!r}"
        mark = self._mark or "."
        other = "," if mark == "." else "."
        if _EITHER.fullmatch(text) and not self._stated:
            settled = self._points if "." in text else self._mark == ","
            if not settled:
                raise InputError(
                    f"{found}, whose mark may be a decimal one or may group thousands. "
                    + self._advice
                )
        if _GROUPED[mark].fullmatch(text):
            text = text.replace(other, "").replace(" ", "")
        elif other in text and text.count(other) == 1 and _NUMBER.fullmatch(text):
            raise InputError(
                f"{found}, but the file is read with a decimal {_WORDS[mark]}. "
                "Use one decimal mark throughout."
            )
        try:
            if "_" not in text:
                return float(re.sub(r"(?<=\d)[dD](?=[-+]?\d)", "e", text.replace(",", ".")))
        except ValueError:
            pass
        raise InputError(
            f"{found}, which is not a number. Correct it, leave the cell empty if the value is "
            "lost, or remove the row if it holds no sample."
        )
