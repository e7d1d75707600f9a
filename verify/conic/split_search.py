"""The two questions on a loop with gates: what closes a goal, and what to do with a run."""

import math
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from ...proofs.kernel.exact import Extended, Range, Vector
from ...proofs.kernel.loop import Loop, Phase
from ...proofs.kernel.replay import Run
from ...proofs.kernel.system import Facts
from ..attacks.witness import confirmed
from ..engine import Budget, Decision, Extent
from .attacks import ON_THRESHOLD, TOO_CLOSE, find_attack, run_along
from .climbing import Point
from .gaps import allowance
from .prover import Attempt
from .search import first_open, reason_at, why_open
from .settings import CLOSE, KAPPA_ROOM, TIGHT_WITH_NETWORK, TIGHT_WITH_SPLITS
from .splitting import Tree
from .tree import Goal


class Outgrown(Exception):
    """The search must start again, with a kappa for this count of dual bounds."""

    def __init__(self, count: int) -> None:
        self.count = count


class SplitVerdict(Tree):
    def __init__(self, loop: Loop, horizon: int, budget: Budget, first: int) -> None:
        super().__init__(loop, [face.row for face in loop.faces], horizon, budget, first)
        self.run: Run | None = None
        # Of two faces that share a row, the one with the lower level is crossed first.
        pairs = sorted(zip(self._rows, loop.faces), key=lambda pair: -pair[1].level)
        self._faces = dict(pairs)
        self._misses: dict[Goal, str] = {}
        self._hasty = not loop.controller

    def _exact(self, seconds: float) -> None:
        """An unfinished proof is not checked, and a whole one has all the time that is left."""

    def _target(self, goal: Goal) -> Extended:
        moot = goal in self._dropped or (self.run and goal[0] >= self.run.steps)
        return math.inf if moot else self._faces[goal[1]].level

    def _found(self, goal: Goal, value: float, facts: Facts, unbounded: bool) -> None:
        step, row = goal
        if value <= self._target(goal):
            return
        face = self._faces[row]
        mirrored = self._system.objective(face.row) != self._vectors.vectors[row]
        if mirrored:
            facts = {i: {k: Range(-r.high, -r.low) for k, r in f.items()} for i, f in facts.items()}
        found = find_attack(self._prover, face, step, facts, unbounded)
        if isinstance(found, Run):
            self.run = found
        else:
            self._misses[goal] = found

    def _seen(self, point: Point, phase: Phase) -> None:
        floats, faces = self._prover.floats, self._loop.faces
        values = point.path[:, : floats.size] @ np.array([floats.objective(f.row) for f in faces]).T
        crossed = (values - [float(face.level) for face in faces]).max(axis=1) > 0
        stop = self.run.steps if self.run else len(crossed)
        for step in (np.flatnonzero(crossed[self._first : stop]) + self._first)[:3].tolist():
            ranges = floats.ranges(self._system.facts(self._prover.nothing, step, phase, {}), step)
            if confirmed(
                self._loop, run := run_along(floats, point.origin, point.path[:step], ranges)
            ):
                self.run = run
                return

    def _stuck(self, goal: Goal, attempt: Attempt) -> None:
        self._dropped.add(goal)
        face, miss = self._faces[goal[1]], self._misses.get(goal)
        close = attempt.best and attempt.best.values[-1] - face.level <= CLOSE * abs(face.level)
        cause = miss if miss == ON_THRESHOLD else attempt.trouble or miss or self._prover.failure
        if not cause and attempt.unbounded:
            cause = "it has no bound, but no attack on it replays"
        cause = cause or (TOO_CLOSE if close else "no further case split tightens its bound")
        self._causes.setdefault(goal[0], why_open(face, goal[0], cause))

    def result(self, stopped: str) -> Decision:
        run, upper = self.run, self._upper()
        step = first_open(self._loop.faces, upper, self._first, self._horizon)
        settled = step > self._horizon or (run is not None and run.steps == step)
        reason = "" if settled else reason_at(step, stopped, self._causes, self._prover)
        return Decision(step - 1, run, self._certificate(step - 1), upper, self._alarm_by(), reason)


