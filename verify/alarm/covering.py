"""Cover the states at the first alarm with cells, from each of which the recovery is proved."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ...models.linalg import Array
from ...proofs.alarm.failover import Failover
from ...proofs.alarm.recovery import (
    LEAF,
    Box,
    Join,
    Judge,
    Map,
    Start,
    Unsettled,
    Waypoint,
    basis_of,
    halves,
    hull,
)
from ...proofs.alarm.tube import linear_map
from ...proofs.kernel.exact import ZERO, Matrix, Range, Rejected
from ...proofs.kernel.loop import Loop
from ...proofs.networks.affine import Quantity
from ..engine import Budget
from .settings import DEPTHS, FEW_CELLS, FURTHER, MOST_CELLS, MOST_DEPTH, MOST_STARTS
from .starts import Rows, StealthyBounds, Stuck, ladder, look_ahead, reach_and_error


@dataclass(frozen=True)
class Covered:
    join: Join
    settles: bool
    reach: Box
    """Where x can be at the alarm."""
    error: Box
    """Where x - xhat can be."""


class _TooMany(Exception):
    """The cells ran out, and nothing has shown that more would not do."""


def cover(loop: Loop, failover: Failover, horizon: int, budget: Budget) -> Covered:
    """Raises Stuck."""
    cutter, bounds = _Cutter(loop, failover, budget), []
    fences = look_ahead(loop, failover.latency + 2)
    # The last steps come first, as they are the likeliest to be stuck.
    waiting, halving = ladder(horizon), False
    while waiting:
        own = StealthyBounds(loop, steps := waiting.pop(), budget, fences)
        try:
            with suppress(_TooMany):
                cutter.start(own, 1)
            bounds.append(own)
        except Stuck:
            if len(steps) == 1 or len(bounds) + len(waiting) > MOST_STARTS:
                raise
            # The last step alone soon shows whether shorter runs of steps can help.
            middle, halving = len(steps) // 2 if halving else len(steps) - 1, True
            waiting += steps[:middle], steps[middle:]
    join = _joined(cutter, bounds)
    return Covered(
        join._replace(starts=join.starts[::-1]), cutter.settles, *reach_and_error(bounds)
    )


def _joined(cutter: "_Cutter", bounds: Sequence[StealthyBounds]) -> Join:
    with suppress(_TooMany):
        return Join([cutter.start(each, FEW_CELLS) for each in bounds])
    for depth in DEPTHS if cutter.waypoint else ():
        with suppress(_TooMany, Stuck, Rejected):
            return cutter.by_waypoint(bounds, depth)
    try:
        return Join([cutter.start(each, MOST_CELLS) for each in bounds])
    except _TooMany:
        raise Stuck(f"{cutter.obstacle}, with {MOST_CELLS} cells", bounds[0].steps) from None


class _Cutter:
    def __init__(self, loop: Loop, failover: Failover, budget: Budget) -> None:
        self._judge, self._rows, self._budget = Judge(loop, failover), Rows(loop), budget
        # By then a Kalman filter has read as many samples as it takes to see every state.
        stage = failover.latency + len(loop.A)
        self.waypoint = stage if 2 * stage <= failover.length else 0
        self.obstacle: Rejected | None = None
        self.settles = True
        """Given up at the first state from which the runs may leave the target again."""

    def start(self, bounds: StealthyBounds, most: int) -> Start:
        box, steps = bounds.box(bounds.frame), bounds.steps
        splits = self._splits(bounds.frame, [box], 0, most, steps, bounds.outside) if box else []
        return bounds.start(splits)

    def by_waypoint(self, bounds: Sequence[StealthyBounds], depth: int) -> Join:
        """Each start is cut `depth` times over. The rest of the cutting is at the waypoint."""
        rows, starts, arrivals = self._rows.all, [], []
        onward = linear_map(rows)
        for each in bounds:
            basis, box, splits = each.basis, each.box(each.frame), []
            waiting = [(box, 0)] if box else []
            while waiting:
                cell, level = waiting.pop()
                if each.outside(cell):
                    splits.append(LEAF)
                    continue
                try:
                    arrival = self._judge.arrival(basis, cell, self.waypoint, onward)
                except Rejected:
                    if level > depth + FURTHER:
                        raise
                    arrival = None
                axis = (
                    self._axis(cell, self._judge.tubes.x) if level < depth or not arrival else None
                )
                splits.append(LEAF if axis is None else axis)
                if axis is None:
                    if arrival is None:
                        raise _TooMany
                    arrivals.append(dict(zip(rows, arrival)))
                else:
                    waiting += [(half, level + 1) for (half,) in reversed(halves([cell], axis))]
            starts.append(each.start(splits))
        whole = dict(zip(rows, hull([list(each.values()) for each in arrivals])))
        frame = self._rows.frame(lambda row: whole[row].high - whole[row].low)
        boxes = [[each[row] for row in frame] for each in arrivals]
        splits = self._splits(frame, boxes, self.waypoint, MOST_CELLS, bounds[0].steps)
        return Join(starts, Waypoint(self.waypoint, frame, splits))

    def _splits(
        self,
        frame: Matrix,
        boxes: Sequence[Box],
        stage: int,
        most: int,
        steps: range,
        outside: Callable[[Box], bool] = lambda _: False,
    ) -> list[int]:
        """Raises Stuck where a single point fails, and _TooMany past `most` cells."""
        basis, splits, waiting, done = basis_of(frame), [], [(boxes, 0)], 0.0
        while waiting:
            self._budget.report("proving the recovery", int(100 * done), 100)
            node, depth = waiting.pop()
            obstacle = None if outside(cell := hull(node)) else self._obstacle(basis, cell, stage)
            tubes = self._judge.tubes
            axis = self._axis(cell, [*tubes.bends, *tubes.x]) if obstacle else None
            last = axis is None or depth >= MOST_DEPTH
            if obstacle and (last or depth % 3 == 0):
                # A corner shows early what no cutting can mend.
                found = (
                    None if outside(point := _corner(node)) else self._obstacle(basis, point, stage)
                )
                if isinstance(found, Unsettled) or (last and isinstance(obstacle, Unsettled)):
                    self.settles = False
                elif found or last:
                    raise Stuck(str(found or obstacle), steps, self._state(frame, point))
            if not obstacle or (isinstance(obstacle, Unsettled) and not self.settles):
                splits.append(LEAF)
                done += 2.0**-depth
            elif len(splits) + len(waiting) >= 2 * most - 2:
                self.obstacle = obstacle
                raise _TooMany
            elif axis is None:
                raise Stuck(str(obstacle), steps)
            else:
                splits.append(axis)
                waiting += [(half, depth + 1) for half in reversed(halves(node, axis))]
        return splits

    def _obstacle(self, basis: Map, cell: Box, stage: int) -> Rejected | None:
        try:
            self._judge.stage_of_return(basis, cell, stage, self.settles)
        except Rejected as obstacle:
            return obstacle
        return None

    @staticmethod
    def _axis(cell: Box, values: Sequence[Quantity]) -> int | None:
        """The side that has the largest share in these quantities of the cell's tube."""
        sides = [i for i, each in enumerate(cell) if each.bounded and each.low < each.high]
        shares = np.zeros(len(sides))
        for value in filter(None, values):
            whole = sum(map(abs, value.terms)) or 1
            own = [abs(each) / whole for each in value.terms[: len(sides)]]
            shares[: len(own)] += own
        return sides[int(shares.argmax())] if shares.any() else None

    def _state(self, frame: Matrix, point: Box) -> Array:
        values = [float(each.low if each.bounded else ZERO) for each in point]
        return np.array(self._rows.x, float) @ np.linalg.solve(np.array(frame, float), values)


def _corner(boxes: Sequence[Box]) -> Box:
    """Of all their corners, the one that is furthest from the origin."""
    sizes = [float(max(-low, high)) or 1.0 for low, high in hull(boxes)]

    def outer(box: Box) -> Box:
        ends = [low if -low > high else high for low, high in box]
        return [Range(e, e) if isinstance(e, Fraction) else own for e, own in zip(ends, box)]

    def distance(point: Box) -> float:
        return sum(abs(float(each.low)) / size for each, size in zip(point, sizes) if each.bounded)

    return max(map(outer, boxes), key=distance)
