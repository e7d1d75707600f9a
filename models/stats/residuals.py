"""The law of the residuals in the long run, when there is no attack."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg import Array, factor, lyapunov, symmetric, unit_diagonal

# Wide enough for a Kalman gain rounded to a few decimals. A correlation this small moves a
# false-alarm rate only in second order.
WHITE_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class ResidualLaw:
    """r = C e + v, where the estimation error follows e+ = (A - L C) e + w - L v.

    The whitened residual z = S^-1/2 r is Gaussian with unit covariance, and q = z' z.
    """

    A: Array
    C: Array
    L: Array
    W: Array
    V: Array
    sensors: tuple[int, ...] | None = None
    """If given, S and z are those of these outputs' residuals alone."""

    def of(self, sensors: tuple[int, ...] | None) -> "ResidualLaw":
        """The law of these outputs' residuals. None leaves it as it is."""
        if sensors is None or sensors == self.sensors:
            return self
        return self._restricted.setdefault(sensors, replace(self, sensors=sensors))

    @cached_property
    def _restricted(self) -> dict[tuple[int, ...], "ResidualLaw"]:
        return {}

    @property
    def _read(self) -> list[int] | slice:
        return slice(None) if self.sensors is None else list(self.sensors)

    @cached_property
    def F(self) -> Array:
        """The error dynamics."""
        return self.A - self.L @ self.C

    @cached_property
    def P(self) -> Array:
        """The error's covariance: P = F P F' + W + L V L'."""
        return lyapunov(self.F, self.W + self.L @ self.V @ self.L.T)

    @cached_property
    def S(self) -> Array:
        """The residual's covariance: S = C P C' + V."""
        return symmetric(self.C @ self.P @ self.C.T + self.V)[self._read][:, self._read]

    @cached_property
    def whitener(self) -> Array:
        """The matrix that takes r to z."""
        unit, d = unit_diagonal(self.S)
        return np.linalg.inv(np.linalg.cholesky(unit)) / d

    @cached_property
    def _lags(self) -> tuple[Array, Array]:
        """O and N such that E[z_k+j z_k'] = O F^(j-1) N for j >= 1."""
        T = self.whitener
        return T @ self.C[self._read], self._cross @ T.T

    @cached_property
    def _cross(self) -> Array:
        """E[e_k+1 r_k']."""
        return (self.F @ self.P @ self.C.T - self.L @ self.V)[:, self._read]

    @cached_property
    def linked(self) -> Array:
        """1 for each pair of residuals that are correlated at some lag, and otherwise 0."""
        correlation, sigma = unit_diagonal(self.S)
        squares = correlation**2
        if not self.white:
            output = self.C[self._read] / sigma[:, None]
            for row, cross in zip(squares, (self._cross / sigma).T):
                row += np.diag(output @ lyapunov(self.F, np.outer(cross, cross)) @ output.T)
        return (np.maximum(squares, squares.T) > WHITE_TOLERANCE**2).astype(float)

    def filtered(self, A: Array, B: Array, C: Array, D: Array) -> Array:
        """The covariance of C f + D r, where f+ = A f + B r. Both take every output's residual."""
        direct = D @ self.V @ D.T
        if not len(A):
            return symmetric(D @ self.C @ self.P @ self.C.T @ D.T + direct)
        dynamics = np.block([[self.F, np.zeros((len(self.F), len(A)))], [B @ self.C, A]])
        by_v, output = np.vstack([-self.L, B]), np.hstack([D @ self.C, C])
        noise = by_v @ self.V @ by_v.T + np.pad(self.W, (0, len(A)))
        return symmetric(output @ lyapunov(dynamics, noise) @ output.T + direct)

    @cached_property
    def white(self) -> bool:
        """Whether the correlations between steps, squared and summed over all lags, vanish."""
        output, cross = self._lags
        total = np.trace(output @ lyapunov(self.F, cross @ cross.T) @ output.T)
        return bool(total <= WHITE_TOLERANCE**2)

    def window_covariance(self, window: int) -> Array:
        """The covariance of this many z in a row, stacked with the oldest first."""
        output, cross = self._lags
        m = len(output)
        lower = np.zeros((window * m, window * m))
        blocks = lower.reshape(window, m, window, m)
        for lag in range(1, window):
            earlier = np.arange(window - lag)
            blocks[earlier + lag, :, earlier, :] = output @ cross
            cross = self.F @ cross
        return np.eye(window * m) + lower + lower.T

    def mean_covariance(self, beta: float) -> Array:
        """The stationary covariance of f_k = (1 - beta) f_k-1 + beta z_k, times (2 - beta) / beta.

        It is the sum of (1 - beta)^|j| E[z_k+j z_k'] over all lags j, a geometric series.
        """
        output, cross = self._lags
        keep = 1 - beta
        later = keep * output @ np.linalg.solve(np.eye(len(cross)) - keep * self.F, cross)
        return np.eye(len(output)) + later + later.T

    def draws(self, runs: int, seed: int) -> Iterator[Array]:
        """z for one step after another, [run][output], stationary from the first."""
        rng = np.random.default_rng(seed)

        def normal(root: Array) -> Array:
            return rng.standard_normal((runs, root.shape[1])) @ root.T

        T, G, H = self.whitener, factor(self.W), factor(self.V)
        e = normal(factor(self.P))
        while True:
            v = normal(H)
            yield (e @ self.C.T + v)[:, self._read] @ T.T
            e = e @ self.F.T + normal(G) - v @ self.L.T
