"""Bounds for every plant in a box of parameters.

A tree cuts the box into cells. Over a cell, with Z = (x, p) the states and the plant's inputs,

    x_k+1 = (M0 + Delta(delta) + Rest) Z_k + w_k,    Delta linear in delta, |Rest| <= a radius.

Each cell is covered by ordinary loops in which what is left out is one more bounded disturbance.
Its size follows from levels on |Z|, which those loops' own bounds must keep to. That is an
induction, and no circle: the disturbance of step k moves nothing before x_k+1, so Z_k, and whether
step k is silent, are the same in the run where it is 0.

`centre`: one loop, with the plant M0. All of (Delta + Rest) Z is left out, an error of first order.

`vertices`: a loop for each corner of the cell, in which the attacker holds every sensor with no
limit. It can then give the defender the residuals of any true run, so p is the same in all of them.
With x1 the part of x that the deviation causes,

    x1_k+1 = A0 x1_k + Delta(delta) (Z_k - x1_k) + left out,    left out = Delta x1_k + Rest Z_k.

Z - x1 does not depend on delta, so x and x1 are affine in it, and lie between their values at the
corners. The error is of second order.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product
from typing import NamedTuple

from ..kernel.bounds import Certificate, Table
from ..kernel.exact import (
    FREE,
    NOTHING,
    ONE,
    ZERO,
    Extended,
    Matrix,
    Range,
    Rejected,
    Vector,
    axes,
    dot,
)
from ..kernel.limits import MOST_WORK, affordable, at_most
from ..kernel.loop import Limit, Loop
from .family import Sampled, sampled, split_columns

MOST_LOOPS = 20_000


class Cut(NamedTuple):
    parameter: int
    at: Fraction


class Leaf(NamedTuple):
    vertices: bool
    levels: Vector
    """A bound on the size of each of the cell's `watched` rows."""
    parts: Sequence[tuple[int, Certificate]]
    """For each of the cell's loops, a horizon and a certificate."""


@dataclass(frozen=True)
class RobustCertificate:
    nodes: Sequence[Cut | Leaf]
    """In preorder, the lower side first."""


class Cell:
    """The loops that cover one cell. Their states are x, then x1, then the last step's p."""

    def __init__(self, loop: Loop, box: Sequence[Range], vertices: bool) -> None:
        self.loop, self.box, self.vertices = loop, box, vertices
        self._plant = plant = sampled(loop, box)
        n, width = len(loop.A), len(plant.centre[0])
        spread = [
            [sum((abs(slopes[i][j]) for slopes in plant.slopes), ZERO) for j in range(width)]
            for i in range(n)
        ]
        self._uncertain = [i for i in range(n) if any(spread[i]) or any(plant.radius[i])]
        self._moved = _reached(plant, self._uncertain) if vertices else []
        self.size = width + len(self._moved)
        self._places = [*range(n), *range(n + len(self._moved), self.size)]
        """Where each entry of Z is, or for p, where it is a step later."""
        gains = [[ZERO] * self.size for _ in self._uncertain]
        for row, i in zip(gains, self._uncertain):
            for j, place in enumerate(self._places):
                row[place] = plant.radius[i][j] + (ZERO if vertices else spread[i][j])
            for place, j in enumerate(self._moved, n):
                row[place] = spread[i][j]
        used = [j for j in range(self.size) if any(row[j] for row in gains)]
        self.watched = [axes(self.size)[j] for j in used]
        """The rows whose sizes bound what is left out."""
        self.gains = [[row[j] for j in used] for row in gains]
        """From their levels to the size of each added disturbance."""

    @property
    def corners(self) -> list[tuple[int, ...]]:
        sides = [(-1, 1) if self.vertices and low < high else (0,) for low, high in self.box]
        return list(product(*sides))

    def padded(self, row: Sequence[Fraction]) -> Vector:
        return (*row, *[ZERO] * (self.size - len(row)))

    def covering(self, corner: Sequence[int], levels: Vector) -> Loop:
        """Its safe set is the loop's, and the levels."""
        if len(levels) != len(self.watched):
            raise Rejected("a cell's levels do not fit its plant")
        loop, noise, added = self.loop, self.loop.noise, len(self._uncertain)
        extra, m = self.size - len(loop.A), len(loop.outputs)
        sizes = [_up(dot(row, levels)) for row in self.gains]

        def taller(matrix: Matrix, more: int = extra) -> Matrix:
            return matrix and (*matrix, *[(ZERO,) * len(matrix[0])] * more)

        def wider(matrix: Matrix, more: int = extra) -> Matrix:
            return tuple((*row, *[ZERO] * more) for row in matrix)

        def limits(own: Sequence[Limit]) -> tuple[Limit, ...]:
            return tuple(each._replace(row=self.padded(each.row)) for each in own)

        if loop.controller:
            raise Rejected("a proof over ranges of parameters does not cover a controller network")
        watched = [Limit("level", r, Range(-most, most)) for r, most in zip(self.watched, levels)]
        covering = replace(
            loop,
            family=None,
            states=(*loop.states, *(f"(cell {i})" for i in range(extra))),
            A=taller(wider(loop.A)),
            B=taller(loop.B),
            C=wider(loop.C),
            K=wider(loop.K),
            L=taller(loop.L),
            M=loop.M and taller(loop.M),
            plant=split_columns(self._rows(corner), self.size, len(loop.inputs)),
            disturbances=(*loop.disturbances, *(f"(left out {i})" for i in range(added))),
            disturbance=(*loop.disturbance, *(Range(-most, most) for most in sizes)),
            E=taller(wider(loop.E or ((),) * len(loop.A), added)),
            F=wider(loop.F or ((),) * m, added),
            noise=replace(
                noise,
                G=taller(noise.G),
                process_bound=noise.process_bound and self.padded(noise.process_bound),
                J=taller(noise.J, added),
                input_bound=noise.input_bound and (*noise.input_bound, *[ZERO] * added),
            ),
            safe=(*limits(loop.safe), *watched),
            initial=(*loop.initial, *[NOTHING] * extra),
            initial_error=loop.initial_error and (*loop.initial_error, *[NOTHING] * extra),
            initial_limits=limits(loop.initial_limits),
            operating_point={},
        )
        return with_sensors_held(covering) if self.vertices else covering

    def _rows(self, corner: Sequence[int]) -> list[Vector]:
        """[A B E] of the covering loop's plant. E's last columns are the added disturbances'."""
        plant, n, moved = self._plant, len(self.loop.A), self._moved
        inputs = len(plant.centre[0]) - n
        rows: list[Vector] = []
        for i, whole in (*((i, True) for i in range(n)), *((i, False) for i in moved)):
            delta = [dot(corner, column) for column in zip(*(each[i] for each in plant.slopes))]  # pyright: ignore[reportArgumentType]
            on_z = [a + b for a, b in zip(plant.centre[i], delta)] if whole else delta
            on_x1 = [(ZERO if whole else plant.centre[i][j]) - delta[j] for j in moved]
            left_out = [ONE if i == j else ZERO for j in self._uncertain]
            rows.append((*on_z[:n], *on_x1, *[ZERO] * inputs, *on_z[n:], *left_out))
        memory = axes(inputs + len(self._uncertain))[:inputs]
        return [*rows, *((*[ZERO] * self.size, *row) for row in memory)]


