"""The normal equations A D A' y = A v with the states eliminated, as one dense matrix each.

A's entries are the rows' impulse responses, so the cost does not depend on the number of states.
Steps are counted back from the last, which makes a short program's A a corner of a long one's.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs  # pyright: ignore[reportAttributeAccessIssue]

from ....models.model import Array
from ....proofs.kernel.limits import pause
from .chain import Block, Normal
from .cones import Cones
from .layout import Layout

_STRIP = 24
"""Steps are multiplied so many at a time, which leaves out most of A's zeros."""
_LIFTS = (1e-15, 1e-12, 1e-9)
"""The diagonal is raised by the least of these shares with which it can be factored."""


class Toeplitz(Normal):
    def __init__(self, blocks: Sequence[Block], steps: int) -> None:
        self._opening, block = blocks
        rows, width = block.rows, block.on_variables.shape[1]
        views = np.empty((steps, rows, block.on_states.shape[1]))
        views[0] = block.on_states[:rows]
        for lag in range(1, steps):
            pause()
            views[lag] = views[lag - 1] @ block.on_states[rows:]
        markov = [np.zeros((rows, width)), block.on_variables[:rows]]
        markov = np.array([*markov, *(views[:-1] @ block.on_variables[rows:])])
        self._on_start = views @ self._opening.on_variables[self._opening.rows :]
        self._held = np.ones((steps, rows), dtype=bool)
        self._held[1:, rows - block.last_only :] = False
        self._counts = [0, *np.cumsum(self._held.sum(axis=1)).tolist()]
        lags, which = np.nonzero(self._held)
        distances = np.maximum(np.arange(steps)[:, None] - lags + 1, 0)
        self._effects = markov[distances, which].transpose(0, 2, 1).copy()
        """[step][variable][row]."""

    @staticmethod
    def microseconds(block: Block, steps: int) -> float:
        rows, width = steps * (block.rows - block.last_only) + 1, block.on_variables.shape[1]
        products = rows * (rows * (width + rows / steps) + width * width)
        return 200 / steps + rows * width / 400 + products / 25_000

    @staticmethod
    def numbers(block: Block, steps: int) -> int:
        return (steps * block.rows) ** 2 + 3 * steps * block.on_variables.shape[1] ** 2

    def arrange(self, layouts: Sequence[Layout]) -> None:
        layout = layouts[1]
        self._lengths = layout.lengths.tolist()
        self._places = layout.owners, layout.lengths[layout.owners] - 1 - layout.steps
        own = self._opening.on_variables[: self._opening.rows]
        self._starts = {
            n: np.vstack([self._on_start[n - 1 :: -1][self._held[:n]], own])
            for n in set(self._lengths)
        }

    def factor(self, cones: Sequence[Cones]) -> None:
        first, later = map(_roots, cones)
        later, self._factors = self._by_program(later), []
        for steps, opening, roots in zip(self._lengths, first, later):
            spread = self._starts[steps] @ opening.T
            gram = spread @ spread.T
            for begin in range(0, steps, _STRIP):
                pause()
                end = min(begin + _STRIP, steps)
                rows = self._counts[end]
                spread = roots[begin:end] @ self._effects[begin:end, :, :rows]
                spread = spread.reshape(len(spread) * roots.shape[1], rows)
                gram[:rows, :rows] += spread.T @ spread
            self._factors.append(_cholesky(gram))

    def solve(self, variables: Sequence[Array]) -> list[tuple[Array, Array]]:
        steps, count, width = self._lengths[0], len(self._lengths), len(variables[1])
        rows = self._counts[steps]
        A = self._effects[:steps, :, :rows].reshape(steps * width, rows)
        sides = self._by_program(variables[1].T).reshape(count, steps * width) @ A
        y, first_y = np.zeros_like(sides), np.zeros((self._opening.rows, count))
        first_pull = np.zeros_like(variables[0])
        for i, (length, factor) in enumerate(zip(self._lengths, self._factors)):
            pause()
            start, rows = self._starts[length], self._counts[length]
            side = start @ variables[0][:, i]
            side[:rows] += sides[i, :rows]
            solved = dpotrs(factor, side, lower=1)[0] if len(side) else side
            y[i, :rows], first_y[:, i] = solved[:rows], solved[rows:]
            first_pull[:, i] = solved @ start
        every = np.zeros((count, *self._held[:steps].shape))
        every[:, self._held[:steps]] = y
        pull = (y @ A.T).reshape(count, steps, width)
        return [(first_y, first_pull), (every[self._places].T, pull[self._places].T)]

    def _by_program(self, values: Array) -> Array:
        """From [column] to [program][step], with zeros before a program's start."""
        result = np.zeros((len(self._lengths), self._lengths[0], *values.shape[1:]))
        result[self._places] = values
        return result


def _roots(cones: Cones) -> Array:
    """For each column, R with R' R = D."""
    size = cones[-1][0].stop
    result = np.zeros((len(cones[0][1].degree), size, size))
    for own, cone in cones:
        cone.write_roots(result[:, own, own])
    return result


def _cholesky(gram: Array) -> Array:
    diagonal = gram.diagonal() + 1e-200
    for lift in _LIFTS if len(gram) else ():
        pause()
        np.fill_diagonal(gram, diagonal * (1 + lift))
        factor, failed = dpotrf(gram.T, lower=1, clean=0)
        if not failed:
            return factor
    return np.full_like(gram, np.nan)
