"""The loop's equations as one linear step with free inputs and watched signals.

    s_k+1 = F s_k + G d_k        s = (xhat, e), with e = x - xhat
    t_k   = H s_k + J d_k

Every stealthy run of the loop is a run of this system in which each input d and each signal t stays
in its range. On a sensor that the attacker holds, the input is the residue and the injection is a
signal: choosing one is choosing the other, and this way round an unlimited injection drops out.

A clip is a gate: its argument is a signal, its result an input, and the two are bounded together.
Each gate adds a state that remembers its last argument, so that the argument can be bounded too.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Literal, NamedTuple

from .exact import FREE, NOTHING, ONE, ZERO, Matrix, Range, Rejected, Vector
from .loop import Loop, Phase

Form = dict[int, Fraction]
"""A linear form: the non-zero coefficient of each variable. States come first, then inputs."""


Facts = Mapping[int, Mapping[int, Range]]
"""[signal][step]: a range that holds at that step, in place of the signal's own."""
InputRole = Literal["process", "sensor", "actuator", "residue", "clip"]
SignalRole = Literal["residue", "injection", "reading", "applied", "argument"]


class Input(NamedTuple):
    role: InputRole
    channel: int
    range: Range | None
    """None for an entry of the Gaussian noise, which is bounded only as a whole."""


class Signal(NamedTuple):
    role: SignalRole
    channel: int
    form: Form
    range: Range


class Gate(NamedTuple):
    """inputs[input] = signals[signal], clipped to the limits."""

    signal: int
    input: int
    limits: Range


def combine(terms: Iterable[tuple[Fraction | int, Form]]) -> Form:
    """The sum of coefficient times form."""
    total: Form = {}
    for factor, form in terms:
        if factor:
            for variable, coefficient in form.items():
                term = coefficient if factor == 1 else factor * coefficient
                total[variable] = total[variable] + term if variable in total else term
    return {variable: value for variable, value in total.items() if value}


def transpose(forms: Sequence[Form], count: int) -> list[Form]:
    columns: list[Form] = [{} for _ in range(count)]
    for i, form in enumerate(forms):
        for variable, coefficient in form.items():
            columns[variable][i] = coefficient
    return columns


def _times(matrix: Matrix, vector: Sequence[Form]) -> list[Form]:
    return [combine(zip(row, vector, strict=True)) for row in matrix]


def _sum(*vectors: Sequence[Form]) -> list[Form]:
    return [combine((1, form) for form in forms) for forms in zip(*vectors, strict=True)]


def _minus(vector: Sequence[Form]) -> list[Form]:
    return [{variable: -value for variable, value in form.items()} for form in vector]


