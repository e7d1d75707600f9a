"""Two polytopes around the stealthy runs, and the queries on them.

Each square s = t^2 has breakpoints in [-1, 1]. The parabola lies above its tangents there and
below its chords, so tangents give an outer polytope, which holds every stealthy run, and chords
an inner one, which holds only stealthy runs. More breakpoints tighten both.

Each clip has a span, which its argument lies in, and stands as its convex hull there. The spans
make one case of the runs. The inner polytope holds only true runs once no span has a corner in it.

z3's optimiser says where to refine. Its optimum is never a verdict: a bound counts only once its
negation has been refuted.
"""

import bisect
import copy
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from ...proofs.kernel.exact import FREE, ONE, ZERO, Extended, Range, Vector
from ..symbolic.terms import Values
from .clips import hull, pieces, within
from .hint import likely_rows
from .linear import ClipForm, Elimination, Form, Row, combine, script_of, sum_text, value_of
from .refute import refute
from .settings import FINEST_BREAKPOINTS, FIRST_BREAKPOINTS
from .solver import Solver, SolverFailure


class Peak(NamedTuple):
    """The largest value of a form on a polytope's closure: -inf if empty, inf if unbounded."""

    value: Extended
    point: Values
    binding: Sequence[Row]
    """The rows that hold the value down."""


