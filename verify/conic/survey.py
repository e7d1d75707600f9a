"""Choosing an atlas's cells, in doubles. Each step refines those that its own hull rests on."""

import numpy as np
from numpy.typing import NDArray

from ...models.model import Array
from ...proofs.gates.whole import Hull
from ...proofs.kernel.exact import Range, decimal
from ...proofs.kernel.limits import MOST_DEPTH, pause
from ...proofs.networks.atlas import BLANK, LEAF, Atlas
from .hulls import Shape, Shaper, allowances, enclosed, hull_of, tops_of
from .settings import ATLAS_CELLS, ATLAS_MARGIN, ATLAS_SLACK

Nodes = NDArray[np.intp]
_MOST_NODES = 5 * ATLAS_CELLS


class Survey:
    def __init__(self, shaper: Shaper, half: Array, most: int) -> None:
        """Of the box from -half to half, with about `most` cells at most."""
        self._shaper, n, p = shaper, len(half), shaper.network.outputs
        self._count, self._most = 1, most
        self._kind = np.full(_MOST_NODES, BLANK)
        """As in the atlas's `splits`."""
        self._child, self._depth = np.zeros((2, _MOST_NODES), dtype=int)
        """The first of the node's halves; the other is the next node."""
        self._centre, self._half = np.zeros((2, _MOST_NODES, n))
        self._c, self._radius, self._true = np.zeros((3, _MOST_NODES, p))
        self._slopes = np.zeros((_MOST_NODES, n, p))
        self._half[0] = half

    def atlas(self) -> Atlas:
        kinds, children = self._kind.tolist(), self._child.tolist()
        splits, waiting = [], [0]
        while waiting:
            splits.append(kinds[node := waiting.pop()])
            waiting += [children[node] + 1, children[node]] if kinds[node] >= 0 else []
        box = tuple(Range(-decimal(each), decimal(each)) for each in self._half[0].tolist())
        return Atlas(box, tuple(self._shaper.restricting(splits)))

    def hull(self, fences: Array, ranges: Array, shape: Shape, share: float) -> Hull | None:
        """Nearly what the checker will find. The atlas should keep to this share of its cells."""
        n, count = fences.shape[1], len(shape.planes)
        ranges = ranges + ATLAS_MARGIN * np.diff(ranges) * [-1, 1]
        rows = np.vstack([shape.planes, np.eye(len(shape.planes[0]))])
        steered = np.r_[:count, len(rows) : len(rows) + count]
        nodes, tops = np.zeros(0, dtype=int), np.zeros((0, 2 * len(rows)))
        fresh, points = np.flatnonzero(self._kind[: self._count] < 0), shape.points
        seen = np.full(2 * count, -np.inf)
        allowed = np.tile(allowances(rows[:count], points, rows.shape[1] - n, ATLAS_SLACK), 2)
        while len(fresh):
            pause()
            values = self._centre[fresh] @ fences.T
            beyond = np.maximum(ranges[:, 0] - values, values - ranges[:, 1])
            met = (beyond <= self._half[fresh] @ np.abs(fences).T).all(axis=1)
            inside, fresh = fresh[(beyond <= 0).all(axis=1)], fresh[met]
            self._enclose(fresh[self._kind[fresh] == BLANK])
            points = np.vstack([points, np.hstack([self._centre[inside], self._true[inside]])])
            true = points @ rows[:count].T
            seen = np.maximum(seen, np.hstack([true, -true]).max(axis=0, initial=-np.inf))
            nodes, tops = np.append(nodes, fresh), np.vstack([tops, self._tops(fresh, rows)])
            if not len(nodes):
                return None
            excess = ((tops[:, steered] - seen) / allowed).max(axis=1)
            excess[self._depth[nodes] >= MOST_DEPTH] = 0.0
            # As it fills up the atlas still grows, but only where it is much too coarse.
            crowded = np.count_nonzero(self._kind[: self._count] == LEAF) / (share * self._most)
            worst = np.argsort(-excess)[: min(self._most // 50, (_MOST_NODES - self._count) // 2)]
            chosen = worst[excess[worst] > max(1.0, crowded**3, excess.max() / 3)]
            fresh, points = self._halve(nodes[chosen]), points[:0]
            nodes, tops = np.delete(nodes, chosen), np.delete(tops, chosen, axis=0)
        return hull_of(shape.planes, tops.max(axis=0))

    def _sides(self, nodes: Nodes) -> Array:
        return self._half[nodes, :, None] * np.eye(self._half.shape[1])

    def _enclose(self, nodes: Nodes) -> None:
        network, z = self._shaper.network, self._centre[nodes]
        found = enclosed(network, z, self._sides(nodes))
        self._c[nodes], self._slopes[nodes], self._radius[nodes] = found
        self._true[nodes], self._kind[nodes] = network(z), LEAF

    def _tops(self, nodes: Nodes, rows: Array) -> Array:
        found = self._c[nodes], self._slopes[nodes], self._radius[nodes]
        return tops_of(self._centre[nodes], self._sides(nodes), *found, rows)

    def _halve(self, nodes: Nodes) -> Nodes:
        axes = self._kind[nodes] = self._shaper.longest(self._sides(nodes))
        first = self._child[nodes] = self._count + 2 * np.arange(len(nodes))
        move = self._half[nodes] * np.eye(self._half.shape[1])[axes] / 2
        for half, sign in ((first, -1), (first + 1, 1)):
            self._centre[half] = self._centre[nodes] + sign * move
            self._half[half], self._depth[half] = self._half[nodes] - move, self._depth[nodes] + 1
        self._count += 2 * len(nodes)
        return np.arange(self._count - 2 * len(nodes), self._count)
