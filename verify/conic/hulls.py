"""Choosing a network's hull at one step, in doubles: its frame, its planes and its cells.

The checker works out the ranges, so a poor choice here can only loosen a bound.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...models.model import Array
from ...models.network import Layer, Network
from ...proofs.gates.whole import Hull
from ...proofs.kernel.limits import MOST_DEPTH, pause
from ...proofs.networks.cells import LEAF, RESTRICT
from ...proofs.networks.fixed import UNIT
from .bands import band
from .settings import FAMILY, HULL_SAMPLES, MOST_RESTRICTED, MOST_TILTS, SMALL_NETWORK, Effort

_WHOLE = 2.0**40
"""A plane's largest entry, so that rounding the rest to whole numbers loses nothing."""
_OUTSIDE = -9
"""While a tree is made: a leaf beyond the fences, which the checker will not enclose."""
_BATCH = 64
"""Cells that are enclosed together, so that their numbers stay in the cache."""


def most_planes(inputs: int, outputs: int) -> int:
    return outputs * (5 + 2 * min(inputs, MOST_TILTS))


class Shape(NamedTuple):
    planes: list[list[int]]
    splits: list[int]
    slopes: Array
    """[output][input], of the plane that fits best."""
    bend: float
    """How far the network is from that plane."""
    cells: list[tuple[Array, Array]]
    """The centre and the sides of each that is within the fences."""
    excess: float
    """What the cells add to the planes' ranges, over what the effort allows them."""


