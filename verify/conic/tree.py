"""The tree of cases as the search holds it, and the part of it that a certificate needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from ...proofs.gates.cases import Case, Cut, Split
from ...proofs.kernel.exact import FREE, Extended, Matrix, Range
from ...proofs.kernel.loop import Phase
from .ledger import Schedules
from .prover import Pass

Goal = tuple[int, int]
"""A step and a row."""


class Fenced(NamedTuple):
    """A `Cut`, with passes for its bounds."""

    step: int
    fences: Matrix
    passes: Sequence[Pass]
    splits: Sequence[int]
    planes: Sequence[Sequence[int]]

    def cut(self, schedules: Schedules) -> Cut:
        bounds = [schedules.bound(None, each) for each in self.passes]
        return Cut(self.step, self.fences, bounds, self.splits, self.planes)


@dataclass
class Node:
    phase: Phase
    known: dict[int, dict[int, Range]]
    depth: int = 0
    lemmas: list[tuple[int | None, Pass]] = field(default_factory=list)
    bounds: dict[Goal, Pass] = field(default_factory=dict)
    empty: float = math.inf
    enclosed: dict[Goal, Extended] = field(default_factory=dict)
    """What the forward pass gave, if one was made."""
    split: tuple[int | None, int, Fraction, "Node", "Node"] | None = None
    hulls: list[Fenced] = field(default_factory=list)

    def value(self, goal: Goal) -> Extended:
        if goal[0] >= self.empty:
            return -math.inf
        return min(self.own(goal), self.from_sides(goal))

    def own(self, goal: Goal) -> Extended:
        backward = self.bounds[goal].values[-1] if goal in self.bounds else math.inf
        return min(backward, self.enclosed.get(goal, math.inf))

    def divide(self, gate: int | None, signal: int, step: int, at: Fraction) -> list["Node"]:
        sides: list[Node] = []
        for side in (Range(-math.inf, at), Range(at, math.inf)):
            known = {i: dict(ranges) for i, ranges in self.known.items()}
            ranges = known.setdefault(signal, {})
            ranges[step] = ranges.get(step, FREE).meet(side)
            sides.append(Node(self.phase, known, self.depth + 1, empty=self.empty))
        self.split, self.known = (gate, step, at, sides[0], sides[1]), {}
        return sides

    def from_sides(self, goal: Goal) -> Extended:
        return max(side.value(goal) for side in self.split[3:]) if self.split else math.inf

    def silence(self) -> float:
        sides = max(side.silence() for side in self.split[3:]) if self.split else math.inf
        return min(self.empty, sides)

    def dual_bounds(self, goals: Sequence[Goal], gates: int) -> tuple[int, int]:
        """About how many lemmas the case for these goals has, and how many bounds on them."""
        last = max((step for step, _ in goals), default=-1)
        lemmas = sum(each.first <= last for _, each in self.lemmas)
        lemmas += sum(len(each.passes) for each in self.hulls if each.step < last)
        lemmas += 2 * gates * (last + 1) if self.enclosed else 0
        goals = [each for each in goals if each[0] < self.empty]
        rest = [each for each in goals if self.own(each) > self.from_sides(each)]
        bounds = len(goals) - len(rest)
        for side in self.split[3:] if self.split and rest else ():
            more = side.dual_bounds(rest, gates)
            lemmas, bounds = lemmas + more[0], bounds + more[1]
        return lemmas, bounds

    def case(self, schedules: Schedules, goals: Sequence[Goal]) -> Case:
        """With only what these goals need."""
        last = max((step for step, _ in goals), default=-1)
        own = {g for g in goals if self.own(g) <= self.from_sides(g)}
        bounds = [schedules.bound(row, p) for row, p in self.lemmas if p.first <= last]
        bounds += [
            schedules.bound(row, best)
            for step, row in sorted(own)
            if (best := self.bounds.get((step, row))) and best.values[-1] == self.own((step, row))
        ]
        hulls = [each.cut(schedules) for each in self.hulls if each.step < last]
        if hulls:  # the checker takes the two lists in the order of their steps
            bounds.sort(key=lambda each: each.multipliers.steps)
        rest = [g for g in goals if g not in own and g[0] < self.empty]
        enclose = (
            min(last, max(step for step, _ in self.enclosed)) if self.enclosed and goals else None
        )
        if not (self.split and rest):
            return Case(bounds, None, enclose, hulls)
        gate, step, at, below, above = self.split
        sides = below.case(schedules, rest), above.case(schedules, rest)
        return Case(bounds, Split(gate, step, at, *sides), enclose, hulls)
