"""Tails of quadratic forms in Gaussian variables: Q = |z + d|^2, for a zero-mean z and a fixed d.

With d = 0, Q is the sum of weight_i z_i^2 for independent standard normal z_i.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri

from ..linalg import Array

# The midpoint rule along the path. A false-alarm rate needs a small relative error far out in the
# tail. A detection rate needs only a small absolute one, and is wanted for many offsets at once.
_STEP, _COARSE_STEP = 1 / 32, 1 / 10
_NODES, _COARSE_NODES = (np.arange(320) + 0.5) * _STEP, (np.arange(90) + 0.5) * _COARSE_STEP
# The tail is 0 or 1 in doubles once the offset and the level are this many deviations apart.
_DECIDED = 40
# Offsets times variances in one pass, which keeps its complex arrays to some 30 MB each.
_BATCH = 20_000


@dataclass(frozen=True, eq=False)
class QuadraticForm:
    """The law of a statistic |z + d|^2, for one Gaussian z and several offsets d."""

    freedom: int
    noncentrality: Array
    """|d|^2, for each offset."""
    variances: Array | None = None
    """Those of z along its principal axes. None where all are 1: the law is then chi-squared."""
    squares: Array | None = None
    """The squared entries of each d along those axes."""

    @classmethod
    def correlated(cls, covariance: Array, offsets: Array) -> "QuadraticForm":
        variances, axes = np.linalg.eigh(covariance)
        squares = (offsets @ axes) ** 2
        return cls(len(variances), squares.sum(axis=1), variances, squares)

    def tail(self, threshold: float) -> Array:
        """The chance of reaching the threshold, for each offset."""
        if self.variances is None or self.squares is None:
            return chi_squared_tail(self.freedom, self.noncentrality, np.array(threshold))
        return weighted_tail(self.variances, self.squares, threshold)


def log_tail(weights: Array, level: float) -> float:
    """log P(Q >= level), with a small relative error however far out the level is.

    By inversion of the Laplace transform, the tail is the integral of E[exp(s Q)] exp(-s level) / s
    over an upward path, divided by 2 pi i. On a path through the saddle point nothing cancels, and
    bending it to the right makes the integrand die out within a few hundred nodes.
    """
    weights, level = weights / weights.max(), level / float(weights.max())
    if level < 1e-40:
        return 0.0
    if level > 1e12:  # The saddle is too near the branch point, and only this term matters.
        return -level / 2
    upper = level >= weights.sum()
    saddle = _saddle(weights, level, upper)
    slopes = weights / (1 - 2 * weights * saddle)
    width = 1 / math.sqrt(2 * slopes @ slopes + saddle**-2)
    shift = width * (1j * np.sinh(_NODES) + (np.cosh(_NODES) - 1) / 2)
    velocity = width * (1j * np.cosh(_NODES) + np.sinh(_NODES) / 2)
    exponent = -np.log(1 - 2 * np.outer(shift, slopes)).sum(axis=1) / 2 - shift * level
    integral = (np.exp(exponent) * velocity / (saddle + shift)).imag.sum() * _STEP / math.pi
    log_peak = -np.log1p(-2 * weights * saddle).sum() / 2 - saddle * level
    if upper:
        return log_peak + math.log(integral)
    # This path is left of the pole at 0, whose residue is 1.
    return math.log1p(math.exp(log_peak) * integral)


def level_for_tail(weights: Array, tail: float) -> float:
    """The level that Q reaches with this probability."""
    # Slow to import, and needed only by loops whose residuals are not white.
    from scipy.optimize import brentq

    def gap(log_level: float) -> float:
        return log_tail(weights, math.exp(log_level)) - math.log(tail)

    # Q lies between its largest term and the sum with every weight raised to the largest.
    low = math.log(weights.max() * chdtri(1, tail) / 2)
    high = math.log(weights.max() * chdtri(len(weights), tail) * 2)
    return math.exp(brentq(gap, low, high, xtol=1e-14))  # pyright: ignore[reportArgumentType]


def _saddle(weights: Array, level: float, upper: bool) -> float:
    """Where the integrand is least on the real axis, right of 0 for the upper tail, else left."""
    low, high = (0.0, 0.5) if upper else (-(len(weights) / 2 + 1) / level, 0.0)
    for _ in range(50):
        middle = (low + high) / 2
        if (weights / (1 - 2 * weights * middle)).sum() - 1 / middle < level:
            low = middle
        else:
            high = middle
    return (low + high) / 2


def chi_squared_tail(freedom: int, shift: Array, level: Array) -> Array:
    """P(X >= level), for a chi-squared X with the non-centrality `shift`. The arrays broadcast."""
    shift, level = np.broadcast_arrays(shift, np.maximum(level, 0.0))
    if not shift.any():
        return np.asarray(chdtrc(freedom, level))
    from scipy.stats import ncx2  # Slow to import.

    gap = np.sqrt(shift) - np.sqrt(level)
    undecided = (abs(gap) < _DECIDED + math.sqrt(freedom)) & (gap < 9) & (level > 0)
    tail = np.array(gap >= 0, dtype=float)
    tail[undecided] = ncx2.sf(level[undecided], freedom, shift[undecided])
    return tail


def weighted_tail(variances: Array, squares: Array, level: float) -> Array:
    """P(sum of (z_i + d_i)^2 >= level), for independent z_i with these variances.

    `squares` holds the d_i^2, a row for each case. The method is that of `log_tail`.
    """
    unit = float(variances.max())
    variances, squares, level = np.maximum(variances / unit, 1e-14), squares / unit, level / unit
    if level < 1e-40:
        return np.ones(len(squares))
    gap = np.sqrt(squares.sum(axis=1)) - math.sqrt(level)
    tail = np.array(gap >= 0, dtype=float)
    undecided = np.flatnonzero(abs(gap) < _DECIDED + math.sqrt(len(variances)))
    size = max(1, _BATCH // len(variances))
    for start in range(0, len(undecided), size):
        rows = undecided[start : start + size]
        tail[rows] = _inverted(variances, squares[rows], level)
    return np.clip(tail, 0, 1)


def _inverted(variances: Array, squares: Array, level: float) -> Array:
    upper = level >= variances.sum() + squares.sum(axis=1)
    # Left of this, the slope of the log of the integrand is negative.
    far_left = -(len(variances) + 2 + (squares / variances).sum(axis=1) / 4) / level
    low, high = np.where(upper, 1e-16, -far_left), np.where(upper, 0.5, 1e-16)
    sign = np.where(upper, 1.0, -1.0)
    for _ in range(44):
        middle = np.sqrt(low * high)
        gain = 1 / (1 - 2 * np.outer(sign * middle, variances))
        falling = (variances * gain + squares * gain**2).sum(axis=1) - sign / middle < level
        low, high = np.where(falling, middle, low), np.where(falling, high, middle)
    saddle = sign * np.sqrt(low * high)
    gain = 1 / (1 - 2 * np.outer(saddle, variances))
    curvature = (2 * (variances * gain) ** 2 + 4 * variances * squares * gain**3).sum(axis=1)
    width = 1 / np.sqrt(curvature + saddle**-2)
    s = saddle[:, None] + np.outer(
        width, 1j * np.sinh(_COARSE_NODES) + (np.cosh(_COARSE_NODES) - 1) / 2
    )
    velocity = np.outer(width, 1j * np.cosh(_COARSE_NODES) + np.sinh(_COARSE_NODES) / 2)
    poles = 1 - 2 * s[:, :, None] * variances
    exponent = s * ((squares[:, None] / poles).sum(axis=2) - level) - np.log(poles).sum(axis=2) / 2
    integral = (np.exp(exponent) * velocity / s).imag.sum(axis=1) * _COARSE_STEP / math.pi
    # A path left of the pole at 0 misses its residue, which is 1.
    return integral + ~upper
