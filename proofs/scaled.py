"""Exact vectors as integers over one denominator.

A replay's numbers get longer with every step. `Fraction` would look for common factors after each
operation, which costs far more than the operation; these vectors never do.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from operator import mul

from .exact import Extended, Matrix, Range, integers


@dataclass(frozen=True)
class Scaled:
    values: Sequence[int]
    denominator: int

    @staticmethod
    def of(vector: Sequence[Fraction]) -> "Scaled":
        (values,), denominator = integers([vector])
        return Scaled(values, denominator)

    @staticmethod
    def matrix(matrix: Matrix) -> Callable[["Scaled"], "Scaled"]:
        """The map x -> matrix x."""
        rows, denominator = integers(matrix)
        return lambda x: Scaled(
            [sum(map(mul, row, x.values)) for row in rows], denominator * x.denominator
        )

    def __add__(self, other: "Scaled") -> "Scaled":
        shared = math.gcd(self.denominator, other.denominator)
        mine, theirs = other.denominator // shared, self.denominator // shared
        values = [a * mine + b * theirs for a, b in zip(self.values, other.values, strict=True)]
        return Scaled(values, self.denominator * mine)

    def __neg__(self) -> "Scaled":
        return Scaled([-value for value in self.values], self.denominator)

    def __sub__(self, other: "Scaled") -> "Scaled":
        return self + -other

    def __mul__(self, factor: Fraction) -> "Scaled":
        values = [value * factor.numerator for value in self.values]
        return Scaled(values, self.denominator * factor.denominator)

    def clip(self, ranges: Sequence[Range]) -> "Scaled":
        if self.within(ranges):
            return self
        kept, ends = list(self.values), [Fraction(0)] * len(ranges)
        for i, (low, high) in enumerate(ranges):
            if self.compare(i, low) < 0 or self.compare(i, high) > 0:
                kept[i], ends[i] = 0, Fraction(low if self.compare(i, low) < 0 else high)
        return Scaled(kept, self.denominator) + Scaled.of(ends)

    def dot(self, other: "Scaled") -> "Scaled":
        total = sum(map(mul, self.values, other.values))
        return Scaled([total], self.denominator * other.denominator)

    def compare(self, index: int, level: Extended) -> int:
        """-1, 0 or 1 as the entry is below, at or above the level."""
        if not isinstance(level, Fraction | int):
            return -1 if level > 0 else 1
        gap = self.values[index] * level.denominator - level.numerator * self.denominator
        return (gap > 0) - (gap < 0)

    def within(self, ranges: Sequence[Range]) -> bool:
        return all(
            self.compare(i, low) >= 0 >= self.compare(i, high)
            for i, (low, high) in zip(range(len(self.values)), ranges, strict=True)
        )

    def entry(self, index: int) -> Fraction:
        return Fraction(self.values[index], self.denominator)
