"""The law of the residuals in the long run, when there is no attack."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg import Array, lyapunov, symmetric, unit_diagonal

# Wide enough for a Kalman gain rounded to a few decimals. A correlation this small moves a
# false-alarm rate only in second order.
WHITE_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class ResidualLaw:
    """r = C e + v, where the estimation error follows e+ = (A - L C) e + w - L v."""

    A: Array
    C: Array
    L: Array
    W: Array
    V: Array

    @cached_property
    def F(self) -> Array:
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
    def _whitened(self) -> tuple[Array, Array]:
        """O and N such that z = S^-1/2 r has E[z_k+j z_k'] = O F^(j-1) N for j >= 1."""
        unit, d = unit_diagonal(self.S)
        whiten = np.linalg.inv(np.linalg.cholesky(unit)) / d
        return whiten @ self.C, (self.F @ self.P @ self.C.T - self.L @ self.V) @ whiten.T

    @cached_property
    def white(self) -> bool:
        """Whether the correlations between steps, squared and summed over all lags, vanish."""
        output, cross = self._whitened
        total = np.trace(output @ lyapunov(self.F, cross @ cross.T) @ output.T)
        return bool(total <= WHITE_TOLERANCE**2)

    def window_weights(self, window: int) -> Array:
        """The sum of q over a window is that of independent chi-squared(1) with these weights."""
        output, cross = self._whitened
        m = len(output)
        covariance = np.eye(window * m)
        blocks = covariance.reshape(window, m, window, m)
        for lag in range(1, window):
            earlier = np.arange(window - lag)
            blocks[earlier + lag, :, earlier, :] = output @ cross
            cross = self.F @ cross
        return np.maximum(np.linalg.eigvalsh(covariance, UPLO="L"), 0.0)
