"""The system with its controller network kept whole, and not as a gate for each unit.

The network's inputs z are signals and its outputs c are inputs of the system, as for one gate.
All that a backward pass knows of it at a step is a `Hull`: ranges of a few rows over (z, c).
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

from ..kernel.aids import remembered
from ..kernel.exact import (
    FREE,
    NOTHING,
    ONE,
    ZERO,
    Matrix,
    Range,
    Rejected,
    Vector,
    axes,
    definite_inverse,
    divide_up,
    dot,
    integers,
    times_up,
)
from ..kernel.forms import Form, Forms, combine
from ..kernel.limits import MOST_MEMORY, at_most, pause, work
from ..kernel.loop import Loop
from ..kernel.system import Facts, Signal
from ..networks.cells import LEAF, MOST_RESTRICTIONS, RESTRICT, leaves
from ..networks.fixed import MOST_BITS, UNIT, Cell, FixedNetwork, fixed, narrow_from
from ..networks.network import ExactLayer, image
from .system import GatedSystem, Units

HULLS = -2
"""In place of a signal: facts[HULLS][k] is the hull of step k."""
_BYTES_OF_A_WEIGHT = 150
_RESTRICTING = 4
"""A tree that restricts the network is charged as so many times fewer cells than it has, which is
about what it saves."""

Span = tuple[int, int]


class Hull(NamedTuple):
    """Each row . (z, c) is in its span, and each entry of (z, c) in the box, over UNIT."""

    rows: Sequence[Sequence[int]]
    spans: Sequence[Span]
    box: Sequence[Span | None]
    """None where an entry has no bound."""

    def most(self, on: Sequence[int], radii: Sequence[int], prices: Sequence[int]) -> int | None:
        """The most that on . (z, c) can be, where `on` is known to within the radii. Any prices
        will do: the box pays for what their sum of the rows leaves over."""
        total = 0
        for price, row, span in zip(prices, self.rows, self.spans):
            if price:
                total += price * span[price > 0]
                on = [each - price * entry for each, entry in zip(on, row, strict=True)]
        for each, radius, span in zip(on, radii, self.box, strict=True):
            if span:
                total += each * span[each > 0] + radius * max(map(abs, span))
            elif each or radius:
                return None
        return divide_up(total, UNIT)


class WholeSystem(GatedSystem):
    """`planes` is the most rows that a hull may have. Each has a signal that is always 0, whose
    multiplier is the row's price."""

    def __init__(self, loop: Loop, planes: int) -> None:
        if not loop.controller:
            raise Rejected("the certificate has planes around a network, and the loop has none")
        self.planes, self.layers = planes, list(loop.controller.layers)
        if not loop.compensator and set(loop.input_limits) != {FREE}:
            # Nothing then reads the command but its clip, which may as well be the last layer.
            p = len(loop.input_limits)
            self.layers.append(ExactLayer(tuple(axes(p)), (ZERO,) * p, "clip", loop.input_limits))
        self._outputs = _output_ranges(self.layers)
        super().__init__(loop)
        roles = [each.role for each in (*self.inputs, *self.signals)]
        z, c, self._prices = (
            [i for i, each in enumerate(roles) if each == role]
            for role in ("estimate", "result", "plane")
        )
        self.joint = z + c
        self.unknown = Hull((), (), [*[None] * len(z), *map(_span, self._outputs)])

    def _forms(self, states: int) -> Forms:
        return _Whole(states, self._outputs)

    def _close(self, forms: Forms) -> None:
        assert isinstance(forms, _Whole)
        z = forms.estimate
        self.signals += [Signal("estimate", i, form, FREE) for i, form in enumerate(z)]
        self.signals += [Signal("plane", i, {}, NOTHING) for i in range(self.planes)]
        self.lag = int(any(variable >= forms.states for form in z for variable in form))
        """1 if z depends on its step's inputs. The state then ends with the last z."""
        super()._close(forms)
        last = [{i: ONE} for i in range(self.size - len(z), self.size)]
        self._estimate = last if self.lag else z

    def _remembered(self, arguments: list[tuple[Form, Range]]) -> list[tuple[Form, Range]]:
        z = [(each.form, FREE) for each in self.signals if each.role == "estimate"]
        return arguments + z * self.lag

    def along(self, fence: Vector, sign: int) -> Vector:
        """sign x fence . z_k, as coefficients of s at step k + lag."""
        form = combine((sign * each, z) for each, z in zip(fence, self._estimate, strict=True))
        return tuple(form.get(i, ZERO) for i in range(self.size))

    def gate_costs(
        self, columns: Sequence[Sequence[int]], radii: Sequence[int], facts: Facts
    ) -> Iterator[list[int | None]]:
        yield from super().gate_costs(columns, radii, facts)
        if columns:
            hulls: Any = facts.get(HULLS, {})
            steps = len(columns[0])
            # The last step's coefficients come before any rounding.
            errors = [[0] * len(self.joint), *[[radii[i] for i in self.joint]] * steps]
            on, prices = (zip(*(columns[i] for i in each)) for each in (self.joint, self._prices))
            rows = zip(reversed(range(steps)), on, errors, prices)
            yield [hulls.get(k, self.unknown).most(*row) for k, *row in rows]

    @cached_property
    def _network(self) -> FixedNetwork:
        return FixedNetwork(self.layers)

    def hull_work(
        self, fences: Matrix, splits: Sequence[int], rows: Sequence[Sequence[int]]
    ) -> float:
        n, p = len(self._estimate), len(self._outputs)
        if len(fences) < n or len(rows) > self.planes:
            raise Rejected("a hull has too few fences, or too many planes")
        whole, denominator = integers(fences)
        bits = max(each.bit_length() for row in (*whole, *rows, [denominator]) for each in row)
        products = sum(len(each.bias) * (len(each.weight[0]) + 100) for each in self.layers)
        marks = splits.count(RESTRICT)
        at_most(min(marks, MOST_RESTRICTIONS) * products * _BYTES_OF_A_WEIGHT, MOST_MEMORY, "bytes")
        cells = marks + splits.count(LEAF) / _RESTRICTING if marks else len(splits)
        network = work(products * (n + 2 * p + 2), MOST_BITS, 0) / 2
        node = work((len(fences) + len(rows) + n + p) * (n + p) * (n + 20), MOST_BITS, bits)
        # A restriction multiplies each layer's matrix by the next one's.
        pairs = pairwise(each.weight for each in self.layers)
        folding = sum(len(own[0]) * len(own) * len(after) for own, after in pairs)
        box = work(10 * n**3, 2 * n * bits, 2 * n * bits)
        return cells * network + marks * folding + len(splits) * node + box

    def hull(
        self,
        fences: Matrix,
        ranges: Sequence[Range],
        splits: Sequence[int],
        rows: Sequence[Sequence[int]],
    ) -> Hull | None:
        """What holds wherever each fence . z is in its bounded range. None if that is nowhere.

        The first fences are the frame of a box, which the tree of `splits` halves into cells.
        """
        key = tuple(fences), tuple(ranges), tuple(splits), tuple(map(tuple, rows))
        if key not in self._hulls:
            self._hulls[key] = self._hull(*key)
        return self._hulls[key]

    @cached_property
    def _hulls(self) -> dict[object, Hull | None]:
        """Those so far. They depend on nothing of the system but its layers."""
        return remembered("hulls", self.layers, dict)

    def _hull(
        self,
        fences: Matrix,
        ranges: Sequence[Range],
        splits: Sequence[int],
        rows: Sequence[Sequence[int]],
    ) -> Hull | None:
        if any(low > high for low, high in ranges):
            return None
        n, (whole, denominator) = len(self._estimate), integers(fences)
        limits = [_span(each.scaled(Fraction(denominator))) or (0, 0) for each in ranges]
        size = len(self.joint)
        wanted = [*rows, *([int(i == j) for j in range(size)] for i in range(size))]
        found: list[list[Span]] = []
        for z, network in leaves(_box(fences[:n], ranges), splits, self._network):
            spans = zip(map(z.span, whole), limits)
            if all(low <= most and least <= high for (low, high), (least, most) in spans):
                c = network(z)
                sides = [[*a, *b] for a, b in zip(z.sides, c.sides)]
                both = Cell([*z.centre, *c.centre], sides, [*z.radius, *c.radius])
                found.append(list(map(both.span, wanted)))
        if not found:
            return None
        spans = [(min(s[0] for s in each), max(s[1] for s in each)) for each in zip(*found)]
        box = [
            (max(own[0], always[0]), min(own[1], always[1])) if always else own
            for own, always in zip(spans[len(rows) :], self.unknown.box)
        ]
        return Hull(rows, spans[: len(rows)], box)


