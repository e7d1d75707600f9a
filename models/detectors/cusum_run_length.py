"""The mean run length of a CUSUM of independent steps q.

The sum leaves 0 for excursions that end at 0 or in an alarm. From s, an excursion's mean length N
and its chance P of an alarm solve Page's equations, with f the density of q and h the threshold:

    N(s) = 1                     + integral over (0, h) of N(t) f(t - s + bias) dt
    P(s) = Pr(q >= h - s + bias) + integral over (0, h) of P(t) f(t - s + bias) dt

The mean run length is N(0) / P(0). Unlike the equation for the run length itself, these stay well
conditioned when alarms are rare. N and P are taken as piecewise linear, and each piece is
integrated exactly, so the pole of f for one output does no harm.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import chdtrc

from ..linalg import Array
from ..stats.increments import Increment, Squares
from .base import RateOutOfRange

# In standard deviations of q. Beyond it the run length follows its asymptote.
_LONGEST_GRID = 60
# The search for a threshold stops here, well short of overflow.
_LARGEST_THRESHOLD = 1e100


def log_run_length(outputs: int, bias: float, threshold: float, shift: float = 0.0) -> float:
    """The log of the mean number of steps to the first alarm, that step included, from s = 0.

    q is chi-squared with `outputs` degrees of freedom and the non-centrality `shift`.
    """
    return log_run_length_of(Squares(outputs, shift), bias, threshold)


@lru_cache(maxsize=256)
def log_run_length_of(law: Increment, bias: float, threshold: float) -> float:
    """The same for any law of q."""
    deviation = math.sqrt(law.variance)
    at_once = float(law.tail(np.array(bias + threshold)))
    if threshold < 1e-6 * deviation or at_once == 1:
        return -math.log(at_once) if at_once else math.inf
    reach = min(threshold, _LONGEST_GRID * deviation)
    spans = reach / deviation
    pieces = max(math.ceil(5 * spans), min(100, math.ceil(1000 * spans)))
    coarse, fine = (_on_grid(law, bias, reach, n) for n in (pieces, 2 * pieces))
    if math.isinf(coarse + fine):
        return math.inf
    value = max((4 * fine - coarse) / 3, 0.0)  # The error is of second order in the spacing.
    if reach == threshold:
        return value
    asymptote = _asymptote(law, bias)
    matching = _root(lambda level: asymptote(level) - value, reach / 100, 100 * (reach + bias))
    return asymptote(matching + threshold - reach)


def threshold_for(far: float, outputs: int, bias: float) -> float:
    """The threshold whose mean run length is 1 / far. The rate must be below Pr(q > bias)."""

    def gap(log_threshold: float) -> float:
        return min(log_run_length(outputs, bias, math.exp(log_threshold)), 1e4) + math.log(far)

    low, high = -40.0, 2.0
    while gap(high) < 0:
        if high >= (top := math.log(_LARGEST_THRESHOLD)):
            least = math.exp(-log_run_length(outputs, bias, _LARGEST_THRESHOLD))
            raise RateOutOfRange(
                f"With a bias of {bias:g}, the possible rates are from {least:.3g} to below "
                f"{chdtrc(outputs, bias):.6g}. Ask for one of those, or raise the bias."
            )
        low, high = high, min(1.5 * high, top)
    return math.exp(_root(gap, low, high))


def _on_grid(law: Increment, bias: float, threshold: float, pieces: int) -> float:
    spacing = threshold / pieces
    # The q that moves the sum by each whole number of pieces, from -pieces - 1 to pieces + 1.
    q = np.array(bias + spacing * np.arange(-pieces - 1, pieces + 2), dtype=float)
    tail, excess = law.tail(q), law.excess(q)
    mean_tail: Array = -np.diff(excess) / spacing
    hats = -np.diff(mean_tail)
    kernel = toeplitz(hats[pieces::-1], hats[pieces:])
    to_zero = pieces + 1 - np.arange(pieces + 1)
    to_top = to_zero + pieces
    kernel[:, 0] = tail[to_zero] - mean_tail[to_zero]
    kernel[:, -1] = mean_tail[to_top - 1] - tail[to_top]
    sources = np.column_stack([np.ones(pieces + 1), tail[to_top]])
    length, chance = np.linalg.solve(np.eye(pieces + 1) - kernel, sources)[0]
    return math.log(length) - math.log(chance) if chance > 0 else math.inf


def _asymptote(law: Increment, bias: float) -> Callable[[float], float]:
    """Wald's log run length for a threshold h: (exp(t h) - t h - 1) / (-drift t).

    Here t is the root other than 0 of E exp(t (q - bias)) = 1. For a high threshold, what this
    leaves out, the overshoot at both ends, amounts to a constant added to h.
    """
    drift, variance = law.mean - bias, law.variance
    if abs(drift) < 1e-9 * variance:
        return lambda h: 2 * math.log(h) - math.log(variance)

    def slope(t: float) -> float:
        return law.tilted(t) - bias

    t = _root(slope, 1e-30, law.largest_tilt) if drift < 0 else _root(slope, -1e6, -1e-30)

    def log_length(h: float) -> float:
        x = t * h
        return (x if x > 50 else math.log(math.expm1(x) - x)) - math.log(-drift * t)

    return log_length


def _root(rising: Callable[[float], float], low: float, high: float) -> float:
    """Where a rising function crosses 0, or else the nearer end."""
    from scipy.optimize import brentq  # Slow to import.

    if rising(low) >= 0:
        return low
    if rising(high) <= 0:
        return high
    return brentq(rising, low, high, xtol=1e-18, rtol=1e-10, maxiter=500)  # pyright: ignore
