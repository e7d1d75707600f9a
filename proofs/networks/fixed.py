"""A large network over a small cell of its inputs, in fixed point.

Every number is an integer over UNIT. The cell has a symbol in [-1, 1] for each of its sides, and no
others are ever made: what a unit's band or a rounding leaves over goes into a radius. So a cell
costs a few products of each layer's matrix with a vector, however many units there are.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import compress
from operator import add, mul
from typing import NamedTuple

from ..kernel.exact import Extended, divide_up, times_up
from ..kernel.limits import at_most, pause
from .network import CURVATURE, Activation, ExactLayer, squashed

BITS = 48
UNIT = 1 << BITS
MOST_BITS = 256
"""In an entry of a product."""
_GRID = BITS - 9
"""A curve is evaluated at whole multiples of 2^_GRID, which stands for 1/512."""
_PIECES = 8

Integers = Sequence[int]


class Cell(NamedTuple):
    """Entry i is centre[i] + the sum over j of sides[j][i] e_j, to within radius[i]."""

    centre: Integers
    sides: Sequence[Integers]
    radius: Integers

    def span(self, row: Integers) -> tuple[int, int]:
        """The range of row . entries. A short row leaves out the last entries."""
        middle = sum(map(mul, row, self.centre))
        reach = sum(abs(sum(map(mul, row, side))) for side in self.sides)
        reach += sum(map(mul, map(abs, row), self.radius))
        return middle - reach, middle + reach

    def halves(self, axis: int) -> list["Cell"]:
        """Where that symbol is below 0, and where it is above."""
        half = [entry >> 1 for entry in self.sides[axis]]
        sides = [half if j == axis else side for j, side in enumerate(self.sides)]
        radius = [each + 1 for each in self.radius]
        centres = ([c + sign * h for c, h in zip(self.centre, half)] for sign in (-1, 1))
        return [Cell(centre, sides, radius) for centre in centres]


def fixed(value: Fraction) -> int:
    """Rounded down."""
    return (value.numerator << BITS) // value.denominator


class Product:
    """vector -> matrix x vector / UNIT, rounded down.

    Each column is packed into one integer, with a lane of bytes for each entry, so that Python
    multiplies a whole column at once. Half a lane is added to each, so that none borrows.
    """

    def __init__(self, columns: Sequence[Integers]) -> None:
        self._columns, self._rows = columns, len(columns[0])
        self._largest = max(max(map(abs, column)) for column in columns)
        self._lane = 0

    def _pack(self, lane: int) -> None:
        def packed(column: Integers) -> int:
            pause()
            lanes = ((entry + self._half).to_bytes(lane, "little") for entry in column)
            return int.from_bytes(b"".join(lanes), "little")

        self._lane, self._half = 0, 1 << 8 * lane - 1
        self._halves = packed([0] * self._rows)
        self._packed = [packed(column) - self._halves for column in self._columns]
        self._lane = lane

    def __call__(self, vector: Integers) -> list[int]:
        bits = max(self._largest * (sum(map(abs, vector)) + 1), UNIT).bit_length()
        at_most(bits, MOST_BITS, "bits in a network's sum")
        if bits >= 8 * self._lane:
            self._pack(bits // 8 + 2)
        lane, half, read = self._lane, self._half >> BITS, int.from_bytes
        terms = map(mul, compress(self._packed, vector), filter(None, vector))
        data = sum(terms, self._halves).to_bytes(lane * self._rows, "little")
        # Leaving out a lane's lowest bytes divides it by UNIT.
        starts = range(0, len(data), lane)
        return [read(data[i + BITS // 8 : i + lane], "little") - half for i in starts]


def _clip_band(low: int, high: int, floor: Extended, ceiling: Extended) -> tuple[int, int, int]:
    """A slope in [0, UNIT], and the range of clip(t) - slope t for t in [low, high]."""
    if high <= floor or low >= ceiling:
        value = int(floor if high <= floor else ceiling)
        return 0, value, value
    if floor <= low and high <= ceiling:
        return UNIT, 0, 0
    first, last = int(max(low, floor)), int(min(high, ceiling))
    slope = (last - first << BITS) // (high - low)
    corners = ((low, first), (first, first), (last, last), (high, last))
    offsets = [value - (slope * t >> BITS) for t, value in corners]
    return slope, min(offsets) - 1, max(offsets)


@lru_cache(maxsize=1 << 16)
def _curve(activation: Activation, point: int) -> int:
    """At a point of the grid, to within 2."""
    return (squashed(activation, point << _GRID, UNIT, 20) << BITS) // 10**20


@lru_cache(maxsize=1 << 16)
def _curve_band(activation: Activation, first: int, last: int) -> tuple[int, int, int]:
    """As `_clip_band`, between two different points of the grid."""
    stride = divide_up(last - first, _PIECES)
    points = [*range(first, last, stride), last]
    values = [_curve(activation, point) for point in points]
    slope = min(max((values[-1] - values[0] << BITS - _GRID) // (last - first), 0), UNIT)
    offsets = [value - (slope * point >> BITS - _GRID) for point, value in zip(points, values)]
    # Between two points a function stays within curvature x distance^2 / 8 of their chord.
    bend = times_up(stride * stride << 2 * _GRID - BITS - 3, CURVATURE[activation]) + 3
    low, high = min(offsets) - bend, max(offsets) + bend
    narrower = high - low < values[-1] - values[0]
    return (slope, low, high) if narrower else (0, values[0] - 2, values[-1] + 2)


@dataclass(frozen=True)
class _Layer:
    """A layer whose numbers are each rounded down, by less than 1."""

    rows: Sequence[Integers]
    bias: Integers
    activation: Activation
    limits: Sequence[Sequence[Extended]]
    moved: int
    """How far the rounding of the limits can move a unit's value."""
    off: int = 0
    """How much further an argument can be from what the rows and the bias give."""

    @classmethod
    def of(cls, layer: ExactLayer) -> "_Layer":
        pause()
        limits = [
            [fixed(end) if isinstance(end, Fraction) else end for end in each]
            for each in layer.limits
        ]
        ends = (end for each in layer.limits for end in each if isinstance(end, Fraction))
        moved = int(any(UNIT % end.denominator for end in ends))
        rows, bias = [list(map(fixed, row)) for row in layer.weight], list(map(fixed, layer.bias))
        return cls(rows, bias, layer.activation, limits, moved)

    @cached_property
    def weight(self) -> Product:
        return Product(list(zip(*self.rows)))

    @cached_property
    def transposed(self) -> Product:
        return Product(self.rows)

    @cached_property
    def sizes(self) -> Product:
        return Product([list(map(abs, column)) for column in zip(*self.rows)])

    def bands(self, centre: Integers, reach: Integers) -> list[tuple[int, int, int]]:
        if self.activation == "clip":
            units = zip(centre, reach, self.limits)
            return [_clip_band(c - r, c + r, low, high) for c, r, (low, high) in units]
        return [
            _curve_band(self.activation, c - r >> _GRID, (c + r >> _GRID) + 1)
            for c, r in zip(centre, reach)
        ]


