"""A plant as a function of its parameters, and its sampled matrices over a cell of their ranges.

    dx/dt = A x + sum over the paths c of B_c p_c(t - delay_c)

Here x is the loop's first states, and p its inputs and disturbances, held over each step. A
discrete plant has x_k+1 on the left, and shares a delay's fraction of a step between two taps. The
loop's other states, such as its delay lines, and its C and D, do not depend on the parameters.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache
from typing import NamedTuple

from ..kernel.blocks import TruePlant
from ..kernel.exact import ONE, ZERO, Matrix, Range, Rejected, Vector, decimal
from ..kernel.limits import affordable, pause
from ..kernel.loop import Loop
from .enclosure import NIL, UNIT, Enclosure, Table, exponential

Expression = Fraction | str | tuple
"""A number; a parameter's name; or (operator, left, right), for one of + - * /."""
MOST_PARAMETERS = 6


class Parameter(NamedTuple):
    name: str
    value: Fraction
    """The nominal one, for which the observer was made. No claim rests on it."""
    range: Range


class Path(NamedTuple):
    """One way in for an input."""

    column: tuple[Expression, ...]
    delay: Expression
    taps: tuple[int, ...]
    """Where in (the loop's states, then p) the input of 0, 1, ... steps before is held."""


@dataclass(frozen=True)
class Family:
    parameters: tuple[Parameter, ...]
    continuous: bool
    A: tuple[tuple[Expression, ...], ...]
    paths: tuple[Path, ...]

    @property
    def box(self) -> tuple[Range, ...]:
        return tuple(each.range for each in self.parameters)


class Sampled(NamedTuple):
    """[A B E] over a cell, as enclosures with no squares. The terms are by their powers."""

    centre: Matrix
    terms: Mapping[int, Matrix]
    radius: Matrix


def names_in(expression: Expression) -> Iterator[str]:
    if isinstance(expression, tuple):
        yield from (name for side in expression[1:] for name in names_in(side))
    elif isinstance(expression, str):
        yield expression


def evaluate(expression: Expression, values: dict[str, Enclosure]) -> Enclosure:
    if isinstance(expression, str):
        return values[expression]
    if not isinstance(expression, tuple):
        return Enclosure.of(expression)
    pause()
    operator, left, right = expression[0], evaluate(expression[1], values), expression[2]
    if operator in "+-":
        return left.plus(evaluate(right, values), 1 if operator == "+" else -1)
    return left.times(evaluate(right, values) if operator == "*" else _inverse(right, values))


def _inverse(expression: Expression, values: dict[str, Enclosure]) -> Enclosure:
    """Factor by factor, since each varies less than their product."""
    if isinstance(expression, tuple) and expression[0] == "*":
        return _inverse(expression[1], values).times(_inverse(expression[2], values))
    return evaluate(expression, values).inverse()


def values_over(parameters: Sequence[Parameter], cell: Sequence[Range]) -> dict[str, Enclosure]:
    return {
        each.name: Enclosure.of(Fraction(low + high) / 2, {10**i: Fraction(high - low) / 2})
        for i, (each, (low, high)) in enumerate(zip(parameters, cell, strict=True))
    }


def require_affordable(family: Family, cells: int) -> None:
    """Raises TooLarge if enclosing the plant over so many cells would take too long."""

    def size(expression: Expression) -> int:
        return 1 + sum(map(size, expression[1:])) if isinstance(expression, tuple) else 1

    n, products = len(family.A), sum(size(entry) for row in family.A for entry in row)
    for column, delay, taps in family.paths:
        products += sum(map(size, (*column, delay))) + len(taps) * n
        products += 20 * (n + 1) ** 3 * family.continuous
    affordable(cells * (100 + 4 ** len(family.parameters)) * products, 300, 300)


