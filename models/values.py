"""Turning what the user wrote into exact numbers, vectors, matrices and intervals.

`field` is always the name by which a message calls the value.
"""

import math
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from .errors import InputError, describe
from .linalg import Array

ExactMatrix = tuple[tuple[Fraction, ...], ...]

# Within these, a product of three numbers fits a double, and exact arithmetic stays affordable.
MAX_EXPONENT = 100
MIN_EXPONENT = -324
MAX_DIGITS = 200
_TOO_LARGE = 10 ** (MAX_EXPONENT + 1)
_TOO_FINE = 10 ** (MAX_DIGITS - MIN_EXPONENT)
_ZERO = Fraction(0)


def number(value: object, field: str) -> Fraction:
    """A finite number, exactly. A float stands for the shortest decimal that rounds to it."""
    if isinstance(value, Decimal):
        return _decimal(value, field)
    if isinstance(value, float | np.floating):
        return _decimal(Decimal(str(value)), field)
    if isinstance(value, bool) or not isinstance(value, int | np.integer | Fraction):
        advice = "Write it without quotes." if isinstance(value, str) else "Write one such as 0.5."
        raise InputError(f"{field}: wanted a number, found {describe(value)}. {advice}")
    numerator, denominator = int(value.numerator), int(value.denominator)
    if abs(numerator) >= _TOO_LARGE * denominator or denominator > _TOO_FINE:
        raise InputError(
            f"{field}: found {describe(value)}, which has too many digits. "
            "Round it, or change the units."
        )
    return Fraction(numerator, denominator)


def _decimal(value: Decimal, field: str) -> Fraction:
    if not value.is_finite():
        found = "NaN" if value.is_nan() else str(float(value))
        raise InputError(f"{field}: found {found}. Replace it with a finite number.")
    if not value:
        return _ZERO
    if not MIN_EXPONENT <= value.adjusted() <= MAX_EXPONENT:
        raise InputError(
            f"{field}: found {value:.3e}, whose exponent is outside {MIN_EXPONENT} to "
            f"{MAX_EXPONENT}. Correct it, or change the units."
        )
    if len(str(value)) > MAX_DIGITS and (digits := len(value.as_tuple().digits)) > MAX_DIGITS:
        raise InputError(
            f"{field}: found a number of {digits} digits. Round it to {MAX_DIGITS} or fewer."
        )
    return Fraction(*value.as_integer_ratio())


def positive(value: object, field: str) -> Fraction:
    exact = number(value, field)
    if float(exact) <= 0:
        raise InputError(f"{field}: found {describe(value)}. Give a number above 0.")
    return exact


def whole_number(value: object, field: str, *, least: int = 1, most: int = 10**9) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(
            f"{field}: wanted a whole number, found {describe(value)}. "
            "Write it with no quotes and no decimal point."
        )
    if not least <= int(value) <= most:
        raise InputError(f"{field}: found {describe(value)}. Give one from {least} to {most}.")
    return int(value)


def items_of(value: Any) -> list[Any] | None:
    if isinstance(value, np.ndarray):
        return list(np.asarray(value)) if value.ndim else None
    return list(value) if isinstance(value, list | tuple) else None


def texts(value: Any) -> list[str]:
    """An option that takes one value or several, as a list of texts."""
    return list(map(str, value)) if isinstance(value, list | tuple) else [str(value)]


def vector(value: object, field: str, length: int, per: str) -> tuple[Fraction, ...]:
    items = items_of(value)
    if items is None or len(items) != length:
        raise InputError(
            f"{field}: wanted a list of {length}, found {describe(items or value)}. "
            f"Give one number for each {per}."
        )
    return tuple(number(item, f"{field}, entry {i}") for i, item in enumerate(items, 1))


def matrix(
    value: object, field: str, shape: tuple[int | None, int | None], meaning: str
) -> ExactMatrix:
    """A list of rows. None in `shape` leaves a size free; `meaning` is like 'states x inputs'."""
    rows: list[list[Any]] = []
    for item in items_of(value) or [None]:
        if not (row := items_of(item)):
            raise InputError(
                f"{field}: wanted a matrix ({meaning}), found {describe(items_of(value) or value)} "
                "that is not made of rows. Write each row in brackets of its own, as in "
                "[[1, 2], [3, 4]], [[1], [2]] or [[1]]."
            )
        if rows and len(row) != len(rows[0]):
            raise InputError(
                f"{field}: row {len(rows) + 1} has length {len(row)}, but row 1 has length "
                f"{len(rows[0])}. Make all rows the same length."
            )
        rows.append(row)
    found = (len(rows), len(rows[0]))
    wanted = (shape[0] or found[0], shape[1] or found[1])
    if found != wanted:
        transposed = all(size in (None, other) for size, other in zip(shape, found[::-1]))
        if transposed:
            wanted = found[::-1]
        raise InputError(
            f"{field}: wanted {wanted[0]} x {wanted[1]} ({meaning}), "
            f"found {found[0]} x {found[1]}. "
            + ("Is it transposed?" if transposed else "Check its rows and columns.")
        )
    return tuple(
        tuple(number(entry, f"{field}, row {i}, column {j}") for j, entry in enumerate(row, 1))
        for i, row in enumerate(rows, 1)
    )


def doubles(exact: ExactMatrix) -> Array:
    return np.array([[entry.numerator / entry.denominator for entry in row] for row in exact])


def interval(value: object, field: str) -> tuple[Fraction | float, Fraction | float]:
    """[low, high], not empty. An open end is a float infinity."""
    items = items_of(value)
    if items is None or len(items) != 2:
        raise InputError(
            f"{field}: wanted a range, found {describe(items or value)}. "
            "Write [low, high], with -inf or inf for an open end."
        )
    low, high = (_end(item, field) for item in items)
    found = f"[{describe(items[0])}, {describe(items[1])}]".replace("Infinity", "inf")
    if low > high:
        raise InputError(f"{field}: the range {found} is reversed. Put the low end first.")
    if low == math.inf or high == -math.inf:
        raise InputError(f"{field}: the range {found} is empty. For no limit, write [-inf, inf].")
    return low, high


def _end(value: object, field: str) -> Fraction | float:
    if isinstance(value, Decimal) and value.is_infinite():
        return float(value)
    if isinstance(value, float | np.floating) and np.isinf(value):
        return float(value)
    return number(value, field)
