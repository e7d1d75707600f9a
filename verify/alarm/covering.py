"""Cover the states at the first alarm with cells, from each of which the recovery is proved."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...proofs.alarm.failover import Failover
from ...proofs.alarm.recovery import (
    Box,
    Join,
    Part,
    Waypoint,
    joined,
)
from ...proofs.kernel.loop import Loop
from ..engine import Budget
from .cutting import Cutter, Layer, TooMany
from .settings import (
    FEW_CELLS,
    FINENESS,
    MOST_CELLS,
    MOST_STARTS,
    START_SLACK,
    STRIDE,
)
from .starts import StealthyBounds, Stuck, ladder, look_ahead, reach_and_error


@dataclass(frozen=True)
class Covered:
    join: Join
    settles: bool
    reach: Box
    """Where x can be at the alarm."""
    error: Box
    """Where x - xhat can be."""


def cover(
    loop: Loop, failover: Failover, horizon: int, budget: Budget, hopeless: Callable[[], object]
) -> Covered:
    """Raises Stuck. `hopeless` is asked once it is clear that a proof would take many cells."""
    cutter, fences = Cutter(loop, failover), look_ahead(loop, failover.latency + 2)
    # The last steps come first, as they are the likeliest to be stuck.
    waiting, bounds, halving = ladder(horizon), [], False
    while waiting:
        own = StealthyBounds(loop, steps := waiting.pop(), budget, fences)
        try:
            cutter.try_corner(Layer.of(own))
            bounds.append(own)
        except Stuck:
            if len(steps) == 1 or len(bounds) + len(waiting) > MOST_STARTS:
                raise
            # The last step alone soon shows whether shorter runs of steps can help.
            middle, halving = len(steps) // 2 if halving else len(steps) - 1, True
            waiting += steps[:middle], steps[middle:]
    join = _joined(cutter, failover, bounds[::-1], budget, hopeless)
    return Covered(join, cutter.settles, *reach_and_error(bounds))


def _joined(
    cutter: Cutter,
    failover: Failover,
    bounds: Sequence[StealthyBounds],
    budget: Budget,
    hopeless: Callable[[], object],
) -> Join:
    """A few long tubes if they will do; or else waypoints, ever finer; or else many long tubes."""

    def direct(most: int) -> Join:
        cutter.settles = True
        latest_first = [
            each.start(cutter.to_the_end(Layer.of(each), most)) for each in bounds[::-1]
        ]
        return Join(latest_first[::-1])

    unsettled = None
    with suppress(TooMany, Stuck):
        unsettled = direct(FEW_CELLS)
        if cutter.settles or not cutter.bent:
            return unsettled
    if not unsettled and hopeless():
        raise Stuck(str(cutter.obstacle), bounds[-1].steps)
    # By the first, a Kalman filter has read about as many samples as it takes to see every state.
    first = min(failover.latency + len(cutter.rows.x), STRIDE)
    stops = range(first, failover.length - STRIDE // 2, STRIDE)
    for fineness in FINENESS[: 1 if unsettled else None] if stops else ():
        cutter.settles = True
        with suppress(TooMany, Stuck):
            return _by_waypoints(cutter, failover, bounds, stops, fineness, budget)
    if unsettled:
        cutter.settles = False
        return unsettled
    try:
        return direct(MOST_CELLS)
    except TooMany:
        raise Stuck(f"{cutter.obstacle}, with {MOST_CELLS} cells", bounds[-1].steps) from None


def _by_waypoints(
    cutter: Cutter,
    failover: Failover,
    bounds: Sequence[StealthyBounds],
    stops: range,
    fineness: float,
    budget: Budget,
) -> Join:
    """`fineness` is a share of the target's width, or where that is open, of the starts'."""
    sizes = zip(failover.target, reach_and_error(bounds)[0])
    spans = (own if own.bounded else whole for own, whole in sizes)
    slack, rows = fineness * np.array([float(high - low) for low, high in spans]), cutter.rows
    layers, trees, frames = list(map(Layer.of, bounds)), [], []
    for stop in stops:
        budget.report("proving the recovery", layers[0].stage, failover.length)
        allowed = np.nan_to_num(slack, posinf=0) * (1 if frames else START_SLACK)
        own, arrivals = cutter.to_waypoint(layers, stop, allowed)
        widths = {row: high - low for row, (low, high) in zip(rows.all, joined(arrivals).box)}
        frames.append(frame := rows.frame(widths.__getitem__))
        places = list(map(rows.all.index, frame))
        parts = [Part([box[i] for i in places], returned) for box, returned in arrivals]
        layers, trees = [Layer(frame, parts, stop, bounds[-1].steps)], trees + own
    trees.append(cutter.to_the_end(layers[0], MOST_CELLS))
    starts = [each.start(splits) for each, splits in zip(bounds, trees)]
    return Join(starts, list(map(Waypoint, stops, frames, trees[len(bounds) :])))
