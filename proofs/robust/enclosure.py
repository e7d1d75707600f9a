"""Functions of the parameters over a cell: a short polynomial in them, to within a radius.

With each parameter at its cell's middle plus delta_i times its half-width, and |delta_i| <= 1, the
value is the centre plus some terms, give or take the radius. A term is a number times a product of
different deltas, or times one delta's square. All numbers are multiples of 1 / UNIT.
"""

import math
from collections import defaultdict
from collections.abc import Container, Mapping
from fractions import Fraction
from functools import cache
from typing import NamedTuple

from ..kernel.exact import ZERO, Range, Rejected, divide_up
from ..kernel.limits import affordable, at_most, pause

UNIT = 10**80
_TERMS = 14
"""Of the exponential's series, which is summed for a norm of 1/16 at most."""
_MOST_BITS = 2000
_SQUARES = frozenset(2 * 10**i for i in range(9))
_SLIGHT = 64
"""A term that is this many times smaller than the radius joins it, which keeps products quick."""


class Enclosure(NamedTuple):
    centre: int = 0
    terms: tuple[tuple[int, int], ...] = ()
    """Each is its powers, in which the digit for 10^i is that of delta_i, and its number."""
    radius: int = 0

    @staticmethod
    def of(
        centre: Fraction, terms: Mapping[int, Fraction] | None = None, radius: Fraction | int = 0
    ) -> "Enclosure":
        parts = {powers: each * UNIT for powers, each in {**(terms or {}), 0: centre}.items()}
        whole = {powers: math.floor(each) for powers, each in parts.items()}
        lost = sum(whole[powers] != each for powers, each in parts.items())
        return _gathered(whole, math.ceil(radius * UNIT) + lost)

    @property
    def deviation(self) -> int:
        """The most that the value can differ from the centre."""
        return sum(abs(number) for _, number in self.terms) + self.radius

    @property
    def span(self) -> Range:
        return Range(*(Fraction(self.centre + sign * self.deviation, UNIT) for sign in (-1, 1)))

    def plus(self, other: "Enclosure", sign: int = 1) -> "Enclosure":
        total = {0: self.centre + sign * other.centre, **dict(self.terms)}
        for powers, number in other.terms:
            total[powers] = total.get(powers, 0) + sign * number
        return _gathered(total, self.radius + other.radius)

    def times(self, other: "Enclosure") -> "Enclosure":
        if self == NIL or other == NIL:
            return NIL
        ours, theirs = (abs(each.centre) + each.deviation for each in (self, other))
        at_most(max(ours, theirs).bit_length(), _MOST_BITS, "bits")
        products: dict[int, int] = defaultdict(int)
        for left, a in ((0, self.centre), *self.terms):
            for right, b in ((0, other.centre), *other.terms):
                products[left + right] += a * b
        rest = (ours - self.radius) * other.radius + theirs * self.radius
        return _reduced(products, rest, UNIT, keep=_SQUARES)

    def without_squares(self) -> "Enclosure":
        """One that is affine in each delta."""
        return (
            _reduced({0: self.centre, **dict(self.terms)}, self.radius, 1) if self.terms else self
        )

    def inverse(self) -> "Enclosure":
        """With the value c (1 - e), it is (1 + e + e^2 + e^3 + e^4 / (1 - e)) / c."""
        if self.deviation >= abs(self.centre):
            raise Rejected("it is not proved that no divisor is zero within a cell of the ranges")
        one, scale = Enclosure(UNIT), Enclosure.of(Fraction(UNIT, self.centre))
        if not self.deviation:
            return scale
        most = Fraction(self.deviation, abs(self.centre))
        terms = {powers: Fraction(-number, self.centre) for powers, number in self.terms}
        e = Enclosure.of(ZERO, terms, Fraction(self.radius, abs(self.centre)))
        half = most**4 / (1 - most) / 2
        series = one.plus(e.times(one.plus(e.times(one.plus(e)))))
        return series.plus(Enclosure.of(half, None, half)).times(scale)

    def clipped(self, limits: Range) -> "Enclosure":
        low, high = (limits.clip(Fraction(end)) for end in self.span)
        if (low, high) == self.span:
            return self
        return Enclosure.of((low + high) / 2, None, (high - low) / 2)


@cache
def _odd(powers: int) -> int:
    return int("".join(str(int(digit) % 2) for digit in str(powers)))


def _reduced(
    numbers: Mapping[int, int], radius: int, divisor: int, keep: Container[int] = ()
) -> Enclosure:
    """Over the divisor. A product of even powers is in [0, 1]: a half, give or take a half."""
    doubled: dict[int, int] = defaultdict(int)
    radius *= 2
    for powers, number in numbers.items():
        if powers in keep or powers == _odd(powers):
            doubled[powers] += 2 * number
        else:
            doubled[_odd(powers)] += number
            radius += abs(number)
    rounded = {powers: number // (2 * divisor) for powers, number in doubled.items()}
    lost = sum(number % (2 * divisor) != 0 for number in doubled.values())
    return _gathered(rounded, divide_up(radius, 2 * divisor) + lost)


def _gathered(numbers: Mapping[int, int], radius: int) -> Enclosure:
    """From the numbers by their powers. That with none is the centre."""
    terms, slight = [], radius // _SLIGHT
    for powers, number in sorted(numbers.items())[1:]:
        if abs(number) > slight:
            terms.append((powers, number))
        else:
            radius += abs(number)
    return Enclosure(numbers[0], tuple(terms), radius)


NIL = Enclosure()
Table = list[list[Enclosure]]


def product(left: Table, right: Table) -> Table:
    result: Table = []
    for row in left:
        pause()
        result.append([NIL] * len(right[0]))
        for entry, other in zip(row, right):
            if entry != NIL:
                pairs = zip(result[-1], other)
                result[-1] = [t if b == NIL else t.plus(entry.times(b)) for t, b in pairs]
    return result


def exponential(matrix: Table) -> Table:
    """By scaling and squaring. The series' remainder has a norm below twice its first term's."""
    size = len(matrix)
    norm = max(sum(abs(entry.centre) + entry.deviation for entry in row) for row in matrix)
    halvings = divide_up(16 * norm, UNIT).bit_length()
    deltas = {len(str(powers)) for row in matrix for e in row for powers, _ in e.terms}
    affordable((1000 + 4 ** max(deltas, default=0)) * (halvings + _TERMS) * size**3, 300, 300)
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
