"""Branch and bound over the gates.

Each node bounds the gates' arguments step by step, relaxes the gates that are still undecided to
their convex hulls, and bounds the goals that are open. If some stay open, it splits on the gate
whose relaxation helped the attacker most. One tree serves all rows and steps.

With a network, a forward pass bounds the arguments, and while many gates are undecided the splits
are on the initial set.
"""

import math
import time
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from fractions import Fraction
from functools import cached_property

import numpy as np

from ...proofs.gates.cases import GatedCertificate
from ...proofs.gates.forward import Forward
from ...proofs.gates.system import Gate, GatedSystem
from ...proofs.kernel.bounds import Certificate
from ...proofs.kernel.exact import FREE, ZERO, Extended, Range, Vector, decimal
from ...proofs.kernel.limits import MOST_DEPTH
from ...proofs.kernel.loop import Loop, Phase
from ...proofs.kernel.system import ORIGIN, Facts
from ...proofs.networks.network import band
from ..engine import Budget
from . import gates
from .climbing import Point, climb, resting
from .float_system import ends as ends_of
from .ledger import Rows, Schedules
from .program import Solution
from .prover import Attempt, Prover
from .search import stages
from .settings import (
    CHECK_FACTOR,
    DIVERGING_STEPS,
    EARLY_SPLIT_SHARE,
    FEW_GATES,
    HASTY_CASES,
    INITIAL_SHARE,
    LEAST_GAIN,
    THINNEST_BAND,
)
from .solver import SolverFailure, Status
from .tree import Goal, Node

Work = tuple[Node, list[Goal], int]
"""A node, its goals, and the first step whose arguments it should bound."""


