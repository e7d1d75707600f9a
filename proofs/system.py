"""The loop's equations as one linear step with free inputs and watched signals.

    s_k+1 = F s_k + G d_k        s = (xhat, e), with e = x - xhat
    t_k   = H s_k + J d_k

Every stealthy run of the loop is a run of this system in which each input d and each signal t stays
in its range. On a sensor that the attacker holds, the input is the residue and the injection is a
signal: choosing one is choosing the other, and this way round an unlimited injection drops out.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Literal, NamedTuple

from .exact import FREE, NOTHING, ONE, Matrix, Range
from .loop import Loop

Form = dict[int, Fraction]
"""A linear form: the non-zero coefficient of each variable. States come first, then inputs."""


class Input(NamedTuple):
    role: Literal["process", "sensor", "actuator", "residue"]
    channel: int
    range: Range | None
    """None for an entry of the Gaussian noise, which is bounded only as a whole."""


class Signal(NamedTuple):
    role: Literal["residue", "injection", "reading"]
    channel: int
    form: Form
    range: Range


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
    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        n = len(loop.states)
        self.size = 2 * n
        self.inputs: list[Input] = []
        self.signals: list[Signal] = []
        xhat: list[Form] = [{i: ONE} for i in range(n)]
        e: list[Form] = [{n + i: ONE} for i in range(n)]

        w = self._noise("process", n, loop.noise.G, loop.noise.process_bound)
        v = self._noise("sensor", len(loop.outputs), loop.noise.H, loop.noise.sensor_bound)
        au = [self._input("actuator", j, each) for j, each in enumerate(loop.actuator_attack)]
        honest = _sum(_times(loop.C, e), _times(loop.D, au), v)
        r = [
            honest[i] if each == NOTHING else self._input("residue", i, FREE)
            for i, each in enumerate(loop.sensor_attack)
        ]
        u = _minus(_times(loop.K, xhat if loop.M is None else _sum(xhat, _times(loop.M, r))))
        correction = _times(loop.L, r)
        self.update = [
            *_sum(_times(loop.A, xhat), _times(loop.B, u), correction),
            *_sum(_times(loop.A, e), _times(loop.B, au), w, _minus(correction)),
        ]

        # The detector's rule bounds the residues, which come first.
        if loop.detector:
            self.signals += [Signal("residue", i, form, FREE) for i, form in enumerate(r)]
        self.residues = len(self.signals)
        self.injection = _sum(r, _minus(honest))
        self._watch("injection", self.injection, loop.sensor_attack)
        self._watch("reading", _sum(_times(loop.C, xhat), _times(loop.D, u), r), loop.output_limits)

        # s_0 as forms over x_0 and e_0, which have the ranges `origin`.
        first: list[Form] = [{i: ONE} for i in range(n)]
        error = first if loop.initial_error is None else e
        self.start = [*_sum(first, _minus(error)), *error]
        self.origin = [*loop.initial, *(loop.initial_error or ())]

    def objective(self, row: Sequence[Fraction]) -> list[Fraction]:
        """row . x, as coefficients of s."""
        return [*row, *row]

    def _input(
        self,
        role: Literal["process", "sensor", "actuator", "residue"],
        channel: int,
        allowed: Range | None,
    ) -> Form:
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

    def _watch(
        self, role: Literal["injection", "reading"], forms: Sequence[Form], ranges: Sequence[Range]
    ) -> None:
        for i, (form, allowed) in enumerate(zip(forms, ranges, strict=True)):
            if allowed != FREE and (form or not allowed.holds(Fraction(0))):
                self.signals.append(Signal(role, i, form, allowed))
