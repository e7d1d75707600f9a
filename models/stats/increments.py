"""The laws of what a cumulative sum adds at each step, before its bias."""

import math
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy.special import log_ndtr, ndtr

from ..linalg import Array
from .quadratic_forms import chi_squared_tail


class Increment(Protocol):
    largest_tilt: ClassVar[float]
    """`tilted` is finite up to here."""

    @property
    def mean(self) -> float: ...

    @property
    def variance(self) -> float: ...

    def tail(self, q: Array) -> Array:
        """Pr(X >= q)."""
        ...

    def excess(self, q: Array) -> Array:
        """E max(0, X - q)."""
        ...

    def tilted(self, t: float) -> float:
        """log(E exp(t X)) / t."""
        ...


@dataclass(frozen=True)
class Squares:
    """Chi-squared, with the non-centrality `shift`."""

    largest_tilt: ClassVar[float] = 0.5 - 1e-16
    freedom: int
    shift: float = 0.0

    @property
    def mean(self) -> float:
        return self.freedom + self.shift

    @property
    def variance(self) -> float:
        return 2 * self.freedom + 4 * self.shift

    def tail(self, q: Array) -> Array:
        return chi_squared_tail(self.freedom, np.array(self.shift), q)

    def excess(self, q: Array) -> Array:
        above, further = (Squares(self.freedom + j, self.shift).tail(q) for j in (2, 4))
        return self.freedom * above + self.shift * further - q * self.tail(q)

    def tilted(self, t: float) -> float:
        return -self.freedom * math.log1p(-2 * t) / (2 * t) + self.shift / (1 - 2 * t)


@dataclass(frozen=True)
class Normal:
    """Of variance 1."""

    largest_tilt: ClassVar[float] = 1e6
    mean: float = 0.0
    variance: float = 1.0

    def tail(self, q: Array) -> Array:
        return ndtr(self.mean - q)

    def excess(self, q: Array) -> Array:
        gap = q - self.mean
        return np.exp(-(gap**2) / 2) / math.sqrt(2 * math.pi) - gap * self.tail(q)

    def tilted(self, t: float) -> float:
        return self.mean + t / 2


@dataclass(frozen=True)
class Folded:
    """|z|, for a normal z of variance 1 and mean `shift`."""

    largest_tilt: ClassVar[float] = 1e6
    shift: float = 0.0

    @property
    def mean(self) -> float:
        return float(self.excess(np.array(0.0)))

    @property
    def variance(self) -> float:
        return 1 + self.shift**2 - self.mean**2

    def tail(self, q: Array) -> Array:
        return np.minimum(Normal(self.shift).tail(q) + Normal(-self.shift).tail(q), 1.0)

    def excess(self, q: Array) -> Array:
        above = np.maximum(q, 0.0)
        return Normal(self.shift).excess(above) + Normal(-self.shift).excess(above) + above - q

    def tilted(self, t: float) -> float:
        if abs(t) < 1e-5:  # The formula below cancels there.
            return self.mean + self.variance * t / 2
        sides = (mean * t + log_ndtr(mean + t) for mean in (self.shift, -self.shift))
        return t / 2 + float(np.logaddexp(*sides)) / t
