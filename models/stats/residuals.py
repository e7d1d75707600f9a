"""The law of the residuals in the long run, when there is no attack."""

from collections.abc import Iterator
from dataclasses import dataclass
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
        return symmetric(self.C @ self.P @ self.C.T + self.V)

    @cached_property
    def whitener(self) -> Array:
        """The matrix that takes r to z."""
        unit, d = unit_diagonal(self.S)
        return np.linalg.inv(np.linalg.cholesky(unit)) / d

    @cached_property
    def _lags(self) -> tuple[Array, Array]:
        """O and N such that E[z_k+j z_k'] = O F^(j-1) N for j >= 1."""
        T = self.whitener
        return T @ self.C, (self.F @ self.P @ self.C.T - self.L @ self.V) @ T.T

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
            yield (e @ self.C.T + v) @ T.T
            e = e @ self.F.T + normal(G) - v @ self.L.T
