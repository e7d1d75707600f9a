"""Exact vectors as integers over one denominator.

A replay's numbers get longer with every step. `Fraction` would look for common factors after each
operation, which costs far more than the operation; these vectors never do.

A vector that was rounded, as after a tanh, carries a radius within which each true entry lies. A
comparison that the radius leaves open is refused.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from operator import add, mul

from .exact import Extended, Matrix, Range, Rejected, integers
from .limits import pause


class TooClose(Rejected):
    """The digits that were carried do not settle a comparison."""


@dataclass(slots=True)
class Scaled:
    """Never changed once it is made. It is not frozen, since that doubles what making one costs."""

    values: Sequence[int]
    denominator: int
    radius: int = 0

    @staticmethod
    def of(vector: Sequence[Fraction]) -> "Scaled":
        (values,), denominator = integers([vector])
        return Scaled(values, denominator)

    @staticmethod
    def matrix(matrix: Matrix) -> Callable[["Scaled"], "Scaled"]:
        """The map x -> matrix x."""
        rows, denominator = integers(matrix)
        norm = max((sum(map(abs, row)) for row in rows), default=0)
        return lambda x: x.under(rows, denominator, norm)

    def under(self, rows: Sequence[Sequence[int]], denominator: int, norm: int = 0) -> "Scaled":
        """The product with the matrix rows / denominator. `norm` is the rows' own, if known."""
        if self.radius and not norm:
            norm = max((sum(map(abs, row)) for row in rows), default=0)
        values = [sum(map(mul, row, self.values)) for row in rows]
        return Scaled(values, denominator * self.denominator, norm * self.radius)

    def _aligned(self, other: "Scaled") -> tuple[int, int]:
        if self.denominator == other.denominator:
            return 1, 1
        shared = math.gcd(self.denominator, other.denominator)
        return other.denominator // shared, self.denominator // shared

    def __add__(self, other: "Scaled | Fraction") -> "Scaled":
        pause()
        other = other if isinstance(other, Scaled) else Scaled.of([other])
        if self.denominator == other.denominator and len(self.values) == len(other.values):
            values = list(map(add, self.values, other.values))
            return Scaled(values, self.denominator, self.radius + other.radius)
        mine, theirs = self._aligned(other)
        values = [a * mine + b * theirs for a, b in zip(self.values, other.values, strict=True)]
        return Scaled(values, self.denominator * mine, self.radius * mine + other.radius * theirs)

    def __neg__(self) -> "Scaled":
        return Scaled([-value for value in self.values], self.denominator, self.radius)

    def __sub__(self, other: "Scaled") -> "Scaled":
        return self + -other

    def __mul__(self, factor: Fraction) -> "Scaled":
        top, bottom = factor.numerator, factor.denominator
        return Scaled(
            [v * top for v in self.values], self.denominator * bottom, self.radius * abs(top)
        )

    def join(self, other: "Scaled") -> "Scaled":
        """This vector followed by the other."""
        mine, theirs = self._aligned(other)
        values = [*(a * mine for a in self.values), *(b * theirs for b in other.values)]
        return Scaled(
            values, self.denominator * mine, max(self.radius * mine, other.radius * theirs)
        )

    def clip(self, ranges: Sequence[Range]) -> "Scaled":
        """A clip moves no two points further apart, so the radius carries over."""
        kept, ends = list(self.values), [Fraction(0)] * len(ranges)
        for i, (low, high) in zip(range(len(kept)), ranges, strict=True):
            if (under := self._side(i, low, 0) < 0) or self._side(i, high, 0) > 0:
                kept[i], ends[i] = 0, Fraction(low if under else high)
        return Scaled(kept, self.denominator, self.radius) + Scaled.of(ends)

    def dot(self, other: "Scaled") -> "Scaled":
        total, radius = sum(map(mul, self.values, other.values)), 0
        if self.radius or other.radius:
            radius = self.radius * sum(abs(b) + other.radius for b in other.values)
            radius += other.radius * sum(map(abs, self.values))
        return Scaled([total], self.denominator * other.denominator, radius)

    def compare(self, index: int, level: Extended) -> int:
        """-1, 0 or 1 as the entry is below, at or above the level."""
        return self._side(index, level, self.radius)

    def _side(self, index: int, level: Extended, radius: int) -> int:
        if isinstance(level, float) and math.isinf(level):
            return -1 if level > 0 else 1
        top, bottom = level.as_integer_ratio()
        gap = self.values[index] * bottom - top * self.denominator
        if radius and abs(gap) <= radius * bottom:
            raise TooClose("the run is too close to a limit for its digits to tell")
        return (gap > 0) - (gap < 0)

    def within(self, ranges: Sequence[Range]) -> bool:
        return all(
            self.compare(i, low) >= 0 >= self.compare(i, high)
            for i, (low, high) in zip(range(len(self.values)), ranges, strict=True)
        )

    def pick(self, index: int) -> "Scaled":
        return Scaled([self.values[index]], self.denominator, self.radius)

    def entry(self, index: int) -> Fraction:
        """The entry, or the middle of its interval."""
        return Fraction(self.values[index], self.denominator)
