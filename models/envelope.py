"""A fixed limit on the residual and its running means."""

from dataclasses import dataclass

import numpy as np

from ..proofs.kernel.exact import Range
from .linalg import Array


@dataclass(frozen=True, eq=False)
class Envelope:
    """Alarms when some row . (r_k, then each running mean) is below `low` or above `high`."""

    betas: tuple[float, ...]
    rows: Array
    low: Array
    high: Array

    @property
    def ranges(self) -> tuple[Range, ...]:
        return tuple(map(Range, self.low.tolist(), self.high.tolist()))

    def excludes(self, r: Array, means: Array) -> np.ndarray:
        """For residuals [run][output] and means [run][beta][output]. NaN is outside."""
        values = np.concatenate([r, means.reshape(len(r), -1)], axis=1) @ self.rows.T
        return np.asarray(~((values >= self.low) & (values <= self.high)).all(axis=1))
