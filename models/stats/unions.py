"""The chance that any of several correlated normal variables reaches its bound."""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from ..linalg import Array, factor, unit_diagonal

_DRAWS = 2**15


def any_outside(covariance: Array, bounds: Array, seed: int) -> tuple[float, float]:
    """Pr(some |z_i| >= bound_i) for z of mean 0, and the standard error of that figure.

    It is the sum over i of Pr(i is outside) E[1 / the number outside | i is outside]. Sampling
    under each condition keeps the relative error small, however rare the event is.
    """
    correlation, deviations = unit_diagonal(covariance)
    levels, root = bounds / deviations, factor(correlation)
    rng, draws = np.random.default_rng(seed), max(_DRAWS // len(bounds), 1024)
    total = variance = 0.0
    for i, tail in enumerate(ndtr(-levels)):
        z, depth = rng.standard_normal((draws, root.shape[1])) @ root.T, 1 - rng.random(draws)
        if tail < 1e-290 or not covariance[i, i]:
            continue
        z += np.outer(-ndtri(tail * depth) - z[:, i], correlation[i])
        shares = 1 / np.maximum((np.abs(z) >= levels).sum(axis=1), 1)
        total += 2 * tail * shares.mean()
        variance += (2 * tail) ** 2 * max(shares.var(), 1 / (4 * draws)) / draws
    return min(float(total), 1.0), math.sqrt(variance)
