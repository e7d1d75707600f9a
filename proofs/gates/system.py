"""The system with its clips and networks, which holds every stealthy run of the loop.

A clip or a network's unit is a gate: its argument is a signal, its result an input, and the two are
bounded together. Where gates are few, the state remembers each one's last argument, so that a
backward pass can bound that too.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

from ..kernel.exact import FREE, ONE, ZERO, Range, divide_up, integers
from ..kernel.forms import Form, Forms, Input, combine
from ..kernel.system import Facts, Signal, System
from ..networks.network import Activation, band

MOST_REMEMBERED = 12
RELU = Range(ZERO, math.inf)


class Gate(NamedTuple):
    """inputs[input] is the activation of signals[signal]."""

    signal: int
    input: int
    limits: Range
    activation: Activation


class _Unit(NamedTuple):
    """The variable `result` is the activation of the argument."""

    argument: Form
    result: int
    limits: Range
    activation: Activation


class GatedSystem(System):
    @property
    def linear(self) -> bool:
        return False

    def _forms(self, states: int) -> Forms:
        return Units(states)

    def _close(self, forms: Forms) -> None:
        """Keep the gates that something depends on."""
        assert isinstance(forms, Units)
        units = forms.needed([*self.update, *self.injection, *(s.form for s in self.signals)])
        results = {unit.result - forms.states for unit in units}
        kept = [j for j, each in enumerate(forms.inputs) if each.role != "gate" or j in results]
        places = {forms.states + j: i for i, j in enumerate(kept)}
        self.gates = [
            Gate(i, places[unit.result], unit.limits, unit.activation)
            for i, unit in enumerate(units, len(self.signals))
        ]
        self.signals += [Signal("argument", i, unit.argument, FREE) for i, unit in enumerate(units)]
        self._number(forms, self._remembered([(u.argument, u.limits) for u in units]), kept)

    def _remembered(self, arguments: list[tuple[Form, Range]]) -> list[tuple[Form, Range]]:
        return arguments if len(arguments) <= MOST_REMEMBERED or not self.loop.controller else []

    def gate_costs(
        self, columns: Sequence[Sequence[int]], radii: Sequence[int], facts: Facts
    ) -> Iterator[list[int | None]]:
        for gate in self.gates if columns else ():
            pair, known = (gate.input, len(self.inputs) + gate.signal), facts.get(gate.signal, {})
            steps = len(columns[gate.input])
            # The last step's coefficients come before any rounding.
            errors = [(0, 0), *[(radii[pair[0]], radii[pair[1]])] * steps]
            rows = zip(reversed(range(steps)), *(columns[i] for i in pair), errors)
            yield [_support(gate, known.get(k, FREE), (a, b), error) for k, a, b, error in rows]


class Units(Forms):
    """Each unit that is not linear gives a new input."""

    def __init__(self, states: int) -> None:
        super().__init__(states)
        self._units: list[_Unit] = []
        self._rectified: dict[frozenset[tuple[int, Fraction]], Form] = {}

    def clip(self, argument: Form, limits: Range, activation: Activation = "clip") -> Form:
        if activation == "clip" and limits == FREE:
            return argument
        self._units.append(_Unit(argument, self.states + len(self.inputs), limits, activation))
        self.inputs.append(Input("gate", len(self._units) - 1, limits))
        return {self._units[-1].result: ONE}

    def network(self, network: Any, values: Sequence[Form]) -> list[Form]:
        one = self.input("one", 0, Range(ONE, ONE))
        for layer in network.layers:
            rows = zip(layer.weight, layer.bias)
            arguments = [
                combine(zip((*row, bias), (*values, one), strict=True)) for row, bias in rows
            ]
            values = [
                self._rectify(t)
                if (layer.activation, limits) == ("clip", RELU)
                else self.clip(t, limits, layer.activation)
                for t, limits in zip(arguments, layer.limits)
            ]
        return list(values)

    def _rectify(self, t: Form) -> Form:
        """max(t, 0), with no new gate where an identity gives it. Each gate that is relaxed loses
        accuracy, and networks often pass a signal as max(t, 0) - max(-t, 0)."""
        ranges = [self.inputs[v - self.states].range if v >= self.states else None for v in t]
        if all(each and each.low >= 0 for each in ranges) and len({c > 0 for c in t.values()}) < 2:
            return t if all(c > 0 for c in t.values()) else {}
        lead = t[min(t)]
        unit = combine([(1 / lead, t)])
        if (key := frozenset(unit.items())) not in self._rectified:
            # The gate keeps the first argument's size and sign. This is max(unit, 0), in its terms.
            result = self.clip(t, RELU)
            self._rectified[key] = combine([(1 / abs(lead), result), (int(lead < 0), unit)])
        return combine([(abs(lead), self._rectified[key]), (int(lead < 0), t)])

    def needed(self, forms: Iterable[Form]) -> list[_Unit]:
        """The units that these forms depend on."""
        used = {variable for form in forms for variable in form}
        kept: list[_Unit] = []
        for unit in reversed(self._units):
            if unit.result in used:
                kept.append(unit)
                used.update(unit.argument)
        return kept[::-1]


def _support(
    gate: Gate, argument: Range, coefficients: tuple[int, int], radii: tuple[int, int]
) -> int | None:
    """The most that a d + b t can be, where d is the gate's value at t, t is in `argument`, and
    (a, b) are within their radii.

    The graph lies in a polygon, so this peaks at a corner, or grows for ever towards an open end.
    """
    (a, b), (a_radius, b_radius) = coefficients, radii
    rays, corners, denominator = _polygon(gate.activation, gate.limits, argument)
    if any(sign * (b + slope * a) + b_radius + slope * a_radius > 0 for sign, slope in rays):
        return None
    values = (a * d + b * t + a_radius * abs(d) + b_radius * abs(t) for t, d in corners)
    return divide_up(max(values, default=0), denominator)  # an empty range has no run


@lru_cache(maxsize=1 << 14)
def _polygon(
    activation: Activation, limits: Range, argument: Range
) -> tuple[list[tuple[int, int]], list[list[int]], int]:
    """The direction and slope of each open end, and the corners (t, d) over a denominator."""
    ends = zip((-1, 1), argument, limits)
    rays = [
        (sign, int(abs(limit) == math.inf)) for sign, end, limit in ends if abs(end) == math.inf
    ]
    others = limits if activation == "clip" else (ZERO,)
    points = [t for t in (*argument, *others) if isinstance(t, Fraction) and argument.holds(t)]
    if activation == "clip" or not points:
        return rays, *integers([(t, limits.clip(t)) for t in points])
    slope, offset = band(activation, limits, argument)
    return rays, *integers([(t, slope * t + Fraction(end)) for t in points for end in offset])
