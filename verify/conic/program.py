"""The worst value of one row at one step, as a second-order cone program."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...models.model import Array
from ...proofs.kernel.system import Facts
from ..detectors.base import Reader
from ..engine import Budget
from .float_system import FloatSystem, ends
from .gates import relaxation, tangent
from .planes import add_prices, hull_rows, tangent_rows
from .scales import Scales
from .settings import FAR_AWAY, MOST_ENTRIES
from .solver import Answer, Cones, Indices, SolverFailure, Status


@dataclass(frozen=True)
class Solution:
    status: Status
    value: float
    size: float
    origin: Array
    path: Array
    """[step][s, d], for steps 0..N. The last row's inputs are zero."""
    costates: Array
    """[step][s]: p_k+1."""
    multipliers: Array
    """[step][signal]."""
    weights: Array
    start: Array
    ranges: Array
    """[step][signal][low, high]: what the program assumed."""
    binding_signals: NDArray[np.bool_]
    binding_inputs: NDArray[np.bool_]
    binding_origin: NDArray[np.bool_]
    failure: str = ""
    """Set if the solver gave up."""


class Ranges:
    """Rows that keep linear forms in their ranges, a margin inside where there is room."""

    def __init__(
        self, cones: Cones, columns: Indices, values: Array, ranges: Array, margin: float
    ) -> None:
        columns, values = np.broadcast_arrays(columns, values)
        self._shape = columns.shape[:-1]
        low, high = (np.broadcast_to(ranges[..., i], self._shape) for i in (0, 1))
        sizes = cones.row_sizes(columns, values)
        inset = margin * np.minimum(sizes, high - low)
        fixed = low == high
        self._blocks: list[tuple[NDArray[np.bool_], int, Indices]] = []
        for cone, sign, side, wanted in (
            ("=", 1, high, fixed & ((sizes > 0) | (high != 0))),
            ("<=", 1, high - inset, ~fixed & (high < FAR_AWAY * sizes)),
            ("<=", -1, -low - inset, ~fixed & (-low < FAR_AWAY * sizes)),
        ):
            kind = "=" if cone == "=" else "<="
            rows = cones.add(kind, columns[wanted], sign * values[wanted], side[wanted])
            self._blocks.append((wanted, sign, rows))

    def multipliers(self, answer: Answer) -> Array:
        result = np.zeros(self._shape)
        for wanted, sign, rows in self._blocks:
            result[wanted] += sign * answer.duals[rows]
        return result

    def binding(self, answer: Answer) -> NDArray[np.bool_]:
        result = self._blocks[0][0].copy()
        for wanted, _, rows in self._blocks[1:]:
            result[wanted] |= answer.active[rows]
        return result


def require_room(floats: FloatSystem, steps: int) -> None:
    if steps * (floats.size + len(floats.watched) + 4) * floats.width > MOST_ENTRIES:
        raise SolverFailure("the cone program would not fit in memory")


def boxed(cones: Cones, columns: Indices, ranges: Array, margin: float, cap: float) -> Ranges:
    most = np.where(cones.scale[columns] > 0, cones.scale[columns], 1.0)[..., None] * cap
    capped = np.where(np.isinf(ranges), most * np.array([-1.0, 1.0]), ranges)
    return Ranges(cones, columns[..., None], np.ones(1), capped, margin)


def keep_in_ball(cones: Cones, columns: Indices, kappa: float, margin: float) -> None:
    if len(columns):
        values = np.concatenate([[0.0], np.full(len(columns), -1 / kappa)])
        side = np.concatenate([[1 - margin], np.zeros(len(columns))])
        cones.add(len(side), np.append(0, columns)[:, None], values[:, None], side)


class NoAlarms:
    """Cones that keep every detector silent. Step k's signals are `watched` times columns[k]."""

    def __init__(
        self, cones: Cones, floats: FloatSystem, columns: Indices, watched: Array, margin: float
    ) -> None:
        self._parts: list[tuple[slice, Array, Reader]] = []
        for detector, rows in floats.detectors if len(columns) else ():
            whiten = floats.whiten[rows, rows]
            reader = detector.cones(cones, columns, whiten @ watched[rows], margin)
            self._parts.append((rows, whiten, reader))

    def read(self, answer: Answer, multipliers: Array) -> Array:
        """Fill in the detectors' signals' multipliers, and give one's weights after another's."""
        weights = [np.zeros(0)]
        for rows, whiten, reader in self._parts:
            whitened, own = reader(answer.duals)
            multipliers[:, rows] = whitened @ whiten
            weights.append(own)
        return np.maximum(np.concatenate(weights), 0.0)


