"""Branch and bound over the box of parameters.

A cell whose covering loops do not prove the limits is tried for an attack, at its centre and at the
corner that failed, and is then halved along the parameter that leaves the least to enclose.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np

from ...models.linalg import Array
from ...proofs.kernel.exact import Extended, Range, Rejected, Vector
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run
from ...proofs.robust.cells import Cell, Cut, Leaf, RobustCertificate, with_sensors_held
from ...proofs.robust.family import at_point
from ..conic import ConicEngine, supervise
from ..conic.search import first_open
from ..engine import Budget, Decision, Engine, Extent
from .covering import Corner, Covered, Coverer, Levels, places_of
from .settings import FINEST, LOOPS_FOR_QUICKEST, MEASURED_STEPS, REACH_LOOPS, REACH_TOLERANCE


class RobustEngine:
    """`plain` finds the attacks on single plants. The proofs are the conic engine's."""

    def __init__(self, plain: Engine) -> None:
        self._plain = plain

    def decide(self, loop: Loop, horizon: int, budget: Budget, first: int = 0) -> Decision:
        if loop.family is None:
            return self._plain.decide(loop, horizon, budget, first)
        search = _Verdict(loop, horizon, budget, first, self._plain)
        return search.result(supervise(search.work, budget))

    def decide_forever(self, loop: Loop, budget: Budget, grows: bool) -> tuple[int, Decision]:
        search = _Verdict(loop, 0, budget, 0, None, grows)
        decision = search.result(supervise(search.work, budget))
        return decision.run.steps if decision.run else 0, decision

    def extent(
        self, loop: Loop, rows: Sequence[Vector], horizon: int, budget: Budget, peaks: bool = False
    ) -> Extent:
        search = _Reach(loop, rows, horizon, budget, forever=False)
        return search.result(supervise(search.work, budget))

    def extent_forever(
        self, loop: Loop, rows: Sequence[Vector], budget: Budget, grows: bool
    ) -> tuple[int, Extent]:
        search = _Reach(loop, rows, 0, budget, forever=True)
        return 0, search.result(supervise(search.work, budget))

    def variants(
        self, loop: Loop, known: Run, count: int, horizon: int, budget: Budget
    ) -> list[Run]:
        runs = self._plain.variants(at_point(loop, known.parameters), known, count, horizon, budget)
        return [replace(run, parameters=known.parameters) for run in runs]


@dataclass
class _Node:
    box: tuple[Range, ...]
    vertices: bool
    guess: Levels = field(default_factory=dict)
    first: Corner | None = None
    covered: Covered | None = None
    cut: Cut | None = None
    halves: Sequence["_Node"] = ()

    def upper(self) -> Sequence[Sequence[Extended]] | None:
        """The bounds of the deepest cells that cover it."""
        parts = [bounds for each in self.halves if (bounds := each.upper()) is not None]
        if len(parts) == 2:
            return [[max(step) for step in zip(*row)] for row in zip(*parts)]
        return self.covered.upper if self.covered and self.covered.leaf else None

    def nodes(self) -> Iterator[tuple[Cut | Leaf, int | None]]:
        """Those behind `upper`, each leaf with the step by which all its runs alarm."""
        if self.cut and all(each.upper() is not None for each in self.halves):
            yield self.cut, 0
            yield from (node for each in self.halves for node in each.nodes())
        elif self.covered and self.covered.leaf:
            yield self.covered.leaf, self.covered.alarm_by


