"""Mehrotra's interior-point method, on many programs side by side.

Each maximises cost . u, where the chain's rows are zero and u lies in its cones. Each has its own
step lengths, and leaves the arrays once it has ended.
"""

from collections.abc import Sequence

import numpy as np

from ....models.model import Array
from ....proofs.kernel.limits import pause
from ..settings import BATCH_ITERATIONS, RUN_EXCESS
from .chain import Normal
from .cones import Cones, dot
from .layout import Layout, Mask


class Part:
    """The variables of one block of the chain: at the start, or at every step."""

    def __init__(self, rows: int, layout: Layout, cones: Cones, start: Array, cost: Array) -> None:
        self.layout, self.cones = layout, cones
        self.u, self.cost, self.worth = start, cost, cost.copy()
        self.y = np.zeros((rows, start.shape[1]))
        self.found = np.zeros_like(self.u), np.zeros_like(self.y)
        """u and the rows' multipliers of the programs that have ended, in the first layout."""
        self._places = np.arange(start.shape[1])

    def gap(self) -> Array:
        return self.layout.total(np.sum([cone.gap() for _, cone in self.cones], axis=0))

    def unconstrained(self) -> Array:
        """Where Newton's step would lead if the multipliers stayed, as the rows feel it."""
        result = self.u.copy()
        for own, cone in self.cones:
            pause()
            result[own] += cone.step(self.worth[own])
            if cone.seen is not None:
                result[own] *= cone.seen
        return result

    def direct(self, dy: Array, pull: Array) -> Array:
        """The reciprocals of the longest steps: [primal, dual][program]."""
        self._dy, self._pull = dy, pull
        for own, cone in self.cones:
            if cone.seen is not None:
                pull[own] *= cone.seen
        found = [cone.direct(self.worth[own] - pull[own]) for own, cone in self.cones]
        self._du, *limits = zip(*found)
        return np.array([self.layout.largest(np.max(each, axis=0)) for each in limits])

    def move(self, lengths: Array) -> None:
        primal, dual = lengths.take(self.layout.owners, axis=1)
        for (own, cone), du in zip(self.cones, self._du):
            pause()
            self.u[own] += primal * du
            cone.move(primal, dual)
        self.y += dual * self._dy
        self.worth -= dual * self._pull

    def record(self, programs: Mask) -> None:
        columns = np.flatnonzero(programs[self.layout.owners])
        for found, now in zip(self.found, (self.u, self.y)):
            found[:, self._places[columns]] = now[:, columns]

    def keep(self, programs: Mask) -> None:
        columns = np.flatnonzero(programs[self.layout.owners])
        self.layout = Layout(self.layout.lengths[programs])
        self.u, self.y, self.cost, self.worth, self._places = (
            each.take(columns, axis=-1)
            for each in (self.u, self.y, self.cost, self.worth, self._places)
        )
        for _, cone in self.cones:
            cone.keep(columns)


def maximise(
    normal: Normal,
    parts: Sequence[Part],
    constants: Array,
    sizes: Array,
    missed: Array,
    share: float,
) -> None:
    """Iterate until each gap is that share of its value, and leave the points in `found`.

    `constants` add to the values, and `sizes` are guesses at the rest from above. `missed` is the
    share by which each start misses its rows. Nothing says whether a program was solved: the caller
    judges the points.
    """
    degrees = np.sum([p.layout.total(c.degree) for p in parts for _, c in p.cones], axis=0)
    degrees = np.maximum(degrees, 1)
    normal.arrange([part.layout for part in parts])
    for part in parts:
        for _, cone in part.cones:
            cone.centre((sizes / degrees)[part.layout.owners])
    # How far the primal and the dual point are from meeting their equations.
    misses, going = np.array([missed, sizes]), np.ones(len(sizes), dtype=bool)
    for left in reversed(range(BATCH_ITERATIONS)):
        gaps = np.sum([part.gap() for part in parts], axis=0)
        values = constants + np.sum([p.layout.total(dot(p.cost, p.u)) for p in parts], axis=0)
        wanted = share * np.maximum(np.abs(values), 1e-6 * sizes)
        unsolved = (gaps + misses[1] > wanted) | (misses[0] > RUN_EXCESS / 100)
        if (ended := going & ~(unsolved & (gaps > 0) & (left > 0))).any():
            for part in parts:
                part.record(ended)
        if not (going := going & ~ended).any():
            return
        if going.mean() < 0.8:
            for part in parts:
                part.keep(going)
            normal.arrange([part.layout for part in parts])
            constants, sizes, degrees = constants[going], sizes[going], degrees[going]
            misses, going = misses[:, going], going[going]
            gaps = np.sum([part.gap() for part in parts], axis=0)
        lengths = _direction(normal, parts, gaps / degrees)
        if (broken := going & ~np.isfinite(lengths).all(axis=0)).any():
            for part in parts:
                part.record(broken)
            going &= ~broken
        for part in parts:
            part.move(lengths)
        misses *= 1 - lengths


def _direction(normal: Normal, parts: Sequence[Part], mu: Array) -> Array:
    """Predict and correct. Gives the step lengths: [primal, dual][program]."""
    for part in parts:
        for _, cone in part.cones:
            cone.begin(mu[part.layout.owners])
    normal.factor([part.cones for part in parts])

    def longest() -> Array:
        changes = normal.solve([part.unconstrained() for part in parts])
        limits = np.max([p.direct(*each) for p, each in zip(parts, changes)], axis=0)
        return 1 / np.maximum(limits, 0.5)

    lengths = np.minimum(longest(), 1.0)
    target = mu * (1 - lengths.min(axis=0)) ** 2
    for part in parts:
        for _, cone in part.cones:
            cone.aim(target[part.layout.owners])
    lengths = longest()
    return np.minimum(lengths * (0.9 + 0.09 * np.minimum(lengths.min(axis=0), 1.0)), 1.0)
