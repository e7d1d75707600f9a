"""Linear filters over a long signal, a block of steps at a time."""

import numpy as np

from ..linalg import Array


class LinearFilter:
    """x_k = F x_k-1 + b_k for a stable F, from x_-1 = 0. A block of N steps takes log2 N passes:
    after the pass with F^s, each x_k holds the terms of its last 2s steps."""

    def __init__(self, F: Array) -> None:
        self._F, self.last = F, np.zeros(len(F))

    def after(self, b: Array) -> Array:
        """Each x_k, [step][entry]."""
        x, power, span = b.copy(), self._F.T, 1
        x[0] += self._F @ self.last
        while span < len(x) and abs(power).max() > 1e-100:
            x[span:] += x[:-span] @ power
            power, span = power @ power, 2 * span
        self.last = x[-1].copy()
        return x

    def before(self, b: Array) -> Array:
        """Each x_k-1."""
        first = self.last
        return np.vstack([first, self.after(b)[:-1]])


class MovingSums:
    """Sums over the last steps of a signal that is zero before its start."""

    def __init__(self, longest: int) -> None:
        self._kept, self._history = longest - 1, np.zeros(longest - 1)

    def extend(self, q: Array) -> None:
        """Take the next block."""
        self._history = np.concatenate([self._history[len(self._history) - self._kept :], q])

    def over(self, window: int) -> Array:
        """For each step of that block. Each sum is the end of one stretch of `window` steps plus
        the start of the next. Nothing is subtracted, so a huge q leaves no rounding error."""
        q = self._history
        stretches = np.pad(q, (0, -len(q) % window)).reshape(-1, window)
        sums = stretches.cumsum(axis=1)
        sums[1:, :-1] += stretches[:-1, :0:-1].cumsum(axis=1)[:, ::-1]
        return sums.ravel()[self._kept : len(q)]
