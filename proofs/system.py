"""The loop's equations as one linear step with free inputs and watched signals.

    s_k+1 = F s_k + G d_k        s = (xhat, e, ...), with e = x - xhat
    t_k   = H s_k + J d_k

Every stealthy run of the loop is a run of this system in which each input d and each signal t stays
in its range. On a sensor that the attacker holds, the input is the residue and the injection is a
signal: choosing one is choosing the other, and this way round an unlimited injection drops out.

A clip or a network's unit is a gate: its argument is a signal, its result an input, and the two are
bounded together. After xhat and e, the state has an envelope's running means. Where gates are few,
it also remembers each one's last argument, so that a backward pass can bound that too. A detector
policy is left out, which only adds runs.
"""

import copy
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Literal, NamedTuple

from .exact import FREE, NOTHING, ONE, ZERO, Matrix, Range, Rejected, Vector
from .loop import Loop, Phase
from .network import Activation
from .wiring import Form, Wiring, combine

Facts = Mapping[int, Mapping[int, Range]]
"""[signal][step]: a range that holds at that step, in place of the signal's own."""
ORIGIN = -1
"""In place of a signal: facts[ORIGIN][j] narrows the range of origin[j]."""
MOST_REMEMBERED = 12
SignalRole = Literal["residue", "injection", "reading", "applied", "envelope", "argument"]


class Signal(NamedTuple):
    role: SignalRole
    channel: int
    form: Form
    range: Range


class Gate(NamedTuple):
    """inputs[input] is the activation of signals[signal]."""

    signal: int
    input: int
    limits: Range
    activation: Activation


def _times(matrix: Matrix, vector: Sequence[Form]) -> list[Form]:
    return [combine(zip(row, vector, strict=True)) for row in matrix]


def _sum(*vectors: Sequence[Form]) -> list[Form]:
    return [combine((1, form) for form in forms) for forms in zip(*vectors, strict=True)]


def _minus(vector: Sequence[Form]) -> list[Form]:
    return [{variable: -value for variable, value in form.items()} for form in vector]


