"""Linear forms, and the inputs and gates that a step of the system is put together from."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Literal, NamedTuple

from .exact import FREE, NOTHING, ONE, ZERO, Range
from .limits import pause
from .network import Activation, Network

Form = dict[int, Fraction]
"""A linear form: the non-zero coefficient of each variable. States come first, then inputs."""
InputRole = Literal["process", "sensor", "actuator", "residue", "one", "gate"]
RELU = Range(ZERO, math.inf)


class Input(NamedTuple):
    role: InputRole
    channel: int
    range: Range | None
    """None for an entry of the Gaussian noise, which is bounded only as a whole."""


class Unit(NamedTuple):
    """The variable `result` is the activation of the argument."""

    argument: Form
    result: int
    limits: Range
    activation: Activation


def combine(terms: Iterable[tuple[Fraction | int, Form]]) -> Form:
    """The sum of coefficient times form."""
    pause()
    total: Form = {}
    for factor, form in terms:
        if factor:
            unit = factor == 1
            for variable, coefficient in form.items():
                term = (
                    coefficient
                    if unit
                    else Fraction(factor)
                    if coefficient is ONE
                    else factor * coefficient
                )
                total[variable] = total[variable] + term if variable in total else term
    return {variable: value for variable, value in total.items() if value}


def transpose(forms: Sequence[Form], count: int) -> list[Form]:
    columns: list[Form] = [{} for _ in range(count)]
    for i, form in enumerate(forms):
        for variable, coefficient in form.items():
            columns[variable][i] = coefficient
    return columns


class Wiring:
    """Hands out variables, after the first `states`. With `linear`, a clip gives its argument."""

    def __init__(self, states: int, linear: bool) -> None:
        self.states, self._linear = states, linear
        self.inputs: list[Input] = []
        self.units: list[Unit] = []
        self._rectified: dict[frozenset[tuple[int, Fraction]], Form] = {}

    def input(self, role: InputRole, channel: int, allowed: Range | None) -> Form:
        if allowed == NOTHING:
            return {}
        self.inputs.append(Input(role, channel, allowed))
        return {self.states + len(self.inputs) - 1: ONE}

    def unit(self, argument: Form, limits: Range, activation: Activation = "clip") -> Form:
        if activation == "clip" and limits == FREE:
            return argument
        self.units.append(Unit(argument, self.states + len(self.inputs), limits, activation))
        if self._linear:
            return argument
        self.inputs.append(Input("gate", len(self.units) - 1, limits))
        return {self.units[-1].result: ONE}

    def network(self, network: Network, values: Sequence[Form]) -> list[Form]:
        one = self.input("one", 0, Range(ONE, ONE))
        for layer in network.layers:
            rows = zip(layer.weight, layer.bias)
            arguments = [
                combine(zip((*row, bias), (*values, one), strict=True)) for row, bias in rows
            ]
            values = [
                self._rectify(t)
                if (layer.activation, limits) == ("clip", RELU)
                else self.unit(t, limits, layer.activation)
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
            result = self.unit(t, RELU)
            self._rectified[key] = combine([(1 / abs(lead), result), (int(lead < 0), unit)])
        return combine([(abs(lead), self._rectified[key]), (int(lead < 0), t)])

    def needed(self, forms: Iterable[Form]) -> list[Unit]:
        """The units that these forms depend on."""
        used = {variable for form in forms for variable in form}
        kept: list[Unit] = []
        for unit in reversed(self.units):
            if self._linear or unit.result in used:
                kept.append(unit)
                used.update(unit.argument)
        return kept[::-1]
