"""The search for a hard push on a policy that sees its shield's filters.

The shield's own hardest push is a cone program, and the network has only a small part of the false
alarms, so that push is nearly silent already. Copies of it are scaled back by many factors, and
each is eased further at any step where it would raise an alarm. If that loses much, the program is
solved again with limits on the residual and its means, which the network chiefly watches.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...models.linalg import Array
from ...proofs.kernel.exact import decimal
from ...proofs.kernel.loop import Face, Loop
from ...proofs.networks.policy import Envelope
from ..engine import Budget
from ..exact_loop import exact_matrix, ranges_between
from ..seeds.worst_case import Push, push
from .beam import Beam, Found, make_feasible

_STRENGTHS = np.concatenate([np.linspace(1, 0.72, 15), np.linspace(0.68, 0.08, 11)])
"""Factors on the attack."""
_HELP = (1.0, 0.8, 0.5, 0.0)
"""Factors on all else that the program chose: the start, the noise, loads and set-points."""
_EASINGS = np.array([1.0, 0.85, 0.65, 0.4, 0.0, -0.5])
"""Factors on one step's attack. The first that is silent is taken."""
_GENTLE = (2.5, 1.9, 1.2)
"""Limits on the residual and its means, in standard deviations."""
_ENOUGH = 0.88
"""A push that gets this share of the shield's own is not bettered."""


class Backoff(Beam):
    """`guide` is the loop without its policy: by default, with nothing in its place."""

    def __init__(self, loop: Loop, budget: Budget, guide: Loop | None = None) -> None:
        super().__init__(loop, guide or replace(loop, policy=None), np.zeros((0, 0)), budget)

    def push(self, face: Face, step: int, level: float = -np.inf) -> Found | None:
        self._budget.left()
        if (relaxed := push(self._guide, face, step)) is None or relaxed.value <= level:
            return None
        best = self._along(relaxed, face)
        for size in _GENTLE:
            value = best.values.max()
            if value > level if level > -np.inf else value >= _ENOUGH * relaxed.value:
                break
            found = Beam.push(self._gentler(size), face, step, value)
            best = found if found and found.values.max() > value else best
        return best

    @cached_property
    def _made(self) -> dict[float, "Backoff"]:
        return {}

    def _gentler(self, size: float) -> "Backoff":
        if size not in self._made:
            limits, betas = size * self._scales, tuple(map(decimal, self._policy.betas))
            rows = exact_matrix(np.eye(len(limits)))
            envelope = Envelope(betas, rows, ranges_between(-limits, limits))
            guide = replace(self._guide, envelope=self._guide.envelope or envelope)
            self._made[size] = Backoff(self._loop, self._budget, guide)
        return self._made[size]

    def _search(self, relaxed: Push, origin: Array, objective: Array) -> tuple[Array, Array]:
        floats, solution, size = relaxed.floats, relaxed.solution, relaxed.floats.size
        inputs = floats.system.inputs
        attack = np.array([each.role in ("residual", "actuator_attack") for each in inputs])
        columns = {e.channel: j for j, e in enumerate(inputs, size) if e.role == "residual"}
        rest, home = (np.clip(0.0, *each.T) for each in (floats.input_ranges, floats.origin_ranges))
        plan = solution.path[: len(solution.costates), size:] - rest
        helped = plan[:, ~attack].any() or (origin != home).any()
        grids = np.meshgrid(_STRENGTHS, _HELP if helped else _HELP[:1])
        strength, aid = (each.reshape(-1, 1) for each in grids)
        origins = home + aid * (origin - home)
        states, alive = origins @ floats.start.T, np.arange(len(origins))
        runs, history = self._at_rest(floats).take(0 * alive), []
        best = (float(states[0] @ objective), 0, 0)
        for k, planned in enumerate(plan):
            self._budget.left()
            # Most runs are silent as they are, so the easings are tried only on the others.
            waiting, found = np.arange(len(alive)), []
            for easings in (_EASINGS[:1], _EASINGS[1:]):
                parents = np.repeat(waiting, len(easings))
                own, eased = alive[parents], np.tile(easings, len(waiting))[:, None]
                chosen = rest + planned * np.where(attack, strength[own] * eased, aid[own])
                point = np.hstack([states[parents], chosen])
                make_feasible(floats, point, solution.ranges[k], columns)
                tried = runs.take(parents)._replace(point=point)
                tried, views, silent = self._step(floats, tried, solution.ranges[k])
                passed = self._deployable(tried, views, np.flatnonzero(silent))
                settled, first = np.unique(parents[passed], return_index=True)
                found.append((alive[settled], *tried.take(passed[first])))
                if not len(waiting := np.setdiff1d(waiting, settled)):
                    break
            alive, *parts = map(np.concatenate, zip(*found))
            if not len(alive):
                break
            runs = runs._make(parts)
            states = runs.point @ floats.update.T
            history.append((alive, runs.point))
            values = np.nan_to_num(states @ objective, nan=-np.inf)
            best = max(best, (float(values.max()), k + 1, int(alive[values.argmax()])))
        _, steps, winner = best
        path = [points[ids == winner][0] for ids, points in history[:steps]]
        return origins[winner], np.array(path).reshape(-1, floats.width)