class SplitExtent(Tree):
    """With `peaks`, only each row's largest bound is made tight. With a `tolerance`, a bound is
    tight once it is within that share of a run's value. `most` is the count of dual bounds that
    kappa allows."""

    _halfway = 0.0
    """With only so many seconds left, the count is looked at, once."""

    def __init__(
        self,
        loop: Loop,
        rows: Sequence[Vector],
        horizon: int,
        budget: Budget,
        peaks: bool = False,
        tolerance: float | None = None,
        most: int | None = None,
    ) -> None:
        super().__init__(loop, rows, horizon, budget, 0)
        self._most, self._halfway = most or 0, budget.left() / 2 if most else 0.0
        self._peaks, self._tolerance = peaks, tolerance
        self._reached: dict[Goal, float] = {}
        self._unbounded: set[Goal] = set()

    def _exact(self, seconds: float) -> None:
        self._keep_back(seconds)
        if self._halfway and self._budget.left() < self._halfway:
            self._halfway = 0.0
            if (needed := self.dual_bounds()) > self._most:
                self.give_up(KAPPA_ROOM * needed)

    def dual_bounds(self) -> int:
        """About how many the checker will count."""
        goals = [(step, row) for step in range(1, self._horizon + 1) for row in self._rows]
        counts = [root.dual_bounds(goals, len(self._system.gates)) for root in self._roots]
        mirrored = self._loop.symmetric and all(each.symmetric for each in self._system.origin)
        return sum(lemmas * (1 + mirrored) + bounds for lemmas, bounds in counts)

    def give_up(self, count: int) -> NoReturn:
        self._budget.keep_back(-self.kept_back)
        raise Outgrown(count)

    def prune(self, most: int) -> None:
        """Undo the deepest splits, until kappa allows for what is left."""
        nodes = list(self._roots)
        for node in nodes:
            nodes += node.split[3:] if node.split else ()
        divided = [node for node in nodes if node.split]
        while divided and self.dual_bounds() > most:
            for _ in range(1 + len(divided) // 4):
                divided.pop().split = None

    def _key(self, goal: Goal) -> Goal:
        return (0, goal[1]) if self._peaks else goal

    def _target(self, goal: Goal) -> Extended:
        if goal in self._unbounded:
            return math.inf
        value = self._reached.get(self._key(goal), -math.inf)
        if not math.isfinite(value):
            return value
        if self._tolerance:
            other = self._vectors.find(tuple(-entry for entry in self._vectors.vectors[goal[1]]))
            opposite = (
                -math.inf if other is None else self._reached.get((goal[0], other), -math.inf)
            )
            return value + allowance(value, opposite, self._tolerance)
        if not self._loop.controller:
            return value + TIGHT_WITH_SPLITS * abs(value)
        size = self._prover.scales.through(goal[0]).steps[-1, : self._system.size]
        near_zero = 1e-2 * float(
            np.abs(np.array(self._vectors.vectors[goal[1]], dtype=float)) @ size
        )
        return value + TIGHT_WITH_NETWORK * max(abs(value), near_zero)

    def _seen(self, point: Point, phase: Phase) -> None:
        for row in set(self._rows):
            values = point.path[:, : self._system.size] @ np.array(
                self._vectors.vectors[row], dtype=float
            )
            for step, value in enumerate(values.tolist()):
                if math.isfinite(value):
                    self._found((step, row), value, {}, False)

    def _found(self, goal: Goal, value: float, facts: Facts, unbounded: bool) -> None:
        if not unbounded:
            self._reached[self._key(goal)] = max(self._reached.get(self._key(goal), value), value)

    def _stuck(self, goal: Goal, attempt: Attempt) -> None:
        if attempt.unbounded:
            self._unbounded.add(goal)
        elif attempt.trouble:
            self._causes[goal[0]] = f"the bound is not tight at step {goal[0]}: {attempt.trouble}"

    def result(self, stopped: str) -> Extent:
        steps = range(self._horizon + 1)
        unbounded = frozenset(
            (i, k) for i, row in enumerate(self._rows) for k in steps if (k, row) in self._unbounded
        )
        upper, certificate = self._upper(), self._certificate(self._horizon)
        cause = (
            self._causes[min(self._causes)] if self._causes else stopped and self._prover.failure
        )
        reason = "; ".join(filter(None, [cause, stopped]))
        asked = self._rows if self._tolerance else ()
        attained = [[self._reached.get((k, row), -math.inf) for k in steps] for row in asked]
        return Extent(upper, unbounded, certificate, self._alarm_by(), reason, attained)
