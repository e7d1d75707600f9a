"""Branch and bound over the clips.

Each node bounds the gates' arguments step by step, relaxes the gates that are still undecided to
their convex hulls, and bounds the goals that are open. If some stay open, it splits on the gate
whose relaxation helped the attacker most. One tree serves all rows and steps.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from ...proofs.certificate import Case, Certificate, Split
from ...proofs.certificate_format import MOST_DEPTH
from ...proofs.exact import FREE, Extended, Range, Vector
from ...proofs.loop import Loop, Phase
from ...proofs.replay import Run
from ...proofs.system import Facts, System
from ..engine import Budget, Decision, Extent
from .attacks import find_attack
from .ledger import Rows, Schedules
from .program import Solution
from .prover import Attempt, Pass, Prover
from .search import first_open, why_open
from .solver import SolverFailure, Status

Goal = tuple[int, int]
"""A step and a row."""
_TIGHT = 4e-6


@dataclass
class _Node:
    phase: Phase
    known: dict[int, dict[int, Range]]
    depth: int = 0
    lemmas: list[tuple[int | None, Pass]] = field(default_factory=list)
    bounds: dict[Goal, Pass] = field(default_factory=dict)
    empty: float = math.inf
    split: tuple[int, int, Fraction, "_Node", "_Node"] | None = None

    def value(self, goal: Goal) -> Extended:
        if goal[0] >= self.empty:
            return -math.inf
        own = self.bounds[goal].values[-1] if goal in self.bounds else math.inf
        return min(own, self.from_sides(goal))

    def from_sides(self, goal: Goal) -> Extended:
        return max(side.value(goal) for side in self.split[3:]) if self.split else math.inf

    def silence(self) -> float:
        sides = max(side.silence() for side in self.split[3:]) if self.split else math.inf
        return min(self.empty, sides)

    def case(self, schedules: Schedules, goals: Sequence[Goal]) -> Case:
        """With only what these goals need."""
        last = max((step for step, _ in goals), default=-1)
        own = {g for g in goals if g in self.bounds and self.value(g) == self.bounds[g].values[-1]}
        bounds = [
            schedules.bound(row, p.first, p) for row, p in list(self.lemmas) if p.first <= last
        ]
        bounds += [schedules.bound(row, step, self.bounds[step, row]) for step, row in sorted(own)]
        rest = [g for g in goals if g not in own and g[0] < self.empty]
        if not (self.split and rest):
            return Case(bounds)
        gate, step, at, below, above = self.split
        return Case(
            bounds, Split(gate, step, at, below.case(schedules, rest), above.case(schedules, rest))
        )


class _Tree:
    """What the two searches share. They say when a goal is closed, and what to do with a run."""

    def __init__(
        self, loop: Loop, rows: Sequence[Vector], horizon: int, budget: Budget, first: int
    ) -> None:
        self._loop, self._horizon, self._budget, self._first = loop, horizon, budget, first
        self._system = System(loop)
        self._vectors = Rows(self._system)
        self._rows = [self._vectors.place(self._system.objective(row)) for row in rows]
        self._roots = [_Node(phase, {}) for phase in loop.phases]
        self._tried: set[object] = set()
        self._dropped: set[Goal] = set()
        self._reason = ""

    def _target(self, goal: Goal) -> Extended:
        """A bound at or below this closes the goal."""
        raise NotImplementedError

    def _found(self, goal: Goal, value: float, facts: Facts, unbounded: bool) -> None:
        """Some true run seems to reach this value, with its gates where the facts say."""
        raise NotImplementedError

    def _stuck(self, goal: Goal, attempt: Attempt) -> None:
        """No split can improve on this attempt."""
        raise NotImplementedError

    def work(self) -> None:
        self._prover = Prover(self._system, self._horizon, self._budget)
        steps = range(self._first, self._horizon + 1)
        goals = [(step, row) for step in steps for row in dict.fromkeys(self._rows)]
        # Every root comes before any split, because that is where most attacks are found.
        waiting = [child for root in self._roots for child in self._visit(root, goals, 0)]
        done = 0
        while waiting:
            self._budget.report("splitting cases", done, done + len(waiting))
            waiting += self._visit(*waiting.pop())
            done += 1

    def _visit(
        self, node: _Node, goals: list[Goal], start: int
    ) -> list[tuple[_Node, list[Goal], int]]:
        """Work on the node, and give its children, each with its goals and first step to bound."""
        open_: dict[Goal, Attempt] = {}
        for goal in goals:
            step, row = goal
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
                return self._split(
                    node, *place, [g for g in open_ if node.value(g) > self._target(g)]
                )
        return []

    def _attempt(self, node: _Node, row: int, step: int, enough: Extended) -> Attempt:
        vector = self._vectors.vectors[row]
        facts = self._system.facts(vector, step, node.phase, node.known)
        attempt = self._prover.bound(vector, step, facts, step, enough)
        if attempt.empty:
            node.lemmas.append((None, attempt.empty))
            node.empty = min(node.empty, step)
        return attempt

    def _bound_arguments(self, node: _Node, k: int) -> None:
        for i, gate in enumerate(self._system.gates):
            ranges = node.known.setdefault(gate.signal, {})
            for sign in (1, -1):
                before = ranges.get(k, FREE)
                if k + 1 >= node.empty or not _corners(gate.limits, before):
                    continue
                row = self._vectors.place(self._system.argument(i, sign), mirror=False)
                limit = gate.limits.high if sign > 0 else -gate.limits.low
                best = self._attempt(
                    node, row, k + 1, -math.inf if limit == math.inf else limit
                ).best
                value = best.values[-1] if best else math.inf
                side = Range(-math.inf, value) if sign > 0 else Range(-value, math.inf)
                if best and (after := before.meet(side)) != before:
                    node.lemmas.append((row, best))
                    ranges[k] = after
                    node.empty = min(node.empty, k + 1 if after.low > after.high else math.inf)

    def _look_for_run(self, node: _Node, goal: Goal, attempt: Attempt) -> None:
        """Follow the relaxed optimum through the true clips, and optimise with them held so."""
        (step, row), floats = goal, self._prover.floats
        known: Facts = node.known
        if attempt.solution:
            path = floats.follow(attempt.solution.origin, attempt.solution.path)[:-1]
            known = {
                gate.signal: dict(
                    enumerate(_pieces(gate.limits, path @ floats.watched[gate.signal]))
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

    def _choose(
        self, node: _Node, steps: int, attempt: Attempt
    ) -> tuple[int, int, Fraction] | None:
        """The gate, the step and the point to split at."""
        options: list[tuple[int, int, float, Fraction]] = []
        for i, gate in enumerate(self._system.gates):
            gains, arguments = _cheating(self._prover, attempt.solution, i, steps)
            for k in range(steps):
                corners = _corners(gate.limits, node.known.get(gate.signal, {}).get(k, FREE))
                if corners and gains[k] > 0:
                    options.append(
                        (k, i, gains[k], min(corners, key=lambda c: abs(c - arguments[k])))
                    )
        if not options:
            return None
        # An early split also narrows every later argument.
        most = max(gain for _, _, gain, _ in options)
        k, i, _, at = min(option for option in options if option[2] >= 0.2 * most)
        return i, k, at

    def _split(
        self, node: _Node, gate: int, step: int, at: Fraction, goals: list[Goal]
    ) -> list[tuple[_Node, list[Goal], int]]:
        signal, sides = self._system.gates[gate].signal, []
        for side in (Range(-math.inf, at), Range(at, math.inf)):
            known = {i: dict(ranges) for i, ranges in node.known.items()}
            ranges = known.setdefault(signal, {})
            ranges[step] = ranges.get(step, FREE).meet(side)
            sides.append(_Node(node.phase, known, node.depth + 1, empty=node.empty))
        node.split = gate, step, at, sides[0], sides[1]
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
        return Certificate(list(self._vectors.vectors), schedules.gains, cases)

    def _alarm_by(self) -> int | None:
        step = max(root.silence() for root in self._roots)
        return None if step == math.inf else int(step) - 1


class SplitVerdict(_Tree):
    def __init__(self, loop: Loop, horizon: int, budget: Budget, first: int) -> None:
        super().__init__(loop, [face.row for face in loop.faces], horizon, budget, first)
        self.run: Run | None = None
        # Of two faces that share a row, the one with the lower level is crossed first.
        pairs = sorted(zip(self._rows, loop.faces), key=lambda pair: -pair[1].level)
        self._faces = dict(pairs)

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
        self.run = find_attack(self._prover, face, step, facts, unbounded) or self.run

    def _stuck(self, goal: Goal, attempt: Attempt) -> None:
        self._dropped.add(goal)
        why = why_open(self._faces[goal[1]], goal[0], attempt.trouble, attempt.unbounded)
        self._reason = self._reason or why

    def result(self, stopped: str) -> Decision:
        run, upper = self.run, self._upper()
        step = first_open(self._loop.faces, upper, self._first, self._horizon)
        settled = step > self._horizon or (run is not None and run.steps == step)
        reason = "" if settled else stopped or self._reason
        return Decision(step - 1, run, self._certificate(step - 1), upper, self._alarm_by(), reason)


class SplitExtent(_Tree):
    """With `peaks`, only each row's largest bound is made tight."""

    def __init__(
        self, loop: Loop, rows: Sequence[Vector], horizon: int, budget: Budget, peaks: bool = False
    ) -> None:
        super().__init__(loop, rows, horizon, budget, 0)
        self._peaks = peaks
        self._reached: dict[Goal, float] = {}
        self._unbounded: set[Goal] = set()

    def _key(self, goal: Goal) -> Goal:
        return (0, goal[1]) if self._peaks else goal

    def _target(self, goal: Goal) -> Extended:
        if goal in self._unbounded:
            return math.inf
        value = self._reached.get(self._key(goal), -math.inf)
        return value + _TIGHT * abs(value) if math.isfinite(value) else value

    def _found(self, goal: Goal, value: float, facts: Facts, unbounded: bool) -> None:
        if not unbounded:
            self._reached[self._key(goal)] = max(self._reached.get(self._key(goal), value), value)

    def _stuck(self, goal: Goal, attempt: Attempt) -> None:
        if attempt.unbounded:
            self._unbounded.add(goal)
        elif attempt.trouble:
            self._reason = f"the bound is not tight at step {goal[0]}: {attempt.trouble}"

    def result(self, stopped: str) -> Extent:
        steps = range(self._horizon + 1)
        unbounded = frozenset(
            (i, k) for i, row in enumerate(self._rows) for k in steps if (k, row) in self._unbounded
        )
        upper, certificate = self._upper(), self._certificate(self._horizon)
        return Extent(upper, unbounded, certificate, self._alarm_by(), stopped or self._reason)


