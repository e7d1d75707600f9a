"""Each detector's rule: when it alarms, and the support function of its no-alarm set.

`alarms` goes forward in time over a run's residuals. `costs` goes backward from the last step. From
the `sizes` of vectors z_k, it yields terms whose sum over the last j steps is at least the sum of
z_k . r_k there, for every j and every run that raises no alarm and begins j steps from the end.
The `weights` are the certificate's hints: any non-negative ones give a true bound. Vectors,
weights and costs are integers on one scale, and every rounding is upward.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import accumulate, chain, pairwise, repeat
from operator import mul, sub
from typing import TYPE_CHECKING, ClassVar

from .exact import ZERO, Matrix, Range, definite_inverse, divide_up, integers, sqrt_up, times_up
from .limits import MOST_STEPS
from .product import Product

if TYPE_CHECKING:
    from ..formats.fields import Field
    from .scaled import Scaled

_POSITIVE = Range(ZERO, math.inf)


@dataclass(frozen=True)
class Rule(ABC):
    """What the detectors share: a threshold, and q = r' S_inv r."""

    kind: ClassVar[str]
    symmetric: ClassVar[bool] = True
    scalar: ClassVar[bool] = False
    """It reads one signal z as it is: its S_inv is 1, and its threshold is on the scale of z."""
    S_inv: Matrix
    threshold: Fraction

    @staticmethod
    @abstractmethod
    def read(data: "Field") -> tuple[object, ...]:
        """The kind's own parameters from a file, within the ranges that its rule relies on."""

    @abstractmethod
    def alarms(self, residuals: "Iterable[Scaled]") -> Iterator[bool]: ...

    @abstractmethod
    def costs(self, sizes: Sequence[int], weights: Sequence[int]) -> Iterator[int]: ...

    @cached_property
    def _integer_S_inv(self) -> tuple[list[list[int]], int, int]:
        rows, denominator = integers(self.S_inv)
        return rows, denominator, max(sum(map(abs, row)) for row in rows)

    def q(self, r: "Scaled") -> "Scaled":
        return r.dot(r.under(*self._integer_S_inv))

    @cached_property
    def S(self) -> Matrix:
        return definite_inverse(self.S_inv)

    @cached_property
    def _integer_S(self) -> tuple[Product, int]:
        rows, denominator = integers(self.S)
        return Product.dense(rows), denominator

    @property
    def largest_q(self) -> Fraction:
        """No step of a silent run has a larger q."""
        return self.threshold

    @cached_property
    def largest_residual(self) -> list[int]:
        """No step of a silent run has a larger |r_i|."""
        return [sqrt_up(times_up(1, row[i] * self.largest_q)) for i, row in enumerate(self.S)]

    def memory(self, z: Sequence[int]) -> int:
        """What to add to the costs where the steps have a silent past, and the first has this z."""
        return 0

    def squares(self, zs: Sequence[Sequence[int]]) -> list[int]:
        """Each z' S z, rounded up. By Cauchy and Schwarz, z . r <= sqrt(z' S z q)."""
        S, denominator = self._integer_S
        terms = [map(mul, entries, image) for entries, image in zip(zip(*zs), S.over(zs))]
        return [-(-total // denominator) for total in map(sum, zip(*terms))]

    def sizes(self, zs: Iterable[Sequence[int]]) -> list[int]:
        """All that `costs` needs of the vectors, whatever the weights are."""
        return self.squares(list(zs))

    def excesses(self, squares: Iterable[int], prices: Iterable[int]) -> Iterator[int]:
        """The most that each z . r - price q can be, with q <= largest_q."""
        cap = self.largest_q
        top, bottom = 4 * cap.numerator, cap.denominator
        for square, price in zip(squares, prices):
            if price and square * bottom <= price * price * top:
                yield -(-square // (4 * price))
            else:
                yield sqrt_up(times_up(square, cap)) + times_up(-price, cap)


@dataclass(frozen=True)
class ChiSquaredRule(Rule):
    """Alarms when the sum of q over the last `window` steps reaches the threshold."""

    kind: ClassVar[str] = "chi2"
    window: int

    @staticmethod
    def read(data: "Field") -> tuple[int]:
        return (data["window"].integer(1, MOST_STEPS),)

    def alarms(self, residuals: "Iterable[Scaled]") -> Iterator[bool]:
        recent, g = deque(), ZERO
        for r in residuals:
            recent.append(self.q(r))
            g = recent[-1] + g
            if len(recent) > self.window:
                g -= recent.popleft()
            yield g.compare(0, self.threshold) >= 0

    def costs(self, sizes: Sequence[int], weights: Sequence[int]) -> Iterator[int]:
        # Add weight_k (threshold - g_k) >= 0 for each step. Then q_k is priced by the weights of
        # the windows that hold it: its own and the later ones, which come earlier here.
        prices = accumulate(map(sub, weights, chain(repeat(0, self.window), weights)))
        top, bottom = self.threshold.numerator, self.threshold.denominator
        for weight, excess in zip(weights, self.excesses(sizes, prices)):
            yield excess - (-weight * top // bottom)


@dataclass(frozen=True)
class CusumRule(Rule):
    """Alarms when s_k = max(0, s_k-1 + q_k - bias) reaches the threshold."""

    kind: ClassVar[str] = "cusum"
    bias: Fraction

    @property
    def largest_q(self) -> Fraction:
        return self.threshold + self.bias

    @staticmethod
    def read(data: "Field") -> tuple[Fraction]:
        return (data["bias"].size(),)

    def alarms(self, residuals: "Iterable[Scaled]") -> Iterator[bool]:
        s = ZERO
        for r in residuals:
            s = (self.q(r) + s + -self.bias).clip([_POSITIVE])
            yield (alarm := s.compare(0, self.threshold) >= 0)
            s = ZERO if alarm else s

    def costs(self, sizes: Sequence[int], weights: Sequence[int]) -> Iterator[int]:
        # The weight is q_k's price, and q_k <= bias + s_k - s_k-1. Summed by parts, s_k has the
        # coefficient weight_k - weight_k+1, and it lies between 0 and the threshold.
        for excess, weight, later in zip(self.excesses(sizes, weights), weights, [0, *weights]):
            carried = times_up(max(weight - later, 0), self.threshold)
            yield times_up(weight, self.bias) + carried + excess


@dataclass(frozen=True)
class MewmaRule(Rule):
    """Alarms when f' S_inv f (2 - beta) / beta reaches the threshold, where f is the running mean
    f_k = (1 - beta) f_k-1 + beta r_k."""

    kind: ClassVar[str] = "mewma"
    beta: Fraction

    @cached_property
    def largest_mean(self) -> Fraction:
        """No step of a silent run has a larger f' S_inv f."""
        return self.threshold * self.beta / (2 - self.beta)

    @property
    def largest_q(self) -> Fraction:
        return self.largest_mean * ((2 - self.beta) / self.beta) ** 2

    @staticmethod
    def read(data: "Field") -> tuple[Fraction]:
        return (data["beta"].share(),)

    def alarms(self, residuals: "Iterable[Scaled]") -> Iterator[bool]:
        f = None
        for r in residuals:
            f = r * self.beta + f * (1 - self.beta) if f else r * self.beta
            yield self.q(f).compare(0, self.largest_mean) >= 0

    def sizes(self, zs: Iterable[Sequence[int]]) -> list[int]:
        # r_k = (f_k - (1 - beta) f_k-1) / beta, so f_k has the coefficient
        # (z_k - (1 - beta) z_k+1) / beta. These are the squares of beta's numerator times that.
        top, bottom = self.beta.numerator, self.beta.denominator
        return self.squares(
            [
                [bottom * now - (bottom - top) * then for now, then in zip(z, later)]
                for later, z in pairwise(chain([[0] * len(self.S_inv)], zs))
            ]
        )

    def costs(self, sizes: Sequence[int], weights: Sequence[int]) -> Iterator[int]:
        # Each f_k is free in its ellipsoid.
        for square in sizes:
            yield divide_up(sqrt_up(times_up(square, self.largest_mean)), self.beta.numerator)

    def memory(self, z: Sequence[int]) -> int:
        size = sqrt_up(times_up(self.squares([z])[0], self.largest_mean))
        return times_up(size, (1 - self.beta) / self.beta)


@dataclass(frozen=True)
class BoundRule(Rule):
    """Alarms when |z| reaches the threshold."""

    kind: ClassVar[str] = "bound"
    scalar: ClassVar[bool] = True

    @property
    def largest_q(self) -> Fraction:
        return self.threshold**2

    @staticmethod
    def read(data: "Field") -> tuple[Fraction, ...]:
        return ()

    def alarms(self, residuals: "Iterable[Scaled]") -> Iterator[bool]:
        return (self.q(z).compare(0, self.largest_q) >= 0 for z in residuals)

    def sizes(self, zs: Iterable[Sequence[int]]) -> list[int]:
        return [z for (z,) in zs]

    def costs(self, sizes: Sequence[int], weights: Sequence[int]) -> Iterator[int]:
        return (times_up(abs(size), self.threshold) for size in sizes)


@dataclass(frozen=True)
class AbsoluteCusumRule(BoundRule):
    """Alarms when s_k = max(0, s_k-1 + |z_k| - bias) reaches the threshold."""

    kind: ClassVar[str] = "cusum-abs"
    bias: Fraction

    @property
    def largest_q(self) -> Fraction:
        return (self.threshold + self.bias) ** 2

    @staticmethod
    def read(data: "Field") -> tuple[Fraction, ...]:
        return (data["bias"].size(),)

    def increments(self, z: "Scaled") -> "list[Scaled]":
        """What each of the sums adds at this step, before the bias."""
        return [z.clip([_POSITIVE]) + (-z).clip([_POSITIVE])]

    def prices(self, size: int) -> list[int]:
        """A price for each increment, such that they add up to at least size x z. So do these plus
        any one weight."""
        return [abs(size)]

    def alarms(self, residuals: "Iterable[Scaled]") -> Iterator[bool]:
        sums = repeat(ZERO)
        for z in residuals:
            sums = [
                (d + s + -self.bias).clip([_POSITIVE]) for d, s in zip(self.increments(z), sums)
            ]
            yield (alarm := any(s.compare(0, self.threshold) >= 0 for s in sums))
            sums = repeat(ZERO) if alarm else sums

    def costs(self, sizes: Sequence[int], weights: Sequence[int]) -> Iterator[int]:
        # Each sum is priced as the quadratic CUSUM's is.
        later = repeat(0)
        for size, weight in zip(sizes, weights):
            prices = [price + weight for price in self.prices(size)]
            rises = sum(max(now - then, 0) for now, then in zip(prices, later))
            yield times_up(sum(prices), self.bias) + times_up(rises, self.threshold)
            later = prices


@dataclass(frozen=True)
class PageRule(AbsoluteCusumRule):
    """Page's two-sided test: such a sum on z, and one on -z."""

    kind: ClassVar[str] = "cusum-signed"

    def increments(self, z: "Scaled") -> "list[Scaled]":
        return [z, -z]

    def prices(self, size: int) -> list[int]:
        return [max(size, 0), max(-size, 0)]


RULES: dict[str, type[Rule]] = {
    rule.kind: rule
    for rule in (ChiSquaredRule, CusumRule, MewmaRule, BoundRule, AbsoluteCusumRule, PageRule)
}
