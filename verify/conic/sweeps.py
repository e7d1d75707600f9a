"""Sweeps over a loop whose network is kept whole.

A sweep goes forward in time. At each step it bounds the goals, and then the network's inputs along
a few fences, each by a cone program over all the steps so far; the hull of the network within those
fences serves the later steps. If goals stay open, the sweep is made again with more effort, or the
initial set is halved.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ...models.model import Array
from ...proofs.gates.whole import HULLS, Hull, WholeSystem
from ...proofs.kernel.exact import Extended, Matrix, Range, Vector, decimal
from ...proofs.kernel.limits import MOST_DEPTH
from ...proofs.kernel.system import ORIGIN, Facts
from ..engine import OutOfTime
from .climbing import Point, resting
from .condensed import Condensed
from .float_system import ends
from .hulls import Shaper, most_planes
from .program import Program, Solution
from .prover import Attempt, Pass, Prover
from .scales import Scales
from .settings import (
    EFFORTS,
    FAR_INSIDE,
    FINE,
    INITIAL_SHARE,
    LARGEST_INPUT,
    MOST_ROUGH_MISSES,
    SECONDS_PER_WEIGHT,
    STARVED,
    THOROUGH,
    TIGHT_WHOLE,
)
from .solver import roughly
from .splitting import Tree, Work
from .tree import Fenced, Goal, Node

Bends = list[tuple[float, Array]]
"""For each step that has a hull: the network's bend, and the widths of its inputs."""


def _copy(facts: Facts) -> dict[int, dict[int, Range]]:
    return {signal: dict(each) for signal, each in facts.items()}


def _ranges_of(sides: Sequence[Pass]) -> list[Range]:
    """From bounds on each fence and then on its negative."""
    pairs = zip(sides[::2], sides[1::2])
    return [Range(-below.values[-1], above.values[-1]) for above, below in pairs]


class _Prover(Prover):
    """The fences and the goals of one step share a program."""

    _last: tuple[object, Program | Condensed] | None = None

    def solve(self, row: Vector, step: int, facts: Facts, scales: Scales | None = None) -> Solution:
        if scales is not None:
            return super().solve(row, step, facts, scales)
        key = step, _copy(facts)
        if not self._last or self._last[0] != key:
            self._last = key, self.program(step, facts, None)
        return self.maximise(self._last[1], np.array(row, dtype=float))