class Polytopes:
    """The inner and outer polytopes of one case of the runs that are stealthy up to one step."""

    def __init__(
        self, solver: Solver, system: Elimination, k: int, proved: Mapping[str, Range]
    ) -> None:
        """`proved` has spans that hold on all these runs, by the name of the clip's excess."""
        self._solver, self.system, self._k = solver, system, k
        self._clips = system.clips(k)
        self._proved = {clip.excess: proved.get(clip.excess, FREE) for clip in self._clips}
        self._spans = self._proved
        self._breakpoints = {pair: list(FIRST_BREAKPOINTS) for pair in system.squares(k)}

    def of(self, system: Elimination) -> "Polytopes":
        """The polytopes of a loop with the same squares and clips, sharing these breakpoints."""
        other = Polytopes(self._solver, system, self._k, self._proved)
        other._breakpoints, other._spans = self._breakpoints, other._spans | self._spans
        return other

    def form(self, row: Vector) -> Form:
        """row . x at the last step."""
        return self.system.form(row, self._k)

    def split(self, point: Values) -> list["Polytopes"]:
        """Cases that cover this one and leave the point out. Empty if it obeys every clip."""
        # The earliest clip first: it moves the arguments of all the later ones.
        for clip in self._clips:
            if len(pieces(clip.limits, self._spans[clip.excess])) > 1:
                argument = value_of(clip.argument, point)
                if argument + point.get(clip.excess, ZERO) != clip.limits.clip(argument):
                    return self._cases(clip)
        return []

    def split_unbounded(self) -> list["Polytopes"]:
        """Cases that cover this one. Empty if every clip is linear or has a bounded argument."""
        for clip in reversed(self._clips):
            span = self._spans[clip.excess]
            if not span.bounded and len(pieces(clip.limits, span)) > 1:
                return self._cases(clip)
        return []

    def pinned(self, point: Values) -> "Polytopes":
        """The part of this case, near the point, where every clip is linear. Shares breakpoints."""
        other, values = copy.copy(self), dict(point)
        other._spans = {}
        for excess, form, limits in self._clips:
            # Each clip is put right in turn, so that the pieces are those of a true run.
            argument, span = value_of(form, values), self._spans[excess]
            values[excess] = limits.clip(argument) - argument
            fitting = [part for part in pieces(limits, span) if part.holds(span.clip(argument))]
            other._spans[excess] = max(fitting, key=lambda part: part.meet(limits) == part)
        return other

    def outer(self, form: Form, enough: Fraction | None = None) -> Peak:
        """The form's peak. If it has none, and `enough` is given, a point where it is enough."""
        return self._peak(form, self.rows(inner=False), enough)

    def inner(self, form: Form, enough: Fraction | None = None) -> Peak:
        """As `outer`, on the inner polytope."""
        return self._peak(form, self.rows(inner=True), enough)

    def prove(self, peak: Peak, form: Form, level: Fraction) -> None:
        """Show that form <= level on every run of this case, from an outer peak that says so.

        Leaving rows out only adds runs, so it is sound to keep just the binding ones.
        """
        beyond = Row(combine([(-ONE, form), (level, {"": ONE})]), "<")
        refute(self._solver, peak.binding, beyond if peak.value != -math.inf else None)

    def refine(self, point: Values) -> bool:
        """Cut off a point of the outer polytope. False if it is as good as a true run."""
        cut = False
        for (t, s), points in self._breakpoints.items():
            root = point.get(t, ZERO)
            if point.get(s, ZERO) >= root * root:
                continue
            above = bisect.bisect(points, root)
            low, high = points[above - 1], points[above]
            if high - low > FINEST_BREAKPOINTS:
                points[above:above] = [low + (high - low) * i / 4 for i in (1, 2, 3)]
                cut = True
        return cut

    def _cases(self, clip: ClipForm) -> list["Polytopes"]:
        cases: list[Polytopes] = []
        for part in pieces(clip.limits, self._spans[clip.excess]):
            case = copy.copy(self)
            case._spans = self._spans | {clip.excess: part}
            case._breakpoints = {pair: list(each) for pair, each in self._breakpoints.items()}
            cases.append(case)
        return cases

    def rows(self, inner: bool) -> list[Row]:
        """Those of the inner polytope, or of the outer."""
        rows = self.system.rows(self._k)
        for clip in self._clips:
            span = self._spans[clip.excess]
            # A proved end follows from the other rows, and would only slow the solver down.
            proved = self._proved[clip.excess]
            ends = (free if end == old else end for end, old, free in zip(span, proved, FREE))
            rows += [*hull(clip, span), *within(clip.argument, Range(*ends))]
        for (t, s), points in self._breakpoints.items():
            rows += _ends(t)
            rows += (
                _line(t, s, a, b) for a, b in (pairwise(points) if inner else zip(points, points))
            )
        return rows

    def _peak(self, form: Form, rows: list[Row], enough: Fraction | None) -> Peak:
        shown = likely_rows(rows, form, self._solver.budget.left()) if self._clips else rows
        while True:
            script, names = script_of(shown, form, closed=True)
            status, point = self._solver.maximize(script, names, sum_text(form))
            if status == "unsat":
                return Peak(-math.inf, {}, shown)
            if status == "unbounded":
                if len(shown) == len(rows):
                    return self._far(form, rows, enough)
                shown = rows
                continue
            values = {row: value_of(row.form, point) for row in rows}
            broken = [
                r for r, value in values.items() if value > 0 or (value and r.relation == "=")
            ]
            if not broken:
                return Peak(value_of(form, point), point, [r for r in shown if not values[r]])
            if not set(broken).isdisjoint(shown):
                raise SolverFailure("z3 gave a model that does not meet its constraints")
            shown = shown + broken

    def _far(self, form: Form, rows: list[Row], enough: Fraction | None) -> Peak:
        """What stands for the peak of a form that has none."""
        if enough is None:
            return Peak(math.inf, {}, rows)
        floor = Row(combine([(-ONE, form), (enough, {"": ONE})]), "<=")
        lowest = self._peak(floor.form, [*rows, floor], None)
        if not lowest.point:
            raise SolverFailure("z3 contradicted itself")
        return Peak(value_of(form, lowest.point), lowest.point, ())


@lru_cache(maxsize=1 << 14)
def _line(t: str, s: str, a: Fraction, b: Fraction) -> Row:
    """s >= (a + b) t - a b: the chord through a and b, or the tangent if they are one point."""
    return Row({name: c for name, c in ((t, a + b), (s, -ONE), ("", -a * b)) if c}, "<=")


@lru_cache(maxsize=1 << 12)
def _ends(t: str) -> tuple[Row, Row]:
    return Row({t: ONE, "": -ONE}, "<="), Row({t: -ONE, "": -ONE}, "<=")
