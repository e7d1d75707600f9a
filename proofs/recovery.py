"""The rule for recovery: boxes that hold every run which has not yet been in the target.

    x_k+1 = A x_k + B clip(network(x_k + v_k)) + w_k

The estimates x + v are cut into cells, and on each cell the network is enclosed, once, between two
parallel planes. The states are cut by a grid, and each of its squares keeps one box around what has
reached it. Any cells and any grid give true boxes; good ones give boxes that run out.

Numbers are whole multiples of 1 / SCALE, and every rounding is outward.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise, product
from math import prod
from typing import NamedTuple

from .kernel.claims import Cells, FailsToRecover, Proof, Recovers
from .kernel.exact import FREE, NOTHING, Extended, Range, Rejected, axes, integers, times_up
from .kernel.limits import pause
from .kernel.loop import Loop
from .kernel.replay import DIGITS, Run, replay, stealthy_states
from .kernel.scaled import TooClose
from .networks.affine import SLOPE, Symbols, enclose

SCALE = SLOPE
LEAF = -1
MOST_NODES = 200_000
MOST_CUTS = 4096
MOST_BOXES = 200_000
"""At one step."""
MOST_WORK = 10_000_000
"""In all: each node visited, each piece of a box, and every 20 weights for each cell enclosed."""

Box = Sequence[tuple[int, int]]


class Law(NamedTuple):
    """On a cell, one input lies in `values`, and less slopes . estimate it lies in `offset`."""

    slopes: Sequence[int]
    offset: tuple[int, int]
    values: tuple[int, int]


@dataclass
class Node:
    """A cell, or with an `axis` the two halves of its box. `index` is its place in the list."""

    box: Box
    index: int = 0
    axis: int = LEAF
    halves: Sequence["Node"] = ()


def establish_recovery(proof: Proof) -> int | None:
    """Raises Rejected unless the claim holds. If that is a recovery, gives the step by which every
    run has been in the target."""
    loop, claim = proof.loop, proof.claim
    _require_shape(loop)
    if isinstance(claim, Recovers) and all(each == FREE for each in claim.target):
        raise Rejected("the target has no limit, so there is nothing to prove")
    if isinstance(claim, Recovers) and proof.cells:
        return Sweep(loop, claim.target, proof.cells).run(proof.horizon)
    if isinstance(claim, FailsToRecover) and proof.run:
        return _require_failure(loop, claim.target, proof.run, proof.horizon, claim.leaves)
    needed = "cells" if isinstance(claim, Recovers) else "a run"
    raise Rejected(f"the claim needs {needed}, and the file has none")


def _require_failure(
    loop: Loop, target: Sequence[Range], run: Run, horizon: int, leaves: bool
) -> None:
    """The run ends outside the safe set, or else at the horizon, without meeting the target."""
    if run.steps > horizon or not (leaves or run.steps == horizon):
        raise Rejected("the run's length does not fit the horizon")
    if leaves:
        replay(loop, run)
    for digits in DIGITS:
        with suppress(TooClose):
            states = stealthy_states(loop, run, digits)
            for k, x in enumerate(states[:-1] if leaves else states):
                if x.within(target):
                    raise Rejected(f"the run is in the target at step {k}")
            return
    raise Rejected("the run is too close to the target for its digits to tell")


def _require_shape(loop: Loop) -> None:
    identity = tuple(axes(len(loop.states)))
    if not (
        loop.controller
        and loop.C == loop.M == identity
        and loop.noise.mode == "bounded"
        and all(each == NOTHING for each in (*loop.sensor_attack, *loop.actuator_attack))
        and all(each == FREE for each in loop.output_limits)
        and not (loop.detector or loop.policy or loop.envelope)
        and set(loop.extensions) <= {"declared"}
    ):
        raise Rejected(
            "a recovery needs a controller, C = M = I, bounded noise, no attack and no alarms"
        )


class Sweep:
    """Carries the boxes forward."""

    def __init__(self, loop: Loop, target: Sequence[Range], cells: Cells) -> None:
        self._loop, self._work = loop, 0
        self._root = _tree(_outward(cells.box), cells.splits)
        self._target = [(_inward(low, 1), _inward(high, -1)) for low, high in target]
        self._cuts = [
            sorted({_up(cut) for cut in cuts} | {end for end in ends if isinstance(end, int)})
            for cuts, ends in zip(cells.grid, self._target, strict=True)
        ]
        self._error = [_up(bound) for bound in loop.noise.sensor_bound]
        self._noise = [_up(bound) for bound in loop.noise.process_bound]
        self._plant, self._denominator = integers([(*a, *b) for a, b in zip(loop.A, loop.B)])
        self._faces = [(face, *integers([face.row])) for face in loop.faces]
        self._known: dict[int, tuple[Sequence[Law], list[list[int]]]] = {}

    def run(self, horizon: int) -> int:
        images = [_outward(self._loop.initial)]
        for step in range(horizon + 1):
            for image in images:
                self._require_safe(image, step)
            if not (boxes := self._gather(images)):
                return step
            if step < horizon:
                images = [self._image(box, step) for box in boxes]
        raise Rejected(f"not every run is proved to be in the target by step {horizon}")

    def laws(self, cell: Node) -> Sequence[Law]:
        """A law for each input, after its limits."""
        network, symbols = self._loop.controller, Symbols()
        assert network
        self.charge(sum(len(each.weight) * len(each.weight[0]) for each in network.layers) // 20)
        ranges = [Range(Fraction(low, SCALE), Fraction(high, SCALE)) for low, high in cell.box]
        estimate = [symbols.fresh(each) for each in ranges]
        outputs, spans, _ = enclose(network, estimate, symbols)
        laws: list[Law] = []
        for output, span, limits in zip(outputs, spans, self._loop.input_limits, strict=True):
            u = symbols.unit("clip", limits, output, span)
            slopes, rest = symbols.planes(u, estimate)
            values = Range(*(min(max(end, limits.low), limits.high) for end in span))
            laws.append(Law([int(each * SCALE) for each in slopes], *_outward([rest, values])))
        return laws

    def charge(self, work: int) -> None:
        pause()
        self._work += work
        if self._work > MOST_WORK:
            raise Rejected(f"the cells take more than the limit of {MOST_WORK} units of work")

    def _require_safe(self, box: Box, step: int) -> None:
        self.charge(1)
        for face, (row,), denominator in self._faces:
            top, level = _span(row, box)[1], face.level
            if top * level.denominator > level.numerator * denominator * SCALE and (
                step or not self._given(face.name)
            ):
                side = "upper" if face.sign > 0 else "lower"
                raise Rejected(f"the {side} limit of {face.name} is not proved at step {step}")

    def _given(self, name: str) -> bool:
        """Whether the start is stated to meet the safety limits of this name."""
        return all(e in self._loop.initial_limits for e in self._loop.safe if e.name == name)

    def _gather(self, images: Sequence[Box]) -> list[Box]:
        """For each square of the grid, a box around the pieces in it that are not in the target."""
        squares: dict[tuple[int, ...], Box] = {}
        for image in images:
            sides = [_pieces(cuts, *ends) for cuts, ends in zip(self._cuts, image)]
            self.charge(prod(map(len, sides)))
            for piece in product(*sides):
                key, box = zip(*piece)
                squares[key] = _hull(squares[key], box) if key in squares else box
                if len(squares) > MOST_BOXES:
                    raise Rejected(f"a step takes more than the limit of {MOST_BOXES} boxes")
        return [box for box in squares.values() if not _inside(box, self._target)]

    def _image(self, box: Box, step: int) -> Box:
        estimates = [(low - e, high + e) for (low, high), e in zip(box, self._error)]
        if not _inside(estimates, self._root.box):
            raise Rejected(f"the cells do not cover the estimates of step {step}")
        first, *others = (self._through(cell, box, estimates) for cell in self._meeting(estimates))
        for other in others:
            first = _hull(first, other)
        return [(low - w, high + w) for (low, high), w in zip(first, self._noise)]

    def _meeting(self, box: Box) -> Iterator[Node]:
        waiting, visited = [self._root], 0
        while waiting:
            node, visited = waiting.pop(), visited + 1
            if not node.halves:
                yield node
                continue
            below, above = node.halves
            (low, high), middle = box[node.axis], above.box[node.axis][0]
            if low <= middle:
                waiting.append(below)
            if high > middle:
                waiting.append(above)
        self.charge(visited)

    def _through(self, cell: Node, box: Box, estimates: Box) -> Box:
        """A x + B u, over the states x in the box whose estimate z = x + v is in the cell."""
        if cell.index not in self._known:
            laws = self.laws(cell)
            self._known[cell.index] = laws, self._closed_loop(laws)
        laws, closed = self._known[cell.index]
        z = [(max(a, c), min(b, d)) for (a, b), (c, d) in zip(estimates, cell.box)]
        x = [(max(a, c - e), min(b, d + e)) for (a, b), (c, d), e in zip(box, z, self._error)]
        v = [(max(-e, c - b), min(e, d - a)) for (a, b), (c, d), e in zip(x, z, self._error)]
        u: list[tuple[int, int]] = []
        for slopes, (under, over), (least, most) in laws:
            low, high = _span(slopes, z, SCALE)
            u.append((max(low + under, least), min(high + over, most)))
        # The first bound knows the input's limits, and the second how it depends on the state.
        plainly, linked = [*x, *u], [*x, *v, *(law.offset for law in laws)]
        image: list[tuple[int, int]] = []
        for plant, row in zip(self._plant, closed):
            a, b = _span(plant, plainly, self._denominator)
            c, d = _span(row, linked, self._denominator * SCALE)
            image.append((max(a, c), min(b, d)))
        return image

    def _closed_loop(self, laws: Sequence[Law]) -> list[list[int]]:
        """[A + B G, B G, B] for the slopes G, times SCALE and the plant's denominator."""
        n, rows = len(self._plant), []
        for row in self._plant:
            BG = [sum(b * law.slopes[i] for b, law in zip(row[n:], laws)) for i in range(n)]
            closed = [a * SCALE + entry for a, entry in zip(row[:n], BG)]
            rows.append([*closed, *BG, *(b * SCALE for b in row[n:])])
        return rows