class Program:
    """The stealthy runs of `steps` steps.

    `margin` pulls every constraint inside by that share. `cap` limits each unlimited variable to
    that many times its scale. With a path to be `about`, the gates are linearised, not relaxed.
    """

    def __init__(
        self,
        floats: FloatSystem,
        scales: Scales,
        steps: int,
        facts: Facts,
        margin: float = 0.0,
        cap: float = np.inf,
        about: Array | None = None,
    ) -> None:
        self._floats, self._steps = floats, steps
        size = floats.size
        require_room(floats, steps)
        cones = self._cones = Cones(np.zeros(0))
        self._origin = origin = cones.variables(scales.origin)
        self._path = path = cones.variables(scales.steps[:steps])
        self._end = cones.variables(scales.steps[steps, :size])
        states = np.vstack([path[:, :size], self._end])
        inputs = path[:, size:]

        _define(cones, states[:1], origin[None], floats.start)
        self._dynamics = _define(cones, states[1:], path, floats.update)

        self._origin_box = boxed(
            cones, origin, ends(floats.system.origin_within(facts)), margin, cap
        )
        self._ranges = ranges = floats.ranges(facts, steps)
        input_ranges = np.tile(floats.input_ranges, (steps, 1, 1))
        hulls = [
            relaxation(gate, facts.get(gate.signal, {}), ranges[:, gate.signal])
            if about is None
            else tangent(gate, about[:steps] @ floats.watched[gate.signal])
            for gate in floats.system.gates
        ]
        for gate, (results, _, _) in zip(floats.system.gates, hulls):
            input_ranges[:, gate.input] = results
        self._input_box = boxed(cones, inputs, input_ranges, margin, cap)
        self._limits = Ranges(cones, origin[None], floats.limit_rows, floats.limit_ranges, margin)
        used = np.flatnonzero(floats.watched.any(axis=0))
        self._signals = Ranges(cones, path[:, None, used], floats.watched[:, used], ranges, margin)
        self._lines: list[tuple[int, Array, Ranges]] = []
        for gate, (_, slopes, sides) in zip(floats.system.gates, hulls):
            argument = floats.watched[gate.signal]
            terms = np.append(np.flatnonzero(argument), size + gate.input)
            values = -slopes[..., None] * argument[terms]
            values[..., -1] = 1
            lines = Ranges(cones, path[:, None, terms], values, sides, 0.0)
            self._lines.append((gate.signal, slopes, lines))
        self._planes: tuple[Array, Ranges] | None = None
        if floats.system.joint and steps:
            rows, sides = (
                hull_rows(floats, facts, steps)
                if about is None
                else tangent_rows(floats, about[:steps])
            )
            terms = np.flatnonzero(floats.joint.any(axis=0))
            values = rows @ floats.joint[:, terms]
            self._planes = rows, Ranges(cones, path[:, None, terms], values, sides, 0.0)
        self._silence = NoAlarms(cones, floats, path[:, used], floats.watched[:, used], margin)
        keep_in_ball(cones, inputs[:, floats.gaussian].ravel(), floats.kappa, margin)

    def maximise(self, objective: Array, budget: Budget) -> Solution:
        floats = self._floats
        answer = self._cones.solve(self._end, objective, budget)
        path = np.zeros((self._steps + 1, floats.width))
        path[:-1], path[-1, : floats.size] = answer.x[self._path], answer.x[self._end]
        multipliers = self._signals.multipliers(answer)
        for signal, slopes, lines in self._lines:
            multipliers[:, signal] -= (slopes * lines.multipliers(answer)).sum(axis=1)
        if self._planes:
            add_prices(floats, self._planes[0], self._planes[1].multipliers(answer), multipliers)
        weights = self._silence.read(answer, multipliers)
        return Solution(
            status=answer.status,
            value=answer.value,
            size=answer.size,
            origin=answer.x[self._origin],
            path=path,
            costates=answer.duals[self._dynamics],
            multipliers=multipliers,
            weights=weights,
            start=self._limits.multipliers(answer),
            ranges=self._ranges,
            binding_signals=self._signals.binding(answer),
            binding_inputs=self._input_box.binding(answer),
            binding_origin=self._origin_box.binding(answer),
            failure=answer.failure,
        )


def _define(cones: Cones, results: Indices, sources: Indices, matrix: Array) -> Indices:
    """results[k] = matrix sources[k], for each k."""
    shape = (*results.shape, sources.shape[1])
    columns = np.concatenate([results[..., None], np.broadcast_to(sources[:, None], shape)], axis=2)
    return cones.add("=", columns, np.column_stack([np.ones(len(matrix)), -matrix]), 0.0)
