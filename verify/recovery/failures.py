"""Runs that fail to recover, sought by a beam of states that meet their worst errors and noise."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...models.adaptive import Flags
from ...models.linalg import Array
from ...models.simulation.interpreter import program, sizes
from ...proofs.kernel.diagram import Signals
from ...proofs.kernel.exact import ZERO, Matrix, Range, decimal
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run
from ..attacks.witness import float_model
from ..engine import Budget
from .cells import Indices, Partition, halve, limited_network

_CORNERS = 8
"""The corners of the error's box tried in a step: all of them, for up to three states."""
_DIVES = 128
"""The cells that dives start from: one batch, so that all cost little more than one."""
_DEPTH = 64
"""Halvings in a dive: enough to narrow each axis of a small plant to a millionth."""
_MOST_FAILURES = 256
"""Enough starts for training to learn from. Each one is traced back in Python."""


class Failure(NamedTuple):
    x0: Array
    errors: Array
    noise: Array
    leaves: bool

    def run(self, loop: Loop) -> Run:
        """In exact numbers, each within its range."""

        def within(rows: Array, ranges: Sequence[Range]) -> Matrix:
            return tuple(tuple(r.clip(decimal(e)) for e, r in zip(row, ranges)) for row in rows)

        steps, rest = len(self.errors), (ZERO,) * len(loop.states)
        return Run(
            x0=within(self.x0[None], loop.initial)[0],
            xhat0=rest,
            sensor_attack=(rest,) * steps,
            actuator_attack=((ZERO,) * len(loop.inputs),) * steps,
            process=within(self.noise, [Range(-b, b) for b in loop.noise.process_bound]),
            sensor=within(self.errors, [Range(-b, b) for b in loop.noise.sensor_bound]),
        )


def suspects(tree: Partition, focus: Array) -> Array:
    """Small boxes [low or high, box, state] in which the network may do what it does nowhere near.

    They are the thinnest cells, and the finds of dives: from a doubtful cell, go on into the half
    with more doubt, and keep the box whose middle is furthest from what the cell's corners suggest.
    """
    leaves = tree.leaves
    leaves = leaves[((tree.low[leaves] <= focus[1]) & (tree.high[leaves] >= focus[0])).all(axis=1)]
    share = ((tree.high - tree.low) / (tree.high[0] - tree.low[0]))[leaves].min(axis=1)
    thin = leaves[np.argsort(share)[: 2 * _DIVES]]
    doubtful = leaves[np.argsort(-tree.planes.doubt[leaves])[:_DIVES]]
    low, high = tree.low[doubtful], tree.high[doubtful]
    usual, each = (tree.network(low) + tree.network(high)) / 2, np.arange(len(low))
    found, furthest = np.array([low, high]), np.zeros(len(low))
    for _ in range(_DEPTH):
        _, lows, highs, doubt = halve(tree.network, low, high)
        half = doubt.argmax(axis=1)
        low, high = lows[each, half], highs[each, half]
        distance = np.abs(tree.network((low + high) / 2) - usual).sum(axis=1)
        better = distance > 1.01 * furthest
        found[:, better], furthest[better] = (low[better], high[better]), distance[better]
    low, high = np.concatenate([found, [tree.low[thin], tree.high[thin]]], axis=1)
    # The middle half, because the network may be back to normal at the box's faces.
    return np.array([(3 * low + high) / 4, (low + 3 * high) / 4])