class Tree:
    """What the two searches share. They say when a goal is closed, and what to do with a run."""

    kept_back = 0.0
    """The seconds left to the checker."""

    def __init__(
        self, loop: Loop, rows: Sequence[Vector], horizon: int, budget: Budget, first: int
    ) -> None:
        self._loop, self._horizon, self._budget, self._first = loop, horizon, budget, first
        began = time.monotonic()
        self._prover = self._make_prover()
        self._system = self._prover.system
        self._exact(2 * (time.monotonic() - began))
        self._vectors = Rows(self._system)
        self._rows = [self._vectors.place(self._system.objective(row)) for row in rows]
        self._roots = [Node(phase, {}) for phase in loop.phases]
        self._tried: set[object] = set()
        self._dropped: set[Goal] = set()
        self._causes: dict[int, str] = {}
        """Why a step is left open."""
        self._hasty = self._cut_short = False
        """Whether to split as soon as the bounds diverge, and whether that has been done."""

    def _make_prover(self) -> Prover:
        return Prover(GatedSystem(self._loop), self._horizon, self._budget)

    def _keep_back(self, seconds: float) -> None:
        self.kept_back += CHECK_FACTOR * seconds
        self._prover.keep_back(seconds)

    def _exact(self, seconds: float) -> None:
        """Work that the checker will do again took this long."""
        raise NotImplementedError

    def _target(self, goal: Goal) -> Extended:
        """A bound at or below this closes the goal."""
        raise NotImplementedError

    def _found(self, goal: Goal, value: float, facts: Facts, unbounded: bool) -> None:
        """Some true run seems to reach this value, with its gates where the facts say."""
        raise NotImplementedError

    def _seen(self, point: Point, phase: Phase) -> None:
        """This path is a true run."""
        raise NotImplementedError

    def _stuck(self, goal: Goal, attempt: Attempt) -> None:
        """No split can improve on this attempt."""
        raise NotImplementedError

    def work(self) -> None:
        steps = range(self._first, self._horizon + 1)
        goals = [(step, row) for step in steps for row in dict.fromkeys(self._rows)]
        if self._loop.controller:
            self._hunt(goals)
        # Every root comes before any split, because that is where most attacks are found.
        waiting = deque(child for root in self._roots for child in self._visit(root, goals, 0))
        done = 0
        while waiting:
            self._budget.report("splitting cases", done, done + len(waiting))
            self._budget.left()
            if self._hasty and self._cut_short and done >= HASTY_CASES:
                # No few splits cure it, and the later steps may have an easy attack.
                self._hasty, self._roots = False, [Node(root.phase, {}) for root in self._roots]
                self.work()
                return
            # Going wide leaves even bounds if time runs out.
            waiting += self._visit(*(waiting.popleft() if self._loop.controller else waiting.pop()))
            done += 1

    def _hunt(self, goals: list[Goal]) -> None:
        """Climb towards each row at a few steps, before the slow work of proving."""
        ends = set(stages(self._horizon))
        for goal in (each for each in goals if each[0] in ends and each[0]):
            if self._target(goal) != math.inf:
                self._budget.report("looking for attacks", goal[0], self._horizon)
                self._climb(self._roots[0], goal, None, rounds=4)

    def _climb(
        self, node: Node, goal: Goal, start: Point | None, rounds: int, near: Point | None = None
    ) -> None:
        step, row = goal
        facts = self._system.facts(self._prover.nothing, step, node.phase, {})
        vector = self._vectors.vectors[row]
        if point := climb(self._prover, vector, step, facts, start, rounds, near):
            self._seen(point, node.phase)

    def _enclose(self, node: Node, goals: list[Goal]) -> tuple[int, Fraction] | None:
        """Make the forward pass. If the initial set should be split, say where."""
        system, floats = self._system, self._prover.floats
        began = time.monotonic()
        tube = self._forward.enclose(node.known, max(step for step, _ in goals))
        node.empty = min(node.empty, len(tube.states) if tube.ends else math.inf)
        undecided = []
        for k, arguments in enumerate(tube.arguments):
            for gate, (t, span) in zip(system.gates, arguments):
                node.known.setdefault(gate.signal, {})[k] = span
                undecided += [t] if t and _corners(gate, span) else []
        along = {row: tube.along(self._vectors.vectors[row]) for row in {row for _, row in goals}}
        reached = [(goal, along[goal[1]][goal[0]]) for goal in goals if goal[0] < len(tube.states)]
        node.enclosed = {goal: tube.symbols.span(value).high for goal, value in reached}
        self._exact(time.monotonic() - began)
        origin = system.origin_within(node.known)
        wide = [j for j, each in enumerate(origin) if each.bounded and each.low < each.high]
        if not wide or not all(each.bounded for each in origin):
            return None
        # The origin's symbols come first, so a quantity's first terms are its slopes along them.
        open_ = [(goal, v) for goal, v in reached if v and node.value(goal) > self._target(goal)]
        if len(system.signals) == len(system.gates):  # then any point of the box starts a run
            box = ends_of(origin)
            for (step, _), value in open_:
                corner = box.mean(axis=1)
                for j, slope in zip(wide, value.terms):
                    corner[j] = box[j, int(slope > 0)]
                self._seen(resting(floats, corner, step), node.phase)
        shares = np.zeros(len(wide))
        for t in undecided:
            total = sum(map(abs, t.terms)) or 1
            shares[: len(t.terms)] += [abs(term) / total for term in t.terms[: len(wide)]]
        smooth = any(gate.activation != "clip" for gate in system.gates)
        if len(undecided) <= (0 if smooth else FEW_GATES) or shares.sum() < INITIAL_SHARE * len(
            undecided
        ):
            return None
        j = wide[int(shares.argmax())]
        return j, Fraction(origin[j].low + origin[j].high) / 2

    @cached_property
    def _forward(self) -> Forward:
        return Forward(self._system)

    def _visit(self, node: Node, goals: list[Goal], start: int) -> list[Work]:
        """Work on the node, and give its children, each with its goals and first step to bound."""
        goals = [goal for goal in goals if self._target(goal) != math.inf]
        if self._loop.controller and goals:
            place = self._enclose(node, goals)
            goals = [goal for goal in goals if node.value(goal) > self._target(goal)]
            if place and goals and node.depth < MOST_DEPTH // 2:
                return [(side, goals, start) for side in node.divide(None, ORIGIN, *place)]
        open_: dict[Goal, Attempt] = {}
        waiting: list[Goal] = []
        for goal in goals:
            self._budget.left()
            step, row = goal
            if waiting or (self._hasty and _diverges(node, open_)):
                waiting.append(goal)
                self._cut_short = True
                continue
            if self._target(goal) == math.inf:
                continue
            if not node.depth:
                self._budget.report("bounding steps", step, self._horizon)
            for k in range(start, step):
                self._bound_arguments(node, k)
            start = max(start, step)
            if step >= node.empty:
                break
            attempt = self._attempt(node, row, step, self._target(goal))
            if attempt.best:
                node.bounds[goal] = attempt.best
            if node.value(goal) > self._target(goal):
                self._look_for_run(node, goal, attempt)
                open_[goal] = attempt
        for goal, attempt in list(open_.items()):
            if node.value(goal) <= self._target(goal):
                del open_[goal]
            elif node.depth >= MOST_DEPTH or not (place := self._choose(node, goal[0], attempt)):
                self._stuck(goal, open_.pop(goal))
            else:
                left = [g for g in open_ if node.value(g) > self._target(g)]
                return self._split(node, *place, left + waiting)
        return [(node, waiting, start)] if waiting else []

    def _attempt(self, node: Node, row: int, step: int, enough: Extended) -> Attempt:
        vector = self._vectors.vectors[row]
        facts = self._system.facts(vector, step, node.phase, node.known)
        attempt = self._prover.bound(vector, step, facts, step, enough)
        if kept := attempt.best or attempt.empty:
            self._exact(kept.seconds)
        if attempt.empty:
            node.lemmas.append((None, attempt.empty))
            node.empty = min(node.empty, step)
        return attempt

    def _bound_arguments(self, node: Node, k: int) -> None:
        for i, gate in enumerate(self._system.gates[: len(self._system.limits)]):
            ranges = node.known.setdefault(gate.signal, {})
            for sign in (1, -1):
                before = ranges.get(k, FREE)
                if k + 1 >= node.empty or not _corners(gate, before):
                    continue
                row = self._vectors.place(self._system.argument(i, sign), mirror=False)
                limit = gate.limits.high if sign > 0 else -gate.limits.low
                limit = limit if gate.activation == "clip" else math.inf
                best = self._attempt(
                    node, row, k + 1, -math.inf if limit == math.inf else limit
                ).best
                value = best.values[-1] if best else math.inf
                side = Range(-math.inf, value) if sign > 0 else Range(-value, math.inf)
                if best and (after := before.meet(side)) != before:
                    node.lemmas.append((row, best))
                    ranges[k] = after
                    node.empty = min(node.empty, k + 1 if after.low > after.high else math.inf)

    def _look_for_run(self, node: Node, goal: Goal, attempt: Attempt) -> None:
        """Follow the relaxed optimum through the true clips, and optimise with them held so."""
        (step, row), floats = goal, self._prover.floats
        known: Facts = node.known
        if attempt.solution and any(gate.activation != "clip" for gate in self._system.gates):
            self._climb(node, goal, Point(attempt.solution.origin, attempt.solution.path), rounds=1)
            return
        if attempt.solution:
            path = floats.follow(attempt.solution.origin, attempt.solution.path)[:-1]
            known = {
                gate.signal: dict(
                    enumerate(pieces_at(gate.limits, path @ floats.watched[gate.signal]))
                )
                for gate in self._system.gates
            }
        facts = self._system.facts(self._prover.nothing, step, node.phase, known)
        key = goal, node.phase, tuple(tuple(ranges.values()) for ranges in known.values())
        if key in self._tried:
            return
        self._tried.add(key)
        if attempt.unbounded:
            self._found(goal, math.inf, facts, True)
        elif attempt.solution:
            try:
                solution = self._prover.solve(self._vectors.vectors[row], step, facts)
            except SolverFailure:
                return
            if solution.status is Status.SOLVED:
                self._found(goal, solution.value, facts, False)

    def _choose(self, node: Node, steps: int, attempt: Attempt) -> tuple[int, int, Fraction] | None:
        """The gate, the step and the point to split at."""
        options: list[tuple[int, int, float, Fraction]] = []
        for i, gate in enumerate(self._system.gates):
            gains, arguments = _cheating(self._prover, attempt.solution, i, steps)
            for k in range(steps):
                corners = _corners(gate, node.known.get(gate.signal, {}).get(k, FREE))
                if corners and gains[k] > 0:
                    options.append(
                        (k, i, gains[k], min(corners, key=lambda c: abs(c - arguments[k])))
                    )
        if not options:
            return None
        # An early split also narrows every later argument.
        most = max(gain for _, _, gain, _ in options)
        k, i, _, at = min(option for option in options if option[2] >= EARLY_SPLIT_SHARE * most)
        return i, k, at

    def _split(
        self, node: Node, gate: int, step: int, at: Fraction, goals: list[Goal]
    ) -> list[Work]:
        sides = node.divide(gate, self._system.gates[gate].signal, step, at)
        later = step if gate + 1 < len(self._system.gates) else step + 1
        return [(side, goals, later) for side in sides]

    def _upper(self) -> list[list[Extended]]:
        steps = range(self._horizon + 1)
        return [
            [max(root.value((k, row)) for root in self._roots) for k in steps] for row in self._rows
        ]

    def _certificate(self, last: int) -> Certificate:
        goals = [
            (k, row) for k in range(self._first, last + 1) for row in dict.fromkeys(self._rows)
        ]
        schedules = Schedules()
        cases = [(root.phase, root.case(schedules, goals)) for root in self._roots]
        planes = getattr(self._system, "planes", 0)
        return GatedCertificate(list(self._vectors.vectors), schedules.gains, cases, planes)

    def _alarm_by(self) -> int | None:
        step = max(root.silence() for root in self._roots)
        return None if step == math.inf else int(step) - 1


