"""Each detector's two rules: when it alarms, and how far a silent run can lean on a direction.

`alarms` goes forward in time over a run's residues. `costs` goes backward from the last step. Given
vectors z_k, it yields terms whose sum over the last j steps is at least the sum of z_k . r_k over
those steps, for every j and for every run that raises no alarm and begins j steps from the end.
The `weights` are the certificate's hints: any non-negative ones give a true bound. Vectors,
weights and costs are integers on one scale, and every rounding is upward.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from operator import mul
from typing import ClassVar

from .exact import Matrix, Range, definite_inverse, divide_up, integers, sqrt_up, times_up
from .scaled import Scaled


@dataclass(frozen=True)
class Quadratic:
    """What the detectors share: a threshold, and q = r' S_inv r."""

    S_inv: Matrix
    threshold: Fraction

    @cached_property
    def S(self) -> Matrix:
        return definite_inverse(self.S_inv)

    @cached_property
    def _integer_S(self) -> tuple[list[list[int]], int]:
        return integers(self.S)

    @property
    def largest_q(self) -> Fraction:
        """No step of a silent run has a larger q."""
        return self.threshold

    @cached_property
    def largest_residue(self) -> list[int]:
        """No step of a silent run has a larger |r_i|."""
        return [sqrt_up(times_up(1, row[i] * self.largest_q)) for i, row in enumerate(self.S)]

    def memory(self, z: Sequence[int]) -> int:
        """What to add to the costs where the steps have a silent past, and the first has this z."""
        return 0

    def square(self, z: Sequence[int]) -> int:
        """z' S z, rounded up. By Cauchy and Schwarz, z . r <= sqrt(z' S z q)."""
        rows, denominator = self._integer_S
        return divide_up(sum(map(mul, z, [sum(map(mul, row, z)) for row in rows])), denominator)

    def excess(self, z: Sequence[int], price: int) -> int:
        """The most that z . r - price q can be, with q <= largest_q."""
        square, cap = self.square(z), self.largest_q
        if price and square * cap.denominator <= 4 * price * price * cap.numerator:
            return divide_up(square, 4 * price)
        return sqrt_up(times_up(square, cap)) + times_up(-price, cap)


@dataclass(frozen=True)
class ChiSquared(Quadratic):
    """Alarms when the sum of q over the last `window` steps reaches the threshold."""

    kind: ClassVar[str] = "chi2"
    window: int

    def alarms(self, residues: Iterable[Scaled]) -> Iterator[bool]:
        weight = Scaled.matrix(self.S_inv)
        recent: deque[Scaled] = deque()
        g = Scaled.of([Fraction(0)])
        for r in residues:
            recent.append(r.dot(weight(r)))
            g += recent[-1]
            if len(recent) > self.window:
                g -= recent.popleft()
            yield g.compare(0, self.threshold) >= 0

    def costs(self, zs: Iterable[Sequence[int]], weights: Sequence[int]) -> Iterator[int]:
        # Add weight_k (threshold - g_k) >= 0 for each step. Then q_k is priced by the weights of
        # the windows that hold it: its own and the later ones, which come earlier here.
        price = 0
        for j, (z, weight) in enumerate(zip(zs, weights)):
            price += weight - (weights[j - self.window] if j >= self.window else 0)
            yield times_up(weight, self.threshold) + self.excess(z, price)


@dataclass(frozen=True)
class Cusum(Quadratic):
    """Alarms when s_k = max(0, s_k-1 + q_k - bias) reaches the threshold."""

    kind: ClassVar[str] = "cusum"
    bias: Fraction

    @property
    def largest_q(self) -> Fraction:
        return self.threshold + self.bias

    def alarms(self, residues: Iterable[Scaled]) -> Iterator[bool]:
        weight, bias = Scaled.matrix(self.S_inv), Scaled.of([self.bias])
        s = zero = Scaled.of([Fraction(0)])
        for r in residues:
            s = (s + r.dot(weight(r)) - bias).clip([Range(Fraction(0), math.inf)])
            alarm = s.compare(0, self.threshold) >= 0
            yield alarm
            s = zero if alarm else s

    def costs(self, zs: Iterable[Sequence[int]], weights: Sequence[int]) -> Iterator[int]:
        # The weight is q_k's price, and q_k <= bias + s_k - s_k-1. Summed by parts, s_k has the
        # coefficient weight_k - weight_k+1, and it lies between 0 and the threshold.
        for z, weight, later in zip(zs, weights, [0, *weights]):
            carried = times_up(max(weight - later, 0), self.threshold)
            yield times_up(weight, self.bias) + carried + self.excess(z, weight)


@dataclass(frozen=True)
class Mewma(Quadratic):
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

    def alarms(self, residues: Iterable[Scaled]) -> Iterator[bool]:
        weight = Scaled.matrix(self.S_inv)
        f = Scaled.of([Fraction(0)] * len(self.S_inv))
        for r in residues:
            f = f * (1 - self.beta) + r * self.beta
            yield f.dot(weight(f)).compare(0, self.largest_mean) >= 0

    def costs(self, zs: Iterable[Sequence[int]], weights: Sequence[int]) -> Iterator[int]:
        # r_k = (f_k - (1 - beta) f_k-1) / beta, so f_k has the coefficient
        # (z_k - (1 - beta) z_k+1) / beta, and each f_k is free in its ellipsoid.
        top, bottom = self.beta.numerator, self.beta.denominator
        later: Sequence[int] = [0] * len(self.S_inv)
        for z in zs:
            h = [bottom * now - (bottom - top) * then for now, then in zip(z, later)]
            yield divide_up(sqrt_up(times_up(self.square(h), self.largest_mean)), top)
            later = z

    def memory(self, z: Sequence[int]) -> int:
        size = sqrt_up(times_up(self.square(z), self.largest_mean))
        return times_up(size, (1 - self.beta) / self.beta)


Detector = ChiSquared | Cusum | Mewma
KINDS: dict[str, type[Detector]] = {kind.kind: kind for kind in (ChiSquared, Cusum, Mewma)}
