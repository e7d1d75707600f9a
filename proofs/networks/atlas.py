"""A box of a network's inputs that is cut into cells once, to serve every step that stays in it."""

from collections.abc import Iterator, Sequence
from itertools import compress, repeat
from operator import add, and_, mul, sub
from typing import NamedTuple

from ..kernel.exact import Range, Rejected
from ..kernel.limits import MOST_DEPTH, at_most, pause
from .fixed import Cell, FixedNetwork, Integers

LEAF, BLANK, RESTRICT = -1, -2, -3
"""In a tree of splits: a cell over which the network is enclosed; one of an atlas over which it is
not; and a mark before a node, under which the network is restricted to that node's cell."""
MOST_RESTRICTIONS = 10
"""Above one cell. Each keeps a network in memory."""

Span = tuple[int, int]
Fence = tuple[Integers, Span]


class Atlas(NamedTuple):
    box: tuple[Range, ...]
    splits: tuple[int, ...]


def leaves(
    root: Cell, splits: Sequence[int], network: FixedNetwork
) -> Iterator[tuple[int, Cell, FixedNetwork]]:
    """Each leaf's kind and cell, and a network that holds for the root's points that fall to it."""
    waiting = [(root, 0, network, 0)]
    for axis in splits:
        pause()
        if not waiting:
            raise Rejected("a hull's tree has nodes left over")
        cell, depth, network, restrictions = waiting.pop()
        at_most(depth, MOST_DEPTH, "splits above one cell")
        if axis == RESTRICT:
            at_most(restrictions + 1, MOST_RESTRICTIONS, "restrictions above one cell")
            waiting.append((cell, depth, network.within(cell), restrictions + 1))
        elif axis < 0:
            yield axis, cell, network
        else:
            halves = reversed(cell.halves(axis))
            waiting += [(half, depth + 1, network, restrictions) for half in halves]
    if waiting:
        raise Rejected("a hull's cells do not cover its box")


def graph(z: Cell, network: FixedNetwork) -> Cell:
    """The inputs and then the outputs."""
    c = network(z)
    sides = [[*a, *b] for a, b in zip(z.sides, c.sides)]
    return Cell([*z.centre, *c.centre], sides, [*z.radius, *c.radius])


class Chart:
    """An atlas, worked out."""

    def __init__(self, root: Cell, splits: Sequence[int], network: FixedNetwork) -> None:
        known, blank = [], []
        for kind, z, part in leaves(root, splits, network):
            if kind == LEAF:
                known.append(graph(z, part))
            else:
                blank.append(z)
        self._known, self._blank = _Cells(known), _Cells(blank)

    def covers(self, fences: Sequence[Fence]) -> bool:
        """Whether no blank cell has a point within the fences."""
        self._blank.keep([row for row, _ in fences])
        return not any(self._blank.meeting(fences))

    def spans(self, fences: Sequence[Fence], rows: Sequence[Integers]) -> list[Span]:
        """Of each row, over the known cells within the fences. Empty if there is no such cell."""
        self._known.keep([*rows, *(row for row, _ in fences)])
        if not any(met := self._known.meeting(fences)):
            return []
        ends = map(self._known.spans, rows)
        return [(min(compress(lows, met)), max(compress(highs, met))) for lows, highs in ends]


class _Cells:
    """`Cell.span` for many cells at once. Neighbouring steps mostly ask for the same rows."""

    def __init__(self, cells: Sequence[Cell]) -> None:
        def columns(vectors: Sequence[Integers]) -> list[Integers]:
            return [column if any(column) else () for column in zip(*vectors)]

        self._count = len(cells)
        self._centre = columns([each.centre for each in cells])
        self._radius = columns([each.radius for each in cells])
        self._sides = [columns(side) for side in zip(*(each.sides for each in cells))]
        self._spans: dict[tuple[int, ...], tuple[Integers, Integers]] = {}

    def keep(self, rows: Sequence[Integers]) -> None:
        """Forget all other rows."""
        self._spans = {row: self._spans[row] for row in map(tuple, rows) if row in self._spans}

    def _times(self, row: Integers, columns: Sequence[Integers]) -> Integers:
        total = [0] * self._count
        for entry, column in zip(row, columns):
            pause()
            if entry and column:
                total = list(map(add, total, map(mul, column, repeat(entry))))
        return total

    def spans(self, row: Integers) -> tuple[Integers, Integers]:
        if (row := tuple(row)) not in self._spans:
            middle = self._times(row, self._centre)
            reach = self._times(list(map(abs, row)), self._radius)
            for side in self._sides:
                reach = list(map(add, reach, map(abs, self._times(row, side))))
            self._spans[row] = list(map(sub, middle, reach)), list(map(add, middle, reach))
        return self._spans[row]

    def meeting(self, fences: Sequence[Fence]) -> list[bool]:
        met = [True] * self._count
        for row, (least, most) in fences:
            inside = (low <= most and least <= high for low, high in zip(*self.spans(row)))
            met = list(map(and_, met, inside))
        return met
