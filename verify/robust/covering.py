"""One cell's proof: levels that its covering loops keep to, and their bounds on some rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

from ...proofs.formats.write import float_up
from ...proofs.kernel.backward import Multipliers
from ...proofs.kernel.bounds import Certificate
from ...proofs.kernel.exact import FREE, Extended, Range, Vector, decimal
from ...proofs.kernel.loop import Limit, Loop
from ...proofs.robust.cells import Cell, Leaf
from ..conic import ConicEngine
from ..conic.ledger import Ledger
from ..conic.search import Saturates, linear_ledger
from ..engine import Budget
from .settings import LOOSE_ROOM, MEASURED_STEPS, ROOM, ROUNDS

Corner = tuple[int, ...]
Levels = dict[int, float]
"""By the place in a covering loop's state."""


@dataclass
class Covered:
    """What is known of a cell. Without a `leaf`, nothing is proved."""

    levels: Levels
    leaf: Leaf | None = None
    upper: Sequence[Sequence[Extended]] = ()
    """[row][step], over the whole cell."""
    failing: Corner | None = None
    """A corner at which a row passes its limit: the worst, if all were tried."""
    alarm_by: int | None = None


@dataclass
class _Part:
    certificate: Certificate | None
    horizon: int
    needs: list[float]
    """The bound on each watched row."""
    upper: list[list[Extended]] = field(default_factory=list)
    alarm_by: int | None = None


def places_of(cell: Cell) -> list[int]:
    return [row.index(Fraction(1)) for row in cell.watched]


