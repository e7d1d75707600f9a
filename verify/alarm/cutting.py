"""Where to cut a set of runs, so that each cell is proved to the end or is fine enough."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ...models.linalg import Array
from ...proofs.alarm.failover import Failover
from ...proofs.alarm.recovery import (
    LEAF,
    Box,
    Judge,
    Part,
    Unsettled,
    basis_of,
    halves,
    joined,
)
from ...proofs.alarm.tube import Map
from ...proofs.kernel.exact import ZERO, Matrix, Range, Rejected
from ...proofs.kernel.loop import Loop
from ...proofs.networks.affine import Quantity
from .settings import MOST_CELLS, MOST_DEPTH, SLANTS, WORTH_CUTTING
from .starts import Rows, StealthyBounds, Stuck


class TooMany(Exception):
    """The cells ran out, and nothing has shown that more would not do."""


class Layer(NamedTuple):
    """Runs at one stage that are still to be cut."""

    frame: Matrix
    parts: Sequence[Part]
    stage: int
    alarms: range
    outside: Callable[[Box], bool] = lambda _: False

    @staticmethod
    def of(bounds: StealthyBounds) -> "Layer":
        box = bounds.box(bounds.frame)
        return Layer(bounds.frame, [Part(box)] if box else [], 0, bounds.steps, bounds.outside)


@dataclass(eq=False)
class _Node:
    layer: Layer
    basis: Map
    parts: Sequence[Part]
    depth: int = 0
    axis: int = LEAF
    """Where it would be cut."""
    arrival: Part | None = None
    """On all the `Rows`. None if the tube is not safe."""
    ends: Array = field(default_factory=lambda: np.zeros((0, 2)))
    """The ranges of x there."""
    radii: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """[state][side]: how much of each range is due to each side of the cell."""
    halves: list["_Node"] = field(default_factory=list)

    def splits(self) -> Iterator[int]:
        yield self.axis if self.halves else LEAF
        for each in self.halves:
            yield from each.splits()


class Cutter:
    def __init__(self, loop: Loop, failover: Failover) -> None:
        self._judge, self.rows = Judge(loop, failover), Rows(loop)
        self._onward = Map(self.rows.all)
        self.obstacle: Rejected | None = None
        """The last that a cell met."""
        self.settles = True
        """Given up at the first state from which the runs may leave the target again."""

    @property
    def bent(self) -> bool:
        """Whether a clip or a network cost the last tube anything."""
        return bool(self._judge.tubes.bends)

    def try_corner(self, layer: Layer) -> None:
        """Raises Stuck if the furthest corner fails in a way that no cutting could mend."""
        if layer.parts and not layer.outside((point := _corner(layer.parts)).box):
            found = self._obstacle(basis_of(layer.frame), point, layer.stage)
            if found and not (isinstance(found, Unsettled) or self.bent):
                raise Stuck(str(found), layer.alarms, self._state(layer, point.box))

    def to_the_end(self, layer: Layer, most: int) -> list[int]:
        """A tree whose every cell recovers. Raises Stuck where a single point does not."""
        basis, splits, waiting = (
            basis_of(layer.frame),
            [],
            [(layer.parts, 0)] if layer.parts else [],
        )
        while waiting:
            node, depth = waiting.pop()
            outside = layer.outside(joined(node).box)
            splits.append(axis := LEAF if outside else self._cut(layer, basis, node, depth))
            if axis != LEAF:
                if len(splits) + len(waiting) >= 2 * most - 1:
                    raise TooMany
                waiting += [(half, depth + 1) for half in reversed(halves(node, axis))]
        return splits

    def to_waypoint(
        self, layers: Sequence[Layer], stop: int, slack: Array
    ) -> tuple[list[list[int]], list[Part]]:
        """A tree for each layer, and where its cells arrive. Only a cell that arrives furthest out
        in some direction is cut, until cutting could gain no more than `slack`."""
        roots = [_Node(each, basis_of(each.frame), each.parts) for each in layers]
        fresh, leaves = [each for each in roots if each.parts], []
        while fresh:
            while fresh:
                if (node := fresh.pop()).layer.outside(joined(node.parts).box):
                    continue
                if self._arrive(node, stop):
                    leaves.append(node)
                else:
                    fresh += _halved(node)
                if len(leaves) + len(fresh) > MOST_CELLS:
                    raise TooMany
            for node, axis in _outermost(leaves, slack).items() if leaves else ():
                node.axis = axis
                leaves.remove(node)
                fresh += _halved(node)
        trees = [list(each.splits()) if each.parts else [] for each in roots]
        return trees, [each.arrival for each in leaves if each.arrival]

    def _arrive(self, node: _Node, stop: int) -> bool:
        """Whether its tube is safe. Raises Stuck if not, and it cannot be cut."""
        cell, stages, tubes = joined(node.parts), range(node.layer.stage, stop), self._judge.tubes
        try:
            node.arrival = self._judge.arrival(node.basis, cell, stages, self._onward)
        except Rejected as obstacle:
            self.obstacle = obstacle
            node.axis = _axis(cell.box, [*tubes.bends, *tubes.x], WORTH_CUTTING)
            if node.axis == LEAF or node.depth >= MOST_DEPTH:
                raise Stuck(str(obstacle), node.layer.alarms) from None
            return False
        node.ends = np.array(node.arrival.box[-len(tubes.x) :], dtype=float)
        with np.errstate(invalid="ignore"):
            radii = np.nan_to_num((node.ends[:, 1:] - node.ends[:, :1]) / 2, posinf=0)
        node.radii = _shares(cell.box, tubes.x) * radii * (node.depth < MOST_DEPTH)
        return True

    def _cut(self, layer: Layer, basis: Map, node: Sequence[Part], depth: int) -> int:
        if not (obstacle := self._obstacle(basis, cell := joined(node), layer.stage)):
            return LEAF
        tubes, self.obstacle = self._judge.tubes, obstacle
        axis = _axis(cell.box, [*tubes.bends, *tubes.x])
        if (last := axis == LEAF or depth >= MOST_DEPTH) or depth % 3 == 0:
            # A corner shows early what no cutting can mend.
            point = _corner(node)
            found = None if layer.outside(point.box) else self._obstacle(basis, point, layer.stage)
            if isinstance(found, Unsettled) or (last and isinstance(obstacle, Unsettled)):
                self.settles = False
            elif found or last:
                raise Stuck(str(found or obstacle), layer.alarms, self._state(layer, point.box))
        return LEAF if isinstance(obstacle, Unsettled) and not self.settles else axis

    def _obstacle(self, basis: Map, cell: Part, stage: int) -> Rejected | None:
        try:
            self._judge.stage_of_return(basis, cell, stage, self.settles)
        except Rejected as obstacle:
            return obstacle
        return None

    def _state(self, layer: Layer, point: Box) -> Array:
        values = [float(each.low if each.bounded else ZERO) for each in point]
        s = np.linalg.solve(np.array(layer.frame, float), values)
        return np.asarray(np.array(self.rows.x, float) @ s, float)


def _halved(node: _Node) -> list[_Node]:
    sides = halves(node.parts, node.axis)
    node.halves = [_Node(node.layer, node.basis, each, node.depth + 1) for each in sides]
    return node.halves


def _outermost(leaves: Sequence[_Node], slack: Array) -> dict[_Node, int]:
    """The cells that reach furthest along a state or a mix of two, each with the side to cut."""
    ends = np.array([each.ends for each in leaves])
    ends = np.where(np.isfinite(ends).all(axis=(0, 2), keepdims=True), ends, 0.0)
    directions = _directions(len(slack)) / np.maximum(np.abs(ends).max(axis=(0, 2)), 1e-300)
    sizes, radii = np.abs(directions), (ends[..., 1] - ends[..., 0]) / 2
    reaches = ends.mean(axis=2) @ directions.T + radii @ sizes.T
    # What is due to a cell's sides is about the most that cutting it could gain.
    reached = (reaches - np.array([each.radii.sum(axis=1) for each in leaves]) @ sizes.T).max(
        axis=0
    )
    found: dict[_Node, int] = {}
    for size, reach, least in zip(sizes, reaches.T, reached):
        if reach.max() > least + size @ slack:
            node = leaves[int(reach.argmax())]
            found.setdefault(node, int((size @ node.radii).argmax()))
    return found


@cache
def _directions(n: int) -> Array:
    units, slants = np.eye(n), SLANTS if n <= 3 else (1,) if n <= 8 else ()
    pairs = product(combinations(units, 2), slants, (1, -1))
    half = np.array([*units, *(a + sign * slant * b for (a, b), slant, sign in pairs)])
    return np.vstack([half, -half])


def _shares(cell: Box, values: Sequence[Quantity]) -> Array:
    """[quantity][side]: the share of each side of the cell in these quantities of its tube."""
    sides = [i for i, each in enumerate(cell) if each.bounded and each.low < each.high]
    shares = np.zeros((len(values), len(cell)))
    for row, value in zip(shares, values):
        terms = value.terms if value else ()
        whole = sum(map(abs, terms)) or 1
        for side, term in zip(sides, terms):
            row[side] = abs(term) / whole
    return shares


def _axis(cell: Box, values: Sequence[Quantity], least: float = 0.0) -> int:
    """The side with the largest share in them. LEAF if none has more than the `least` share in any,
    as when noise is what makes them wide."""
    shares = _shares(cell, values)
    return int(shares.sum(axis=0).argmax()) if shares.max(initial=0) > least else LEAF


def _corner(parts: Sequence[Part]) -> Part:
    """Of all their corners, the one that is furthest from the origin."""
    sizes = [float(max(-low, high)) or 1.0 for low, high in joined(parts).box]

    def outer(part: Part) -> Part:
        ends = [low if -low > high else high for low, high in part.box]
        box = [Range(e, e) if isinstance(e, Fraction) else own for e, own in zip(ends, part.box)]
        return Part(box, part.returned)

    def distance(point: Part) -> float:
        return sum(abs(float(e.low)) / size for e, size in zip(point.box, sizes) if e.bounded)

    return max(map(outer, parts), key=distance)
