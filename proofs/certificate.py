"""Certificates, and the table of bounds that one establishes."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from .backward import Gain, Multipliers, Recursion
from .cover import Cover, relaxed
from .exact import FREE, ZERO, Extended, Range, Rejected, Vector
from .forward import Forward
from .limits import MOST_ENTRIES, MOST_WORK, affordable, at_most, pause, work
from .loop import Loop, Phase
from .system import ORIGIN, Facts, System


@dataclass(frozen=True)
class Bound:
    """One backward pass, used for the steps first..multipliers.steps."""

    row: int | None
    """Which of the certificate's rows it bounds. None bounds the constant 0: a result below zero
    shows that no run stays silent for so long."""
    first: int
    schedule: int
    """Which of the certificate's schedules of gains it uses."""
    multipliers: Multipliers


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
class Case:
    """Some of the runs. A bound on a gate's argument is a fact for all that comes after it."""

    bounds: Sequence[Bound]
    split: Split | None = None
    enclose: int | None = None
    """First, a forward pass of so many steps bounds every gate's argument and every row."""


@dataclass(frozen=True)
class Certificate:
    rows: Sequence[Vector]
    """Coefficients of the system's state s."""
    schedules: Sequence[Sequence[Gain]]
    cases: Sequence[tuple[Phase, Case]]
    linear: bool = False
    """It is about the system without its clips, and shows that no clip ever acts."""
    cover: Cover | None = None
    """What the silence of the loop's policy implies. The bounds are about the loop with that."""
    box: Sequence[Range] = ()
    stride: "Certificate | None" = None
    """For a claim about all time: the box that s stays in, and the bounds from a start in it."""


class Entry(NamedTuple):
    value: Extended
    bounds: int
    """How many dual bounds it rests on."""


@dataclass
class _Found:
    entries: dict[tuple[int, int, int], Entry] = field(default_factory=dict)
    """By row, step, and how many steps of the pass lay before the run's first."""
    empty: float = math.inf
    """No run is stealthy up to this step."""

    def get(self, key: tuple[int, int, int]) -> Entry:
        return _NO_RUN if key[1] >= self.empty else self.entries.get(key, _NO_BOUND)


_NO_BOUND, _NO_RUN = Entry(math.inf, 0), Entry(-math.inf, 0)


def shifted(loop: Loop, phase: Phase, steps: int) -> Phase:
    """The phase of a run that starts this many steps later."""
    return tuple((p + steps) % each.period for p, each in zip(phase, loop.authentication))


def _all_cases(case: Case) -> Iterator[Case]:
    yield case
    for side in (case.split.below, case.split.above) if case.split else ():
        yield from _all_cases(side)


def _put(entries: dict, key: object, entry: Entry) -> None:
    entries[key] = min(entries[key], entry) if key in entries else entry


