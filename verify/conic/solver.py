"""A cone program put together from blocks of rows, and the call to Clarabel."""

# Clarabel ships no type stubs.
# pyright: reportAttributeAccessIssue=false

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Literal

import clarabel
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...models.model import Array

Indices = NDArray[np.intp]


class SolverFailure(Exception):
    """The solver gave nothing that can be used."""


class Status(Enum):
    """What the solver believes. It only ever decides what is tried next."""

    SOLVED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    STALLED = auto()
    """Its point does not meet the constraints, and its duals may still be good."""


USABLE = (Status.SOLVED, Status.STALLED)


@dataclass(frozen=True)
class Answer:
    status: Status
    x: Array
    duals: Array
    """objective = A' duals, with a dual for each row, in the rows' own units."""
    active: NDArray[np.bool_]
    """The rows whose dual is larger than their slack."""
    value: float
    size: float
    """The size that the objective was expected to have."""


class Cones:
    """Maximise objective . x where b - A x lies in the cones.

    Rows are given in their natural units. The variables are divided by `scale`, and each linear
    row by its largest entry, on the way to the solver.
    """

    def __init__(self, scale: Array) -> None:
        self.scale = scale
        self.count = 0
        self._entries: list[tuple[Indices, Indices, Array]] = []
        self._sides: list[Array] = []
        self._norms: list[Array] = []
        self._cones: list[Any] = []

    def variables(self, scale: Array) -> Indices:
        """More variables, in the shape of their scale."""
        self.scale = np.concatenate([self.scale, scale.ravel()])
        return np.arange(len(self.scale) - scale.size, len(self.scale)).reshape(scale.shape)

    def row_sizes(self, columns: Indices, values: Array) -> Array:
        return np.abs(values * self.scale[columns]).max(axis=-1, initial=0.0)

    def add(
        self, cone: Literal["=", "<="] | int, columns: Indices, values: Array, side: Array | float
    ) -> Indices:
        """Rows with `values` in `columns` along the last axis; the other axes list the rows.

        A number for `cone` groups the rows into second-order cones of that size.
        """
        columns, values = np.broadcast_arrays(columns, values)
        shape = columns.shape[:-1]
        count = int(np.prod(shape))
        rows = np.arange(self.count, self.count + count)
        if not count:
            return rows.reshape(shape)
        scaled = (values * self.scale[columns]).reshape(count, columns.shape[-1])
        sides = np.broadcast_to(side, shape).ravel()
        if isinstance(cone, int):
            norms = np.ones(count)
            self._cones += [clarabel.SecondOrderConeT(cone)] * (count // cone)
        else:
            norms = np.abs(scaled).max(axis=1, initial=0.0)
            norms = np.where(norms > 0, norms, np.where(sides != 0, np.abs(sides), 1.0))
            kind = clarabel.ZeroConeT if cone == "=" else clarabel.NonnegativeConeT
            self._cones.append(kind(count))
        i, j = np.nonzero(scaled)
        self._entries.append(
            (rows[i], columns.reshape(scaled.shape)[i, j], scaled[i, j] / norms[i])
        )
        self._sides.append(sides / norms)
        self._norms.append(norms)
        self.count += count
        return rows.reshape(shape)

    def solve(self, columns: Indices, objective: Array, seconds: float) -> Answer:
        if not self._entries or not len(self.scale):  # the solver wants a row and a variable
            self.add("<=", self.variables(np.ones((2, 1))), np.array([[1.0], [-1.0]]), 1.0)
        rows, cols, values = (np.concatenate(part) for part in zip(*self._entries))
        sides, norms = np.concatenate(self._sides), np.concatenate(self._norms)
        cost = np.zeros(len(self.scale))
        cost[columns] = -objective * self.scale[columns]
        if not all(np.isfinite(each).all() for each in (values, sides, cost)):
            raise SolverFailure("the states outgrow the range of doubles")
        size = float(np.abs(cost).max(initial=0.0)) or 1.0
        A = sparse.csc_matrix((values, (rows, cols)), shape=(self.count, len(cost)))
        try:
            P = sparse.csc_matrix((len(cost), len(cost)))
            solver = clarabel.DefaultSolver(
                P, cost / size, A, sides, self._cones, _settings(seconds)
            )
            result = solver.solve()
            status = str(result.status)
            x, z, s = (np.array(each, dtype=float) for each in (result.x, result.z, result.s))
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a Rust panic is no Exception
            raise SolverFailure(f"the solver failed: {error!r}") from error
        if (x.shape, z.shape, s.shape) != (cost.shape, sides.shape, sides.shape) or not all(
            np.isfinite(each).all() for each in (x, z, s)
        ):
            raise SolverFailure(f"the solver returned no finite solution (status {status})")
        verdict = Status.SOLVED
        if "PrimalInfeasible" in status:
            verdict = Status.INFEASIBLE
        elif "DualInfeasible" in status:
            gain = -float(cost @ x) / size
            if not (gain > 0 and np.abs(A @ x + s).max() <= 1e-6 * gain):
                raise SolverFailure("the solver reported an unbounded direction that is not one")
            verdict = Status.UNBOUNDED
        elif np.abs(A @ x + s - sides).max() > 1e-3 * max(1.0, np.abs(x).max()):
            verdict = Status.STALLED
        return Answer(verdict, x * self.scale, z * size / norms, z > s, -float(cost @ x), size)


def _settings(seconds: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # The time limit is enforced from outside. This one ends a solve that was left behind.
    settings.time_limit = seconds
    settings.presolve_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    return settings
