"""The searches on one step of one loop: for an attack, for a bound, and for any silent run."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Literal

from ...proofs.exact import ZERO, Extended, Vector, decimal
from ...proofs.loop import Face, Loop
from ...proofs.replay import Run
from ..encoding import Encoding
from ..witness import confirmed
from .linear import Condensed, Form
from .polytope import Peak, Polytopes
from .solver import Solver
from .witness import rounded, tightened

# How far inside its bounds an attack is sought. The second is for loops that magnify rounding,
# the last two for attacks that only just succeed.
_MARGINS = (Fraction(1, 10**6), Fraction(1, 10**3), Fraction(1, 10**11), ZERO)
_TOLERANCE = Fraction(1, 10**6)

Outcome = Run | Literal["safe", "open", "stuck"]
"""`open`: more rounds may settle it. `stuck`: it cannot be proved, yet no attack replays."""


class Search:
    """Each search is a generator that yields after a round of cuts, so that they can take turns."""

    def __init__(self, solver: Solver, loop: Loop) -> None:
        self.loop = loop
        self._solver = solver
        self._systems: dict[Fraction, Condensed] = {}

    def settle(self, face: Face, k: int) -> Iterator[Outcome]:
        """Prove that no stealthy run is beyond the face at step k, or find one that is."""
        polytopes = Polytopes(self._solver, self._system(), k)
        form = self._system().form(face.row, k)
        while (outer := polytopes.outer(form, _far_beyond(face))).value > face.level:
            if not polytopes.refine(outer.point) or polytopes.inner(form).value > face.level:
                yield self._witness(polytopes, face, k) or "stuck"
                return
            yield "open"
        polytopes.prove(outer, form, face.level)
        yield "safe"

    def glance(self, face: Face, k: int) -> Run | None:
        """An attack at step k, if one shows without any refining."""
        polytopes = Polytopes(self._solver, self._system(), k)
        if polytopes.inner(self._system().form(face.row, k)).value > face.level:
            return self._witness(polytopes, face, k)
        return None

    def bounds(self, row: Vector, k: int) -> Iterator[Extended]:
        """Proved upper bounds on row . x_k. The last is tight; if it is inf, that is the truth."""
        polytopes = Polytopes(self._solver, self._system(), k)
        form = self._system().form(row, k)
        outer = polytopes.outer(form)
        if outer.value == math.inf:
            # Every square is bounded, so the polytope's rays change none of them: added to any
            # one stealthy run, they give stealthy runs.
            yield math.inf if self.can_be_silent(k) else -math.inf
            return
        yield _proved(polytopes, outer, form)
        while outer.value != -math.inf and polytopes.refine(outer.point):
            before, outer = outer.value, polytopes.outer(form)
            if outer.value == -math.inf:
                break
            slack = _TOLERANCE * abs(outer.value)
            settling = before - outer.value <= 30 * slack
            if settling and polytopes.inner(form).value >= outer.value - slack:
                break
        yield _proved(polytopes, outer, form)

    def can_be_silent(self, k: int) -> bool:
        """Whether some run is stealthy up to k. False is proved."""
        polytopes = Polytopes(self._solver, self._system(), k)
        while polytopes.inner({}).value == -math.inf:
            outer = polytopes.outer({})
            if outer.value == -math.inf:
                polytopes.prove(outer, {}, ZERO)
                return False
            if not polytopes.refine(outer.point):
                break
        return True

    def _witness(self, known: Polytopes, face: Face, k: int) -> Run | None:
        for margin in _MARGINS:
            system = self._system(margin)
            polytopes, form = known.of(system), system.form(face.row, k)
            level = face.level + margin * abs(face.level)
            while (peak := polytopes.inner(form, _far_beyond(face))).value <= level:
                peak = polytopes.outer(form, _far_beyond(face))
                if peak.value <= level or not polytopes.refine(peak.point):
                    break
            if peak.value > level:
                run = rounded(self.loop, system.run(peak.point, k))
                if confirmed(self.loop, run):
                    return run
        return None

    def _system(self, margin: Fraction = ZERO) -> Condensed:
        if margin not in self._systems:
            loop = tightened(self.loop, margin) if margin else self.loop
            self._systems[margin] = Condensed(Encoding(loop), self._solver.budget.left)
        return self._systems[margin]


def _far_beyond(face: Face) -> Fraction:
    return face.level + (abs(face.level) or 1)


def _proved(polytopes: Polytopes, peak: Peak, form: Form) -> Extended:
    """The peak's value, rounded up to a double's decimal, once it is proved to be a bound."""
    if peak.value == -math.inf:
        polytopes.prove(peak, form, ZERO)
        return -math.inf
    nearest = float(peak.value)
    bound = decimal(nearest)
    if bound < peak.value:
        bound = decimal(math.nextafter(nearest, math.inf))
    polytopes.prove(peak, form, bound)
    return bound
