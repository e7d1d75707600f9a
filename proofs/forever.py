"""Bounds for every step: an invariant box, by N-step induction. The file calls N the stride.

The certificate names a box, and its ordinary bounds show that s is in it up to step N. Its `stride`
bounds the state N steps after any point of a stealthy run at which s is in the box, and shows that
it is in the box again. So s is always in the box, and the stride's bounds hold from step N on.
"""

import math
from collections.abc import Sequence

from .kernel.bounds import Certificate, Table
from .kernel.exact import Extended, Rejected, Vector, axes
from .kernel.system import System


class Forever(Table):
    """A table whose one entry for a row, asked for as any step, holds at all steps."""

    def __init__(self, system: System, certificate: Certificate, horizon: int) -> None:
        super().__init__(system, certificate, horizon)
        box, stride = certificate.box, certificate.stride
        if stride is None or len(box) != system.size or horizon < 1:
            raise Rejected("a claim about all time needs a box and a stride")
        if type(stride) is not type(certificate):
            raise Rejected("the stride is not of the certificate's family")
        # A later start can be in any phase.
        if any(each.phase is not None for each in system.loop.authentication):
            raise Rejected("a claim about all time must cover every phase")
        self._horizon = horizon
        self._later = stride.bounds_on(system.warmed(box), horizon)
        self.work, self.kept = self.work + self._later.work, self.kept + self._later.kept
        self._bounds.require_loop(range(1, horizon + 1))
        self._later.require_loop(range(horizon, horizon + 1))
        self._followed = horizon
        for sign in (1, -1):
            for row, (low, high) in zip(axes(system.size, sign), box):
                level = high if sign > 0 else -low
                if level != math.inf and self._always(row) > level:
                    raise Rejected("it is not proved that the state stays in the certificate's box")

    def _always(self, row: Vector) -> Extended:
        early = self._bounds.most(row, range(self._horizon + 1))
        return max(*early, *self._later.most(row, [self._horizon]))

    def upper(self, row: Vector, steps: Sequence[int]) -> list[Extended]:
        return [self._always(self._bounds.system.objective(row))] * len(steps)

    def when(self, step: int) -> str:
        return "for all time"