def _corners(limits: Range, argument: Range) -> list[Fraction]:
    """The limits that lie strictly inside the argument's range."""
    return [
        end for end in limits if isinstance(end, Fraction) and argument.low < end < argument.high
    ]


def _pieces(limits: Range, arguments: np.ndarray) -> Iterator[Range]:
    low, high = float(limits.low), float(limits.high)
    under, over = Range(-math.inf, limits.low), Range(limits.high, math.inf)
    return (under if t < low else over if t > high else limits for t in arguments.tolist())


def _cheating(
    prover: Prover, solution: Solution | None, gate: int, steps: int
) -> tuple[list[float], list[float]]:
    """For each step: what the objective gains from the gate's relaxation, and its argument."""
    if solution is None:
        return [1.0] * steps, [0.0] * steps
    floats, (signal, result, limits, _) = prover.floats, prover.system.gates[gate]
    place, path = floats.size + result, solution.path[:-1]
    arguments = path @ floats.watched[signal]
    worth = (
        solution.costates @ floats.update[:, place]
        - solution.multipliers @ floats.watched[:, place]
    )
    gains = np.abs(
        worth * (path[:, place] - np.clip(arguments, float(limits.low), float(limits.high)))
    )
    return np.where(gains > 1e-9 * solution.size, gains, 0.0).tolist(), arguments.tolist()