class Bounds:
    """Upper bounds on row . s_k over a system's runs, and how many dual bounds those rest on."""

    def __init__(self, system: System, certificate: Certificate, horizon: int) -> None:
        self.system, self._rows, self._horizon = system, certificate.rows, horizon
        self._symmetric = system.loop.symmetric and all(each.symmetric for each in system.origin)
        entries = sum(map(len, (*system.update, *(each.form for each in system.signals)))) + 100
        affordable(1000 * entries * sum(len(gains) + 1 for gains in certificate.schedules), 64)
        self._recursions = [Recursion(system, g or [{}], horizon) for g in certificate.schedules]
        self._arguments = {
            system.argument(i, sign): (gate.signal, sign)
            for i, gate in enumerate(system.gates[: len(system.limits)])
            for sign in (1, -1)
        }
        if any(len(row) != system.size for row in self._rows):
            raise Rejected("a row of the certificate does not fit the loop")
        self._lemmas = 0
        self._used: dict[Vector, dict[int, int]] = {}
        self._entries: dict[Vector, dict[tuple[int, Phase], Entry]] = {}
        self._empty = dict.fromkeys(system.loop.phases, math.inf)
        by_row = [self._entries.setdefault(row, {}) for row in self._rows]
        cases = [each for _, root in certificate.cases for each in _all_cases(root)]
        self._estimate(cases, entries)
        for phase, case in certificate.cases:
            if phase not in self._empty:
                raise Rejected("a case is about a phase that the loop does not have")
            found = self._case(case, phase, {}, math.inf)
            self._empty[phase] = min(self._empty[phase], found.empty)
            for (row, step, early), entry in found.entries.items():
                _put(by_row[row], (step, shifted(system.loop, phase, early)), entry)

    def _estimate(self, cases: Sequence[Case], entries: int) -> None:
        """Refuse now what would take too long."""
        system, total, kept = self.system, 0.0, 0
        for case in cases:
            for bound in case.bounds:
                has_row = bound.row is None or 0 <= bound.row < len(self._rows)
                if not (has_row and 0 <= bound.schedule < len(self._recursions)):
                    raise Rejected("a bound names a row or a schedule that the certificate lacks")
                total += self._recursions[bound.schedule].cost(bound.multipliers)
                kept += max(bound.multipliers.steps + 1 - bound.first, 0)
            if steps := case.enclose:
                symbols = len(system.origin) + steps * len(system.inputs)
                total += work(steps * (entries + len(self._rows) * system.size) * symbols, 256)
                kept += steps * (len(self._rows) + symbols)
        at_most(total, MOST_WORK, "operations")
        at_most(kept, MOST_ENTRIES, "bounds kept")

    def _case(self, case: Case, phase: Phase, given: Facts, empty: float) -> _Found:
        system, found = self.system, _Found(empty=empty)
        known = {signal: dict(ranges) for signal, ranges in given.items()}
        if case.enclose is not None:
            self._enclose(case.enclose, known, found)
        for bound in case.bounds:
            row = (ZERO,) * system.size if bound.row is None else self._rows[bound.row]
            steps = bound.multipliers.steps
            values = self._recursions[bound.schedule].bounds(
                row, bound.multipliers, bound.first, system.facts(row, steps, phase, known)
            )
            if bound.row is None:
                self._lemmas += 1
                found.empty = min(found.empty, steps if values[-1] < 0 else math.inf)
            elif system.gates and steps and row in self._arguments:
                self._lemmas += 1
                signal, sign = self._arguments[row]
                side = Range(-math.inf, values[-1]) if sign > 0 else Range(-values[-1], math.inf)
                found.empty = min(found.empty, _narrow(known, signal, steps - 1, side))
            else:
                for step, value in enumerate(values, bound.first):
                    _put(found.entries, (bound.row, step, steps - step), Entry(value, 1))
        if split := case.split:
            if (
                split.step >= len(system.origin)
                if split.gate is None
                else split.gate >= len(system.gates)
            ):
                raise Rejected("a split names a gate or a start that the loop does not have")
            signal = ORIGIN if split.gate is None else system.gates[split.gate].signal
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
                _put(
                    found.entries, key, Entry(max(below, above).value, below.bounds + above.bounds)
                )
        return found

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
                _put(found.entries, (i, step, 0), Entry(tube.symbols.span(value).high, 1))

    @cached_property
    def _forward(self) -> Forward:
        return Forward(self.system)

    @property
    def empty(self) -> float:
        """No run is stealthy up to this step, in any phase."""
        return max(self._empty.values())

    def most(self, row: Vector, steps: Iterable[int], delay: int = 0) -> list[Extended]:
        """The bounds on one row. Each that is asked for joins the count.

        `delay` puts off by that many steps the point from which there is known to be no run.
        """
        known = self._entries.get(row, {})
        mirror = self._entries.get(tuple(-entry for entry in row), {}) if self._symmetric else {}
        values: list[Extended] = []
        counts: list[tuple[int, int]] = []
        for step in steps:
            pause()
            entries = [
                min(known.get((step, phase), _NO_BOUND), mirror.get((step, phase), _NO_BOUND))
                for phase, empty in self._empty.items()
                if step < empty + delay
            ]
            values.append(max(entries, default=_NO_RUN).value)
            counts.append((step, sum(entry.bounds for entry in entries)))
        # No noise acts before step 1.
        self._used.setdefault(row, {}).update(pair for pair in counts if pair[0])
        return values

    def require_unclipped(self, steps: range) -> None:
        """In a linear system: the commands of the steps just before these are within their limits.

        Then, step by step, each run of the loop is a run of the linear system. That a step has no
        linear run cannot be used for its own command, which may be why it has none.
        """
        for i, (low, high) in enumerate(self.system.limits if self.system.linear else ()):
            for sign, level in ((1, high), (-1, -low)):
                if level == math.inf:
                    continue
                for step, value in zip(steps, self.most(self.system.argument(i, sign), steps, 1)):
                    if value > level:
                        raise Rejected(
                            f"it is not proved that no input saturates at step {step - 1}"
                        )

    @property
    def count(self) -> int:
        """The dual bounds behind the answers so far. A mirrored answer uses each lemma's mirror."""
        used = sum(sum(counts.values()) for counts in self._used.values())
        return used + self._lemmas * (2 if self._symmetric else 1)


def _narrow(facts: dict[int, dict[int, Range]], signal: int, step: int, side: Range) -> float:
    """Add a fact. If that leaves no value, give the step up to which no run is stealthy."""
    ranges = facts.setdefault(signal, {})
    low, high = ranges[step] = ranges.get(step, FREE).meet(side)
    return math.inf if low <= high else 0 if signal == ORIGIN else step + 1


class Table:
    """Upper bounds on row . x_k over the loop's stealthy runs."""

    def __init__(self, loop: Loop, certificate: Certificate, horizon: int) -> None:
        loop = relaxed(loop, certificate.cover) if certificate.cover else replace(loop, policy=None)
        self._bounds = Bounds(System(loop, certificate.linear), certificate, horizon)
        self._unclipped = 0

    def upper(self, row: Vector, steps: Sequence[int]) -> list[Extended]:
        last = max(steps, default=0)
        self._bounds.require_unclipped(range(self._unclipped + 1, last + 1))
        self._unclipped = max(self._unclipped, last)
        return self._bounds.most(self._bounds.system.objective(row), steps)

    def when(self, step: int) -> str:
        return f"at step {step}"

    @property
    def alarm_by(self) -> int | None:
        """Every run has alarmed at this step or before."""
        empty, system = self._bounds.empty, self._bounds.system
        known = not (system.linear and system.limits) or empty <= self._unclipped
        return int(empty) - 1 if known and empty != math.inf else None

    @property
    def count(self) -> int:
        return self._bounds.count
