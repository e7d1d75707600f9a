"""Two polytopes around the stealthy runs, and the queries on them.

Each square s = t^2 has breakpoints in [-1, 1]. The parabola lies above its tangents there and
below its chords, so tangents give an outer polytope, which holds every stealthy run, and chords
an inner one, which holds only stealthy runs. More breakpoints tighten both.

z3's optimiser says where to refine. Its optimum is never a verdict: a bound counts only once its
negation has been refuted.
"""

import bisect
import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from ...proofs.exact import ONE, Extended
from ..encoding import Values
from .linear import Condensed, Form, Row, combine, script_of, sum_text, value_of
from .refute import refute
from .solver import Solver, SolverFailure

# Breakpoints are dyadic, because the solver's time goes with the length of its numbers.
_COARSE = tuple(Fraction(i, 4) for i in (-4, -2, -1, 0, 1, 2, 4))
_FINEST = Fraction(1, 2**22)


class Peak(NamedTuple):
    """The largest value of a form on a polytope's closure: -inf if empty, inf if unbounded."""

    value: Extended
    point: Values
    binding: Sequence[Row]
    """The rows that hold the value down."""


class Polytopes:
    """The inner and outer polytopes of the runs that are stealthy up to one step."""

    def __init__(self, solver: Solver, system: Condensed, k: int) -> None:
        self._solver, self._system, self._k = solver, system, k
        self._breakpoints = {pair: list(_COARSE) for pair in system.squares(k)}

    def of(self, system: Condensed) -> "Polytopes":
        """The polytopes of a loop with the same squares, sharing these breakpoints."""
        other = Polytopes(self._solver, system, self._k)
        other._breakpoints = self._breakpoints
        return other

    def outer(self, form: Form, enough: Fraction | None = None) -> Peak:
        """The form's peak. If it has none, and `enough` is given, a point where it is enough."""
        return self._peak(form, self._rows(inner=False), enough)

    def inner(self, form: Form, enough: Fraction | None = None) -> Peak:
        """As `outer`, on the inner polytope."""
        return self._peak(form, self._rows(inner=True), enough)

    def prove(self, peak: Peak, form: Form, level: Fraction) -> None:
        """Show that form <= level on every stealthy run, from an outer peak that says so.

        Leaving rows out only adds runs, so it is sound to keep just the binding ones.
        """
        beyond = Row(combine([(-ONE, form), (level, {"": ONE})]), "<")
        refute(self._solver, peak.binding, beyond if peak.value != -math.inf else None)

    def refine(self, point: Values) -> bool:
        """Cut off a point of the outer polytope. False if it is as good as a true run."""
        cut = False
        for (t, s), points in self._breakpoints.items():
            root = point[t]
            if point[s] >= root * root:
                continue
            above = bisect.bisect(points, root)
            low, high = points[above - 1], points[above]
            if high - low > _FINEST:
                points[above:above] = [low + (high - low) * i / 4 for i in (1, 2, 3)]
                cut = True
        return cut

    def _rows(self, inner: bool) -> list[Row]:
        rows = self._system.rows(self._k)
        for (t, s), points in self._breakpoints.items():
            rows += _ends(t)
            rows += (
                _line(t, s, a, b) for a, b in (pairwise(points) if inner else zip(points, points))
            )
        return rows

    def _peak(self, form: Form, rows: list[Row], enough: Fraction | None) -> Peak:
        script, names = script_of(rows, form, closed=True)
        status, point = self._solver.maximize(script, names, sum_text(form))
        if status == "unbounded" and enough is not None:
            floor = Row(combine([(-ONE, form), (enough, {"": ONE})]), "<=")
            lowest = self._peak(floor.form, [*rows, floor], None)
            if not lowest.point:
                raise SolverFailure("z3 contradicted itself")
            return Peak(value_of(form, lowest.point), lowest.point, ())
        if status != "sat":
            return Peak(-math.inf if status == "unsat" else math.inf, {}, rows)
        values = [value_of(row.form, point) for row in rows]
        if any(value > 0 or (value and row.relation == "=") for row, value in zip(rows, values)):
            raise SolverFailure("z3 gave a model that does not meet its constraints")
        return Peak(value_of(form, point), point, [r for r, v in zip(rows, values) if not v])


@lru_cache(maxsize=1 << 14)
def _line(t: str, s: str, a: Fraction, b: Fraction) -> Row:
    """s >= (a + b) t - a b: the chord through a and b, or the tangent if they are one point."""
    return Row({name: c for name, c in ((t, a + b), (s, -ONE), ("", -a * b)) if c}, "<=")


@lru_cache(maxsize=1 << 12)
def _ends(t: str) -> tuple[Row, Row]:
    return Row({t: ONE, "": -ONE}, "<="), Row({t: -ONE, "": -ONE}, "<=")