class _Tree:
    def __init__(self, loop: Loop, rows: Sequence[Vector], budget: Budget, forever: bool) -> None:
        assert loop.family
        self._loop, self._family, self._budget = loop, loop.family, budget
        self._coverer = Coverer(rows, budget, forever)
        # Corners give a far smaller error, but lose what honest or limited sensors add.
        self._root = _Node(loop.family.box, vertices=True)
        self._exact_corners = with_sensors_held(loop) == loop
        self._reason, self._effects = "", _effects(loop, rows)

    def _cover(self, node: _Node, horizon: int, limits: Sequence[Extended], whole: bool) -> None:
        try:
            cell = Cell(self._loop, node.box, node.vertices)
        except Rejected:  # It is too wide to enclose.
            node.covered = Covered(node.guess)
            return
        node.covered = self._coverer.cover(cell, horizon, limits, node.guess, node.first, whole)

    def _halve(self, node: _Node) -> Sequence[_Node]:
        """Along the parameter that leaves the halves the least to enclose."""
        assert node.covered
        levels, options = node.covered.levels, []
        for i, ((low, high), whole) in enumerate(zip(node.box, self._family.box)):
            if low < high and (share := (high - low) / (whole.high - whole.low)) >= FINEST:
                cut = Cut(i, self._middle(i, Fraction(low), Fraction(high)))
                sides = Range(low, cut.at), Range(cut.at, high)
                boxes = [(*node.box[:i], side, *node.box[i + 1 :]) for side in sides]
                error = sum(self._left_out(box, node.vertices, levels) for box in boxes)
                options.append((error, -share, cut, boxes))
        if not options:
            return ()
        _, _, node.cut, boxes = min(options)
        node.halves = [_Node(box, node.vertices, levels, node.covered.failing) for box in boxes]
        return node.halves

    def _middle(self, parameter: int, low: Fraction, high: Fraction) -> Fraction:
        """The sampled plant has a kink where a delay is a whole number of steps."""
        middle, dt = (low + high) / 2, self._loop.dt
        name, kink = self._family.parameters[parameter].name, round(middle / dt) * dt
        is_delay = any(path.delay == name for path in self._family.paths)
        return kink if is_delay and low < kink < high else middle

    def _left_out(self, box: Sequence[Range], vertices: bool, levels: Levels) -> float:
        try:
            cell = Cell(self._loop, box, vertices)
        except Rejected:
            return math.inf
        sizes = [levels.get(place, 0.0 if levels else 1.0) for place in places_of(cell)]
        return float(
            self._effects[cell.uncertain]
            @ np.reshape(np.array(cell.gains, float), (len(cell.gains), len(sizes)))
            @ sizes
        )

    def _certificate(self) -> tuple[Any, int | None]:
        """A RobustCertificate, which a proof takes in a plain one's place, and `alarm_by`."""
        nodes, steps = zip(*self._root.nodes())
        return RobustCertificate(nodes), None if None in steps else max(steps)


class _Verdict(_Tree):
    """With no `plain` engine, the question is about all time."""

    def __init__(
        self,
        loop: Loop,
        horizon: int,
        budget: Budget,
        first: int,
        plain: Engine | None,
        grows: bool = False,
    ) -> None:
        super().__init__(loop, [face.row for face in loop.faces], budget, plain is None)
        self._horizon, self._first, self._plain, self._grows = horizon, first, plain, grows
        self._tried: set[Vector] = set()
        self._run: Run | None = None

    @property
    def _last(self) -> int:
        return self._run.steps - 1 if self._run else self._horizon

    def work(self) -> None:
        box = self._family.box
        self._attack(
            tuple(
                each.value if each.range.holds(each.value) else Fraction(each.range.low)
                for each in self._family.parameters
            )
        )
        for corner in product(*[(-1, 1)] * len(box)) if len(box) <= 3 else ():
            self._attack(_point(box, corner))
        waiting, done, allowed = deque([self._root]), 0, math.inf
        levels = [face.level for face in self._loop.faces]
        while waiting and self._last >= self._first and not (self._run and self._plain is None):
            self._budget.report("covering the parameters", done, done + len(waiting))
            allowed = min(
                allowed, self._coverer.loops + LOOPS_FOR_QUICKEST if self._run else math.inf
            )
            if self._coverer.loops > allowed:
                self._reason = "a quicker attack on some other plant of the ranges is not ruled out"
                return
            node, done = waiting.popleft(), done + 1
            self._cover(node, self._last, levels, whole=node is self._root)
            assert node.covered
            if node.covered.leaf and not node.covered.failing:
                continue
            corner = node.covered.failing or (0,) * len(box)
            if any([self._attack(_point(node.box, each)) for each in (corner, (0,) * len(box))]):  # noqa: C419 (both are tried)
                waiting.appendleft(node)
            elif (
                node.vertices
                and not self._exact_corners
                and not self._safe_if_held(_point(node.box, corner))
            ):
                node.vertices, node.guess = False, {}
                waiting.appendleft(node)
            elif halves := self._halve(node):
                waiting += halves
            else:
                names = (
                    f"{each.name} = {float(low):.6g}"
                    for each, (low, _) in zip(self._family.parameters, node.box)
                )
                self._reason = (
                    self._reason
                    or f"near {', '.join(names)}, no cell is small enough to prove the limits, "
                    "and no attack was found"
                )
                return

    def _decided(self, loop: Loop) -> Decision:
        if self._plain is None:
            return ConicEngine().decide_forever(loop, self._budget, self._grows)[1]
        return self._plain.decide(loop, self._last, self._budget, self._first)

    def _attack(self, point: Vector) -> bool:
        """Whether this plant gives an attack that is quicker than any before."""
        if point in self._tried or self._last < self._first or (self._run and self._plain is None):
            return False
        self._tried.add(point)
        run = self._decided(at_point(self._loop, point)).run
        self._run = replace(run, parameters=point) if run else self._run
        self._budget.left()
        return run is not None

    def _safe_if_held(self, point: Vector) -> bool:
        found = self._decided(with_sensors_held(at_point(self._loop, point)))
        return not (found.run or found.reason)

    def result(self, stopped: str) -> Decision:
        run, upper = self._run, self._root.upper()
        if upper is None or (run and self._plain is None):
            quickest = run and run.steps == self._first
            reason = (
                stopped or self._reason or "a quicker attack on some other plant is not ruled out"
            )
            return Decision(self._first - 1, run, reason="" if quickest else reason)
        last = min(self._last, len(upper[0]) - 1)
        step = first_open(self._loop.faces, upper, self._first, last)
        certificate, alarm_by = self._certificate()
        upper = [[*row, *[math.inf] * (self._horizon + 1 - len(row))] for row in upper]
        reason = "" if step > self._last else stopped or self._reason
        return Decision(step - 1, run, certificate, upper, alarm_by, reason)