class System:
    """With `linear`, the clips are left out: true only while no argument passes its limits."""

    def __init__(self, loop: Loop, linear: bool = False) -> None:
        self.loop, self.linear = loop, linear
        n = len(loop.states)
        limited = [j for j, each in enumerate(loop.input_limits) if each != FREE]
        forced = [j for j in limited if not loop.actuator_attack[j].holds(ZERO)]
        if linear and forced:
            raise Rejected("an injection that cannot be zero needs its clip")
        self.size = 2 * n + len(limited) + len(forced)
        self.inputs: list[Input] = []
        self.signals: list[Signal] = []
        self._clips: list[tuple[Form, int, Range]] = []
        self._applied: list[Signal] = []
        xhat: list[Form] = [{i: ONE} for i in range(n)]
        e: list[Form] = [{n + i: ONE} for i in range(n)]

        w = self._noise("process", n, loop.noise.G, loop.noise.process_bound)
        v = self._noise("sensor", len(loop.outputs), loop.noise.H, loop.noise.sensor_bound)
        au = [self._injection(j) for j in range(len(loop.inputs))]
        held = {
            i: self._input("residue", i, FREE)
            for i, each in enumerate(loop.sensor_attack)
            if each != NOTHING
        }
        honest = _sum(_times(loop.C, e), v)
        estimate = xhat
        if loop.M is not None:  # then D = 0
            estimate = _sum(xhat, _times(loop.M, [held.get(i, f) for i, f in enumerate(honest)]))
        u = list(map(self._clip, _minus(_times(loop.K, estimate)), loop.input_limits))
        push = [self._push(j, u[j], au[j]) for j in range(len(u))]  # ua - u
        honest = _sum(honest, _times(loop.D, push))
        r = [held.get(i, form) for i, form in enumerate(honest)]
        correction = _times(loop.L, r)
        self.update = [
            *_sum(_times(loop.A, xhat), _times(loop.B, u), correction),
            *_sum(_times(loop.A, e), _times(loop.B, push), w, _minus(correction)),
            *(argument for argument, _, _ in self._clips),
        ]
        self.limits = [limits for _, _, limits in self._clips]

        # The detector's rule bounds the residues, which come first.
        if loop.detector:
            self.signals += [Signal("residue", i, form, FREE) for i, form in enumerate(r)]
        self.residues = len(self.signals)
        self.injection = _sum(r, _minus(honest))
        self._watch("injection", self.injection, loop.sensor_attack)
        self._watch("reading", _sum(_times(loop.C, xhat), _times(loop.D, u), r), loop.output_limits)
        self.signals += self._applied
        self.gates: list[Gate] = []
        for i, (argument, result, limits) in enumerate(() if linear else self._clips):
            self.gates.append(Gate(len(self.signals), result, limits))
            self.signals.append(Signal("argument", i, argument, FREE))

        # s_0 as forms over x_0 and e_0, which have the ranges `origin`.
        first: list[Form] = [{i: ONE} for i in range(n)]
        error = first if loop.initial_error is None else e
        self.start = [*_sum(first, _minus(error)), *error, *({} for _ in self._clips)]
        self.origin = [*loop.initial, *(loop.initial_error or ())]
        self.start_limits = loop.initial_limits
        self.warm = False

    def warmed(self, box: Sequence[Range]) -> "System":
        """The system from some later step of a stealthy run, where s is in the box."""
        other = copy.copy(self)
        other.start = [{i: ONE} for i in range(self.size)]
        other.origin, other.start_limits, other.warm = list(box), (), True
        return other

    def objective(self, row: Sequence[Fraction]) -> Vector:
        """row . x, as coefficients of s."""
        return (*row, *row, *(ZERO for _ in self.limits))

    def argument(self, clip: int, sign: int) -> Vector:
        """A clip's last argument, or its negative, as coefficients of s."""
        place = self.size - len(self.limits) + clip
        return tuple(Fraction(sign) if i == place else ZERO for i in range(self.size))

    def facts(self, objective: Vector, steps: int, phase: Phase, known: Facts) -> Facts:
        """What a bound may assume, beside the `known` ranges of the gates' arguments."""
        facts: dict[int, dict[int, Range]] = {i: dict(ranges) for i, ranges in known.items()}
        remembered = self.linear and any(objective[self.size - len(self.limits) :])
        for i, signal in enumerate(self.signals):
            for each, offset in zip(self.loop.authentication, phase, strict=True):
                if (signal.role, signal.channel) == ("injection", each.sensor):
                    authentic = (k for k in range(steps) if each.is_authentic(k, offset))
                    facts.setdefault(i, {}).update(dict.fromkeys(authentic, NOTHING))
            # To show that a command needs no clip, assume nothing that follows from it.
            if remembered and signal.role in ("reading", "applied"):
                facts[i] = {steps - 1: FREE}
        return facts

    def _clip(self, argument: Form, limits: Range) -> Form:
        if limits == FREE:
            return argument
        self._clips.append((argument, len(self.inputs), limits))
        if self.linear:
            return argument
        self.inputs.append(Input("clip", len(self._clips) - 1, limits))
        return {self.size + len(self.inputs) - 1: ONE}

    def _injection(self, j: int) -> Form:
        allowed, limits = self.loop.actuator_attack[j], self.loop.input_limits[j]
        if limits.bounded and allowed.holds(ZERO):
            width = limits.high - limits.low
            allowed = allowed.meet(Range(-width, width))
        return self._input("actuator", j, allowed)

    def _push(self, j: int, u: Form, au: Form) -> Form:
        """What the injection really adds to the input."""
        limits, total = self.loop.input_limits[j], combine([(1, u), (1, au)])
        if not self.loop.actuator_attack[j].holds(ZERO):
            return combine([(1, self._clip(total, limits)), (-1, u)])
        # What the clip lets through lies between 0 and the injection, so it could have been the
        # injection. It is enough to look at runs that never clip here.
        if au and limits != FREE:
            self._applied.append(Signal("applied", j, total, limits))
        return au

    def _input(self, role: InputRole, channel: int, allowed: Range | None) -> Form:
        if allowed == NOTHING:
            return {}
        self.inputs.append(Input(role, channel, allowed))
        return {self.size + len(self.inputs) - 1: ONE}

    def _noise(
        self,
        role: Literal["process", "sensor"],
        count: int,
        factor: Matrix,
        bound: Sequence[Fraction],
    ) -> list[Form]:
        if self.loop.noise.mode == "gaussian":
            return _times(factor, [self._input(role, j, None) for j in range(len(factor[0]))])
        if self.loop.noise.mode == "bounded":
            return [self._input(role, j, Range(-most, most)) for j, most in enumerate(bound)]
        return [{} for _ in range(count)]

    def _watch(self, role: SignalRole, forms: Sequence[Form], ranges: Sequence[Range]) -> None:
        authenticated = {each.sensor for each in self.loop.authentication if role == "injection"}
        for i, (form, allowed) in enumerate(zip(forms, ranges, strict=True)):
            if (allowed != FREE or i in authenticated) and (form or not allowed.holds(ZERO)):
                self.signals.append(Signal(role, i, form, allowed))
