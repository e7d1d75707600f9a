"""Stealthy runs from z3, each from a given start to a given face, at a cost that is counted.

The rows are those of the engine's inner polytope, with no clip saturated and the numbers rounded.
A linear program in doubles gives hints: how far the face's row can go, which long rows matter, and,
where the query is too hard without it, what share of the threshold each step gets. z3 picks every
input itself.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

from ...proofs.kernel.exact import ONE, ZERO
from ...proofs.kernel.loop import Face, Loop
from ...proofs.kernel.replay import Run
from ..symbolic.terms import Values
from .hint import likely_peak
from .linear import Elimination, Form, Row, combine, script_of, substitute, value_of
from .polytope import Polytopes
from .settings import LONG_ROW, MOST_COUPLED, MOST_UNROLLED, QUERIES, SEED_BITS, SEED_MARGIN
from .solver import Solver, SolverFailure
from .witness import rounded, tightened

_HARD = 0.9
"""Where the face is out of reach, the share of the hardest push that z3 is asked for."""
_NEGLIGIBLE = 1e-13
"""A coefficient this small beside its row's largest is what rounding left of a zero."""


class Orders:
    """The loop is unrolled once, for all the runs. They are of at most `longest` steps."""

    def __init__(self, solver: Solver, loop: Loop, horizon: int) -> None:
        self._solver, self._loop, self._horizon = solver, loop, horizon

    @cached_property
    def _system(self) -> Elimination:
        loop = self._loop
        first = tuple(
            each._replace(phase=p) for each, p in zip(loop.authentication, loop.phases[0])
        )
        encoding = tightened(replace(loop, authentication=first), SEED_MARGIN)
        return Elimination(encoding, self._solver.budget.left, rough=True)

    @cached_property
    def longest(self) -> int:
        """The horizon, or fewer steps on a loop that is large or has sensors that are not held."""
        system, work, coupled, done = self._system, 0, 0, 0
        size = sum(map(len, system.encoding.states(0).values()))
        for k in range(1, self._horizon):
            rows = system.rows(k)
            unknowns = {name for row in self._loop.faces for name in system.form(row.row, k)}
            work += size**2 * len(unknowns)
            coupled, done = coupled + _coupled(_short(rows[done:])), len(rows)
            if work > MOST_UNROLLED or coupled >= MOST_COUPLED:
                return k
        return self._horizon

    def run(self, narrow: Loop, face: Face, k: int, *, cross: bool) -> Run | None:
        """A run of k steps from the one start of `narrow`, which should be silent and end beyond
        the face. Unless it must `cross`, a hard push will do. It has not been replayed."""
        system, x0 = self._system, [Fraction(each.low) for each in narrow.initial]
        xhat0 = [x - Fraction(each.low) for x, each in zip(x0, narrow.initial_error or ())]
        first = system.encoding.states(0)
        pairs = zip((*first["x"], *first["xhat"]), (*x0, *xhat0))
        start = {symbol.symbol_name(): value for symbol, value in pairs}
        known: dict[str, Form] = {name: {"": value} for name, value in start.items()}
        known |= {clip.excess: {} for clip in system.clips(k)}
        case = Polytopes(self._solver, system, k, {}).pinned({})
        rows = _short(Row(substitute(r.form, known), r.relation) for r in case.rows(inner=True))
        form = _rounded(substitute(case.form(face.row), known))

        peak, guess, binding = likely_peak(rows, form)
        idle, level = float(form.get("", ZERO)), float(face.level)
        goal = level + 2 * float(SEED_MARGIN) * abs(level - idle)
        if peak <= goal and (cross or peak <= idle):
            return None
        goal = goal if peak > goal else idle + _HARD * (peak - idle)
        wanted = Row(_rounded(combine([(-ONE, form), (Fraction(goal), {"": ONE})])), "<")
        easy = goal > level and not _coupled(rows)
        point = self._point(rows, [wanted, *binding]) if easy else None
        if point is None:
            shares = {s: {"": Fraction(max(guess.get(s, 0.0), 0.0))} for _, s in system.squares(k)}
            boxed = {row: Row(_rounded(substitute(row.form, shares)), row.relation) for row in rows}
            needed = [wanted, *(boxed[row] for row in binding if _long(boxed[row]))]
            point = self._point([row for row in boxed.values() if any(row.form)], needed)
        return None if point is None else rounded(self._loop, system.run({**point, **start}, k))

    def _point(self, rows: list[Row], needed: list[Row]) -> Values | None:
        shown = dict.fromkeys([*(row for row in rows if not _long(row)), *needed])
        for _ in range(QUERIES):
            try:
                status, point = self._solver.check(*script_of(list(shown), {}))
            except SolverFailure:  # its effort ran out
                break
            if status != "sat":
                break
            values = ((row, value_of(row.form, point)) for row in rows if row not in shown)
            broken = [row for row, value in values if value > 0 or (value and row.relation == "=")]
            if not broken:
                return point
            shown |= dict.fromkeys(broken)
        return None


def _long(row: Row) -> bool:
    return len(row.form) > LONG_ROW


def _coupled(rows: Iterable[Row]) -> int:
    """The long equations: a residual that the attacker does not set follows all earlier inputs."""
    return sum(row.relation == "=" and _long(row) for row in rows)


def _short(rows: Iterable[Row]) -> list[Row]:
    """With short numbers. A row with no unknown left is for the replay to judge."""
    shortened = (Row(_rounded(row.form), row.relation) for row in rows)
    return [row for row in shortened if any(row.form)]


def _rounded(form: Form) -> Form:
    values = {name: float(value) for name, value in form.items()}
    least = _NEGLIGIBLE * max((abs(value) for name, value in values.items() if name), default=0)

    def short(value: float) -> Fraction:
        digits, exponent = math.frexp(value)
        return Fraction(math.ldexp(round(math.ldexp(digits, SEED_BITS)), exponent - SEED_BITS))

    return {name: short(value) for name, value in values.items() if abs(value) > least}
