"""The normal equations A D A' y = A v of many programs at once, by a Kalman filter.

A maps the variables of all steps to the rows of all steps, through the states. With D as the
variables' variances, A D A' is the rows' covariance, and the filter's innovations factor it. The
matrices are the same at every step and in every program, so a step is a few large products.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtbsv

from ....models.model import Array
from ....proofs.kernel.limits import pause
from .layout import Layout

_TINY = 1e-200
"""The pivot of a row that nothing moves."""
_SYMMETRY = 8
"""The covariance is made symmetric once in so many steps, or an unstable loop would skew it."""


class Block(NamedTuple):
    """[rows; next states] = on_states x + on_variables u, and the rows must be zero."""

    on_states: Array
    on_variables: Array
    rows: int


Chain = Sequence[tuple[Block, Layout]]
"""The start, which reads no states, and then the steps."""


def responses(chain: Chain, variables: Sequence[Array]) -> list[Array]:
    """A v."""
    results, x = [], np.zeros((0, len(chain[0][1].lengths)))
    for (block, layout), own in zip(chain, variables):
        joint = block.on_variables @ own
        for first, last in layout.spans:
            pause()
            joint[:, first:last] += block.on_states @ x[:, : last - first]
            x = joint[block.rows :, first:last]
        results.append(joint[: block.rows])
    return results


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
