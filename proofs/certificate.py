"""Certificates, and the table of bounds that one establishes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from . import bounds, gated
from .backward import Gain, Multipliers
from .cover import Cover, relaxed
from .exact import Extended, Range, Rejected, Vector
from .gated import GatedCertificate
from .linear import LinearCertificate, ShiftedBound
from .linear import shifted as shifted
from .loop import Loop, Phase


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


def separate(loop: Loop, certificate: Certificate) -> LinearCertificate | GatedCertificate:
    """The certificate as one of the two families. One that mixes them is rejected."""
    parts = [certificate, *([certificate.stride] if certificate.stride else [])]
    roots = [case for part in parts for _, case in part.cases]
    divided = any(case.split or case.enclose is not None for case in roots)

    def shifts(case: Case) -> bool:
        sides = (case.split.below, case.split.above) if case.split else ()
        return any(b.first != b.multipliers.steps for b in case.bounds) or any(map(shifts, sides))

    def plain(bound: Bound) -> bounds.Bound:
        return bounds.Bound(bound.row, bound.schedule, bound.multipliers)

    def tree(case: Case) -> gated.Case:
        s = case.split
        split = s and gated.Split(s.gate, s.step, s.at, tree(s.below), tree(s.above))
        return gated.Case(list(map(plain, case.bounds)), split, case.enclose)

    def as_linear(c: Certificate) -> LinearCertificate:
        passes = [ShiftedBound(p, b.first, plain(b)) for p, case in c.cases for b in case.bounds]
        stride = c.stride and as_linear(c.stride)
        return LinearCertificate(c.rows, c.schedules, passes, c.linear, c.cover, c.box, stride)

    def as_gated(c: Certificate) -> GatedCertificate:
        cases, stride = [(p, tree(case)) for p, case in c.cases], c.stride and as_gated(c.stride)
        return GatedCertificate(c.rows, c.schedules, cases, c.cover, c.box, stride)

    if certificate.linear or any(map(shifts, roots)):
        if divided:
            raise Rejected(
                "the certificate splits cases, and also leaves out the clips or uses a pass for "
                "other steps than its own"
            )
        return as_linear(certificate)
    return as_gated(certificate) if divided or loop.saturates else as_linear(certificate)


class Table:
    """Upper bounds on row . x_k over the loop's stealthy runs."""

    def __init__(self, loop: Loop, certificate: Certificate, horizon: int) -> None:
        loop = relaxed(loop, certificate.cover) if certificate.cover else replace(loop, policy=None)
        self._certificate = separate(loop, certificate)
        self._bounds = self._certificate.bounds_on(self._certificate.system(loop), horizon)
        # Up to this step, the loop's runs are known to be the system's.
        self._followed = 0

    def upper(self, row: Vector, steps: Sequence[int]) -> list[Extended]:
        last = max(steps, default=0)
        self._bounds.require_loop(range(self._followed + 1, last + 1))
        self._followed = max(self._followed, last)
        return self._bounds.most(self._bounds.system.objective(row), steps)

    def when(self, step: int) -> str:
        return f"at step {step}"

    @property
    def alarm_by(self) -> int | None:
        """Every run has alarmed at this step or before."""
        empty = self._bounds.empty
        known = self._bounds.is_loop or empty <= self._followed
        return int(empty) - 1 if known and empty != math.inf else None

    @property
    def count(self) -> int:
        return self._bounds.count
