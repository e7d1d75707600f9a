"""Which steps of a log are fit to test: not those just after its start, a gap or a lost value."""

import math

import numpy as np

from ...models.adaptive import Flags
from ...models.linalg import Array

_LEFT = 0.1
"""What may remain of a transient, in standard deviations of the residual."""


class TransientMask:
    """A transient is taken to be as large as the whitened residuals in the `order` steps after its
    cause, and then to shrink by `radius` each step. `hold` more steps clear a window."""

    def __init__(self, radius: float, order: int, hold: int = 0) -> None:
        self._decay = -math.log(min(max(radius, 1e-9), 1 - 1e-9))
        self._order, self._hold = order, hold
        self._cause, self._until = 0, 0.0  # Both count from the start of the next block.

    def __call__(self, z: Array, upset: Flags) -> Flags:
        """Which steps of this block are settled. `upset` marks the causes."""
        steps = np.arange(len(z))
        cause = np.maximum.accumulate(np.where(upset, steps, self._cause))
        size = np.fmin(np.fmax(np.linalg.norm(z, axis=1), 1), 1e100)
        length = self._order + self._hold + np.log(size / _LEFT) / self._decay
        ends = np.where(steps - cause <= self._order, steps + length, self._until)
        until = np.maximum(np.maximum.accumulate(ends), self._until)
        self._cause, self._until = int(cause[-1]) - len(z), float(until[-1]) - len(z)
        return steps >= until