class _Reach(_Tree):
    """Halves the cells whose peaks stand well above those of the plants at their centres."""

    def __init__(
        self, loop: Loop, rows: Sequence[Vector], horizon: int, budget: Budget, forever: bool
    ) -> None:
        super().__init__(loop, rows, budget, forever)
        self._rows, self._horizon, self._forever = rows, horizon, forever
        self._reached: list[Extended] = [-math.inf] * len(rows)
        self._root.vertices = self._exact_corners

    def work(self) -> None:
        box = self._family.box
        for corner in [(0,) * len(box), *(product(*[(-1, 1)] * len(box)) if len(box) <= 4 else ())]:
            self._look(_point(box, corner))
        waiting, done = deque([self._root]), 0
        while waiting and (self._coverer.loops < REACH_LOOPS or self._root.upper() is None):
            self._budget.report("covering the parameters", done, done + len(waiting))
            node, done = waiting.popleft(), done + 1
            self._cover(node, self._horizon, self._limits(), whole=True)
            assert node.covered
            if node.covered.leaf and not node.covered.failing:
                continue
            self._look(_point(node.box, (0,) * len(box)))
            if not (halves := self._halve(node)):
                return
            waiting += halves

    def _look(self, point: Vector) -> None:
        steps = MEASURED_STEPS if self._forever else self._horizon
        found = ConicEngine().extent(
            at_point(self._loop, point), self._rows, steps, self._budget, True
        )
        self._budget.left()
        self._reached = [max(old, *new) for old, new in zip(self._reached, found.upper)]

    def _limits(self) -> list[Extended]:
        finite = [abs(each) for each in self._reached if isinstance(each, Fraction)]
        floor = max(finite, default=Fraction(1)) / 10**6
        share = Fraction(REACH_TOLERANCE)
        return [
            e + share * max(abs(e), floor) if isinstance(e, Fraction) else math.inf
            for e in self._reached
        ]

    def result(self, stopped: str) -> Extent:
        if (upper := self._root.upper()) is None:
            reason = (
                stopped or self._reason or "no cells were found that cover the parameters' ranges"
            )
            return Extent([[math.inf] * (self._horizon + 1) for _ in self._rows], reason=reason)
        loose = any(max(row) > most for row, most in zip(upper, self._limits()))
        reason = (
            f"some peak is over {REACH_TOLERANCE:.0%} above that of the worst plant found" * loose
        )
        certificate, alarm_by = self._certificate()
        return Extent(upper, frozenset(), certificate, alarm_by, stopped or reason)


def _point(box: Sequence[Range], corner: Corner) -> Vector:
    return tuple(
        Fraction(low + high + side * (high - low)) / 2 for (low, high), side in zip(box, corner)
    )


def _effects(loop: Loop, rows: Sequence[Vector]) -> Array:
    """For each state, how far a disturbance of size 1 on it can move the rows, with no feedback."""
    A, response = np.array(loop.A, float), np.array(rows, float).reshape(-1, len(loop.A))
    total = np.zeros(len(A))
    for _ in range(MEASURED_STEPS):
        total, response = total + np.abs(response).sum(axis=0), response @ A
        if total.max() > 1e100:
            break
    return total + 1e-9 * (total.max() or 1)
