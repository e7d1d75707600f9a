"""Gains that cancel the unlimited inputs exactly.

An input with no limit must get a coefficient of exactly zero in the backward pass, and a solver's
multipliers only come close. So some multipliers are solved for, in rationals, from the costate and
the others. Where a step's multipliers cannot cancel an input, it moves the state in a direction
that no signal has seen yet. The next step must cancel that direction too; and a row that leans on
a direction that is never seen is truly unbounded.
"""

from collections.abc import Collection, Sequence
from fractions import Fraction

import numpy as np

from ...proofs.kernel.backward import Gain, coefficient_forms
from ...proofs.kernel.exact import ONE
from ...proofs.kernel.forms import Form, combine, transpose
from ...proofs.kernel.limits import pause
from .float_system import FloatSystem
from .program import Solution

Basis = dict[int, Form]
"""Reduced forms, each under the variable that it has with coefficient 1 and the others lack."""


class CancellingGains:
    def __init__(self, floats: FloatSystem) -> None:
        self._floats, system = floats, floats.system
        self._size, self._signals = system.size, len(system.signals)
        z: list[Form] = [{system.size + i: ONE} for i in range(self._signals)]
        self._coefficients = coefficient_forms(system, z)
        self._starts = transpose(system.start, len(system.origin))
        self._held = floats.gaussian.copy()
        self._held[floats.results] = True
        self._free = np.isinf(floats.input_ranges).all(axis=1) & ~self._held
        timed = {each[:2] for each in system.loop.durations}
        self._lapsing = {
            f"rate{i}" for i, each in enumerate(system.loop.rates) if each[:2] in timed
        }
        self._unseen = [self._start(np.isinf(floats.origin_ranges).sum(axis=1) == 2)]
        self.gains: list[Gain] = []
        """For the inputs that have no limit on either side; grows as later steps are asked for."""
        self._settled = False

    def escapes(self, objective: Sequence[Fraction], step: int) -> bool:
        """Whether objective . s can be moved without limit by this step, unseen by any signal."""
        # From a bounded start the unseen directions only gain members, so the first hit settles it.
        growing = not self._unseen[0]
        if not self.gains:
            self._extend()
        for k in range(step + 1):
            if k == len(self._unseen) and not self._extend():
                break
            if growing and _leans(objective, self._unseen[k]):
                return True
        return _leans(objective, self._unseen[min(step, len(self._unseen) - 1)])

    def fitted(self, solution: Solution) -> list[Gain]:
        """Gains for one solution, which treat a one-sided limit that does not bind as no limit.

        The multiplier of such a limit should be zero, and a rounding error of the wrong sign would
        leave the bound infinite.
        """
        floats = self._floats
        free = np.isinf(floats.input_ranges).any(axis=1) & ~self._held
        open_ended = np.isinf(solution.ranges[..., 0]) | np.isinf(solution.ranges[..., 1])
        open_ended[:, : floats.residuals] = open_ended[:, floats.estimate] = False
        unseen = self._start(np.isinf(floats.origin_ranges).any(axis=1) & ~solution.binding_origin)
        gains: list[Gain] = []
        for inputs, signals in zip(solution.binding_inputs, open_ended & ~solution.binding_signals):
            idle = set(np.flatnonzero(signals).tolist())
            gain, unseen = self._step(free & ~inputs, idle, unseen)
            gains.append(gain)
        return gains

    def _extend(self) -> bool:
        if not self._settled:
            gain, unseen = self._step(self._free, (), self._unseen[-1])
            self.gains.append(gain)
            self._settled = unseen == self._unseen[-1]
            if not self._settled:
                self._unseen.append(unseen)
        return not self._settled

    def _start(self, free: np.ndarray) -> Basis:
        basis: Basis = {}
        for j in np.flatnonzero(free):
            if form := _reduce(self._starts[j], basis):
                _adjoin(basis, form, min(form))
        return basis

    def _step(self, free: np.ndarray, idle: Collection[int], unseen: Basis) -> tuple[Gain, Basis]:
        """Make zero the coefficients of the free inputs, and p_k along the unseen directions."""
        size = self._size
        equations = [self._coefficients[size + j] for j in np.flatnonzero(free)]
        equations += [
            combine((c, self._coefficients[i]) for i, c in form.items()) for form in unseen.values()
        ]
        solved: Basis = {size + i: {size + i: ONE} for i in idle}
        left: Basis = {}
        for equation in equations:
            form = _reduce(equation, solved)
            if candidates := [variable for variable in form if variable >= size]:
                _adjoin(solved, form, max(candidates, key=lambda v: self._merit(v, form[v])))
            elif form := _reduce(form, left):
                _adjoin(left, form, min(form))
        given = (size + i for i in range(self._signals) if size + i not in solved)
        place = {variable: size + i for i, variable in enumerate(given)}
        gain = {
            pivot - size: {place.get(v, v): -c for v, c in form.items() if v != pivot}
            for pivot, form in solved.items()
        }
        return gain, left

    def _merit(self, variable: int, coefficient: Fraction) -> Fraction:
        """How cheaply this multiplier takes up an error. A one-sided one comes last, and so does
        that of a rate which ends with its attack."""
        width = float(self._floats.signal_sizes[variable - self._size])
        if self._floats.system.signals[variable - self._size].role in self._lapsing:
            width = np.inf
        return Fraction(0) if np.isinf(width) else abs(coefficient) / Fraction(width or 1e-300)


def _leans(objective: Sequence[Fraction], directions: Basis) -> bool:
    return any(sum(objective[i] * c for i, c in form.items()) for form in directions.values())


def _reduce(form: Form, basis: Basis) -> Form:
    pause()
    return combine([(1, form), *((-form[v], basis[v]) for v in form if v in basis)])


def _adjoin(basis: Basis, form: Form, pivot: int) -> None:
    unit = combine([(1 / form[pivot], form)])
    for variable, other in basis.items():
        basis[variable] = _reduce(other, {pivot: unit})
    basis[pivot] = unit
