"""Where the stealthy runs can be when the first alarm comes, as proved boxes."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from operator import add

import numpy as np

from ...models.linalg import Array
from ...proofs.alarm.recovery import Box, Start, basis_of, box_of, carried_size, fenced, hull
from ...proofs.checker import table_of
from ...proofs.kernel.claims import Proof, Safe
from ...proofs.kernel.exact import ZERO, Extended, Matrix, Vector, axes, decimal
from ...proofs.kernel.loop import Loop
from ..engine import Budget
from ..engine_choice import certifying_engine
from .settings import GROWTH


class Stuck(Exception):
    """The recovery was not proved. `steps` are the alarm's, and `x` a state that it failed from."""

    def __init__(self, reason: str, steps: range, x: Array | None = None) -> None:
        super().__init__(reason)
        self.steps, self.x = steps, x


def ladder(horizon: int) -> list[range]:
    """Runs of steps that grow, since the set of the stealthy runs changes fastest at first."""
    stops = [horizon + 1]
    while stops[-1] > GROWTH:
        stops.append(-(-stops[-1] // GROWTH))
    return [range(*pair) for pair in pairwise([0, *reversed(stops)])]


def look_ahead(loop: Loop, steps: int) -> Matrix:
    """Each limit's row, where the state would coast to in so many steps, over (xhat, e, xc)."""
    ahead = np.linalg.matrix_power(np.array(loop.A, dtype=float), steps)
    rows = np.array([limit.row for limit in loop.safe], dtype=float) @ ahead
    mixed = (
        row / np.abs(row).max()
        for row in rows
        if np.count_nonzero(row) > 1 and np.isfinite(row).all()
    )
    short = dict.fromkeys(tuple(decimal(round(entry, 4)) for entry in row) for row in mixed)
    rest = (ZERO,) * (carried_size(loop) - 2 * len(loop.A))
    return tuple((*row, *row, *rest) for row in short)[: len(loop.A)]


class Rows:
    """The entries of x, xhat, e = x - xhat and xc, as rows over (xhat, e, xc)."""

    def __init__(self, loop: Loop) -> None:
        n, units = len(loop.A), axes(carried_size(loop))
        self.xhat, self.e, self.xc = units[:n], units[n : 2 * n], units[2 * n :]
        self.x = [tuple(map(add, *pair)) for pair in zip(self.xhat, self.e)]
        self.all = [*units, *self.x]

    def frame(self, width: Callable[[Vector], Extended]) -> Matrix:
        """Any two of a state, its estimate and their difference give the third: the narrowest."""
        pairs = (sorted(three, key=width)[:2] for three in zip(self.x, self.xhat, self.e))
        return (*(row for pair in pairs for row in pair), *self.xc)


class StealthyBounds:
    """Proved bounds on the `Rows`, at some steps of the stealthy runs. Raises Stuck."""

    def __init__(self, loop: Loop, steps: range, budget: Budget, fences: Matrix = ()) -> None:
        self.rows, self.steps = Rows(loop), steps
        rows = [*self.rows.all, *fences]
        rows += [tuple(-entry for entry in row) for row in rows]
        extent = certifying_engine(loop).extent(loop, rows, steps[-1], budget, True)
        budget.left()
        if extent.certificate is None:
            raise Stuck(f"the stealthy runs were not bounded: {extent.reason}", steps)
        self.certificate = extent.certificate
        # The cells must be those that the checker will cut, so the bounds are its own.
        self._table = table_of(Proof(loop, steps[-1], Safe(), self.certificate), loop)
        self.frame = self.rows.frame(lambda row: sum(b - a for a, b in self.box([row]) or ()))
        self.fences, self.basis = fences, basis_of(self.frame)
        self.outside = fenced(self._table, fences, steps, self.basis)

    def start(self, splits: Sequence[int]) -> Start:
        return Start(len(self.steps), self.frame, splits, self.certificate, self.fences)

    def box(self, rows: Sequence[Vector]) -> Box | None:
        """None if no run is stealthy for so long."""
        return box_of(self._table, tuple(rows), self.steps)


def reach_and_error(bounds: Sequence[StealthyBounds]) -> tuple[Box, Box]:
    """The ranges of x, and of x - xhat, over all their steps."""
    reach, error = (
        hull([box for each in bounds if (box := each.box(getattr(each.rows, name)))])
        for name in ("x", "e")
    )
    return reach, error