class System:
    """With `linear`, the clips are left out: true only while no argument passes its limits."""

    def __init__(self, loop: Loop, linear: bool = False) -> None:
        self.loop, self.linear, self.warm = loop, linear, False
        if linear and not loop.may_be_linear:
            raise Rejected("a network, or an injection that cannot be zero, needs its gates")
        n, m, betas = (
            len(loop.states),
            len(loop.outputs),
            loop.envelope.betas if loop.envelope else (),
        )
        self._wiring = wiring = Wiring(2 * n + len(betas) * m, linear)
        self.signals: list[Signal] = []
        states: list[Form] = [{i: ONE} for i in range(wiring.states)]
        xhat, e = states[:n], states[n : 2 * n]

        w = self._noise("process", n, loop.noise.G, loop.noise.process_bound)
        v = self._noise("sensor", m, loop.noise.H, loop.noise.sensor_bound)
        au = [self._injection(j) for j in range(len(loop.inputs))]
        forged = (i for i, each in enumerate(loop.sensor_attack) if each != NOTHING)
        held = {i: wiring.input("residue", i, FREE) for i in forged}
        honest, estimate = _sum(_times(loop.C, e), v), xhat
        if loop.M is not None:  # then D = 0
            estimate = _sum(xhat, _times(loop.M, [held.get(i, f) for i, f in enumerate(honest)]))
        u = (
            wiring.network(loop.controller, estimate)
            if loop.controller
            else _minus(_times(loop.K, estimate))
        )
        u = list(map(wiring.unit, u, loop.input_limits))
        push = [self._push(j, u[j], au[j]) for j in range(len(u))]  # ua - u
        honest = _sum(honest, _times(loop.D, push))
        r = [held.get(i, form) for i, form in enumerate(honest)]
        correction = _times(loop.L, r)
        rates = [(beta, residue) for beta in betas for residue in r]
        means = [
            combine([(1 - beta, f), (beta, new)]) for f, (beta, new) in zip(states[2 * n :], rates)
        ]
        self.update = [
            *_sum(_times(loop.A, xhat), _times(loop.B, u), correction),
            *_sum(_times(loop.A, e), _times(loop.B, push), w, _minus(correction)),
            *means,
        ]

        # The detector's rule bounds the residues, which come first.
        if loop.detector:
            self.signals += [Signal("residue", i, form, FREE) for i, form in enumerate(r)]
        self.residues = len(self.signals)
        self.injection = _sum(r, _minus(honest))
        self._watch("injection", self.injection, loop.sensor_attack)
        self._watch("reading", _sum(_times(loop.C, xhat), _times(loop.D, u), r), loop.output_limits)
        # What a clip lets through lies between 0 and the injection, so it could have been the
        # injection. Where that may be 0, it is enough to look at runs that never clip here.
        pairs = zip(loop.input_limits, loop.actuator_attack)
        limits = [
            each if pushed != NOTHING and pushed.holds(ZERO) else FREE for each, pushed in pairs
        ]
        self._watch("applied", _sum(u, au), limits)
        if loop.envelope:
            self._watch("envelope", _times(loop.envelope.rows, [*r, *means]), loop.envelope.ranges)
        self._close()

        # s_0 as forms over x_0 and e_0, which have the ranges `origin`.
        error = xhat if loop.initial_error is None else e
        self.start = [*_sum(xhat, _minus(error)), *error, *({} for _ in range(self.size - 2 * n))]
        self.origin = [*loop.initial, *(loop.initial_error or ())]
        self.start_limits = loop.initial_limits

    def _close(self) -> None:
        """Keep the gates that matter, add their memory to the state, and number the inputs."""
        wiring, base = self._wiring, self._wiring.states
        units = wiring.needed(
            [*self.update, *self.injection, *(each.form for each in self.signals)]
        )
        remembered = units if len(units) <= MOST_REMEMBERED or not self.loop.controller else []
        self.limits = [unit.limits for unit in remembered]
        self.size = base + len(remembered)
        results = {unit.result for unit in units}
        kept = [
            v for v, each in enumerate(wiring.inputs, base) if each.role != "gate" or v in results
        ]
        self.inputs = [wiring.inputs[v - base] for v in kept]
        places = {v: i for i, v in enumerate(kept, self.size)}

        def moved(form: Form) -> Form:
            return {places.get(v, v): c for v, c in form.items()}

        self.gates: list[Gate] = []
        for i, (argument, result, limits, activation) in enumerate(() if self.linear else units):
            self.gates.append(
                Gate(len(self.signals), places[result] - self.size, limits, activation)
            )
            self.signals.append(Signal("argument", i, argument, FREE))
        self.update = list(map(moved, [*self.update, *(unit.argument for unit in remembered)]))
        self.injection = list(map(moved, self.injection))
        self.signals = [each._replace(form=moved(each.form)) for each in self.signals]

    def warmed(self, box: Sequence[Range]) -> "System":
        """The system from some later step of a stealthy run, where s is in the box."""
        other = copy.copy(self)
        other.start = [{i: ONE} for i in range(self.size)]
        other.origin, other.start_limits, other.warm = list(box), (), True
        return other

    def objective(self, row: Sequence[Fraction]) -> Vector:
        """row . x, as coefficients of s."""
        return (*row, *row, *[ZERO] * (self.size - 2 * len(row)))

    def argument(self, gate: int, sign: int) -> Vector:
        """A remembered gate's last argument, or its negative, as coefficients of s."""
        place = self.size - len(self.limits) + gate
        return tuple(Fraction(sign) if i == place else ZERO for i in range(self.size))

    def origin_within(self, facts: Facts) -> list[Range]:
        return [each.meet(facts.get(ORIGIN, {}).get(j, FREE)) for j, each in enumerate(self.origin)]

    def facts(self, objective: Vector, steps: int, phase: Phase, known: Facts) -> Facts:
        """What a bound may assume, beside what is `known` of the origin and the gates."""
        facts = dict(known)
        remembered = self.linear and any(objective[self.size - len(self.limits) :])
        for i, signal in enumerate(self.signals[: len(self.signals) - len(self.gates)]):
            for each, offset in zip(self.loop.authentication, phase, strict=True):
                if (signal.role, signal.channel) == ("injection", each.sensor):
                    authentic = (k for k in range(steps) if each.is_authentic(k, offset))
                    facts[i] = {**facts.get(i, {}), **dict.fromkeys(authentic, NOTHING)}
            # To show that a command needs no clip, assume nothing that follows from it.
            if remembered and signal.role in ("reading", "applied"):
                facts[i] = {steps - 1: FREE}
        return facts

    def _injection(self, j: int) -> Form:
        allowed, limits = self.loop.actuator_attack[j], self.loop.input_limits[j]
        if limits.bounded and allowed.holds(ZERO):
            width = limits.high - limits.low
            allowed = allowed.meet(Range(-width, width))
        return self._wiring.input("actuator", j, allowed)

    def _push(self, j: int, u: Form, au: Form) -> Form:
        """What the injection really adds to the input."""
        if self.loop.actuator_attack[j].holds(ZERO):
            return au
        clipped = self._wiring.unit(combine([(1, u), (1, au)]), self.loop.input_limits[j])
        return combine([(1, clipped), (-1, u)])

    def _noise(
        self,
        role: Literal["process", "sensor"],
        count: int,
        factor: Matrix,
        bound: Sequence[Fraction],
    ) -> list[Form]:
        new = self._wiring.input
        if self.loop.noise.mode == "gaussian":
            return _times(factor, [new(role, j, None) for j in range(len(factor[0]))])
        if self.loop.noise.mode == "bounded":
            return [new(role, j, Range(-most, most)) for j, most in enumerate(bound)]
        return [{} for _ in range(count)]

    def _watch(self, role: SignalRole, forms: Sequence[Form], ranges: Sequence[Range]) -> None:
        authenticated = {each.sensor for each in self.loop.authentication if role == "injection"}
        for i, (form, allowed) in enumerate(zip(forms, ranges, strict=True)):
            if (allowed != FREE or i in authenticated) and (form or not allowed.holds(ZERO)):
                self.signals.append(Signal(role, i, form, allowed))
