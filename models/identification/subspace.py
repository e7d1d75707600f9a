"""Fewer states from a VARX regression, by predictor-based subspace identification (PBSID).

The regression's coefficients give what the past adds to each of the next p predictions. The states
are the leading singular directions of that, and two more regressions give their matrices.
"""

import numpy as np

from ..linalg import Array
from .autoregression import Predictor


class Subspace:
    """`sums` are the mean moments of (z_k, ..., z_k-p). `whitener` is S^-1/2."""

    def __init__(self, sums: Array, H: Array, whitener: Array) -> None:
        self._sums, self._outputs = sums, len(H)
        self._signals = signals = len(sums) - (past := H.shape[1])
        scaled = whitener @ H
        hankel = np.vstack(
            [np.pad(scaled[:, shift:], [(0, 0), (0, shift)]) for shift in range(0, past, signals)]
        )
        values, vectors = np.linalg.eigh(hankel @ sums[signals:, signals:] @ hankel.T)
        kept = np.flatnonzero(values > 1e-14 * max(values[-1], 1e-280))[::-1]
        self._states = (vectors[:, kept] / np.sqrt(values[kept])).T @ hankel
        self.most = len(kept)

    def predictor(self, order: int) -> Predictor:
        signals, sums, T = self._signals, self._sums, self._states[:order]
        now, after = np.pad(T, [(0, 0), (signals, 0)]), np.pad(T, [(0, 0), (0, signals)])
        C = _regressed(np.eye(self._outputs, len(sums)), now, sums)
        step = _regressed(after, np.vstack([now, np.eye(signals, len(sums))]), sums)
        return Predictor(step[:, : len(T)], step[:, len(T) :], C)


def _regressed(targets: Array, sources: Array, sums: Array) -> Array:
    """Both are rows that select from the vector whose moments are `sums`."""
    weighed = sources @ sums
    return np.linalg.lstsq(weighed @ sources.T, weighed @ targets.T, rcond=1e-12)[0].T.astype(float)