class _Errors(NamedTuple):
    """A layer's values are off their planes by slopes x (rows x the layer before's errors), plus
    at most `own`."""

    layer: _Layer
    slopes: Integers
    own: Integers
    before: Integers
    """Bounds the layer before's errors."""
    carried: Integers
    """Bounds rows x those."""
    lost: int
    """Bounds the error of each argument, given the true inputs; and their sizes' sum over UNIT."""
    offsets: Sequence[int | None]
    """Each unit's value less slope x argument, if that is constant over the cell."""


def narrow_from(layers: Sequence[ExactLayer]) -> int:
    """From this layer on, none has more than twice as many units as the last."""
    most = 2 * len(layers[-1].bias)
    return max((i + 1 for i, layer in enumerate(layers) if len(layer.bias) > most), default=0)


class FixedNetwork:
    def __init__(self, layers: Sequence[ExactLayer]) -> None:
        self._layers, self._narrow = list(map(_Layer.of, layers)), narrow_from(layers)

    def __call__(self, cell: Cell) -> Cell:
        """The outputs, over the same symbols."""
        return self._through(cell)[0]

    def within(self, cell: Cell) -> "FixedNetwork":
        """A network for this cell's points alone, without the clips that are flat or linear there.
        On small cells those are most of them."""
        wide = [i for i in range(self._narrow) if self._layers[i].activation == "clip"]
        if not wide:
            return self
        past = self._through(cell)[1]
        layers = [replace(each.layer, off=each.lost) for each in past]
        for i in reversed(wide):
            layers[i : i + 2] = _folded(layers[i], layers[i + 1], past[i])
        smaller = copy(self)
        smaller._layers = layers
        return smaller

    def _through(self, cell: Cell) -> tuple[Cell, list[_Errors]]:
        (centre, sides, radius), past = cell, []
        for i, layer in enumerate(self._layers):
            pause()
            # What the rounding of the weights, the bias and each product can add to an argument.
            size = sum(sum(map(abs, each)) for each in (centre, *sides, radius))
            lost = (size >> BITS) + len(sides) + 3 + layer.off
            centre = list(map(add, layer.weight(centre), layer.bias))
            sides = list(map(layer.weight, sides))
            carried = [each + 1 for each in layer.sizes(radius)]
            if past and i == self._narrow:
                carried = list(map(min, carried, (_substituted(r, past) for r in layer.rows)))
            reach = [sum(map(abs, each)) + lost for each in zip(carried, *sides)]
            slopes, lows, highs = zip(*layer.bands(centre, reach))
            more = lost + len(sides) + 1  # the products with a slope are rounded too
            own = [
                (high - low + 1 >> 1) + layer.moved + (more if slope else 0)
                for slope, low, high in zip(slopes, lows, highs)
            ]
            offsets = [low if low == high else None for low, high in zip(lows, highs)]
            past.append(_Errors(layer, slopes, own, radius, carried, lost, offsets))
            centre = [
                (slope * c >> BITS) + (low + high >> 1)
                for slope, c, low, high in zip(slopes, centre, lows, highs)
            ]
            sides = [[each >> BITS for each in map(mul, slopes, side)] for side in sides]
            radius = [a - (-b >> BITS) for a, b in zip(own, map(mul, slopes, carried))]
        return Cell(centre, sides, radius), past