class Coverer:
    """Bounds `rows` on cells. Neighbouring loops need nearly the same multipliers, so each row's
    last ones are tried before the solver is."""

    def __init__(self, rows: Sequence[Vector], budget: Budget, forever: bool) -> None:
        self._rows, self._budget, self._forever = rows, budget, forever
        self._hints: dict[tuple[Vector, object], Multipliers] = {}
        self.loops = 0
        """How many covering loops have been worked on."""

    def cover(
        self,
        cell: Cell,
        horizon: int,
        limits: Sequence[Extended],
        guess: Levels,
        first: Corner | None,
        whole: bool,
    ) -> Covered:
        """Unless `whole`, it stops at the first corner where a row passes its limit."""
        places = places_of(cell)
        levels = [guess.get(place, 0.0) for place in places]
        corners = sorted(cell.corners, key=lambda c: -sum(a * b for a, b in zip(c, first or ())))
        for _ in range(ROUNDS):
            exact, parts, failing = tuple(decimal(float(f"{e:.4g}")) for e in levels), {}, None
            for corner in corners:
                part = parts[corner] = self._part(cell, corner, exact, horizon, limits)
                if any(need > level for need, level in zip(part.needs, exact)):
                    room = ROOM if part.certificate else LOOSE_ROOM
                    levels = [
                        max(old, room * need, 1e-300) for old, need in zip(levels, part.needs)
                    ]
                    corners = [corner, *(each for each in corners if each != corner)]
                    break
                passes = _excess(part, limits) > 0
                failing = failing or (corner if passes or not part.certificate else None)
                if failing and not (whole and part.certificate):
                    measured = [ROOM * max(need, 0.0) for need in part.needs]
                    kept = measured if part.certificate else levels
                    return Covered(dict(zip(places, kept)), failing=failing)
            else:
                worst = max(parts, key=lambda each: _excess(parts[each], limits))
                return _joined(cell, exact, parts, failing and worst)
            if not all(map(math.isfinite, levels)):
                break
        return Covered(guess, failing=corners[0])

    def _part(
        self, cell: Cell, corner: Corner, levels: Vector, horizon: int, limits: Sequence[Extended]
    ) -> _Part:
        self.loops += 1
        loop, rows = cell.covering(corner, levels), list(map(cell.padded, self._rows))
        if not self._forever:
            try:
                return self._linear(loop, cell, levels, rows, horizon, limits)
            except Saturates:
                pass
        # The levels are only measured without the clips. The engine then has to prove them.
        free = replace(loop, input_limits=(FREE,) * len(loop.inputs))
        steps = MEASURED_STEPS if self._forever else horizon
        needs = self._linear(free, cell, levels, [], steps, []).needs
        if any(LOOSE_ROOM * need > ROOM * level for need, level in zip(needs, levels)):
            return _Part(None, horizon, [max(LOOSE_ROOM / ROOM, 1.01) * need for need in needs])
        watched = loop.safe[len(cell.loop.safe) :]
        asked = [Limit("row", row, Range(-math.inf, most)) for row, most in zip(rows, limits)]
        finite = [each for each in asked if each.range != FREE]
        loop, engine = replace(loop, safe=(*finite, *watched)), ConicEngine()
        if self._forever:
            horizon, found = engine.decide_forever(loop, self._budget, False)
        else:
            found = engine.decide(loop, horizon, self._budget)
        self._budget.left()
        closed = found.certificate and (found.certificate.stride or not self._forever)
        if not closed or found.safe_through < horizon:
            return _Part(None, horizon, needs)
        bounds = iter(found.upper)
        upper = [next(bounds) if each in finite else [math.inf] * (horizon + 1) for each in asked]
        upper = [[max(each)] if self._forever else list(each) for each in upper]
        return _Part(found.certificate, horizon, needs, upper, found.alarm_by)

    def _linear(
        self,
        loop: Loop,
        cell: Cell,
        levels: Vector,
        rows: Sequence[Vector],
        horizon: int,
        limits: Sequence[Extended],
    ) -> _Part:
        ledger = linear_ledger(loop, horizon, self._budget)
        ledger.find_silence(0, horizon)
        if not ledger.unclipped(1, horizon):
            raise Saturates
        needs = [
            float_up(max(max(self._bounds(ledger, side, horizon, level, 0)) for side in sides))
            for row, level in zip(cell.watched, levels)
            for sides in [(row, tuple(-entry for entry in row))]
        ]
        upper = []
        if all(need <= level for need, level in zip(needs, levels)):
            upper = [
                self._bounds(ledger, row, horizon, most, horizon) for row, most in zip(rows, limits)
            ]
        return _Part(ledger.certificate(range(horizon + 1)), horizon, needs, upper, ledger.alarm_by)

    def _bounds(
        self, ledger: Ledger, row: Vector, horizon: int, enough: Extended, tries: int
    ) -> list[Extended]:
        """The last step's pass serves every step. Up to `tries` others get their own."""
        place = ledger.rows.place(ledger.system.objective(row))

        def waiting(level: Extended) -> list:
            return [cell for cell in ledger.cells(0, horizon) if ledger.value(place, cell) > level]

        for cell in ledger.cells(horizon, horizon):
            key = ledger.rows.vectors[place], cell
            if ledger.value(place, cell) == math.inf and (hint := self._hints.get(key)):
                ledger.reuse(place, cell, hint)
            # With no level to meet, the loosest pass would do, so the solver is asked.
            wanting = ledger.value(place, cell) > enough or enough == math.inf
            if wanting and (best := ledger.solve(place, cell).best):
                self._hints[key] = best.multipliers
        for cell in reversed(waiting(1e308)):
            if ledger.value(place, cell) == math.inf and not ledger.solve(place, cell).best:
                break
        for _ in range(tries):
            if not (cells := waiting(enough)):
                break
            ledger.solve(place, cells[-1], enough=enough)
            if ledger.value(place, cells[-1]) > enough:
                break
        return ledger.values(place, horizon)


def _excess(part: _Part, limits: Sequence[Extended]) -> Extended:
    """The most by which a row passes its limit, as a share of that."""
    pairs = [(max(bounds), most) for bounds, most in zip(part.upper, limits)]
    return max(((peak - most) / (abs(most) or 1) for peak, most in pairs if peak > most), default=0)


def _joined(
    cell: Cell, levels: Vector, parts: dict[Corner, _Part], failing: Corner | None
) -> Covered:
    ordered = [parts[corner] for corner in cell.corners]
    certificates = [(each.horizon, each.certificate) for each in ordered if each.certificate]
    upper = [[max(step) for step in zip(*row)] for row in zip(*(each.upper for each in ordered))]
    needs = map(max, zip(*(each.needs for each in ordered)))
    measured = {place: ROOM * max(need, 0.0) for place, need in zip(places_of(cell), needs)}
    steps = [each.alarm_by for each in ordered if each.alarm_by is not None]
    alarm_by = max(steps) if len(steps) == len(ordered) else None
    return Covered(measured, Leaf(cell.vertices, levels, certificates), upper, failing, alarm_by)
