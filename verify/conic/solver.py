"""A cone program put together from blocks of rows, and the call to Clarabel."""

import base64
import json
from collections.abc import Generator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ...models.model import Array
from ...proofs.kernel.limits import pause
from ..engine import Budget
from ..processes.child import Child
from ..processes.worker import run_clarabel
from .settings import MOST_IN_PROCESS, RAY_TOLERANCE, STALL_TOLERANCE

Indices = NDArray[np.intp]
_LIBRARIES = ("scipy.sparse", "scipy.linalg", "clarabel")
_ENDINGS = ("Solved", "PrimalInfeasible", "DualInfeasible")
_child: ContextVar[Child | None] = ContextVar("child", default=None)
_rough: ContextVar[bool] = ContextVar("rough", default=False)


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
    failure: str = ""
    """Set if the solver gave up. Its last point may still be of use."""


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
        self._cones: list[tuple[str, int]] = []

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
        pause()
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
            self._cones += [("SecondOrderConeT", cone)] * (count // cone)
        else:
            norms = np.abs(scaled).max(axis=1, initial=0.0)
            norms = np.where(norms > 0, norms, np.where(sides != 0, np.abs(sides), 1.0))
            self._cones.append(("ZeroConeT" if cone == "=" else "NonnegativeConeT", count))
        pause()
        i, j = np.nonzero(scaled)
        self._entries.append(
            (rows[i], columns.reshape(scaled.shape)[i, j], scaled[i, j] / norms[i])
        )
        self._sides.append(sides / norms)
        self._norms.append(norms)
        self.count += count
        return rows.reshape(shape)

    def solve(self, columns: Indices, objective: Array, budget: Budget) -> Answer:
        if not self._entries or not len(self.scale):  # the solver wants a row and a variable
            self.add("<=", self.variables(np.ones((2, 1))), np.array([[1.0], [-1.0]]), 1.0)
        rows, cols, values = (np.concatenate(part) for part in zip(*self._entries))
        sides, norms = np.concatenate(self._sides), np.concatenate(self._norms)
        cost = np.zeros(len(self.scale))
        cost[columns] = -objective * self.scale[columns]
        if not all(np.isfinite(each).all() for each in (values, sides, cost)):
            raise SolverFailure("the states outgrow the range of doubles")
        size = float(np.abs(cost).max(initial=0.0)) or 1.0
        arrays = [rows, cols, values, sides, cost / size]
        solve = _in_process if len(values) <= MOST_IN_PROCESS else _in_child
        status, (x, z, s) = solve(arrays, self._cones, budget)
        budget.left()
        if (x.shape, z.shape, s.shape) != (cost.shape, sides.shape, sides.shape) or not all(
            np.isfinite(each).all() for each in (x, z, s)
        ):
            raise SolverFailure(f"the solver failed: it gave no finite solution (status {status})")
        verdict, used = Status.SOLVED, np.bincount(rows, values * x[cols], self.count) + s
        failure = "" if status.endswith(_ENDINGS) else f"the solver failed with status {status}"
        if "PrimalInfeasible" in status:
            verdict = Status.INFEASIBLE
        elif "DualInfeasible" in status:
            gain = -float(cost @ x) / size
            if not (gain > 0 and np.abs(used).max() <= RAY_TOLERANCE * gain):
                raise SolverFailure("the solver failed: its unbounded direction is not one")
            verdict = Status.UNBOUNDED
        elif np.abs(used - sides).max() > STALL_TOLERANCE * max(1.0, np.abs(x).max()):
            verdict = Status.STALLED
            failure = failure or "the solver failed: its solution does not meet the constraints"
        value = -float(cost @ x)
        return Answer(verdict, x * self.scale, z * size / norms, z > s, value, size, failure)


@contextmanager
def one_child() -> Generator[Child]:
    """The large programs within this block share a process, which is started if there is one."""
    if child := _child.get():
        yield child
        return
    with Child(_LIBRARIES) as child:
        token = _child.set(child)
        try:
            yield child
        finally:
            _child.reset(token)


@contextmanager
def roughly() -> Generator[None]:
    """The programs within this block are solved to a few digits only."""
    token = _rough.set(True)
    try:
        yield
    finally:
        _rough.reset(token)


def _in_process(
    arrays: list[Any], cones: list[tuple[str, int]], budget: Budget
) -> tuple[str, list[Array]]:
    seconds = budget.left()
    try:
        return run_clarabel(arrays, cones, seconds, _rough.get())
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a Rust panic is no Exception
        raise SolverFailure(f"the solver failed: {error!r}") from error


def _in_child(
    arrays: list[Any], cones: list[tuple[str, int]], budget: Budget
) -> tuple[str, list[Array]]:
    sizes = [(each.dtype.str, each.nbytes) for each in arrays]
    request = {"solver": "clarabel", "cones": cones, "seconds": budget.left(), "arrays": sizes}
    request["rough"] = _rough.get()
    parts = [json.dumps(request).encode() + b"\n", *(each.data.cast("B") for each in arrays)]
    try:
        with one_child() as child:
            line = child.ask(parts, budget)
    except OSError as error:
        raise SolverFailure(f"the solver failed: it could not be started: {error}") from error
    with suppress(ValueError, TypeError):
        match json.loads(line):
            case {"error": error}:
                raise SolverFailure(f"the solver failed: {str(error).strip()[:200]}")
            case {"status": str(status), "vectors": [_, _, _] as vectors}:
                return status, [np.frombuffer(base64.b64decode(each)) for each in vectors]
    raise SolverFailure("the solver failed: its process ended with no answer, as if out of memory")
