"""Certificates for a system with no gates. A pass bounds earlier steps too, and there are no cases.

Each fact here is about every run of the system in one phase. So a fact is never carried from a part
of the runs to the whole, which is what a shift or the lemma on clips would make unsound.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, product
from typing import NamedTuple

from .backward import Gain, Multipliers
from .bounds import Bound, Bounds, Certificate, Entry, keep_least
from .exact import FREE, Rejected
from .loop import Loop, Phase
from .system import Facts, System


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
    mirrors: bool = False
    """Each pass that is even bounds its row's negative too."""

    def bounds_on(self, system: System, horizon: int) -> Bounds:
        return LinearBounds(system, self, horizon)


def shifted(loop: Loop, phase: Phase, steps: int) -> Phase:
    """The phase of a run that starts this many steps later."""
    return tuple((p + steps) % each.period for p, each in zip(phase, loop.authentication))


def is_even(system: System, gains: Sequence[Gain], multipliers: Multipliers, facts: Facts) -> bool:
    """Whether this pass, which fits the system, leans on symmetric ranges alone.

    A signal whose multipliers are all zero could as well have no range. If that leaves only
    symmetric ones, the pass is about a set of runs that holds the negative of each.
    """
    limited = (*system.inputs, *system.start_limits)
    ranges = (*system.origin_within(facts), *(each.range or FREE for each in limited))
    if not all(each.symmetric for each in (*ranges, *(rule for rule, _ in system.detectors))):
        return False
    lopsided = {
        i
        for i, signal in enumerate(system.signals)
        if not all(each.symmetric for each in (signal.range, *facts.get(i, {}).values()))
    }
    for k, gain in enumerate(gains[: multipliers.steps]):
        free = [i in lopsided for i in range(len(system.signals)) if i not in gain]
        given = multipliers.given[k : k + 1 if k + 1 < len(gains) else None]
        if sum(free) < len(lopsided) or any(any(compress(row, free)) for row in given):
            return False
    return True


class LinearBounds(Bounds):
    def __init__(self, system: System, certificate: LinearCertificate, horizon: int) -> None:
        if system.gates:
            raise Rejected("a pass is used for other steps than its own, and the loop has gates")
        super().__init__(system, certificate, horizon)
        passes = [(phase, k, b) for phase, bounds in certificate.cases for k, b in bounds]
        for _, first, bound in passes:
            self._admit(bound, (bound.multipliers.steps + 1 - first) * (1 + certificate.mirrors))
        for phase, first, bound in passes:
            values, last = self._values(bound, first, phase, {}), bound.multipliers.steps
            if bound.row is None:
                self._lemmas += 1
                self._empty[phase] = min(self._empty[phase], last if values[-1] < 0 else math.inf)
                continue
            tables, row = [self._by_row[bound.row]], self._row(bound)
            if certificate.mirrors:
                gains = certificate.schedules[bound.schedule] or [{}]
                if is_even(system, gains, bound.multipliers, system.facts(row, last, phase, {})):
                    tables.append(self._entries.setdefault(tuple(-entry for entry in row), {}))
            for (step, value), table in product(enumerate(values, first), tables):
                keep_least(table, (step, shifted(system.loop, phase, last - step)), Entry(value, 1))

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
