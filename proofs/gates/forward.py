"""The forward pass: enclose every run of a system step by step, in affine arithmetic.

It needs no multipliers, and it bounds all the gates' arguments at once, which is what a network
with many units needs. It uses no constraint but the ranges of the inputs and what is known of the
gates, so the backward pass is the tighter where the attacker is held back by a detector.
"""

from collections.abc import Sequence
from fractions import Fraction

from ..kernel.exact import FREE, ONE, ZERO, Range, Vector, integers, sqrt_up, times_up
from ..kernel.forms import Form, combine
from ..kernel.system import Facts, System
from ..networks.affine import UNIT, Quantity, Symbols, mix


class _Row:
    def __init__(self, form: Form) -> None:
        (self._weights,), self._denominator = integers([list(form.values())])
        self._variables = list(form)

    def __call__(self, values: Sequence[Quantity]) -> Quantity:
        return mix(self._weights, self._denominator, [values[v] for v in self._variables])


class Forward:
    def __init__(self, system: System) -> None:
        self.system = system
        self._start, self._update = list(map(_Row, system.start)), list(map(_Row, system.update))
        self._arguments = [_Row(system.signals[gate.signal].form) for gate in system.gates]
        self._ranges = [each.range for each in system.inputs]
        self._honest: dict[int, tuple[_Row, Range]] = {}
        for rule, places in system.detectors:
            for i, form in enumerate(system.signals[place].form for place in places):
                # A rule bounds an input that one of its signals is a multiple of.
                j = min(form) - system.size if len(form) == 1 else -1
                if j >= 0 and system.inputs[j].role == "residual":
                    square = rule.S[i][i] * rule.largest_q / form[min(form)] ** 2
                    most = Fraction(sqrt_up(times_up(UNIT * UNIT, square)), UNIT)
                    self._ranges[j] = (self._ranges[j] or FREE).meet(Range(-most, most))
        for j, (role, i, _) in enumerate(system.inputs):
            forged = system.loop.sensor_attack[i] if role == "residual" else FREE
            if self._ranges[j] == FREE and forged.bounded:
                honest = combine([(1, {system.size + j: ONE}), (-1, system.injection[i])])
                # An attack that has ended adds 0.
                ends = any(each[:2] == ("sensor_attack", i) for each in system.loop.durations)
                hull = Range(min(forged.low, ZERO), max(forged.high, ZERO))
                self._honest[j] = _Row(honest), hull if ends else forged

    def enclose(self, known: Facts, steps: int) -> "Tube":
        """The runs of up to `steps` steps that fit the facts."""
        system, tube = self.system, Tube(Symbols(self.system.loop.noise.kappa))
        symbols = tube.symbols
        origin = [symbols.fresh(each) for each in system.origin_within(known)]
        tube.states.append([row(origin) for row in self._start])
        for k in range(steps):
            values: list[Quantity] = [*tube.states[-1], *[None] * len(system.inputs)]
            for j, (each, allowed) in enumerate(zip(system.inputs, self._ranges)):
                if j in self._honest:  # it has no bound if it needs an input that comes later
                    honest, injection = self._honest[j]
                    values[system.size + j] = mix(
                        [1, 1], 1, [honest(values), symbols.fresh(injection)]
                    )
                elif each.role != "gate":
                    values[system.size + j] = symbols.fresh(allowed) if allowed else symbols.noise()
            arguments: list[tuple[Quantity, Range]] = []
            for gate, row in zip(system.gates, self._arguments):
                t = row(values)
                span = symbols.span(t).meet(known.get(gate.signal, {}).get(k, FREE))
                if span.low > span.high:
                    tube.ends = True
                    return tube
                arguments.append((t, span))
                values[system.size + gate.input] = symbols.unit(
                    gate.activation, gate.limits, t, span
                )
            tube.arguments.append(arguments)
            tube.states.append([row(values) for row in self._update])
        return tube


class Tube:
    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.states: list[list[Quantity]] = []
        """[step][entry of s]."""
        self.arguments: list[list[tuple[Quantity, Range]]] = []
        """[step][gate]."""
        self.ends = False
        """No run goes on past the last of the states."""

    def along(self, row: Vector) -> list[Quantity]:
        """row . s at each step."""
        form = _Row({i: entry for i, entry in enumerate(row) if entry})
        return [form(state) for state in self.states]