def _diverges(node: Node, open_: Collection[Goal]) -> bool:
    """Whether a row's last bounds are all open, and rise ever faster. An unstable mode then feeds
    on the relaxation, so the later steps' bounds would be of no use."""
    if not open_:
        return False
    step, row = max(open_)
    goals = [(k, row) for k in range(step - DIVERGING_STEPS + 1, step + 1)]
    if not all(goal in open_ and node.value(goal) < math.inf for goal in goals):
        return False
    rises = np.diff([float(node.value(goal)) for goal in goals])
    return bool(rises[0] > 0 and (rises[1:] > 1.02 * rises[:-1]).all())


def _corners(gate: Gate, argument: Range) -> list[Fraction]:
    """Where to split the argument's range: at a clip's limits, or in the middle of a curve."""
    points: Sequence[Extended] = gate.limits
    if gate.activation != "clip":
        offset = band(gate.activation, gate.limits, argument).offset
        middle = (argument.low + argument.high) / 2 if argument.bounded else argument.clip(ZERO) + 1
        points = [decimal(float(middle))] if offset.high - offset.low > THINNEST_BAND else []
    return [t for t in points if isinstance(t, Fraction) and argument.low < t < argument.high]


def pieces_at(limits: Range, arguments: np.ndarray) -> Iterator[Range]:
    low, high = float(limits.low), float(limits.high)
    under, over = Range(-math.inf, limits.low), Range(limits.high, math.inf)
    return (under if t < low else over if t > high else limits for t in arguments.tolist())


def _cheating(
    prover: Prover, solution: Solution | None, gate: int, steps: int
) -> tuple[list[float], list[float]]:
    """For each step: what the objective gains from the gate's relaxation, and its argument."""
    if solution is None:
        return [1.0] * steps, [0.0] * steps
    floats, unit = prover.floats, prover.system.gates[gate]
    signal, result = unit.signal, unit.input
    place, path = floats.size + result, solution.path[:-1]
    arguments = path @ floats.watched[signal]
    worth = (
        solution.costates @ floats.update[:, place]
        - solution.multipliers @ floats.watched[:, place]
    )
    gains = np.abs(worth * (path[:, place] - gates.value(unit, arguments)))
    return np.where(gains > LEAST_GAIN * solution.size, gains, 0.0).tolist(), arguments.tolist()
