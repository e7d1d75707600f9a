"""Choosing a recovery's certificate: the checker's enclosures again, in batched doubles."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...models.linalg import Array
from ...models.network import Layer, Network
from ...proofs.kernel.claims import Cells
from ...proofs.kernel.exact import Range, decimal
from ...proofs.kernel.loop import Loop
from ...proofs.recovery import LEAF, MOST_CUTS, SCALE, Law, Node, Sweep
from ..conic.bands import activate, band
from ..engine import Budget
from ..exact_loop import float_network

Indices = NDArray[np.intp]

_BATCH_ENTRIES = 2_000_000
"""Keeps each array of a batch to 16 MB."""
_FINEST = 2.0**-44
"""The narrowest cell, as a share of the whole. Doubles tell no narrower ones apart."""


class Planes(NamedTuple):
    """On each box, input j is within `gap` of centre + slopes . (z - the box's middle)."""

    centre: Array
    slopes: Array
    gap: Array
    low: Array
    high: Array
    doubt: Array
    """For each box: all the bands' widths, as they would reach the inputs through open clips."""


def limited_network(loop: Loop) -> Network:
    """The controller, with the inputs' limits as its last layer."""
    assert loop.controller
    network, (low, high) = float_network(loop.controller), np.array(loop.input_limits, float).T
    return replace(network, layers=[*network.layers, Layer.of(np.eye(len(low)), 0, low, high)])


def planes(network: Network, low: Array, high: Array) -> Planes:
    """The enclosure on each of the boxes [box, state]."""
    sizes = [len(layer.bias) for layer in network.layers]
    batch = max(1, _BATCH_ENTRIES // (max(sizes) * sum(sizes)))
    starts = range(0, len(low), batch)
    parts = [_planes(network, low[i : i + batch], high[i : i + batch]) for i in starts]
    return Planes(*map(np.concatenate, zip(*parts)))


def _planes(network: Network, low: Array, high: Array) -> Planes:
    n, radius = low.shape[1], (high - low) / 2
    centre, terms = (low + high) / 2, radius[:, :, None] * np.eye(n)
    least, most, doubt = low, high, np.zeros_like(low)
    for layer in network.layers:
        centre, terms = centre @ layer.weight.T + layer.bias, layer.weight @ terms
        spread = np.abs(terms).sum(axis=2)
        ends = centre - spread, centre + spread
        if layer is network.layers[-1]:
            ends = np.maximum(ends[0], least), np.minimum(ends[1], most)
        least, most = (activate(layer, end) for end in ends)
        slope, under, over = band(layer, *ends)
        centre, width = slope * centre + (under + over) / 2, (over - under) / 2
        doubt = doubt @ np.abs(layer.weight.T) * (most > least) + width
        fresh = (width[:, :, None] * np.eye(width.shape[1]))[:, :, width.any(axis=0)]
        terms = np.concatenate([slope[:, :, None] * terms, fresh], axis=2)
    slopes = terms[:, :, :n] / np.where(radius > 0, radius, 1)[:, None]
    gap = np.abs(terms[:, :, n:]).sum(axis=2)
    return Planes(centre, slopes, gap, least, most, doubt.sum(axis=1))


def halve(network: Network, low: Array, high: Array) -> tuple[Indices, Array, Array, Array]:
    """For each box, the axis that leaves the least doubt, and of its halves [box, half]: the low
    corners, the high corners and the doubts."""
    count, n = low.shape
    lows, highs = (np.tile(corner[:, None, None], (1, n, 2, 1)) for corner in (low, high))
    for axis in range(n):
        lows[:, axis, 1, axis] = highs[:, axis, 0, axis] = (low[:, axis] + high[:, axis]) / 2
    doubt = planes(network, lows.reshape(-1, n), highs.reshape(-1, n)).doubt.reshape(count, n, 2)
    axes, each = doubt.sum(axis=2).argmin(axis=1), np.arange(count)
    return axes, lows[each, axes], highs[each, axes], doubt[each, axes]


class Partition:
    """A tree of cells over the estimates, which grows where the network is far from a plane."""

    def __init__(self, loop: Loop, low: Array, high: Array) -> None:
        self.network = limited_network(loop)
        self._box = tuple(Range(decimal(a), decimal(b)) for a, b in zip(low, high))
        self._ranges = np.ptp(np.array(loop.input_limits, float), axis=1).clip(1e-300)
        self.low, self.high = low[None], high[None]
        self.planes = planes(self.network, self.low, self.high)
        self._axis, self._first_half = np.array([LEAF]), np.array([0])

    @property
    def leaves(self) -> Indices:
        return np.flatnonzero(self._axis == LEAF)

    def refine(self, focus: Array, tolerance: float, most: int, budget: Budget) -> None:
        """Halve the cells that meet the box `focus`, until each gap is within this share of its
        input's range, or there are `most` cells."""
        while (room := most - len(self.leaves)) > 0:
            budget.left()
            gap = np.minimum(self.planes.gap, (self.planes.high - self.planes.low) / 2)
            share = (self.high - self.low) / (self.high[0] - self.low[0])
            wanted = (
                (self._axis == LEAF)
                & ((gap / self._ranges).max(axis=1) > tolerance)
                & ((self.low <= focus[1]) & (self.high >= focus[0]) & (share > _FINEST)).all(axis=1)
            )
            if not len(chosen := np.flatnonzero(wanted)):
                return
            self._split(chosen[np.argsort(-self.planes.doubt[chosen])[:room]])

    def _split(self, chosen: Indices) -> None:
        axes, lows, highs, _ = halve(self.network, self.low[chosen], self.high[chosen])
        lows, highs = (each.reshape(2 * len(chosen), -1) for each in (lows, highs))
        self._axis[chosen] = axes
        self._first_half[chosen] = len(self._axis) + 2 * np.arange(len(chosen))
        self._axis = np.append(self._axis, np.full(len(lows), LEAF))
        self._first_half = np.append(self._first_half, np.zeros(len(lows), int))
        self.low, self.high = np.vstack([self.low, lows]), np.vstack([self.high, highs])
        found = planes(self.network, lows, highs)
        self.planes = Planes(*map(np.concatenate, zip(self.planes, found)))

    def cells(self, widths: Array) -> tuple[Cells, list[int]]:
        """The certificate with a grid about this fine, and the node behind each of its splits."""
        order, waiting = [], [0]
        while waiting:
            order.append(node := waiting.pop())
            if self._axis[node] != LEAF:
                waiting += [self._first_half[node] + 1, self._first_half[node]]
        grid = []
        for (low, high), wanted in zip(self._box, widths):
            width = Fraction(f"{max(wanted, 1.1 * float(high - low) / MOST_CUTS):.2g}")
            grid.append(tuple(width * i for i in range(int(low / width), int(high / width) + 1)))
        return Cells(self._box, self._axis[order].tolist(), grid), order


class Rehearsal(Sweep):
    """The checker's sweep on the partition's own planes. It is quick, and proves nothing."""

    def __init__(
        self, loop: Loop, target: Sequence[Range], tree: Partition, widths: Array, budget: Budget
    ) -> None:
        self.cells, self._order = tree.cells(widths)
        self._tree, self._budget = tree, budget
        self.used: list[int] = []
        """The nodes of the partition that the sweep has met."""
        super().__init__(loop, target, self.cells)

    def laws(self, cell: Node) -> Sequence[Law]:
        self.used.append(node := self._order[cell.index])
        centre, slopes, gap, low, high, _ = (each[node] for each in self._tree.planes)
        offset = centre - slopes @ (self._tree.low[node] + self._tree.high[node]) / 2
        rows = np.column_stack([offset - gap, offset + gap, low, high, slopes])
        whole = [[int(entry * SCALE) for entry in row] for row in rows.tolist()]
        return [Law(rest, (a, b), (c, d)) for a, b, c, d, *rest in whole]

    def charge(self, work: int) -> None:
        self._budget.left()
        super().charge(work)
