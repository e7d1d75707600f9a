"""Functions of the parameters over a cell: affine in them, to within a radius.

With each parameter at its cell's middle plus delta_i times its half-width, and |delta_i| <= 1, the
value is centre + sum of slopes_i delta_i, give or take the radius. All are multiples of 1 / UNIT.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import zip_longest
from typing import NamedTuple

from ..kernel.exact import Range, Rejected, divide_up
from ..kernel.limits import affordable, at_most, pause

UNIT = 10**80
_TERMS = 14
"""Of the exponential's series, which is summed for a norm of 1/16 at most."""
_MOST_BITS = 2000


class Enclosure(NamedTuple):
    centre: int = 0
    slopes: tuple[int, ...] = ()
    radius: int = 0

    @staticmethod
    def of(
        centre: Fraction, slopes: Sequence[Fraction] = (), radius: Fraction | int = 0
    ) -> "Enclosure":
        parts = [each * UNIT for each in (centre, *slopes)]
        whole = list(map(math.floor, parts))
        lost = sum(a != b for a, b in zip(parts, whole))
        return Enclosure(whole[0], tuple(whole[1:]), math.ceil(radius * UNIT) + lost)

    @property
    def deviation(self) -> int:
        """The most that the value can differ from the centre."""
        return sum(map(abs, self.slopes)) + self.radius

    @property
    def span(self) -> Range:
        return Range(*(Fraction(self.centre + sign * self.deviation, UNIT) for sign in (-1, 1)))

    def plus(self, other: "Enclosure", sign: int = 1) -> "Enclosure":
        slopes = tuple(a + sign * b for a, b in zip_longest(self.slopes, other.slopes, fillvalue=0))
        return Enclosure(self.centre + sign * other.centre, slopes, self.radius + other.radius)

    def times(self, other: "Enclosure") -> "Enclosure":
        if self == NIL or other == NIL:
            return NIL
        a, b = self.centre, other.centre
        at_most(max(abs(a), abs(b), self.radius, other.radius).bit_length(), _MOST_BITS, "bits")
        pairs = zip_longest(self.slopes, other.slopes, fillvalue=0)
        slopes = tuple((a * theirs + b * ours) // UNIT for ours, theirs in pairs)
        rest = abs(a) * other.radius + abs(b) * self.radius + self.deviation * other.deviation
        return Enclosure(a * b // UNIT, slopes, divide_up(rest, UNIT) + len(slopes) + 1)

    def inverse(self) -> "Enclosure":
        """1 / (c + d) = 1 / c - d / c^2 + d^2 / (c^2 (c + d)), whose last term has c's sign."""
        c, d = Fraction(self.centre, UNIT), Fraction(self.deviation, UNIT)
        if d >= abs(c):
            raise Rejected("it is not proved that no divisor is zero within a cell of the ranges")
        half = d * d / (2 * c * c * (abs(c) - d))
        slopes = [Fraction(-slope, UNIT) / (c * c) for slope in self.slopes]
        radius = half + Fraction(self.radius, UNIT) / (c * c)
        return Enclosure.of(1 / c + (half if c > 0 else -half), slopes, radius)

    def clipped(self, limits: Range) -> "Enclosure":
        low, high = (limits.clip(Fraction(end)) for end in self.span)
        if (low, high) == self.span:
            return self
        return Enclosure.of((low + high) / 2, (), (high - low) / 2)


NIL = Enclosure()
Table = list[list[Enclosure]]


def product(left: Table, right: Table) -> Table:
    result: Table = []
    for row in left:
        pause()
        result.append([NIL] * len(right[0]))
        for entry, other in zip(row, right):
            if entry != NIL:
                result[-1] = [total.plus(entry.times(b)) for total, b in zip(result[-1], other)]
    return result


def exponential(matrix: Table) -> Table:
    """By scaling and squaring. The series' remainder has a norm below twice its first term's."""
    size = len(matrix)
    norm = max(sum(abs(entry.centre) + entry.deviation for entry in row) for row in matrix)
    halvings = divide_up(16 * norm, UNIT).bit_length()
    affordable(1000 * (halvings + _TERMS) * size**3, 300, 300)
    identity = [[Enclosure(UNIT * (i == j)) for j in range(size)] for i in range(size)]
    total = identity
    for order in range(_TERMS, 0, -1):
        factor = Enclosure.of(Fraction(1, order << halvings))
        term = product([[entry.times(factor) for entry in row] for row in matrix], total)
        total = [[a.plus(b) for a, b in zip(*rows)] for rows in zip(identity, term)]
    rest = Enclosure(0, (), divide_up(2 * UNIT, 16 ** (_TERMS + 1) * math.factorial(_TERMS + 1)))
    # A row of zeros has none of the remainder.
    total = [
        [entry.plus(rest) for entry in row] if any(e != NIL for e in own) else row
        for row, own in zip(total, matrix)
    ]
    for _ in range(halvings):
        total = product(total, total)
    return total
