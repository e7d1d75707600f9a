"""Exact numbers, ranges and small dense matrices."""

import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from .limits import MOST_MEMORY, affordable, at_most, common_denominator, pause

Vector = tuple[Fraction, ...]
Matrix = tuple[Vector, ...]
# A rational, or plus or minus math.inf. No finite float ever takes this type's place.
Extended = Fraction | float

ZERO = Fraction(0)
ONE = Fraction(1)


class Rejected(Exception):
    """The proof does not establish its claim.

    Examples
    --------
    >>> from stealthbound.proofs import Rejected
    >>> str(Rejected("the upper limit of D is not proved at step 31"))
    'the upper limit of D is not proved at step 31'
    """


class Range(NamedTuple):
    """A closed interval.

    Attributes
    ----------
    low, high : Fraction or float
        A finite end is a Fraction, exactly as typed. An open one is plus or minus `math.inf`.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> load_model("ttc").safe[0]
    Range(low=Fraction(-25, 1), high=Fraction(25, 1))
    """

    low: Extended
    high: Extended

    def holds(self, value: Fraction) -> bool:
        return self.low <= value <= self.high

    def clip(self, value: Fraction) -> Fraction:
        return Fraction(min(max(value, self.low), self.high))

    def meet(self, other: "Range") -> "Range":
        return Range(max(self.low, other.low), min(self.high, other.high))

    def moved(self, offset: Fraction) -> "Range":
        return Range(*(end + offset if isinstance(end, Fraction) else end for end in self))

    def scaled(self, factor: Fraction) -> "Range":
        """The range times a positive number."""
        return Range(*(end * factor if isinstance(end, Fraction) else end for end in self))

    @property
    def bounded(self) -> bool:
        return self.low != -math.inf and self.high != math.inf

    @property
    def symmetric(self) -> bool:
        return self.low == -self.high


FREE = Range(-math.inf, math.inf)
NOTHING = Range(ZERO, ZERO)


def decimal(value: float) -> Fraction:
    """The number that a double stands for here: its shortest decimal, so 0.1 is 1/10."""
    return Fraction(*Decimal(repr(float(value))).as_integer_ratio()) if value else ZERO


def divide_up(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def times_up(value: int, factor: Fraction) -> int:
    return -(-value * factor.numerator // factor.denominator)


def sqrt_up(value: int) -> int:
    return math.isqrt(value - 1) + 1 if value > 0 else 0


def dot(left: Sequence[Fraction], right: Sequence[Fraction]) -> Fraction:
    return sum((a * b for a, b in zip(left, right, strict=True) if a), ZERO)


def axes(size: int, sign: int = 1) -> list[Vector]:
    """The rows that pick out each state, or its negative."""
    zero, one = Fraction(0), Fraction(sign)
    return [(zero,) * i + (one,) + (zero,) * (size - i - 1) for i in range(size)]


def integers(matrix: Sequence[Sequence[Fraction]]) -> tuple[list[list[int]], int]:
    """The matrix as integers over one denominator."""
    denominator = common_denominator(entry.denominator for row in matrix for entry in row)
    if (size := denominator.bit_length() // 8) > 64:  # else no larger than the fractions
        at_most(size * sum(sum(map(bool, row)) for row in matrix), MOST_MEMORY, "bytes")
    rows = [[e.numerator * (denominator // e.denominator) for e in row] for row in matrix]
    return rows, denominator


def definite_inverse(matrix: Matrix) -> Matrix:
    """The inverse of a symmetric positive definite matrix. Any other matrix is rejected."""
    size = len(matrix)
    if any(matrix[i][j] != matrix[j][i] for i in range(size) for j in range(i)):
        raise Rejected("S_inv is not symmetric")
    bits = size * max(
        e.numerator.bit_length() + e.denominator.bit_length() for row in matrix for e in row
    )
    affordable(size**3, bits, bits)
    rows = [[*row, *(Fraction(i == j) for j in range(size))] for i, row in enumerate(matrix)]
    for i in range(size):
        pause()
        # Without row swaps, the pivots are all positive just when the matrix is definite.
        if rows[i][i] <= 0:
            raise Rejected("S_inv is not positive definite")
        pivot = [entry / rows[i][i] for entry in rows[i]]
        rows = [[a - row[i] * b for a, b in zip(row, pivot)] for row in rows]
        rows[i] = pivot
    return tuple(tuple(row[size:]) for row in rows)
