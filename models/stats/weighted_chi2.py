"""The law of Q = sum of weight_i z_i^2, for independent standard normal z_i."""

import math

import numpy as np
from scipy.special import chdtri

from ..linalg import Array

_STEP = 1 / 32
_NODES = (np.arange(320) + 0.5) * _STEP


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
    # This path is left of the pole at 0, whose residual is 1.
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
