"""Inputs that move an output within the same row.

Feedback also ties u_k to y_k, and its gain must never be taken for the plant's. So only an input
that no controller of these readings would give counts: one that is held between jumps, or white.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ..linalg import Array
from .samples import Samples

_LAGS, _MOST_ROWS, _MOST_REGRESSORS = 4, 50_000, 200
_JUMP = 9
"""How many times the variance at its rests an output's errors must have at an input's jumps."""


def direct_shares(samples: Samples) -> Array:
    """For each input, the largest share of an output's deviation that it makes at once, or 0."""
    m, signals = len(samples.outputs), samples.values.shape[1]
    lags, shares = max(1, min(_LAGS, _MOST_REGRESSORS // signals)), np.zeros(signals - m)
    rows = np.flatnonzero(samples.measured & (samples.age >= lags))[:_MOST_ROWS]
    if not samples.inputs or len(rows) < 5 * signals * (lags + 1):
        return shares
    z = samples.values[: rows[-1] + 1]
    z = (z - z.mean(axis=0)) / np.where(np.ptp(z, axis=0) > 0, z.std(axis=0), np.inf)
    past = np.column_stack([*(z[rows - lag] for lag in range(1, lags + 1)), np.ones(len(rows))])
    news = z[rows] - past @ np.linalg.lstsq(past, z[rows], rcond=1e-10)[0]
    D = np.linalg.lstsq(news[:, m:], news[:, :m], rcond=1e-8)[0]
    left, spread = (news[:, :m] - news[:, m:] @ D).var(axis=0), news.var(axis=0)
    chance = float(chdtri(past.shape[1], 1e-3)) / len(rows)
    for j, effect in enumerate(D):
        moved = z[rows, m + j] != z[rows - 1, m + j]
        if 0 < moved.mean() < 0.6:
            at_once = effect**2 * (news[moved, m + j] ** 2).mean() > _JUMP * left + 1e-10
        else:
            white = spread[m + j] > 0.98 - chance
            at_once = white & (spread[:m] < 0.8) & (effect**2 * spread[m + j] > 0.2 * left + 1e-10)
        shares[j] = (abs(effect) * at_once).max()
    return shares


def advanced(samples: Samples, direct: np.ndarray) -> Samples:
    """With these inputs a step early, so that a plant with no feedthrough fits."""
    if not direct.any():
        return samples
    values, columns = samples.values.copy(), len(samples.outputs) + np.flatnonzero(direct)
    values[:-1, columns] = values[1:, columns]
    return replace(samples, values=values)
