"""The cases that every search starts from: one for each phase, with its clips bounded."""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from ...proofs.kernel.exact import FREE, ONE, ZERO, Extended, Range
from ...proofs.kernel.loop import Loop, Phase
from .linear import ClipForm, Elimination, combine
from .polytope import Polytopes
from .settings import SPAN_ROUNDING
from .solver import Solver
from .witness import tightened


class Cases:
    """Keeps each phase's system, and what is proved about its clips, from one step to the next."""

    def __init__(self, solver: Solver, loop: Loop) -> None:
        self._solver, self._loop = solver, loop
        self._systems: dict[tuple[Phase, Fraction], Elimination] = {}
        self._spans: dict[Phase, dict[str, Range]] = {}

    def covering(self, k: int) -> Iterator[Polytopes]:
        """Cases that between them hold every run that is stealthy up to k."""
        seen: set[tuple[bool, ...]] = set()
        for phase in self._loop.phases:
            self._solver.budget.left()
            schedules = zip(self._loop.authentication, phase)
            authentic = tuple(each.is_authentic(j, p) for each, p in schedules for j in range(k))
            if authentic not in seen:
                seen.add(authentic)
                yield Polytopes(self._solver, self._system(phase), k, self._proved(phase, k))

    def inside(self, case: Polytopes, margin: Fraction) -> Polytopes:
        """The same case of the loop whose bounds are all pulled in by the margin."""
        phase = next(phase for (phase, _), each in self._systems.items() if each is case.system)
        return case.of(self._system(phase, margin))

    def _system(self, phase: Phase, margin: Fraction = ZERO) -> Elimination:
        if (phase, margin) not in self._systems:
            loop = self._loop
            pinned = tuple(each._replace(phase=p) for each, p in zip(loop.authentication, phase))
            encoding = tightened(replace(loop, authentication=pinned), margin)
            self._systems[phase, margin] = Elimination(encoding, self._solver.budget.left)
        return self._systems[phase, margin]

    def _proved(self, phase: Phase, k: int) -> dict[str, Range]:
        """A span for each clip of steps 0..k-1, which holds if the clip's own step is silent."""
        system, spans = self._system(phase), self._spans.setdefault(phase, {})
        for j in range(1, k + 1):
            for clip in system.clips(j):
                if clip.excess not in spans:
                    runs = Polytopes(self._solver, system, j, spans)
                    span = Range(-_end(runs, clip, -ONE), _end(runs, clip, ONE))
                    spans[clip.excess] = span if span.low <= span.high else FREE
        return spans


def _end(runs: Polytopes, clip: ClipForm, side: Fraction) -> Extended:
    """A proved upper bound on side times the clip's argument."""
    form = combine([(side, clip.argument)])
    peak = runs.outer(form)
    if abs(peak.value) == math.inf:
        return math.inf
    rounded = Fraction(SPAN_ROUNDING.divide(*peak.value.as_integer_ratio()))
    # Rounding must not carry the end past a corner that it does not reach.
    corners = (side * Fraction(end) for end in clip.limits if abs(end) != math.inf)
    bound = min([rounded, *(corner for corner in corners if corner >= peak.value)])
    runs.prove(peak, form, bound)
    return bound