def _folded(layer: _Layer, after: _Layer, found: _Errors) -> tuple[_Layer, _Layer]:
    """The two layers, less the first's units with a constant offset, and so a slope of 0 or 1.

    What those give the second is a matrix times the first's inputs. Linear units take their place,
    and pass on those inputs or that product, whichever is shorter.
    """
    kept = [each is None for each in found.offsets]
    inputs, outputs = len(layer.rows[0]), len(after.rows)
    if kept.count(False) <= (passed := min(inputs, outputs)):
        return layer, after
    linear = [bool(slope) and not keep for slope, keep in zip(found.slopes, kept)]
    constants = [(c or 0) + b * on for c, b, on in zip(found.offsets, layer.bias, linear)]
    matrix, bias = [], []
    for row, own in zip(after.rows, after.bias):
        pause()
        matrix.append(found.layer.transposed(list(map(mul, row, linear))))
        bias.append(own + (sum(map(mul, row, constants)) >> BITS))
    same = [[UNIT * (i == j) for j in range(passed)] for i in range(passed)]
    first, second = (same, matrix) if passed == inputs else (matrix, same)
    # The folded units' errors go through their weights. The matrix and the bias are rounded.
    norm = max(sum(map(abs, row)) for row in after.rows)
    off = after.off + divide_up(norm * (found.lost + layer.moved), UNIT) + found.lost + 1
    shorter = replace(
        layer,
        rows=[*compress(layer.rows, kept), *first],
        bias=[*compress(layer.bias, kept), *[0] * passed],
        limits=[*compress(layer.limits, kept), *[(-math.inf, math.inf)] * passed],
    )
    rows = [[*compress(row, kept), *more] for row, more in zip(after.rows, second)]
    return shorter, replace(after, rows=rows, bias=bias, off=off)


def _substituted(row: Integers, past: Sequence[_Errors]) -> int:
    """A bound on row . the last layer's errors. Going back through the layers lets the paths from
    one unit's error cancel, where a radius adds up their sizes."""
    total = 0
    for layer, slopes, own, before, carried, _, _ in reversed(past):
        total += sum(map(mul, map(abs, row), own))
        row = layer.transposed([each >> BITS for each in map(mul, row, slopes)])
        total += sum(carried) + sum(before)  # for those two roundings
    return divide_up(total + sum(map(mul, map(abs, row), past[0].before)), UNIT)
