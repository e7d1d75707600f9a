"""The normal equations A D A' y = A v of many programs at once, by a Kalman filter.

With D as the variables' variances, A D A' is the rows' covariance, and the filter's innovations
factor it. The matrices are the same at every step and in every program, so a step is a few large
products, and the cost is linear in the horizon.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dtbsv  # pyright: ignore[reportAttributeAccessIssue]

from ....models.model import Array
from ....proofs.kernel.limits import pause
from .chain import Block, Normal
from .cones import Cones
from .layout import Layout

_TINY = 1e-200
"""The pivot of a row that nothing moves."""
_SYMMETRY = 8
"""The covariance is made symmetric once in so many steps, or an unstable loop would skew it."""


class Filter(Normal):
    def __init__(self, blocks: Sequence[Block], steps: int) -> None:
        self._blocks, self._noises = blocks, []

    @staticmethod
    def microseconds(block: Block, steps: int) -> float:
        size, width = block.on_variables.shape
        return size * size * (1 + (size + width) / 400) / 25 + (size + width) / 5

    @staticmethod
    def numbers(block: Block, steps: int) -> int:
        return (2 * steps + 4) * (len(block.on_states) + 1) ** 2

    def arrange(self, layouts: Sequence[Layout]) -> None:
        self._count = len(layouts[0].lengths)
        self._passes = list(map(Recurrence, self._blocks, layouts))

    def factor(self, cones: Sequence[Cones]) -> None:
        self._noises = self._noises or list(map(_noise, self._blocks, cones))
        covariance = np.zeros((0, 0, self._count))
        for each, noise, own in zip(self._passes, self._noises, cones):
            variances = np.vstack([cone.variances() for _, cone in own])
            covariance = each.factor(noise, variances, covariance)

    def solve(self, variables: Sequence[Array]) -> list[tuple[Array, Array]]:
        states, costates, results = np.zeros((self._count, 0)), 0.0, []
        for each, own in zip(self._passes, variables):
            states = each.forward(own, states)
        for each in reversed(self._passes):
            y, pull, costates = each.backward(costates)
            results.append((y, pull))
        return results[::-1]


def _noise(block: Block, cones: Cones) -> Array:
    patterns = np.concatenate([cone.patterns(block.on_variables[:, own]) for own, cone in cones])
    return patterns.reshape(len(patterns), len(block.on_variables) ** 2).T.copy()


class Recurrence:
    """The filter's pass through one block's steps, as a triangular band matrix.

    Its unknowns are the innovations and the states of each step, one program after another. BLAS
    then takes a whole pass in one call.
    """

    def __init__(self, block: Block, layout: Layout) -> None:
        self.block, self.layout = block, layout
        size, states = block.on_states.shape
        self._firsts = np.cumsum(layout.lengths) - layout.lengths
        self._lasts = self._firsts + layout.lengths - 1
        self._places = self._firsts[layout.owners] + layout.steps
        self._order = np.argsort(self._places)
        self._band = np.zeros((len(self._order), size, max(size + states, 1)))
        for j, column in enumerate(block.on_states.T):
            self._band[:, block.rows + j, states - j : states - j + size] = -column
        self._band[self._lasts] = 0.0

    def factor(self, noise: Array, variances: Array, covariance: Array) -> Array:
        """From the covariance [i][j][program] of the states before, to that of those after.

        `noise` times `variances` is on_variables D on_variables'.
        """
        A, rows = self.block.on_states, self.block.rows
        size, states = A.shape
        gains, pivots = np.empty((rows, size, len(self._order))), np.empty((len(self._order), rows))
        for step, (first, last) in enumerate(self.layout.spans):
            pause()
            count = last - first
            flat = noise @ variances[:, first:last]
            half = (A @ covariance[:, :, :count]).reshape(states, size * count)
            flat += (A @ half).reshape(flat.shape)
            joint = flat.reshape(size, size, count)
            if step % _SYMMETRY == 1:
                joint = (joint + joint.transpose(1, 0, 2)) / 2
            own = gains[:, :, first:last]
            for i in range(rows):
                row = joint[i, i:]
                if i:
                    row -= np.einsum("kb,kjb->jb", own[:i, i], joint[:i, i:])
                row[0] += _TINY
                np.divide(row, row[0], out=own[i, i:])
            pivots[first:last] = joint.diagonal()[:, :rows]
            covariance = joint[rows:, rows:]
            covariance -= np.einsum("kib,kjb->ijb", own[:, rows:], joint[:rows, rows:])
        self._pivots = pivots.take(self._order, axis=0)
        for i in range(rows):
            self._band[self._places, i, 1 : size - i] = gains[i, i + 1 :].T
        return covariance

    def forward(self, variables: Array, states: Array) -> Array:
        """From the states [program][state] before, to those after. Keeps the innovations."""
        joint = variables.T.take(self._order, axis=0) @ self.block.on_variables.T
        joint[self._firsts] += states @ self.block.on_states.T
        self._joint = self._substitute(joint, transposed=False)
        return self._joint[self._lasts, self.block.rows :]

    def backward(self, costates: Array | float) -> tuple[Array, Array, Array]:
        """From the costates after: y, A' y, and the costates before."""
        joint, block = self._joint, self.block
        joint[:, : block.rows] /= self._pivots
        joint[:, block.rows :] = 0.0
        joint[self._lasts, block.rows :] = costates
        joint = self._substitute(joint, transposed=True)
        before = joint[self._firsts] @ block.on_states
        joint = joint.take(self._places, axis=0).T
        return joint[: block.rows], block.on_variables.T @ joint, before

    def _substitute(self, joint: Array, transposed: bool) -> Array:
        pause()
        if not joint.size:
            return joint
        band, flat = self._band.reshape(joint.size, -1).T, joint.ravel()
        options = {"lower": 1, "trans": int(transposed), "diag": 1}
        solved = dtbsv(len(band) - 1, band, flat, **options)
        if not np.isfinite(solved).all():
            # One program has broken down, and zero times its numbers has spoilt the others.
            for first, last in zip(self._firsts, self._lasts + 1):
                own = slice(first * joint.shape[1], last * joint.shape[1])
                solved[own] = dtbsv(len(band) - 1, band[:, own], flat[own], **options)
        return solved.reshape(joint.shape)
