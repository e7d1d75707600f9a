"""The long-run law of z = S^-1/2 r with no attack: Gaussian, of unit covariance, with q = z' z."""

from collections.abc import Iterator

import numpy as np

from ..linalg import Array, factor, unit_diagonal
from .residuals import ResidualLaw


def whitener(residues: ResidualLaw) -> Array:
    """The matrix that takes r to z."""
    unit, d = unit_diagonal(residues.S)
    return np.linalg.inv(np.linalg.cholesky(unit)) / d


def _lags(residues: ResidualLaw) -> tuple[Array, Array]:
    """O and N such that E[z_k+j z_k'] = O F^(j-1) N for j >= 1."""
    T, C = whitener(residues), residues.C
    return T @ C, (residues.F @ residues.P @ C.T - residues.L @ residues.V) @ T.T


def window_covariance(residues: ResidualLaw, window: int) -> Array:
    """The covariance of this many z in a row, stacked with the oldest first."""
    output, cross = _lags(residues)
    m = len(output)
    lower = np.zeros((window * m, window * m))
    blocks = lower.reshape(window, m, window, m)
    for lag in range(1, window):
        earlier = np.arange(window - lag)
        blocks[earlier + lag, :, earlier, :] = output @ cross
        cross = residues.F @ cross
    return np.eye(window * m) + lower + lower.T


def mean_covariance(residues: ResidualLaw, beta: float) -> Array:
    """The stationary covariance of f_k = (1 - beta) f_k-1 + beta z_k, times (2 - beta) / beta.

    It is the sum of (1 - beta)^|j| E[z_k+j z_k'] over all lags j, a geometric series.
    """
    output, cross = _lags(residues)
    keep = 1 - beta
    later = keep * output @ np.linalg.solve(np.eye(len(cross)) - keep * residues.F, cross)
    return np.eye(len(output)) + later + later.T


def draws(residues: ResidualLaw, runs: int, seed: int) -> Iterator[Array]:
    """z for one step after another, [run][output], stationary from the first."""
    rng = np.random.default_rng(seed)

    def normal(root: Array) -> Array:
        return rng.standard_normal((runs, root.shape[1])) @ root.T

    T, G, H = whitener(residues), factor(residues.W), factor(residues.V)
    e = normal(factor(residues.P))
    while True:
        v = normal(H)
        yield (e @ residues.C.T + v) @ T.T
        e = e @ residues.F.T + normal(G) - v @ residues.L.T
