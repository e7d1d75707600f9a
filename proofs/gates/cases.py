"""Certificates that split the runs into cases, on the system with all its gates.

The system holds every run of the loop, so "this case has no run" is true of the loop too. A bound
is about its own step and phase alone, so a case's facts never reach another step or phase.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from heapq import merge
from typing import Any

from ..kernel.bounds import NO_BOUND, NO_RUN, Bound, Bounds, Certificate, Entry, keep_least
from ..kernel.exact import FREE, Matrix, Range, Rejected
from ..kernel.limits import MOST_MEMORY, at_most, work
from ..kernel.loop import Phase
from ..kernel.system import ORIGIN, Facts, System
from ..networks.fixed import MOST_BITS
from .forward import Forward
from .whole import HULLS, WholeSystem

_BYTES_OF_A_ROW = 1000


@dataclass(frozen=True)
class Split:
    """At this step, the gate's argument is either at most `at`, or at least `at`.

    With no gate, the same goes for entry `step` of the system's origin.
    """

    gate: int | None
    step: int
    at: Fraction
    below: "Case"
    above: "Case"


@dataclass(frozen=True)
class Cut:
    """How to find the hull of a network that is kept whole, at one step."""

    step: int
    fences: Matrix
    """Rows over the network's inputs."""
    bounds: Sequence[Bound]
    """On each fence, and then on its negative. They name no row."""
    splits: Sequence[int]
    planes: Sequence[Sequence[int]]
    """Rows over the network's inputs and outputs."""


@dataclass(frozen=True)
class Case:
    """Some of the runs. A bound on a gate's argument is a fact for all that comes after it."""

    bounds: Sequence[Bound]
    split: Split | None = None
    enclose: int | None = None
    """First, a forward pass of so many steps bounds every gate's argument and every row."""
    hulls: Sequence[Cut] = ()
    """Each is found before the first bound of more steps than its own."""

    def with_parts(self) -> Iterator["Case"]:
        yield self
        for side in (self.split.below, self.split.above) if self.split else ():
            yield from side.with_parts()


@dataclass(frozen=True)
class GatedCertificate(Certificate):
    cases: Sequence[tuple[Phase, Case]]
    planes: int = 0
    """If not 0, the network is kept whole, and a hull has at most so many planes."""

    def bounds_on(self, system: System, horizon: int) -> Bounds:
        return GatedBounds(system, self, horizon)


@dataclass
class _Found:
    entries: dict[tuple[int, int], Entry] = field(default_factory=dict)
    """By row and step."""
    empty: float = math.inf
    """No run of the case is stealthy up to this step."""

    def get(self, key: tuple[int, int]) -> Entry:
        return NO_RUN if key[1] >= self.empty else self.entries.get(key, NO_BOUND)


