"""A sweep whose hulls share the cells of one atlas.

A policy that bends much needs thousands of cells for a hull, but a loop that it regulates gives it
much the same inputs at every step. The sweep is rehearsed in doubles, which chooses the cells. If
that closes the goals, they are enclosed exactly, and the rehearsal's multipliers are run again.
"""

import time
from collections.abc import Sequence
from copy import deepcopy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...models.model import Array
from ...proofs.gates.whole import Hull
from ...proofs.kernel.exact import ONE, Matrix, Range, axes
from ...proofs.networks.atlas import LEAF, Atlas, Chart
from .float_system import ends
from .hulls import Shape
from .program import Solution
from .settings import (
    ATLAS_CELLS,
    ATLAS_DRIFT,
    ATLAS_INPUTS,
    ATLAS_ROOM,
    ATLAS_TIME,
    FINE,
    RESTRICTED_GAIN,
    Effort,
)
from .survey import Survey
from .sweeps import WholeTree, ranges_of
from .tree import Fenced, Goal, Node

_PLANES_ALONE = Effort(1, 0.0, True)


class _Plan(NamedTuple):
    fences: Matrix
    shape: Shape
    ranges: Array
    """The fences' ranges at the step for which they were chosen."""


class ChartedTree(WholeTree):
    _survey: Survey | None = None
    """Set while the cells are chosen."""
    _plan: _Plan | None = None
    _chart: tuple[Atlas, Chart] | None = None
    """Set in the exact sweep."""

    def _charted(self, node: Node, given: Node, goals: Sequence[Goal]) -> None:
        floats, steps = self._prover.floats, max(step for step, _ in goals)
        if len(self._loop.states) < ATLAS_INPUTS or not self._worth_more():
            return
        sizes = self._prover.scales.through(steps).steps @ np.abs(floats.joint).T
        metric = self._shaper.metric
        size = (sizes[:, : len(metric)] * metric).max()
        if not 1e-9 < size < 1e9:
            return
        half = 2.0 ** np.ceil(np.log2(ATLAS_ROOM * size / metric))
        cell = self._cell_seconds / (RESTRICTED_GAIN if self._shaper.restricts else 1)
        most = int(min(max(ATLAS_TIME * self._budget.left() / cell, 100), ATLAS_CELLS))
        self._survey, self._plan = Survey(self._shaper, half, most), None
        try:
            self._rehearse(script := deepcopy(given), goals, FINE)
            if not self._open(script, goals):
                self._budget.report("enclosing the network", 0, self._horizon)
                given.atlas = self._survey.atlas()
                self._chart = given.atlas, self._system.chart(given.atlas)
                self._replace(node, given, goals, FINE, script)
        finally:
            self._survey = self._chart = None

    @cached_property
    def _cell_seconds(self) -> float:
        """To enclose the whole network exactly over one cell."""
        frame = tuple(axes(len(self._loop.states)))
        began = time.monotonic()
        self._system.hull(frame, [Range(-ONE, ONE)] * len(frame), [0, LEAF, 0, LEAF, LEAF], ())
        return max(time.monotonic() - began, 1e-3) / 3

    def _worked_out(self, fenced: Fenced) -> Hull | None:
        if not self._chart:
            return super()._worked_out(fenced)
        ranges = ranges_of(fenced.passes)
        return self._system.charted_hull(*self._chart, fenced.fences, ranges, fenced.planes)

    def _hull(
        self, node: Node, step: int, level: int, before: Sequence[Solution], slopes: Array
    ) -> tuple[list[Solution], Array, float, Array] | None:
        if not self._survey:
            return super()._hull(node, step, level, before, slopes)
        plan = self._plan
        fences = plan.fences if plan else self._fences(step, before, slopes, True)
        if not (found := self._sides(node, fences, step)):
            return None
        sides, extremes = found
        if not plan:
            fences, sides = self._framed(fences, sides)
        rows, ranges = np.array(fences, dtype=float), ends(ranges_of(sides))
        own = self._shaper.shape(rows, ranges, _PLANES_ALONE)
        plan = plan or _Plan(fences, own, ranges)
        moved = np.abs(ranges - plan.ranges) > ATLAS_DRIFT * np.diff(plan.ranges)
        self._plan = None if step < 2 or moved.any() else plan
        shape = plan.shape._replace(points=own.points)
        # Most cells are kept for the later steps, as the loop forgets the earlier ones' slack.
        hull = self._survey.hull(rows, ranges, shape, (1 + 4 * step / self._horizon) / 5)
        if not self._keep(node, Fenced(step, fences, sides, (), shape.planes), hull):
            return None
        return extremes, shape.slopes, shape.bend, self._shaper.metric
