"""Bounds for every plant in a box of parameters.

A tree cuts the box into cells. Over a cell, with Z = (x, p) the states and the plant's inputs,

    x_k+1 = (M(delta) + Rest) Z_k + w_k,    M affine in each delta_a, |Rest| <= a radius.

Each cell is covered by ordinary loops in which what is left out is one more bounded disturbance.
Its size follows from levels on their states, which those loops' own bounds must keep to. That is an
induction, and no circle: the disturbance of step k moves nothing before x_k+1, so Z_k, and whether
step k is silent, are the same in the run where it is 0.

`centre`: one loop, with the plant M(0). The rest is left out, an error of first order.

`vertices`: a loop with the plant M(c) for each corner c of the cell, in which the attacker holds
every sensor with no limit. It can then give the defender the readings of any true run, so p is the
same in all of them. Draw c at random, each c_a apart with the mean delta_a. Then M(delta) is the
mean of M(c), and the true x is the mean of the corners' x if they all get

    left out = Rest Z - Cov(M(c), Z(c)).

A covariance is at most the sum over a of the products of the largest half-changes that flipping c_a
makes. So each loop also carries q_a, half of its x less that of the corner c' across parameter a:

    q_a,k+1 = (M(c) - M(c')) Z_k / 2 + M(c') q_a,k.

The error is of second order, and there is none from a parameter that only scales the inputs.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product
from operator import add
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
from ..kernel.limits import MOST_ENTRIES, MOST_WORK, at_most
from ..kernel.loop import Limit, Loop
from .family import Sampled, require_affordable, sampled, split_columns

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
    """The loops that cover one cell. Their states are x, each q, and then the last step's p."""

    def __init__(self, loop: Loop, box: Sequence[Range], vertices: bool) -> None:
        self.loop, self.box, self.vertices = loop, box, vertices
        self._plant = plant = sampled(loop, box)
        n, spread = len(loop.A), _swing(plant, None)
        self.uncertain = [i for i in range(n) if any(spread[i]) or any(plant.radius[i])]
        """The states that get an added disturbance."""
        swings = [_swing(plant, a) for a in range(len(box) if vertices else 0)]
        self._changes: list[tuple[int, int]] = []
        """The entries of the q's, as (parameter, state). A q is left out if no bound needs it."""
        for a, swing in enumerate(swings):
            moved = _reached(plant.centre, spread, [i for i in range(n) if any(swing[i])])
            if any(row[j] for row in swing for j in moved):
                self._changes += [(a, j) for j in moved]
        self.size, gains = len(plant.centre[0]) + len(self._changes), []
        at_most(self.size**2 * len(self.corners), MOST_ENTRIES, "entries in a cell's matrices")
        for i in self.uncertain:
            on_z = plant.radius[i] if vertices else tuple(map(add, plant.radius[i], spread[i]))
            gains.append((*on_z[:n], *(swings[a][i][j] for a, j in self._changes), *on_z[n:]))
        used = [j for j in range(self.size) if any(row[j] for row in gains)]
        self.watched = list(map(axes(self.size).__getitem__, used))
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
        loop, noise, added = self.loop, self.loop.noise, len(self.uncertain)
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
        own, n = _at(self._plant, corner), len(self.loop.A)
        inputs, added = len(own[0]) - n, len(self.uncertain)

        def laid_out(
            on_z: Vector, on_q: Sequence[Fraction], left_out: Sequence[Fraction]
        ) -> Vector:
            return (*on_z[:n], *on_q, *[ZERO] * inputs, *on_z[n:], *left_out)

        rows = [
            laid_out(row, [ZERO] * len(self._changes), [ONE * (i == j) for j in self.uncertain])
            for i, row in enumerate(own)
        ]
        across = {
            a: _at(self._plant, [-side if b == a else side for b, side in enumerate(corner)])
            for a in dict(self._changes)
        }
        for a, i in self._changes:
            half = tuple((ours - theirs) / 2 for ours, theirs in zip(own[i], across[a][i]))
            on_q = [across[a][i][j] if b == a else ZERO for b, j in self._changes]
            rows.append(laid_out(half, on_q, [ZERO] * added))
        return [*rows, *((*[ZERO] * self.size, *row) for row in axes(inputs + added)[:inputs])]