class WholeTree(Tree):
    _system: WholeSystem  # pyright: ignore[reportIncompatibleVariableOverride]
    _rehearsing = False
    """The hulls are in doubles, so that the sweep proves nothing and is thrown away."""
    _brief = False
    """Whether to stop at the thorough effort, with no cases."""
    _spent = 0.0
    """The seconds of exact work so far."""
    _misses_in_a_row = 0
    """Of programs for which a solution to a few digits was not enough."""
    _script: Node | None = None
    """A rehearsal that closed the goals. The sweep takes its hulls' shapes and its multipliers."""
    _passes: dict[tuple[Vector, int], Pass]
    """Of the last rehearsal, by row and step."""
    _excesses: list[float]
    """Of the last sweep's shapes."""

    def _make_prover(self) -> Prover:
        planes = most_planes(len(self._loop.states), len(self._loop.inputs))
        prover = _Prover(WholeSystem(self._loop, planes), self._horizon, self._budget)
        prover.tight = TIGHT_WHOLE
        return prover

    @cached_property
    def _shaper(self) -> Shaper:
        return Shaper(self._prover.floats.network)

    def work(self) -> None:
        weights = sum(each.weight.size for each in self._prover.floats.network.layers)
        self._keep_back(SECONDS_PER_WEIGHT * weights)
        super().work()

    def _exact(self, seconds: float) -> None:
        if not self._rehearsing:
            self._spent += seconds
            self._keep_back(seconds)

    def _rehearses(self, level: int) -> bool:
        """Whether to see first, in doubles, that this effort is enough."""
        return False

    def _hunt_closely(self, goals: Sequence[Goal]) -> None:
        """The first hulls have left these goals open."""

    def _worth_more(self) -> bool:
        """Whether to go on with a case that has had a sweep."""
        return True

    def _goes_further(self, unfinished: Node, node: Node, goals: Sequence[Goal]) -> bool:
        """Whether a sweep that was cut short is worth more than the one before it."""
        return False

    def _may_split(self) -> bool:
        return True

    def _range_suffices(self, node: Node, goals: Sequence[Goal]) -> bool:
        """Whether the last step is far inside its limits whatever the network does in its range."""
        return False

    def _hopeless(self, node: Node, goals: Sequence[Goal]) -> bool:
        """Whether what a sweep made of these goals is reason to give it up."""
        return False

    def _tempted(self, node: Node, goal: Goal, solution: Solution) -> None:
        """The relaxed loop passes the goal's target along this path."""
        path = self._prover.floats.follow(solution.origin, solution.path)
        self._seen(Point(solution.origin, path), node.phase)

    def _open(self, node: Node, goals: Sequence[Goal]) -> list[Goal]:
        return [goal for goal in goals if node.value(goal) > self._target(goal)]

    def _visit(self, node: Node, goals: list[Goal], start: int) -> list[Work]:
        """`start` is the effort to begin with."""
        goals = [goal for goal in goals if self._target(goal) != math.inf]
        if not (start or self._range_suffices(node, goals)):
            start = 1
        given, empty, cost, bends = node.known, node.empty, 0.0, []
        for level in range(start, len(EFFORTS)):
            if not goals or ((node.depth or level > start) and not self._worth_more()):
                return []
            # The first sweep is made in place, so that a time-out leaves what it has proved.
            trial = node if level == start else Node(node.phase, {}, node.depth, empty=empty)
            script, bends = None, []
            if self._rehearses(level):
                script = Node(node.phase, _copy(given), node.depth)
                bends = self._rehearse(script, goals, level)
            if not (script and self._open(script, goals)):
                trial.known, before = _copy(given), self._spent
                bends = self._replace(node, trial, goals, level, script) or bends
                self._keep_back(-cost)
                cost = self._spent - before
            if not (left := self._open(node, goals)):
                return []
            if level == 1:
                self._hunt_closely(left)
            starved = bool(self._excesses) and np.median(self._excesses) > STARVED
            share, entry, at = self._cause(node, bends)
            last = level + 1 == len(EFFORTS) or (level >= THOROUGH and (self._brief or not bends))
            least = INITIAL_SHARE / 10 if last else INITIAL_SHARE
            allowed = level >= THOROUGH and node.depth < MOST_DEPTH // 2 and self._may_split()
            if allowed and share > least and (level >= FINE or not starved) and not self._brief:
                return [(side, left, level) for side in node.divide(None, ORIGIN, entry, at)]
            if last:
                break
        trouble = "the planes around the network are too far apart, and no attack was found"
        if not bends:
            trouble = "no bound on the network's inputs was found, and no attack"
        for goal in self._open(node, goals):
            self._stuck(goal, Attempt(trouble=self._prover.failure or trouble))
        return []

    def _rehearse(self, node: Node, goals: Sequence[Goal], level: int) -> Bends:
        self._rehearsing, self._passes = True, {}
        try:
            return self._sweep(node, goals, level)
        finally:
            self._rehearsing = False

    def _replace(
        self, node: Node, trial: Node, goals: Sequence[Goal], level: int, script: Node | None
    ) -> Bends:
        """Sweep the trial, and put it in the node's place. With a script there are no new bends."""
        self._script = script
        try:
            bends = self._sweep(trial, goals, level)
        except OutOfTime:
            if self._goes_further(trial, node, goals):
                vars(node).update(vars(trial))
            raise
        finally:
            self._script = None
        vars(node).update(vars(trial))
        return bends

    def _sweep(self, node: Node, goals: Sequence[Goal], level: int) -> Bends:
        bends: Bends = []
        self._excesses = self._excesses if self._script else []
        extremes: list[Solution] = []
        slopes = np.zeros((0, len(self._loop.states)))
        by_step: dict[int, list[int]] = {}
        for step, row in goals:
            by_step.setdefault(step, []).append(row)
        last, fenced = max(by_step), bool(EFFORTS[level].cells)
        for step in range(last + 1):
            if not node.depth:
                self._budget.report("bounding steps", step, self._horizon)
            for row in by_step.get(step, ()):
                self._bound_goal(node, (step, row))
            if self._hopeless(node, [(step, r) for r in by_step.get(step, ())]):
                break
            later = (self._target(goal) != math.inf for goal in goals if goal[0] > step)
            if step + 1 >= node.empty or not any(later):
                break
            if self._script:
                planned = self._script.hulls[step : step + 1]
                fenced = fenced and bool(planned) and self._as_rehearsed(node, planned[0])
            elif found := fenced and self._hull(node, step, level, extremes, slopes):
                extremes, slopes, bend, widths = found
                bends.append((bend, widths))
            else:
                fenced = False
            self._bound_arguments(node, step)
        return bends

    def _attempt(self, node: Node, row: int, step: int, enough: Extended) -> Attempt:
        return self._solved(node, self._vectors.vectors[row], step, enough)

    def _solved(self, node: Node, vector: Vector, step: int, enough: Extended) -> Attempt:
        facts = self._system.facts(vector, step, node.phase, node.known)
        if self._script and (old := self._passes.get((vector, step))):
            new, value = self._prover.rerun(vector, old.multipliers, facts), old.values[-1]
            wanted = value + abs(value) / 100 if enough == -math.inf else enough
            if new and new.values[-1] <= wanted:
                self._exact(new.seconds)
                return Attempt(new)
        attempt = None
        if self._misses_in_a_row < MOST_ROUGH_MISSES:
            with roughly():
                attempt = self._prover.bound(vector, step, facts, step, enough)
            self._misses_in_a_row = self._misses_in_a_row + 1 if attempt.trouble else 0
        if not attempt or attempt.trouble:
            attempt = self._prover.bound(vector, step, facts, step, enough)
        if kept := attempt.best or attempt.empty:
            self._exact(kept.seconds)
        if self._rehearsing and attempt.best:
            self._passes[vector, step] = attempt.best
        if attempt.empty:
            node.lemmas.append((None, attempt.empty))
            node.empty = min(node.empty, step)
        return attempt

    def _bound_goal(self, node: Node, goal: Goal) -> None:
        (step, row), target = goal, self._target(goal)
        if target == math.inf or step >= node.empty:
            return
        if (cheap := self._as_before(node, goal)) is not None:
            node.bounds[goal] = cheap
            self._exact(cheap.seconds)
            return
        attempt = self._attempt(node, row, step, target)
        if attempt.best:
            node.bounds[goal] = attempt.best
        if attempt.solution and node.value(goal) > target:
            self._tempted(node, goal, attempt.solution)

    def _as_before(self, node: Node, goal: Goal) -> Pass | None:
        """The last step's multipliers, moved on a step, if they leave the target far off."""
        (step, row), target = goal, self._target(goal)
        enough = target - FAR_INSIDE * abs(target)
        before = node.bounds.get((step - 1, row))
        if step < 2 or not before or not before.values[-1] <= enough:
            return None
        old, vector = before.multipliers, self._vectors.vectors[row]
        weights = np.reshape(old.weights, (-1, step - 1))
        moved = replace(
            old,
            steps=step,
            given=[*old.given[:1], *old.given],
            weights=np.hstack([weights[:, :1], weights]).ravel().tolist(),
        )
        facts = self._system.facts(vector, step, node.phase, node.known)
        result = self._prover.rerun(vector, moved, facts)
        return result if result and result.values[-1] <= enough else None

    def _hull(
        self, node: Node, step: int, level: int, before: Sequence[Solution], slopes: Array
    ) -> tuple[list[Solution], Array, float, Array] | None:
        """Add the step's hull to the facts. Gives the runs that reach its fences, the network's
        slopes and bend, and the widths of its inputs. The last step's guide the choice."""
        shaper, effort = self._shaper, EFFORTS[level]
        fences = self._fences(step, before, slopes, effort.tilts)
        if not (found := self._sides(node, fences, step)):
            return None
        sides, extremes = found
        fences, sides = self._framed(fences, sides)
        ranges = _ranges_of(sides)
        shape = shaper.shape(np.array(fences, dtype=float), ends(ranges), effort)
        self._excesses.append(shape.excess)
        fenced = Fenced(step, fences, sides, shape.splits, shape.planes)
        hull = shaper.expected(shape) if self._rehearsing else self._worked_out(fenced)
        if not self._keep(node, fenced, hull):
            return None
        widths = np.ptp(self._inputs_after(extremes, step), axis=0) if extremes else shaper.metric
        return extremes, shape.slopes, shape.bend, widths

    def _as_rehearsed(self, node: Node, planned: Fenced) -> bool:
        if not (found := self._sides(node, planned.fences, planned.step)):
            return False
        fenced = planned._replace(passes=found[0])
        return self._keep(node, fenced, self._worked_out(fenced))

    def _worked_out(self, fenced: Fenced) -> Hull | None:
        """The check of this question's proof finds it in its memory, and needs no time for it."""
        ranges = _ranges_of(fenced.passes)
        return self._system.hull(fenced.fences, ranges, fenced.splits, fenced.planes)

    def _fences(self, step: int, before: Sequence[Solution], slopes: Array, axes: bool) -> Matrix:
        shaper = self._shaper
        rows = [shaper.frame(self._inputs_after(before, step)), slopes]
        rows += [np.diag(shaper.metric)] if axes else []
        fences: list[Vector] = []
        for row in np.vstack(rows):
            if size := np.linalg.norm(row / shaper.metric):
                fence = tuple(decimal(float(f"{each:.6g}")) for each in row / size)
                fences += [] if fence in fences else [fence]
        return tuple(fences)

    def _sides(
        self, node: Node, fences: Matrix, step: int
    ) -> tuple[list[Pass], list[Solution]] | None:
        """Bounds on each fence and then on its negative, and the runs that reach them."""
        system, sides, extremes = self._system, [], []
        for fence, sign in product(fences, (1, -1)):
            found = self._solved(node, system.along(fence, sign), step + system.lag, -math.inf)
            if not (found.best and found.best.values[-1] < LARGEST_INPUT):
                return None
            sides.append(found.best)
            extremes += [found.solution] if found.solution else []
        return sides, extremes

    def _framed(self, fences: Matrix, sides: Sequence[Pass]) -> tuple[Matrix, list[Pass]]:
        """In the order that makes the first the frame of a small box."""
        widths = np.diff(ends(_ranges_of(sides))).ravel()
        order = self._shaper.smallest(np.array(fences, dtype=float), widths)
        return tuple(fences[i] for i in order), [sides[2 * i + j] for i in order for j in (0, 1)]

    def _keep(self, node: Node, fenced: Fenced, hull: Hull | None) -> bool:
        """Add the hull to the facts. False if no run gets there."""
        node.hulls.append(fenced)
        if hull is None:
            node.empty = min(node.empty, fenced.step + self._system.lag)
            return False
        hulls: Any = node.known.setdefault(HULLS, {})
        hulls[fenced.step] = hull
        return True

    def _inputs_after(self, solutions: Sequence[Solution], step: int) -> Array:
        """The network's inputs at this step, if each solution goes on as it ended."""
        floats = self._prover.floats
        points = np.zeros((len(solutions), floats.width))
        for point, each in zip(points, solutions):
            point[:] = each.path[min(step, len(each.path) - 1)]
            if len(each.path) > 1:
                point[floats.size :] = each.path[min(step, len(each.path) - 2), floats.size :]
        if solutions and len(solutions[0].path) <= step:
            points[:, : floats.size] = floats.through_gates(points) @ floats.update.T
        return points @ floats.joint[: len(self._loop.states)].T

    def _cause(self, node: Node, bends: Bends) -> tuple[float, int, Fraction]:
        """The share of the inputs' widths that the initial set causes, at the steps where the
        network bends; and where to halve it."""
        origin, floats = self._system.origin_within(node.known), self._prover.floats
        box, metric = ends(origin), self._shaper.metric
        if not bends or not np.isfinite(box).all():
            return 0.0, 0, Fraction(0)
        middle, half = box.mean(axis=1), np.diag(np.diff(box).ravel() / 2)
        path = np.repeat(resting(floats, middle, len(bends)).path[:, None], 2 * len(box), axis=1)
        z = floats.follow(np.vstack([middle + half, middle - half]), path)[:-1]
        above, below = np.split(z @ floats.joint[: len(metric)].T, 2, axis=1)
        moved = np.linalg.norm((above - below) * metric, axis=2)
        widths = np.array([np.linalg.norm(width * metric) for _, width in bends])
        weights = np.array([bend for bend, _ in bends]) + 1e-300
        shares = weights @ np.nan_to_num(np.minimum(moved / widths[:, None], 1)) / weights.sum()
        entry = int(shares.argmax())
        return float(shares[entry]), entry, Fraction(origin[entry].low + origin[entry].high) / 2
