"""The searches on one step of one loop: for an attack, for a bound, and for any silent run.

Each works through cases, starting with one for each phase. Where a case's optimum disobeys a clip
the case is split, and where it disobeys only squares the case is refined. No case counts as
settled until it has been refuted.
"""

import bisect
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Literal, NamedTuple

from ...proofs.kernel.exact import ZERO, Extended, Vector, decimal
from ...proofs.kernel.loop import Face, Loop
from ...proofs.kernel.replay import Run
from ..attacks.witness import confirmed
from . import direct
from .cases import Cases
from .polytope import Peak, Polytopes
from .settings import MARGINS, NEARLY_SETTLED, SPLITS_PER_GUESS, TOLERANCE
from .solver import Solver
from .witness import rounded

Outcome = Run | Literal["safe", "open", "stuck"]
"""`open`: more rounds may settle it. `stuck`: it cannot be proved, yet no attack replays."""


class _Leaf(NamedTuple):
    """A case, and its outer polytope's peak."""

    case: Polytopes
    peak: Peak


class Search:
    """Each search is a generator that yields after a round of cuts, so that they can take turns."""

    def __init__(self, solver: Solver, loop: Loop) -> None:
        self.loop, self._solver = loop, solver
        self._cases = Cases(solver, loop)

    def decide_step(self, face: Face, k: int) -> Iterator[Outcome]:
        """Prove that no stealthy run is beyond the face at step k, or find one that is."""
        if direct.suits(self.loop):
            if direct.refuted(self._solver, self.loop, face, k):
                yield "safe"
            else:
                yield direct.attack(self._solver, self.loop, face, k, MARGINS) or "stuck"
            return
        leaves: list[_Leaf] = []
        fresh: Iterable[Polytopes] = self._cases.covering(k)
        stuck, splits = False, 0
        while True:
            for case in fresh:
                form = case.form(face.row)
                if (peak := case.outer(form, _far_beyond(face))).value > face.level:
                    _insert(leaves, _Leaf(case, peak))
                else:
                    case.prove(peak, form, face.level)
            if not leaves:
                break
            case, peak = leaves.pop()
            near, run = case.pinned(peak.point), None
            if fresh := case.split(peak.point):
                if splits % SPLITS_PER_GUESS == 0 and _crosses(near, face):
                    run = self._witness(near, face, k)
                splits += 1
            elif case.refine(peak.point) and not _crosses(near, face):
                fresh = [case]
            else:
                # This case will never be refuted, but another may yet hold an attack that replays.
                run, stuck = self._witness(near, face, k), True
            if run:
                yield run
                return
            if fresh or leaves:
                yield "open"
        yield "stuck" if stuck else "safe"

    def glance(self, face: Face, k: int) -> Run | None:
        """An attack at step k, if one shows without any refining or splitting."""
        if direct.suits(self.loop):
            return None
        for case in self._cases.covering(k):
            near = case
            if case.system.clips(k):
                near = case.pinned(case.outer(case.form(face.row), _far_beyond(face)).point)
            if _crosses(near, face) and (run := self._witness(near, face, k)):
                return run
        return None

    def bounds(self, row: Vector, k: int) -> Iterator[Extended]:
        """Proved upper bounds on row . x_k. The last is tight; if it is inf, that is the truth."""
        leaves: list[_Leaf] = []

        def add(cases: Iterable[Polytopes]) -> None:
            for case in cases:
                if (peak := case.outer(case.form(row))).value == -math.inf:
                    case.prove(peak, {}, ZERO)
                else:
                    _insert(leaves, _Leaf(case, peak))

        add(self._cases.covering(k))
        while leaves and leaves[-1].peak.value == math.inf:
            case, _ = leaves.pop()
            add(parts := case.split_unbounded())
            # The polytope's rays change no square, and no clip that has a corner, for all those
            # are bounded: added to any one stealthy run of the case, they give stealthy runs.
            if not parts and _has_run(case):
                yield math.inf
                return
        yield _proved(leaves, row)

        reached, before = -math.inf, math.inf
        while leaves:
            case, peak = leaves[-1]
            slack = TOLERANCE * abs(peak.value)
            parts = case.split(peak.point)
            if not parts and before - peak.value <= NEARLY_SETTLED * slack:
                reached = max(reached, case.pinned(peak.point).inner(case.form(row)).value)
            if reached >= peak.value - slack or not (parts or case.refine(peak.point)):
                break
            before = leaves.pop().peak.value
            add(parts or [case])
        yield _proved(leaves, row)

    def can_be_silent(self, k: int) -> bool:
        """Whether some run is stealthy up to k. False is proved."""
        if direct.suits(self.loop):
            anywhere = Face("", 1, (ZERO,) * len(self.loop.A), Fraction(-1))
            return not direct.refuted(self._solver, self.loop, anywhere, k)
        return any(_has_run(case) for case in self._cases.covering(k))

    def _witness(self, near: Polytopes, face: Face, k: int) -> Run | None:
        """An attack that replays, from a case in which every clip is linear."""
        for margin in MARGINS:
            case = self._cases.inside(near, margin)
            form, level = case.form(face.row), face.level + margin * abs(face.level)
            while (peak := case.inner(form, _far_beyond(face))).value <= level:
                peak = case.outer(form, _far_beyond(face))
                if peak.value <= level or not case.refine(peak.point):
                    break
            if peak.value > level:
                run = rounded(self.loop, case.system.run(peak.point, k))
                if confirmed(self.loop, run):
                    return run
        return None


def _insert(leaves: list[_Leaf], leaf: _Leaf) -> None:
    """Keep the highest leaf last, and of equals the newest, so that ties are followed down."""
    bisect.insort(leaves, leaf, key=lambda each: each.peak.value)


def _far_beyond(face: Face) -> Fraction:
    return face.level + (abs(face.level) or 1)


def _crosses(case: Polytopes, face: Face) -> bool:
    return case.inner(case.form(face.row)).value > face.level


def _has_run(root: Polytopes) -> bool:
    """Whether the case holds a stealthy run. False is proved."""
    # Most loops can rest near the origin, and then one query is enough.
    if root.pinned({}).inner({}).value != -math.inf:
        return True
    cases = [root]
    while cases:
        case = cases.pop()
        if (peak := case.outer({})).value == -math.inf:
            case.prove(peak, {}, ZERO)
        elif case.pinned(peak.point).inner({}).value != -math.inf:
            return True
        elif parts := case.split(peak.point):
            cases += parts
        elif case.refine(peak.point):
            cases.append(case)
        else:
            return True
    return False


def _proved(leaves: list[_Leaf], row: Vector) -> Extended:
    """The highest peak, rounded up to a double's decimal, once it is proved to bound every leaf."""
    if not leaves:
        return -math.inf
    highest = leaves[-1].peak.value
    nearest = float(highest)
    bound = decimal(nearest)
    if bound < highest:
        bound = decimal(math.nextafter(nearest, math.inf))
    for case, peak in leaves:
        case.prove(peak, case.form(row), bound)
    return bound
