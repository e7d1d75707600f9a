"""Matrices in MATLAB's notation. The text is matched against a few forms, and never evaluated."""

import re
from decimal import Decimal
from fractions import Fraction

from ..errors import InputError
from ..size_limits import MAX_SIZE, check_size
from ..values import number

Rows = list[list[Decimal | Fraction]]

TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\uff0d", "-")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\ufeff", "")
    | {"\u221e": "inf"}
)
# No leading zeros: 1 000 and 16,03 are each one number, and must not pass for two.
NUMBER = r"[-+]?(?:(?:(?:0|[1-9][0-9]*+)(?:\.[0-9]*+)?|\.[0-9]++)(?:e[-+]?[0-9]++)?|inf|nan)"
_NUMBER = re.compile(NUMBER, re.IGNORECASE | re.ASCII)
_FORMS = 'Write numbers, as in "[1 0.1; 0 1]", "diag([1 2])" or "0.1*eye(2)".'


def parse_matrix(text: str, field: str) -> Rows:
    """The rows, which may differ in length, and may hold infinities."""
    text = re.sub(r"%[^\n]*+", "", text.translate(TYPOGRAPHY).lower())
    text = re.sub(r"\.\.\.[^\n]*+\n?", " ", text).strip().removesuffix(";").rstrip()
    scale, star, rest = text.partition("*")
    if not star or not _NUMBER.fullmatch(scale.strip()):
        return _term(text, field)
    factor = number(entry(scale.strip(), field), field)
    return [[factor * number(each, field) for each in row] for row in _term(rest.strip(), field)]


def entry(word: str, field: str) -> Decimal:
    if not _NUMBER.fullmatch(word):
        raise InputError(f"{field}: wanted a number, found {word[:40]!r}. {_FORMS}")
    try:
        return Decimal(word)
    except ArithmeticError:
        raise InputError(
            f"{field}: the exponent of {word[:40]} is too large. Correct it."
        ) from None


def _term(text: str, field: str) -> Rows:
    if not text.endswith(("'", "\u2019")):
        return _untransposed(text, field)
    rows = _untransposed(text[:-1], field)
    if len(set(map(len, rows))) > 1:
        raise InputError(f"{field}: the rows differ in length. Make them all the same length.")
    return [list(column) for column in zip(*rows)]


def _untransposed(text: str, field: str) -> Rows:
    zero, one = Fraction(0), Fraction(1)
    size = r"\s*+([1-9][0-9]{0,8})\s*+"
    if call := re.fullmatch(rf"(eye|zeros|ones)\s*+\({size}(?:,{size})?\)", text):
        height, width = int(call[2]), int(call[3] or call[2])
        check_size(max(height, width), field, "rows or columns")
        on, off = {"eye": (one, zero), "zeros": (zero, zero), "ones": (one, one)}[call[1]]
        return [[on if i == j else off for j in range(width)] for i in range(height)]
    if call := re.fullmatch(r"diag\s*+\(\s*+(\[[^\]]*+\])\s*+\)", text):
        rows = _literal(call[1], field)
        if len(rows) > 1 and max(map(len, rows)) > 1:
            raise InputError(f"{field}: diag takes one row or one column. {_FORMS}")
        flat = [each for row in rows for each in row]
        return [[d if i == j else zero for j in range(len(flat))] for i, d in enumerate(flat)]
    return _literal(text, field)


def _literal(text: str, field: str) -> Rows:
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    rows: Rows = []
    for match in re.finditer(r"[^;\s][^;\n]*+", text):
        if len(rows) == MAX_SIZE:
            raise InputError(f"{field}: more rows than the limit of {MAX_SIZE}. Reduce the model.")
        line, where = match[0].rstrip().removesuffix(",").rstrip(), f"{field}, row {len(rows) + 1}"
        if re.search(r"\d,\d", line) and re.search(r"\d\s++[-+\d]", line):
            raise InputError(
                f"{where}: found {line[:40]!r}, where a comma may be a decimal mark. "
                "Write decimals with a point, and separate all entries in the same way."
            )
        rows.append([entry(word, where) for word in split(line, r"\s*+,\s*+|\s++", where)])
    if not rows:
        raise InputError(f"{field}: found no numbers. {_FORMS}")
    return rows


def split(line: str, separator: str, field: str) -> list[str]:
    if len(words := re.split(separator, line, maxsplit=MAX_SIZE)) > MAX_SIZE:
        raise InputError(f"{field}: more entries than the limit of {MAX_SIZE}. Reduce the model.")
    return words
