"""The join: every recovery starts where the stealthy part's bounds say that it may.

A run whose first alarm is at step a is stealthy up to a, so a certificate's bounds hold for its
s_a = (xhat, x - xhat, xc). Bounds on as many independent rows as s has entries make a box. The box
is cut into cells, and a tube from each cell shows what every recovery from there does.

The tubes may end at a waypoint, in boxes that are cut afresh, and so on to the next. That merges
runs that have come together, and parts those that noise has spread.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from ..kernel.bounds import Certificate, Table
from ..kernel.claims import SafeThroughAlarm
from ..kernel.exact import FREE, Matrix, Range, Rejected, definite_inverse, dot, integers
from ..kernel.limits import MOST_DEPTH, MOST_ENTRIES, MOST_WORK, at_most, work
from ..kernel.loop import Loop
from ..networks.affine import UNIT, Symbols
from .failover import Failover
from .tube import Map, Tubes

LEAF = -1
Box = Sequence[Range]


class Part(NamedTuple):
    """Some of the runs, at one stage."""

    box: Box
    """The ranges of a frame's rows."""
    returned: float = math.inf
    """The stage by which each of them has been in the target."""

    @property
    def bits(self) -> int:
        """In the longest of its numbers."""
        ends = (end for side in self.box for end in side if isinstance(end, Fraction))
        return max((e.numerator.bit_length() + e.denominator.bit_length() for e in ends), default=0)

    @property
    def entries(self) -> int:
        """The bounds of a table that would take as much memory."""
        return len(self.box) * (10 + self.bits // 400)


class Start(NamedTuple):
    """The alarms of the next `steps` steps. The first start begins at step 0."""

    steps: int
    frame: Matrix
    """Independent rows over (xhat, x - xhat, xc)."""
    splits: Sequence[int]
    """A tree that halves their box: each node's axis, or -1 for a cell; then its two halves."""
    certificate: Certificate
    """Bounds on those rows and the fences, over the runs that are stealthy up to these steps."""
    fences: Matrix = ()
    """Further rows. A cell that lies wholly outside the bounds on one holds no run."""


class Waypoint(NamedTuple):
    stage: int
    """Later than the last waypoint's, and before the end."""
    frame: Matrix
    splits: Sequence[int]


class Join(NamedTuple):
    """The evidence for the recoveries."""

    starts: Sequence[Start]
    waypoints: Sequence[Waypoint] = ()


def carried_size(loop: Loop) -> int:
    return 2 * len(loop.A) + (len(loop.compensator.A) if loop.compensator else 0)


def noise_bounds(loop: Loop, failover: Failover, horizon: int) -> int:
    """The tubes keep each Gaussian entry of each step within kappa: two bounds for the risk."""
    entries = sum(each is None for ranges in loop.diagram.inputs.values() for each in ranges)
    return 2 * entries * (horizon + failover.length)


def establish_recoveries(
    loop: Loop,
    claim: SafeThroughAlarm,
    join: Join,
    horizon: int,
    table_of: Callable[[Certificate, int], Table],
) -> tuple[int, int]:
    """Raises Rejected unless every run whose first alarm is at steps 0..horizon recovers safely.

    Gives the number of bounds behind that, and the stage by which each has been in the target.
    """
    if sum(each.steps for each in join.starts) != horizon + 1:
        raise Rejected(f"the recovery's starts do not cover the alarms at steps 0 to {horizon}")
    judge, count = Judge(loop, claim.failover), noise_bounds(loop, claim.failover, horizon)
    first, spent, kept, stage = 0, _work_of_joining(loop, join), 0, 0
    waiting: list[tuple[Map, Part]] = []
    for steps, frame, splits, certificate, fences in join.starts:
        at_most(spent, MOST_WORK, "operations")
        alarms = range(first, first := first + steps)
        table, basis = table_of(certificate, alarms[-1]), basis_of(frame)
        box, outside = box_of(table, frame, alarms), fenced(table, fences, alarms, basis)
        count, spent = count + table.count, spent + table.work
        if fences and box:
            products = len(splits) * (basis.words + Map(fences).words) * (len(frame) + 10)
            spent += work(products, max(Part(box).bits, UNIT.bit_length()), 0)
        at_most(spent, MOST_WORK, "operations")
        for cell in cells([Part(box)] if box else [], splits, judge.tubes):
            if not outside(cell.box):
                at_most(kept := kept + cell.entries, MOST_ENTRIES, "bounds kept")
                waiting.append((basis, cell))
    for stop, frame, splits in join.waypoints:
        rows, stages = Map(frame), range(stage, stage := stop)
        parts = [judge.arrival(basis, cell, stages, rows) for basis, cell in waiting]
        basis = basis_of(frame)
        waiting = [(basis, cell) for cell in cells(parts, splits, judge.tubes)]
    ends = (judge.stage_of_return(basis, cell, stage, claim.settles) for basis, cell in waiting)
    return count, max(ends, default=0)


def _work_of_joining(loop: Loop, join: Join) -> float:
    """What no certificate and no tube is charged for: the frames' inverses, and each start's
    look at all the steps before it."""
    size, total, last = carried_size(loop), 0.0, 0
    for each in (*join.starts, *join.waypoints):
        # A minor of R' R has about twice the bits of all the rows, each over one denominator.
        rows = (integers([row]) for row in each.frame)
        bits = 2 * sum(max(map(abs, (*row, unit))).bit_length() for (row,), unit in rows)
        total += 1000 * size**3 + work(size**3, bits, bits)
    for each in join.starts:
        last += each.steps
        total += 1000 * last * len(loop.phases) * len(loop.inputs)
    return total


def box_of(table: Table, frame: Matrix, steps: range) -> Box | None:
    """The range of each row over these steps. None if no run is stealthy for so long."""
    box = [
        Range(-max(table.upper(tuple(-e for e in row), steps)), max(table.upper(row, steps)))
        for row in frame
    ]
    return None if any(low > high for low, high in box) else box


def fenced(table: Table, fences: Matrix, steps: range, basis: Map) -> Callable[[Box], bool]:
    """Tells whether a cell is outside the range of some fence."""
    allowed, rows = box_of(table, fences, steps) or (), Map(fences)

    def outside(cell: Box) -> bool:
        symbols = Symbols()
        spans = map(symbols.span, rows(basis([symbols.fresh(each) for each in cell])))
        return any(low > high for low, high in map(Range.meet, spans, allowed))

    return outside if allowed else lambda _: False


def basis_of(frame: Matrix) -> Map:
    """From the rows' values to s, by the inverse (R' R)^-1 R'."""
    columns = list(zip(*frame))
    try:
        inverse = definite_inverse(tuple(tuple(dot(a, b) for b in columns) for a in columns))
    except Rejected:
        raise Rejected("the rows of a recovery's frame are not independent") from None
    return Map([[dot(row, each) for each in frame] for row in inverse])


def hull(boxes: Sequence[Box]) -> Box:
    return [Range(min(e.low for e in side), max(e.high for e in side)) for side in zip(*boxes)]


def joined(parts: Sequence[Part]) -> Part:
    return Part(hull([each.box for each in parts]), max(each.returned for each in parts))


def halves(parts: Sequence[Part], axis: int) -> list[list[Part]]:
    """Their pieces on either side of the middle of their hull. Neither side is empty."""
    ((low, high),) = hull([[each.box[axis]] for each in parts])
    if not Range(low, high).bounded:
        raise Rejected("a recovery's box is cut along a row that has no bound")
    middle = Fraction(low + high) / 2
    return [
        [
            Part([*box[:axis], piece, *box[axis + 1 :]], returned)
            for box, returned in parts
            if (piece := box[axis].meet(side)).low <= piece.high
        ]
        for side in (Range(low, middle), Range(middle, high))
    ]


def cells(parts: Sequence[Part], splits: Sequence[int], tubes: Tubes) -> Iterator[Part]:
    """Cells that together hold all of these."""
    if not parts:
        return
    waiting, longest = [(parts, 0)], max(parts, key=lambda each: each.bits)
    size, cost = len(longest.box), max(1000, work(10, longest.bits, longest.bits))
    at_most(len(splits) * longest.entries, MOST_ENTRIES, "bounds kept")
    for axis in splits:
        if not waiting:
            raise Rejected("the list of splits goes on after its tree is whole")
        # A part that lies across every cut waits once at each depth. Its pieces share numbers.
        pieces = sum(len(each) for each, _ in waiting)
        at_most(pieces * (2 + size / 10), MOST_ENTRIES, "bounds kept")
        node, depth = waiting.pop()
        at_most(depth, MOST_DEPTH, "splits above one cell")
        tubes.charge(cost * len(node) * size)
        if axis == LEAF:
            yield joined(node)
        else:
            waiting += [(half, depth + 1) for half in reversed(halves(node, axis))]
    if waiting:
        raise Rejected("the list of splits ends before its tree is whole")


class Unsettled(Rejected):
    """The runs are safe, and come back, but may have left the target again at the end."""


class Judge:
    """Follows the runs whose s is in a cell, and rejects unless they stay in the safe set."""

    def __init__(self, loop: Loop, failover: Failover) -> None:
        if all(each == FREE for each in failover.target):
            raise Rejected("the target has no limit, so there is nothing to prove")
        self.tubes, self._limits, self._failover = Tubes(loop, failover), loop.safe, failover
        self._rows = Map([limit.row for limit in loop.safe])

    def arrival(self, basis: Map, cell: Part, stages: range, rows: Map) -> Part:
        """The cell's runs after these stages, on these rows."""
        returned, _ = self._follow(basis, cell, stages)
        values = self.tubes.apply(rows, self.tubes.carried())
        return Part(list(map(self.tubes.symbols.span, values)), returned)

    def stage_of_return(self, basis: Map, cell: Part, stage: int, settles: bool) -> int:
        """Follows the cell from this stage to the end."""
        length = self._failover.length
        returned, inside = self._follow(basis, cell, range(stage, length))
        if returned > length:
            raise Rejected(f"a return to the target within {length} steps is not proved")
        if settles and not inside:
            raise Unsettled(f"the runs are not proved to be in the target after {length} steps")
        return int(returned)

    def _follow(self, basis: Map, cell: Part, stages: range) -> tuple[float, bool]:
        """The stage by which all have been in the target, and whether they end in it."""
        returned, inside = cell.returned, False
        for stage, x in zip(stages, self.tubes.states(basis, cell.box, stages)):
            span, target = self.tubes.symbols.span, self._failover.target
            for limit, value in zip(self._limits, map(span, self.tubes.apply(self._rows, x))):
                if value.meet(limit.range) != value:
                    when = f"{stage + 1} step{'s' * (stage > 0)} after an alarm"
                    raise Rejected(f"the limit on {limit.name} is not proved {when}")
            inside = all(v.meet(each) == v for v, each in zip(map(span, x), target))
            returned = min(returned, stage + 1 if inside else math.inf)
        return returned, inside
