"""A ridge regression of the outputs on the last p values of all signals (VARX), from moments.

    y_k = H_1 z_k-1 + ... + H_p z_k-p + e_k,    z = (y, u)

No u_k appears, so feedback from y_k to u_k does not bias it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..linalg import Array

RIDGES = 10.0 ** np.arange(-5, 2.1, 0.5)
"""For signals of unit variance: per row, and per unit of the error's variance."""
_CELLS = 2**21


class Predictor(NamedTuple):
    """s+ = F s + G z and yhat = C s. In innovation form, G = [K B] and A = F + K C."""

    F: Array
    G: Array
    C: Array


def moments(z: Array, rows: np.ndarray, lags: int) -> Array:
    """The sum over these k of x x', for x = (z_k, z_k-1, ..., z_k-lags, 1)."""
    width = z.shape[1] * (lags + 1) + 1
    total, size = np.zeros((width, width)), max(1, _CELLS // width)
    for start in range(0, len(rows), size):
        part = rows[start : start + size]
        x = np.ones((len(part), width))
        x[:, :-1] = z[part[:, None] - np.arange(lags + 1)].reshape(len(part), -1)
        total += x.T @ x
    return total


def about(sums: Array, point: Array, lags: int) -> Array:
    """The moments of (z_k, ..., z_k-lags) less this point. `sums` may have more lags."""
    size, shift = len(point) * (lags + 1), np.tile(point, lags + 1)
    cross = np.outer(sums[:size, -1], shift)
    return sums[:size, :size] - cross - cross.T + sums[-1, -1] * np.outer(shift, shift)


class Regression:
    """From moments that are about the operating point, and the number of rows in them.

    Each principal direction of the errors gets a ridge in proportion to its variance, as one prior
    on all the coefficients gives. So an exact relation between signals is kept exact.
    """

    def __init__(self, sums: Array, count: float, signals: int, outputs: int) -> None:
        values, self._vectors = np.linalg.eigh(sums[signals:, signals:])
        self._values = np.maximum(values, 0) + 1e-13 * count
        pull = sums[:outputs, signals:] @ self._vectors
        left = sums[:outputs, :outputs] - pull / self._values @ pull.T
        squares, self._axes = np.linalg.eigh(left)
        self._squares = np.maximum(squares, 0)[:, None] * count / max(count - len(values), 1)
        self._pull = self._axes.T @ pull

    def coefficients(self, ridge: float) -> Array:
        """[H_1 ... H_p]."""
        return self._axes @ (self._pull / (self._values + ridge * self._squares)) @ self._vectors.T


def errors(sums: Array, H: Array) -> Array:
    """The sum of e e'."""
    (outputs, past), size = H.shape, len(sums)
    T = np.hstack([np.eye(outputs, size - past), -H])
    return T @ sums @ T.T


def operating_point(sums: Array, signals: int, outputs: int, ridge: float) -> Array:
    """The equilibrium that is nearest to the signals' mean. The mean itself is none, if the log
    ends far from where it starts."""
    count, lags = sums[-1, -1], (len(sums) - 1) // signals - 1
    means = sums[:-1, -1] / count
    centred = sums[:-1, :-1] - count * np.outer(means, means)
    H = Regression(centred, count, signals, outputs).coefficients(ridge)
    centre = means[:signals]
    offset = -H @ (means[signals:] - np.tile(centre, lags))
    balance = np.eye(outputs, signals) - H.reshape(outputs, lags, signals).sum(axis=1)
    # Along an integrator there may be no equilibrium, and the point must not run away.
    damped = balance @ balance.T + np.eye(outputs) * (offset @ offset / 4 + 1e-18)
    return centre + balance.T @ np.linalg.lstsq(damped, offset, rcond=None)[0]


def cross_validated(
    folds: Sequence[Array], signals: int, outputs: int, lags: int, loss: Callable[[Array], float]
) -> tuple[float, float]:
    """The least loss of the held-out errors' covariance, and the ridge that gives it."""
    total, size = sum(folds[1:], folds[0]), signals * (lags + 1)
    spread = np.zeros((len(RIDGES), outputs, outputs))
    for fold in folds:
        rest = total - fold
        count, means = rest[-1, -1], rest[:size, -1] / rest[-1, -1]
        train = rest[:size, :size] - count * np.outer(means, means)
        cross = np.outer(fold[:size, -1], means)
        test = fold[:size, :size] - cross - cross.T + fold[-1, -1] * np.outer(means, means)
        regression = Regression(train, count, signals, outputs)
        for each, ridge in zip(spread, RIDGES):
            each += errors(test, regression.coefficients(ridge))
    return min((loss(each / total[-1, -1]), float(ridge)) for each, ridge in zip(spread, RIDGES))


def observer_form(H: Array, signals: int) -> Predictor:
    """The regression itself, with a block of states for each lag."""
    outputs, lags = len(H), H.shape[1] // signals
    G = H.reshape(outputs, lags, signals).swapaxes(0, 1).reshape(-1, signals)
    return Predictor(np.eye(len(G), k=outputs), G, np.eye(outputs, len(G)))