class _Whole(Units):
    def __init__(self, states: int, outputs: Sequence[Range]) -> None:
        super().__init__(states)
        self._outputs = outputs
        self.estimate: Sequence[Form] = ()
        self._results: list[Form] = []

    def network(self, network: Any, values: Sequence[Form]) -> list[Form]:
        self.estimate = values
        self._results = [self.input("result", j, FREE) for j in range(len(self._outputs))]
        return self._results

    def clip(self, argument: Form, limits: Range, activation: Any = "clip") -> Form:
        for result, known in zip(self._results, self._outputs):
            if argument == result and known.meet(limits) == known:
                return argument
        return super().clip(argument, limits, activation)


def _span(allowed: Range) -> Span | None:
    if not allowed.bounded:
        return None
    return fixed(Fraction(allowed.low)), times_up(UNIT, Fraction(allowed.high))


def _output_ranges(layers: Sequence[ExactLayer]) -> list[Range]:
    """Whatever the inputs are: the last wide layer's limits, carried through the narrow ones."""
    first = max(narrow_from(layers), 1)
    ranges = list(layers[first - 1].limits)
    for layer in layers[first:]:
        pause()
        arguments = [FREE] * len(layer.bias)
        if all(abs(end) < UNIT for each in ranges for end in each):
            spans = [*filter(None, map(_span, ranges)), (UNIT, UNIT)]
            # The last entry is the bias's 1. Middles and radii are doubled, to stay whole.
            cell = Cell([a + b for a, b in spans], (), [b - a for a, b in spans])
            rows, denominator = layer.rows
            scale = 2 * UNIT * denominator
            arguments = [Range(*(Fraction(end, scale) for end in cell.span(row))) for row in rows]
        ranges = [image(layer.activation, *each) for each in zip(layer.limits, arguments)]
    return ranges


def _box(frame: Matrix, ranges: Sequence[Range]) -> Cell:
    """Where each row of the frame is in its range, by the inverse (R' R)^-1 R'."""
    columns = list(zip(*frame))
    try:
        inverse = definite_inverse(tuple(tuple(dot(a, b) for b in columns) for a in columns))
    except Rejected:
        raise Rejected("the first fences of a hull are not independent") from None
    edges = [[dot(row, each) for row in inverse] for each in frame]
    middles = [Fraction(low + high) / 2 for low, high in ranges[: len(frame)]]
    centre = [fixed(dot(row, middles)) for row in zip(*edges)]
    sides = [
        [fixed(entry * Fraction(high - low) / 2) for entry in edge]
        for edge, (low, high) in zip(edges, ranges)
    ]
    bits = max(each.bit_length() for row in (centre, *sides) for each in row)
    at_most(bits, MOST_BITS, "bits in a hull's box")
    return Cell(centre, sides, [len(frame) + 1] * len(frame))
