"""Certificates for a system with no gates. A pass bounds earlier steps too, and there are no cases.

Each fact here is about every run of the system in one phase. So a fact is never carried from a part
of the runs to the whole, which is what a shift or the lemma on clips would make unsound.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .bounds import Bound, Bounds, Certificate, Entry, keep_least
from .exact import Rejected
from .loop import Loop, Phase
from .system import System


class ShiftedBound(NamedTuple):
    """A pass that is used for the steps from `first` to its last."""

    first: int
    bound: Bound


@dataclass(frozen=True)
class LinearCertificate(Certificate):
    cases: Sequence[tuple[Phase, Sequence[ShiftedBound]]]
    """The passes that begin in each phase."""
    linear: bool = False
    """It is about the system without its clips, and shows that no clip ever acts."""

    def bounds_on(self, system: System, horizon: int) -> Bounds:
        return LinearBounds(system, self, horizon)


def shifted(loop: Loop, phase: Phase, steps: int) -> Phase:
    """The phase of a run that starts this many steps later."""
    return tuple((p + steps) % each.period for p, each in zip(phase, loop.authentication))


class LinearBounds(Bounds):
    def __init__(self, system: System, certificate: LinearCertificate, horizon: int) -> None:
        if system.gates:
            raise Rejected("a pass is used for other steps than its own, and the loop has gates")
        super().__init__(system, certificate, horizon)
        passes = [(phase, k, b) for phase, bounds in certificate.cases for k, b in bounds]
        for _, first, bound in passes:
            self._admit(bound, bound.multipliers.steps + 1 - first)
        for phase, first, bound in passes:
            values, last = self._values(bound, first, phase, {}), bound.multipliers.steps
            if bound.row is None:
                self._lemmas += 1
                self._empty[phase] = min(self._empty[phase], last if values[-1] < 0 else math.inf)
                continue
            for step, value in enumerate(values, first):
                cell = step, shifted(system.loop, phase, last - step)
                keep_least(self._by_row[bound.row], cell, Entry(value, 1))

    def require_loop(self, steps: range) -> None:
        """The commands of the steps just before these are within their limits.

        Then, step by step, each run of the loop is a run of the system. That a step has no run of
        the system cannot be used for its own command, which may be why it has none.
        """
        for i, (low, high) in enumerate(self.system.limits):
            for sign, level in ((1, high), (-1, -low)):
                if level == math.inf:
                    continue
                for step, value in zip(steps, self.most(self.system.argument(i, sign), steps, 1)):
                    if value > level:
                        raise Rejected(
                            f"it is not proved that no input saturates at step {step - 1}"
                        )