def with_sensors_held(loop: Loop) -> Loop:
    """The loop whose attacker can make every residual what it likes."""
    return replace(
        loop,
        sensor_attack=(FREE,) * len(loop.outputs),
        authentication=(),
        rates=tuple(each for each in loop.rates if each.input != "sensor_attack"),
        durations=tuple(each for each in loop.durations if each.input != "sensor_attack"),
    )


def _reached(plant: Sampled, sources: Sequence[int]) -> list[int]:
    """The states that these can move."""
    found = list(sources)
    for j in found:
        found += [i for i, row in enumerate(plant.centre) if row[j] and i not in found]
    return sorted(found)


def _up(size: Fraction) -> Fraction:
    """A short number that is no smaller."""
    unit = Fraction(2) ** (size.numerator.bit_length() - size.denominator.bit_length() - 24)
    return math.ceil(size / unit) * unit


def leaves(box: Sequence[Range], nodes: Sequence[Cut | Leaf]) -> Iterator[tuple[list[Range], Leaf]]:
    waiting = [list(box)]
    for node in nodes:
        if not waiting:
            raise Rejected("the list of cells goes on after its tree is whole")
        cell = waiting.pop()
        if isinstance(node, Leaf):
            yield cell, node
            continue
        i, at = node.parameter, cell[node.parameter].clip(node.at)
        for side in (Range(at, cell[i].high), Range(cell[i].low, at)):
            waiting.append([*cell[:i], side, *cell[i + 1 :]])
    if waiting:
        raise Rejected("the cells do not cover the ranges of the parameters")


class RobustTable:
    """As `Table`, over every plant of the family. `table_of` makes one for a covering loop."""

    def __init__(
        self,
        loop: Loop,
        certificate: RobustCertificate,
        table_of: Callable[[Loop, Certificate, int], Table],
    ) -> None:
        assert loop.family
        self._cells: list[tuple[Cell, Vector, list[Table]]] = []
        self._followed, work, family = 0, 0.0, loop.family
        taps = sum(len(path.taps) for path in family.paths)
        affordable(100 * len(certificate.nodes) * taps * (len(family.A) + 1) ** 3, 300, 300)
        for box, (vertices, levels, parts) in leaves(loop.family.box, certificate.nodes):
            cell = Cell(loop, box, vertices)
            if len(parts) != len(cell.corners):
                raise Rejected("a cell lacks a certificate for one of its corners")
            tables: list[Table] = []
            for corner, (horizon, part) in zip(cell.corners, parts):
                tables.append(table_of(cell.covering(corner, levels), part, horizon))
                at_most(work := work + tables[-1].work, MOST_WORK, "operations")
            self._cells.append((cell, levels, tables))

    def upper(self, row: Vector, steps: Sequence[int]) -> list[Extended]:
        # The levels are shown from step 0 on, before any bound that rests on them is given out.
        new = range(self._followed, max(steps, default=-1) + 1)
        bounds: list[Extended] = [-math.inf] * len(steps)
        for cell, levels, tables in self._cells:
            for table in tables:
                for watched, level in zip(cell.watched if new else (), levels):
                    for side in (watched, tuple(-entry for entry in watched)):
                        if max(table.upper(side, new)) > level:
                            raise Rejected("it is not proved that a cell keeps to its levels")
                bounds = list(map(max, bounds, table.upper(cell.padded(row), steps)))
        self._followed = max(self._followed, new.stop)
        return bounds

    def when(self, step: int) -> str:
        return f"{self._cells[0][2][0].when(step)} for every plant"

    @property
    def alarm_by(self) -> int | None:
        steps = [table.alarm_by for _, _, tables in self._cells for table in tables]
        known = [step for step in steps if step is not None and step < self._followed]
        return max(known) if len(known) == len(steps) else None

    @property
    def count(self) -> int:
        """A run has one plant, which is in one cell before any noise is drawn."""
        return max(sum(table.count for table in tables) for _, _, tables in self._cells)
