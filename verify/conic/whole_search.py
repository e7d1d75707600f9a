"""The two questions on a loop whose network is kept whole: when to go on, and how to attack."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...proofs.kernel.loop import Phase
from ..engine import Extent
from .climbing import Point
from .gates import units
from .program import Solution
from .prover import Pass
from .settings import (
    EFFORTS,
    FAR_INSIDE,
    HUNT_RATIO,
    REHEARSED_WORK,
    SMALL_NETWORK,
    THOROUGH,
    TIGHT_WITH_LARGE_NETWORK,
    WORK_AFTER_ATTACK,
)
from .split_search import SplitExtent, SplitVerdict
from .sweeps import WholeTree
from .tree import Goal, Node


class WholeVerdict(WholeTree, SplitVerdict):
    _after_attack = 0
    _hastened: object = None
    _crossed = 0
    """The row whose limit the attack in hand crosses."""

    def _range_suffices(self, node: Node, goals: Sequence[Goal]) -> bool:
        if None in self._system.unknown.box[len(self._loop.states) :] or not goals:
            return False
        for step, row in (goal for goal in goals if goal[0] == goals[-1][0]):
            vector, level = self._vectors.vectors[row], self._target((step, row))
            facts = self._system.facts(vector, step, node.phase, {})
            enough = level - FAR_INSIDE * abs(level)
            best = self._prover.bound(vector, step, facts, step, enough).best
            if not best or best.values[-1] > enough:
                return False
        return True

    def _hopeless(self, node: Node, goals: Sequence[Goal]) -> bool:
        return bool(self._open(node, goals))

    def _worth_more(self) -> bool:
        """With an attack in hand, all that is left to show is that none is quicker."""
        if not self.run:
            return True
        self._after_attack += len(self._loop.states) * (self.run.steps + 10) ** 2
        return self._after_attack <= WORK_AFTER_ATTACK

    def _may_split(self) -> bool:
        # More cases would need a larger kappa than the attack was found with.
        return not (self.run and self._loop.noise.mode == "gaussian")

    def _goes_further(self, unfinished: Node, node: Node, goals: Sequence[Goal]) -> bool:
        new, old = (
            min(self._open(each, goals), default=(math.inf,)) for each in (unfinished, node)
        )
        return new > old

    def _rehearses(self, level: int) -> bool:
        n, layers = len(self._loop.states), self._prover.floats.network.layers
        products = sum(each.weight.size + 100 * len(each.bias) for each in layers) * (n + 3)
        return level >= THOROUGH and EFFORTS[level].most_cells(n) * products >= REHEARSED_WORK

    def _hunt_closely(self, goals: Sequence[Goal]) -> None:
        first, last = goals[0][0], goals[-1][0]
        powers = range(math.ceil(math.log(max(last, 1), HUNT_RATIO)))
        steps = {round(HUNT_RATIO**power) for power in powers} - set(range(first + 1))
        for goal in goals:
            if goal[0] in steps and not self.run:
                self._climb(self._roots[0], goal, None, rounds=3)
        self._hasten(self._roots[0])

    def _hunt(self, goals: list[Goal]) -> None:
        super()._hunt(goals)
        self._hasten(self._roots[0])

    def _hasten(self, node: Node) -> None:
        """Look for a quicker attack than the one in hand, by bisection."""
        if self.run is self._hastened:
            return
        low = max(self._first, 1) - 1
        while self.run and low + 1 < self.run.steps:
            known, step = self.run, (low + self.run.steps) // 2
            self._budget.report("looking for attacks", step, self._horizon)
            self._climb(node, (step, self._crossed), None, rounds=3)
            low = step if self.run is known else low
        self._hastened = self.run

    def _seen(self, point: Point, phase: Phase) -> None:
        known = self.run
        super()._seen(point, phase)
        if self.run and self.run is not known:
            state = point.path[self.run.steps, : self._system.size]
            self._crossed = max(
                self._faces,
                key=lambda row: (
                    state @ np.array(self._vectors.vectors[row], dtype=float)
                    - float(self._faces[row].level)
                ),
            )

    def _tempted(self, node: Node, goal: Goal, solution: Solution) -> None:
        path = self._prover.floats.follow(solution.origin, solution.path)
        self._climb(node, goal, None, rounds=3, near=Point(solution.origin, path))


class WholeExtent(WholeTree, SplitExtent):
    def result(self, stopped: str) -> Extent:
        extent = super().result(stopped)
        small = units(self._loop) <= SMALL_NETWORK
        if self._tolerance or self._brief or small or not extent.reason:
            return extent
        self._tolerance = TIGHT_WITH_LARGE_NETWORK
        bounds = (
            (value, self._target((step, row)))
            for row, values in zip(self._rows, extent.upper)
            for step, value in enumerate(values)
        )
        near = all(value <= target for value, target in bounds)
        self._tolerance = None
        return replace(extent, reason="") if near else extent

    def _may_split(self) -> bool:
        # More cases would need a larger kappa, and may leave no time to start again with it.
        return self._loop.noise.mode != "gaussian"

    def _as_before(self, node: Node, goal: Goal) -> Pass | None:
        return super()._as_before(node, goal) if self._peaks else None


class BriefVerdict(WholeVerdict):
    _brief = True


class BriefExtent(WholeExtent):
    _brief = True
