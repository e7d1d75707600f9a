"""A box of a network's inputs, cut into cells by a tree."""

from collections.abc import Iterator, Sequence

from ..kernel.exact import Rejected
from ..kernel.limits import MOST_DEPTH, at_most, pause
from .fixed import Cell, FixedNetwork

LEAF, RESTRICT = -1, -2
"""In a tree of splits: a cell over which the network is enclosed; and a mark before a node, under
which the network is restricted to that node's cell."""
MOST_RESTRICTIONS = 10
"""Above one cell. Each keeps a network in memory."""


def leaves(
    root: Cell, splits: Sequence[int], network: FixedNetwork
) -> Iterator[tuple[Cell, FixedNetwork]]:
    """Each leaf's cell, and a network that holds for the root's points that fall to it."""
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
        elif axis == LEAF:
            yield cell, network
        else:
            halves = reversed(cell.halves(axis))
            waiting += [(half, depth + 1, network, restrictions) for half in halves]
    if waiting:
        raise Rejected("a hull's cells do not cover its box")