class GatedBounds(Bounds):
    def __init__(self, system: System, certificate: GatedCertificate, horizon: int) -> None:
        if system.linear:
            raise Rejected("a certificate with cases must be about the loop with all its clips")
        # A plane's signal has no entries to be charged for, yet every gain holds a row for it.
        self._planes = system.planes if isinstance(system, WholeSystem) else 0
        stages = sum(len(gains) or 1 for gains in certificate.schedules)
        at_most(_BYTES_OF_A_ROW * self._planes * stages, MOST_MEMORY, "bytes")
        super().__init__(system, certificate, horizon)
        self._arguments = {
            system.argument(i, sign): (gate.signal, sign)
            for i, gate in enumerate(system.gates[: len(system.limits)])
            for sign in (1, -1)
        }
        for case in (each for _, root in certificate.cases for each in root.with_parts()):
            for bound in case.bounds:
                self._admit(bound, 1)
            for cut in case.hulls:
                if not isinstance(system, WholeSystem):
                    raise Rejected("a hull is for a network that is kept whole")
                wanted = [(None, cut.step + system.lag)] * 2 * len(cut.fences)
                if [(each.row, each.multipliers.steps) for each in cut.bounds] != wanted:
                    raise Rejected("a hull's bounds are not those of its fences at its step")
                kept = len(cut.splits) * (len(cut.planes) + len(system.joint) ** 2)
                self._charge(system.hull_work(cut.fences, cut.splits, cut.planes), kept)
                for bound in cut.bounds:
                    self._admit(bound, 1)
            if steps := case.enclose:
                symbols, rows = len(system.origin) + steps * len(system.inputs), len(self._rows)
                products = steps * (self._size + rows * system.size) * symbols
                self._charge(work(products, 256), steps * (rows + symbols))
        for phase, case in certificate.cases:
            if phase not in self._empty:
                raise Rejected("a case is about a phase that the loop does not have")
            found = self._case(case, phase, {}, math.inf)
            self._empty[phase] = min(self._empty[phase], found.empty)
            for (row, step), entry in found.entries.items():
                keep_least(self._by_row[row], (step, phase), entry)

    def _admit(self, bound: Bound, kept: int) -> None:
        super()._admit(bound, kept)
        prices = bound.multipliers.steps * self._planes
        self._charge(work(prices * len(self.system.joint), MOST_BITS, 0), 0)

    def _case(self, case: Case, phase: Phase, given: Facts, empty: float) -> _Found:
        found = _Found(empty=empty)
        known = {signal: dict(ranges) for signal, ranges in given.items()}
        if case.enclose is not None:
            self._enclose(case.enclose, known, found)
        for bound in merge(case.bounds, case.hulls, key=_last_step):
            if isinstance(bound, Cut):
                self._hull(bound, phase, known, found)
                continue
            steps = bound.multipliers.steps
            (value,) = self._values(bound, steps, phase, known)
            if bound.row is None:
                self._lemmas += 1
                found.empty = min(found.empty, steps if value < 0 else math.inf)
            elif steps and (argument := self._arguments.get(self._row(bound))):
                self._lemmas += 1
                signal, sign = argument
                side = Range(-math.inf, value) if sign > 0 else Range(-value, math.inf)
                found.empty = min(found.empty, _narrow(known, signal, steps - 1, side))
            else:
                keep_least(found.entries, (bound.row, steps), Entry(value, 1))
        if case.split:
            self._split(case.split, phase, known, found)
        return found

    def _hull(self, cut: Cut, phase: Phase, known: dict[int, Any], found: _Found) -> None:
        system = self.system
        assert isinstance(system, WholeSystem)
        rows = (system.along(fence, sign) for fence in cut.fences for sign in (1, -1))
        values = []
        for row, bound in zip(rows, cut.bounds, strict=True):
            steps, recursion = bound.multipliers.steps, self._recursions[bound.schedule]
            facts = system.facts(row, steps, phase, known)
            values += recursion.bounds(row, bound.multipliers, steps, facts)
        self._lemmas += len(values)
        ranges = [Range(-below, above) for above, below in zip(values[::2], values[1::2])]
        if not all(each.bounded for each in ranges):
            return
        if hull := system.hull(cut.fences, ranges, cut.splits, cut.planes):
            known.setdefault(HULLS, {})[cut.step] = hull
        else:
            found.empty = min(found.empty, cut.step + system.lag)

    def _split(self, split: Split, phase: Phase, known: Facts, found: _Found) -> None:
        """A split proves the worse of its two sides."""
        system = self.system
        if split.gate is None and 0 <= split.step < len(system.origin):
            signal = ORIGIN
        elif split.gate is not None and 0 <= split.gate < len(system.gates) and split.step >= 0:
            signal = system.gates[split.gate].signal
        else:
            raise Rejected("a split names a gate or a start that the loop does not have")
        sides: list[_Found] = []
        for part, side in (
            (split.below, Range(-math.inf, split.at)),
            (split.above, Range(split.at, math.inf)),
        ):
            facts = {signal: dict(ranges) for signal, ranges in known.items()}
            none = _narrow(facts, signal, split.step, side)
            sides.append(self._case(part, phase, facts, min(found.empty, none)))
        found.empty = max(side.empty for side in sides)
        for key in sides[0].entries.keys() | sides[1].entries.keys():
            below, above = (side.get(key) for side in sides)
            worse = Entry(max(below, above).value, below.bounds + above.bounds)
            keep_least(found.entries, key, worse)

    def _enclose(self, steps: int, known: dict[int, dict[int, Range]], found: _Found) -> None:
        if not self.system.gates or steps > self._horizon:
            raise Rejected("a forward pass is for a loop with gates, within the horizon")
        if any(low > high for low, high in self.system.origin_within(known)):
            found.empty = 0
            return
        tube = self._forward.enclose(known, steps)
        found.empty = min(found.empty, len(tube.states) if tube.ends else math.inf)
        # Each end of each argument's range is a dual bound, in the step where the tube ends too.
        self._lemmas += 2 * len(self.system.gates) * (len(tube.arguments) + tube.ends)
        for k, arguments in enumerate(tube.arguments):
            for gate, (_, span) in zip(self.system.gates, arguments):
                known.setdefault(gate.signal, {})[k] = span
        for i, row in enumerate(self._rows):
            for step, value in enumerate(tube.along(row)):
                keep_least(found.entries, (i, step), Entry(tube.symbols.span(value).high, 1))

    @cached_property
    def _forward(self) -> Forward:
        return Forward(self.system)


def _last_step(item: Bound | Cut) -> float:
    return item.step + 0.5 if isinstance(item, Cut) else item.multipliers.steps


def _narrow(facts: dict[int, dict[int, Range]], signal: int, step: int, side: Range) -> float:
    """Add a fact. If that leaves no value, give the step up to which no run is stealthy."""
    ranges = facts.setdefault(signal, {})
    low, high = ranges[step] = ranges.get(step, FREE).meet(side)
    return math.inf if low <= high else 0 if signal == ORIGIN else step + 1