def with_sensors_held(loop: Loop) -> Loop:
    """The loop whose attacker can make every residual what it likes."""
    return replace(
        loop,
        sensor_attack=(FREE,) * len(loop.outputs),
        authentication=(),
        rates=tuple(each for each in loop.rates if each.input != "sensor_attack"),
        durations=tuple(each for each in loop.durations if each.input != "sensor_attack"),
    )


def _at(plant: Sampled, corner: Sequence[int]) -> list[Vector]:
    """M(corner)."""
    signs = [math.prod(c for a, c in enumerate(corner) if _has(each, a)) for each in plant.terms]
    return [
        tuple(centre + dot(terms, signs) for centre, *terms in zip(*rows))  # pyright: ignore[reportArgumentType]
        for rows in zip(plant.centre, *plant.terms.values())
    ]


def _has(powers: int, parameter: int) -> bool:
    return powers // 10**parameter % 10 > 0


def _swing(plant: Sampled, parameter: int | None) -> list[Vector]:
    """For each entry, the sum of the sizes of its terms: all, or those that have this parameter."""
    tables = [
        t for powers, t in plant.terms.items() if parameter is None or _has(powers, parameter)
    ]
    return [
        tuple(sum(map(abs, filter(None, terms)), ZERO) for _, *terms in zip(*rows))
        for rows in zip(plant.centre, *tables)
    ]


def _reached(centre: Matrix, spread: Sequence[Vector], sources: Sequence[int]) -> list[int]:
    """The states that these can move, at any corner."""
    found = list(sources)
    for j in found:
        found += [
            i for i in range(len(centre)) if (centre[i][j] or spread[i][j]) and i not in found
        ]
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
        table_of: Callable[[Loop, Certificate, int, bool], Table],
        forever: bool,
    ) -> None:
        assert loop.family
        self._cells: list[tuple[Cell, Vector, list[Table]]] = []
        self._forever, self._phases = forever, len(loop.phases)
        self._followed, self._asked, work, kept = 0, 0, 0.0, 0
        require_affordable(loop.family, sum(isinstance(e, Leaf) for e in certificate.nodes))
        for box, (vertices, levels, parts) in leaves(loop.family.box, certificate.nodes):
            cell = Cell(loop, box, vertices)
            if len(parts) != len(cell.corners):
                raise Rejected("a cell lacks a certificate for one of its corners")
            tables: list[Table] = []
            for corner, (horizon, part) in zip(cell.corners, parts):
                tables.append(table_of(cell.covering(corner, levels), part, horizon, forever))
                at_most(work := work + tables[-1].work, MOST_WORK, "operations")
                at_most(kept := kept + tables[-1].kept, MOST_ENTRIES, "bounds kept")
            self._cells.append((cell, levels, tables))

    def upper(self, row: Vector, steps: Sequence[int]) -> list[Extended]:
        # The levels are shown from step 0 on, before any bound that rests on them is given out.
        new = range(self._followed, max(steps, default=-1) + 1)
        for _, levels, tables in self._cells:
            self._asked += self._phases * len(tables) * (len(steps) + 2 * len(levels) * len(new))
        at_most(self._asked, MOST_ENTRIES, "bounds")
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
        # A table for all time shows its levels at every step at once.
        shown = math.inf if self._forever and self._followed else self._followed
        known = [step for step in steps if step is not None and step < shown]
        return max(known) if len(known) == len(steps) else None

    @property
    def count(self) -> int:
        """A run has one plant, which is in one cell before any noise is drawn."""
        return max(sum(table.count for table in tables) for _, _, tables in self._cells)