class RecoveryBeam:
    """The recovery loop in doubles, stepped for many states at once."""

    def __init__(self, loop: Loop, target: Sequence[Range], horizon: int) -> None:
        n = len(loop.states)
        self._network, self._horizon = limited_network(loop), horizon
        diagram = float_model(loop).diagram
        self._programs = [program(diagram, deployed=each) for each in (False, True)]
        size = sizes(diagram)
        self._rest = {name: np.zeros(size[name]) for name in (*diagram.states, *diagram.inputs)}
        self._rows = np.array([face.row for face in loop.faces], float).reshape(-1, n)
        self._levels = np.array([face.level for face in loop.faces], float)
        self._target, self._start = np.array(target, float).T, np.array(loop.initial, float).T
        self._noise = np.array(loop.noise.process_bound, float)
        self._rng = np.random.default_rng(0)
        self.error = np.array(loop.noise.sensor_bound, float)
        self.seen = self._start.copy()
        """A box around the states that were met before recovery."""
        self.slowest = 0
        """The most steps that a run has been seen to need."""

    def search(self, boxes: Array, width: int, budget: Budget) -> list[Failure]:
        """Failures, worst first. `boxes` are estimates to try whenever the error allows one."""
        x = self._starts(boxes, width)
        x0, trail = x, []
        for step in range(self._horizon + 1):
            budget.left()
            if (over := self._excess(x)).max(initial=0) > 0:
                return self._traced(x0, trail, over, leaves=True)
            distance = self._distance(x)
            if not len(alive := np.flatnonzero(distance > 0)):
                break
            if step == self._horizon:
                return self._traced(x0, trail, distance, leaves=False)
            kept = alive[self._spread(x[alive], distance[alive], width)] if step else alive
            if trail:
                trail[-1] = tuple(each[kept] for each in trail[-1])
            x, self.slowest = x[kept], max(self.slowest, step + 1)
            self.seen = np.array([f([*self.seen, *x], axis=0) for f in (np.min, np.max)])
            errors, noises = self._errors(x, boxes), self._corners() * self._noise
            moved = self._moved(x[:, None], errors)
            parent, error, noise = np.indices((*errors.shape[:2], len(noises))).reshape(3, -1)
            trail.append(
                (kept[parent] if step == 0 else parent, errors[parent, error], noises[noise])
            )
            x = moved[parent, error] + noises[noise]
        return []

    def fails_deployed(self, failure: Failure) -> bool:
        """Whether the same start, errors and noise fail with the network in its own precision."""
        x = failure.x0[None]
        for v, w in zip(failure.errors, failure.noise):
            if self._distance(x)[0] <= 0:
                return False
            x = self._moved(x, v, deployed=True) + w
            if self._excess(x)[0] > 0:
                return True
        return not failure.leaves and bool(self._distance(x)[0] > 0)

    def _moved(self, x: Array, errors: Array, deployed: bool = False) -> Array:
        """The next states, before the process noise."""
        given = {**self._rest, "x": x, "estimate": x + errors}
        return Signals(self._programs[deployed], given)["x_next"]

    def _excess(self, x: Array) -> Array:
        """Positive outside the safe set."""
        over = (x @ self._rows.T - self._levels) / np.where(self._levels, abs(self._levels), 1)
        return over.max(axis=1, initial=-1.0)

    def _distance(self, x: Array) -> Array:
        """Positive outside the target."""
        size = np.abs(self._start).max(axis=0)
        outside = np.maximum(self._target[0] - x, x - self._target[1])
        return (outside / np.where(size > 0, size, 1)).max(axis=1)

    def _corners(self) -> Array:
        if 2 ** len(self.error) <= _CORNERS:
            return np.array(list(product((-1.0, 1.0), repeat=len(self.error))))
        half = self._rng.choice([-1.0, 1.0], (_CORNERS // 2, len(self.error)))
        return np.vstack([half, -half])

    def _starts(self, boxes: Array, width: int) -> Array:
        low, high = self._start
        # Overshooting puts a share of the samples on the faces and in the corners.
        x = low + (high - low) * self._rng.uniform(-0.2, 1.2, (width, len(low)))
        aimed = x[self._rng.integers(width, size=(4, boxes.shape[1]))].clip(*boxes)
        x = np.vstack([x, *aimed]).clip(low, high)
        return x[self._excess(x) <= 0]

    def _errors(self, x: Array, boxes: Array) -> Array:
        """For each state: the corners, and the boxes in reach with the extremes of each input."""
        corners = np.tile(self._corners() * self.error, (len(x), 1, 1))
        reach: Flags = np.ones((len(x), boxes.shape[1]), bool)
        for i, bound in enumerate(self.error):
            reach &= (x[:, i, None] >= boxes[0, :, i] - bound) & (
                x[:, i, None] <= boxes[1, :, i] + bound
            )
        inputs = self._network(boxes.mean(axis=0)).T
        best = [np.where(reach, u, -np.inf).argmax(axis=1) for u in (*inputs, *-inputs)]
        aimed = np.stack([x.clip(*boxes[:, each]) - x for each in best], axis=1)
        return np.concatenate([corners, aimed.clip(-self.error, self.error)], axis=1)

    def _spread(self, x: Array, distance: Array, width: int) -> Indices:
        """About `width` of the states: from each square of a grid, the furthest from the target,
        and the furthest from the middle of them all."""
        n, size = x.shape[1], np.ptp(x, axis=0)
        unit = (x - x.min(axis=0)) / np.where(size > 0, size, 1)
        squares = np.floor(unit * max(2, (width / 2) ** (1 / n))) @ self._rng.random(n)
        kept = []
        for score in (distance, np.square(unit - unit.mean(axis=0)).sum(axis=1)):
            order = np.argsort(-score)
            firsts = np.unique(squares[order], return_index=True)[1]
            kept.append(order[np.sort(firsts)[: width // 2]])
        return np.unique(np.concatenate([*kept, x.argmin(axis=0), x.argmax(axis=0)]))

    def _traced(
        self, x0: Array, trail: Sequence[tuple[Any, ...]], score: Array, leaves: bool
    ) -> list[Failure]:
        """The worst run from each start that has a run with a positive score."""
        index = np.argsort(-score)[: np.count_nonzero(score > 0)][: 64 * _MOST_FAILURES]
        picks = []
        for parents, _, _ in reversed(trail):
            picks.insert(0, index)
            index = parents[index]
        failures = []
        for i in np.sort(np.unique(x0[index], axis=0, return_index=True)[1])[:_MOST_FAILURES]:
            errors, noise = (
                np.array([step[j][pick[i]] for step, pick in zip(trail, picks)]) for j in (1, 2)
            )
            failures.append(Failure(x0[index[i]], errors, noise, leaves))
        return failures