def sampled(loop: Loop, cell: Sequence[Range]) -> Sampled:
    """The centre and the terms are rounded to doubles, and the radius takes up what that loses."""
    family = loop.family
    assert family
    require_affordable(family, 1)
    nominal = [(*a, *b, *e) for a, b, e in zip(loop.A, loop.B, loop.E or [()] * len(loop.A))]
    own = _own_rows(family, loop.dt, values_over(family.parameters, cell))
    rows = [{j: entry.without_squares() for j, entry in row.items()} for row in own]
    used = {powers for row in rows for entry in row.values() for powers, _ in entry.terms}
    radius = [[ZERO] * len(row) for row in nominal]
    tables = {powers: [[ZERO] * len(row) for row in nominal] for powers in (0, *sorted(used))}
    tables[0][len(rows) :] = map(list, nominal[len(rows) :])
    for i, row in enumerate(rows):
        for j, entry in row.items():
            radius[i][j] = Fraction(entry.radius, UNIT)
            for powers, value in ((0, entry.centre), *entry.terms):
                if abs(value) > UNIT * 10**150:
                    raise Rejected("the sampled plant is too large for doubles")
                tables[powers][i][j] = decimal(value / UNIT)
                radius[i][j] += abs(tables[powers][i][j] - Fraction(value, UNIT))
    terms = {powers: tuple(map(tuple, table)) for powers, table in tables.items()}
    return Sampled(terms.pop(0), terms, tuple(map(tuple, radius)))


def _own_rows(
    family: Family, dt: Fraction, values: dict[str, Enclosure]
) -> list[dict[int, Enclosure]]:
    """The entries of [A B E] that the family gives, by row and column."""
    A, step = [[evaluate(e, values) for e in row] for row in family.A], Enclosure.of(dt)

    def held(column: Sequence[Enclosure], time: Enclosure) -> Table:
        """exp([A b; 0 0] t), whose last column is the response to a step held for that time."""
        rows = [[*row, b] for row, b in zip(A, column, strict=True)]
        return exponential([[e.times(time) for e in row] for row in (*rows, [NIL] * len(rows[0]))])

    held = cache(held)
    columns = [tuple(evaluate(b, values) for b in path.column) for path in family.paths]
    free = held(columns[0], step) if family.continuous else A
    rows = [dict(enumerate(row[: len(A)])) for row in free[: len(A)]]
    for column, (_, expression, taps) in zip(columns, family.paths):
        delay, longest = evaluate(expression, values), (len(taps) - 1) * dt
        # Its last digits may stray past an end that the true delay only touches.
        if delay.span.low < -_HAIR * dt or delay.span.high > longest + _HAIR * dt:
            raise Rejected("it is not proved that a delay stays within its delay line")
        # The input of j steps before acts for the time from ends[j] to ends[j + 1] before the next.
        ends = [
            Enclosure.of(j * dt).plus(delay, -1).clipped(Range(ZERO, dt)) for j in range(len(taps))
        ]
        for tap, early, late in zip(taps, [NIL, *ends[1:]], [*ends[1:], step]):
            if early == late and not early.radius:
                gains = [NIL] * len(A)
            elif family.continuous:
                gains = [
                    b[-1].plus(a[-1], -1) for a, b in zip(held(column, early), held(column, late))
                ]
            else:
                share = late.plus(early, -1).times(step.inverse())
                gains = [b.times(share) for b in column]
            for row, gain in zip(rows, gains):
                row[tap] = row.get(tap, NIL).plus(gain)
    return rows


_HAIR = ONE / 10**60


def at_point(loop: Loop, point: Vector) -> Loop:
    """The loop whose plant has these parameters. Its sampled matrices are rounded to doubles."""
    assert loop.family
    if len(point) != len(loop.family.box) or not all(map(Range.holds, loop.family.box, point)):
        raise Rejected("the run's parameters are not within their ranges")
    rows, _, radii = sampled(loop, [Range(value, value) for value in point])
    for row, radius in zip(rows, radii):
        floor = min(max(ONE, *map(abs, row)), Fraction(10**6)) / 10**20
        if any(lost > abs(entry) / 10**15 + floor for entry, lost in zip(row, radius)):
            raise Rejected("the plant's matrices cannot be computed closely enough at this point")
    return replace(loop, family=None, plant=split_columns(rows, len(loop.A), len(loop.inputs)))


def split_columns(rows: Sequence[Vector], n: int, p: int) -> TruePlant:
    parts = (slice(n), slice(n, n + p), slice(n + p, None))
    return TruePlant(*(tuple(tuple(row[part]) for row in rows) for part in parts))