def _tree(box: Box, splits: Sequence[int]) -> Node:
    """The list gives each node's axis, then the nodes of its lower half, then of its upper one."""
    root = Node(box)
    waiting = [root]
    for index, axis in enumerate(splits):
        if not waiting:
            raise Rejected("the list of splits goes on after its tree is whole")
        node = waiting.pop()
        node.index, node.axis = index, axis
        if axis != LEAF:
            low, high = node.box[axis]
            sides = (low, (low + high) // 2), ((low + high) // 2, high)
            node.halves = [Node([*node.box[:axis], s, *node.box[axis + 1 :]]) for s in sides]
            waiting += reversed(node.halves)
    if waiting:
        raise Rejected("the list of splits ends before its tree is whole")
    return root


def _pieces(cuts: Sequence[int], low: int, high: int) -> list[tuple[int, tuple[int, int]]]:
    """The range, cut wherever a cut is strictly inside it. Each piece comes with its place."""
    first = bisect_right(cuts, low)
    ends = [low, *cuts[first : bisect_left(cuts, high)], high]
    return list(enumerate(pairwise(ends), first))


def _span(row: Sequence[int], box: Box, denominator: int = 1) -> tuple[int, int]:
    """The range of row . x / denominator."""
    least = most = 0
    for weight, (low, high) in zip(row, box):
        if weight > 0:
            least, most = least + weight * low, most + weight * high
        elif weight:
            least, most = least + weight * high, most + weight * low
    return least // denominator, -(-most // denominator)


def _hull(one: Box, other: Box) -> Box:
    return [(a if a < c else c, b if b > d else d) for (a, b), (c, d) in zip(one, other)]


def _inside(box: Box, outer: Sequence[tuple[float, float]]) -> bool:
    return all(c <= a and b <= d for (a, b), (c, d) in zip(box, outer))


def _up(value: Fraction) -> int:
    return times_up(SCALE, value)


def _inward(end: Extended, sign: int) -> float:
    return float(end) if end in FREE else sign * _up(sign * Fraction(end))


def _outward(ranges: Sequence[Range]) -> list[tuple[int, int]]:
    if not all(each.bounded for each in ranges):
        raise Rejected("the start and the cells must be bounded")
    return [(-_up(-Fraction(low)), _up(Fraction(high))) for low, high in ranges]