class Shaper:
    def __init__(self, network: Network) -> None:
        self._network = network
        # Layers that only scale and clip the inputs come before the first that mixes them.
        self._first = np.eye(network.inputs)
        for layer in network.layers:
            self._first = layer.weight @ self._first
            if len(layer.bias) > network.inputs:
                break
        norms = np.linalg.norm(self._first, axis=0)
        self.metric: Array = np.maximum(norms / (norms.max() or 1.0), 1e-9)
        """How much each input matters to the network, whatever its units are."""
        clips = sum(len(each.bias) for each in network.layers if each.activation == "clip")
        weights = sum(each.weight.size for each in network.layers)
        self._restricts = clips > SMALL_NETWORK and weights <= MOST_RESTRICTED
        draws = np.random.default_rng(0).uniform(-1.5, 1.5, (HULL_SAMPLES // 2, network.inputs))
        self._draws = np.vstack([draws, -draws]).clip(-1, 1)

    def frame(self, points: Array) -> Array:
        """Rows along the principal axes of these inputs."""
        points = points[np.isfinite(points).all(axis=1)] * self.metric
        if len(points) < 2:
            return np.diag(self.metric)
        return np.linalg.svd(points - points.mean(axis=0))[2] * self.metric

    def smallest(self, fences: Array, widths: Array) -> list[int]:
        """An order of the fences in which the first are the frame of a small box."""
        n, rows = self._network.inputs, fences / self.metric
        rows = rows / np.maximum(widths, 1e-6 * widths.max() or 1.0)[:, None]
        sizes, order = np.linalg.norm(rows, axis=1), []
        for _ in range(n):
            left = np.linalg.norm(rows, axis=1)
            order.append(best := int(np.where(left > 1e-3 * sizes, left, 0.0).argmax()))
            rows = rows - np.outer(rows @ rows[best], rows[best]) / left[best] ** 2
        return order + [i for i in range(len(fences)) if i not in order]

    def shape(self, fences: Array, ranges: Array, effort: Effort) -> Shape:
        """For the inputs at which each fence is in its range. The first fences are the frame."""
        n = self._network.inputs
        inverse, half = np.linalg.inv(fences[:n]), np.diff(ranges[:n]).ravel() / 2
        centre = inverse @ ranges[:n].mean(axis=1)
        # A side of no width still needs a slope.
        sides = np.asarray(inverse * np.maximum(half, 1e-5 * half.max() + 1e-9), dtype=float).T
        slack = 1e-4 * np.abs(sides @ fences.T).sum(axis=0)
        ranges = ranges + slack[:, None] * [-1, 1]
        draws, values = self._draws, (centre + self._draws @ sides) @ fences.T
        inside = ((ranges[:, 0] <= values) & (values <= ranges[:, 1])).all(axis=1)
        draws = draws[inside] if inside.sum() > 8 * n else draws
        z = centre + draws @ sides
        c, to_inputs = self._network(z), np.linalg.inv(sides)
        rows, owners = [], []
        for j, output in enumerate(c.T):
            for slopes in _tilts(draws, output, effort.tilts):
                rows.append(np.append(-to_inputs @ slopes, np.arange(c.shape[1]) == j))
                owners.append(j)
        rows, points = np.array(rows), np.hstack([z, c])
        best = np.searchsorted(owners, range(c.shape[1]))
        bends = np.ptp(points @ rows[best].T, axis=0)
        scaled = rows / _allowances(rows, points, c.shape[1], effort.slack)[:, None]
        most = effort.most_cells(n)
        splits, cells, excess = self._cells(centre, sides, fences, ranges, scaled, points, most)
        whole = np.round(rows / np.abs(rows).max(axis=1, keepdims=True) * _WHOLE)
        planes = whole.astype(np.int64).tolist()
        return Shape(planes, splits, -rows[best, :n], float(bends.max()), cells, excess)

    def expected(self, shape: Shape) -> Hull | None:
        """Nearly the hull that the checker will find, at a small part of the cost."""
        if not shape.cells:
            return None
        size = len(shape.planes[0])
        rows = np.vstack([shape.planes, np.eye(size)])
        centres, sides = map(np.array, zip(*shape.cells))
        highs, lows = np.split(self._tops(centres, sides, rows).max(axis=0) * UNIT, 2)
        spans = [(-int(low) - 1, int(high) + 1) for high, low in zip(highs, lows)]
        return Hull(shape.planes, spans[:-size], spans[-size:])

    def _tops(self, z: Array, edges: Array, rows: Array) -> Array:
        """For each cell, the most that each row over (z, c) can be, and then each negative."""
        c, slopes, radius = enclosed(self._network, z, edges)
        middle = np.hstack([z, c]) @ rows.T
        reach = np.abs(_times(np.concatenate([edges, slopes], axis=2), rows.T)).sum(axis=1)
        reach += radius @ np.abs(rows[:, z.shape[1] :]).T
        return np.hstack([reach + middle, reach - middle])

    def _cells(
        self,
        centre: Array,
        sides: Array,
        fences: Array,
        ranges: Array,
        rows: Array,
        points: Array,
        most: int,
    ) -> tuple[list[int], list[tuple[Array, Array]], float]:
        """Halve the cells that take some row more than 1 past what the network is seen to reach."""
        n, seen = len(centre), points @ rows.T
        seen = np.hstack([seen.max(axis=0), -seen.min(axis=0)])
        halved: dict[int, int] = {}
        """The axis of each node that is no leaf. Node i has the halves 2 i and 2 i + 1."""
        leaves: list[tuple[int, Array, Array, Array]] = []
        fresh, excess = [(1, centre, sides)], np.zeros(1)
        while fresh:
            pause()
            z, edges = (np.array([each[i] for each in fresh]) for i in (1, 2))
            tops = self._tops(z, edges, rows)
            beyond = np.maximum(ranges[:, 0] - z @ fences.T, z @ fences.T - ranges[:, 1])
            kept = (beyond <= np.abs(edges @ fences.T).sum(axis=1)).all(axis=1)
            true = (np.hstack([z, self._network(z)]) @ rows.T)[(beyond <= 0).all(axis=1)]
            seen = np.vstack([seen, np.hstack([true, -true])]).max(axis=0)
            leaves += [(*each, top) for each, top, keep in zip(fresh, tops, kept) if keep]
            if not leaves:
                break
            excess = (np.array([each[3] for each in leaves]) - seen).max(axis=1)
            excess[[each[0].bit_length() > MOST_DEPTH for each in leaves]] = 0.0
            worst = np.argsort(-excess)[: most - len(leaves)]
            chosen = {i for i in worst.tolist() if excess[i] > max(1.0, excess.max() / 3)}
            fresh = []
            for node, middle, edges, _ in (leaves[i] for i in sorted(chosen)):
                axis = halved[node] = int(np.abs(edges @ self._first.T).sum(axis=1).argmax())
                edges = edges / np.where(np.arange(n) == axis, 2, 1)[:, None]
                fresh += [(2 * node + i, middle + (2 * i - 1) * edges[axis], edges) for i in (0, 1)]
            leaves = [each for i, each in enumerate(leaves) if i not in chosen]
        splits, waiting, inside = [], [1], {each[0] for each in leaves}
        while waiting:
            node = waiting.pop()
            splits.append(halved.get(node, LEAF if node in inside else _OUTSIDE))
            waiting += [2 * node + 1, 2 * node] if node in halved else []
        splits = [LEAF if each == _OUTSIDE else each for each in self._restricting(splits)]
        return splits, [(middle, edges) for _, middle, edges, _ in leaves], float(excess.max())

    def _restricting(self, splits: list[int]) -> list[int]:
        """The tree, with marks where it pays to restrict the network."""
        if not self._restricts:
            return splits
        counts, below = [], []
        for axis in reversed(splits):
            below.append(below.pop() + below.pop() if axis >= 0 else int(axis == LEAF))
            counts.append(below[-1])
        marked, waiting = [], [np.inf]
        for axis, count in zip(splits, reversed(counts)):
            family = waiting.pop()
            if FAMILY <= count <= family / FAMILY:
                marked.append(RESTRICT)
                family = count
            marked.append(axis)
            waiting += [family] * 2 if axis >= 0 else []
        return marked


def _allowances(rows: Array, points: Array, outputs: int, slack: float) -> Array:
    """How far cells may take each plane past what it reaches at these points (z, c).

    An output's first plane fits it best. One that is far steeper cuts off little but corners.
    """
    on, c = rows[:, -outputs:], points[:, -outputs:]
    owners, sizes = on.argmax(axis=1), on.max(axis=1)
    widths = np.ptp(points @ rows.T, axis=0) / sizes
    bends = widths[np.searchsorted(owners, range(outputs))] + 0.03 * np.ptp(c, axis=0)
    least = 1e-5 * np.abs(c).max(axis=0) + 1e-12
    return (slack * np.maximum(bends[owners], widths / 2) + least[owners]) * sizes


def _times(stack: Array, matrix: Array) -> Array:
    """stack @ matrix, as one product."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], matrix.shape[1])


def _band(layer: Layer, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """As `band`. A clip is furthest from its chord at its corners."""
    if layer.activation != "clip":
        return band(layer, low, high)
    first, last = (np.minimum(np.maximum(end, layer.low), layer.high) for end in (low, high))
    slope = (last - first) / np.maximum(high - low, 1e-300)
    return slope, first * (1 - slope), last * (1 - slope)


def _tilts(draws: Array, output: Array, along_axes: bool) -> Sequence[Array]:
    """The slopes that fit best; and others, which follow the network where it bends."""

    def fit(chosen: NDArray[np.intp]) -> Array:
        part, values = draws[chosen] - draws[chosen].mean(axis=0), output[chosen]
        return np.linalg.lstsq(part, values - values.mean(), rcond=None)[0]

    best = fit(np.arange(len(draws)))
    directions = [best, *(np.eye(len(best))[-MOST_TILTS:] if along_axes else ())]
    orders, third = (np.argsort(draws @ each) for each in directions), len(draws) // 3
    ends = [fit(part) for order in orders for part in (order[:third], order[-third:])]
    return [best, 0.5 * best, 1.5 * best, *ends]


def enclosed(network: Network, centre: Array, sides: Array) -> tuple[Array, Array, Array]:
    """What `FixedNetwork` gives, for cells [cell][input] with sides [cell][side][input]."""
    pause()
    if len(centre) > _BATCH:
        starts = range(0, len(centre), _BATCH)
        parts = (enclosed(network, centre[i : i + _BATCH], sides[i : i + _BATCH]) for i in starts)
        centre, sides, radius = map(np.concatenate, zip(*parts))
        return centre, sides, radius
    radius, past = np.zeros_like(centre), []
    for layer in network.layers:
        centre, sides = centre @ layer.weight.T + layer.bias, _times(sides, layer.weight.T)
        radius = radius @ np.abs(layer.weight).T
        if past and len(layer.bias) <= 2 * network.outputs < layer.weight.shape[1]:
            rows, radius = layer.weight[None], 0.0
            for weight, slope, own in reversed(past):
                radius = radius + (np.abs(rows) * own[:, None]).sum(axis=2)
                rows = _times(rows * slope[:, None], weight)
        reach = np.abs(sides).sum(axis=1) + radius
        slope, low, high = _band(layer, centre - reach, centre + reach)
        past.append((layer.weight, slope, (high - low) / 2))
        centre, sides = slope * centre + (low + high) / 2, sides * slope[:, None]
        radius = slope * radius + (high - low) / 2
    return centre, sides, radius
