"""Steer the checker's backward pass along the solver's costates.

On an unstable plant the backward pass magnifies the multipliers' errors at every step, until they
swamp the bound. The cure is feedback: run the pass exactly, and at each step nudge the given
multipliers, by a finite-horizon LQR, so that the costate stays where the solver had it.
"""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ...models.model import Array
from ...proofs.kernel.backward import DIGITS, Gain, coefficient_forms, multiplier_forms
from ...proofs.kernel.limits import pause
from ...proofs.kernel.scaled import Scaled
from .float_system import FloatSystem, dense, size_of
from .program import Solution
from .scales import Scales


def given_signals(floats: FloatSystem, gains: Sequence[Gain], step: int) -> list[int]:
    """The signals whose multipliers at this step are given numbers."""
    gain = gains[min(step, len(gains) - 1)]
    return [i for i in range(len(floats.watched)) if i not in gain]


def polished(
    floats: FloatSystem,
    scales: Scales,
    gains: Sequence[Gain],
    objective: Sequence[Fraction],
    solution: Solution,
) -> list[list[float]]:
    """The given multipliers of each step."""
    system, size, steps = floats.system, floats.size, len(solution.multipliers)
    stages = []
    for gain in gains[:steps]:
        pause()
        forms = coefficient_forms(system, multiplier_forms(system, gain))[:size]
        width = size + len(system.signals) - len(gain)
        exact = tuple(tuple(form.get(j, Fraction(0)) for j in range(width)) for form in forms)
        stages.append((dense(forms, width), Scaled.matrix(exact)))
    stages += stages[-1:] * (steps - len(stages))
    sizes = scales.steps[:, :size]

    feedback: list[Array] = []
    cost = np.eye(size)
    for k in range(steps):
        pause()
        signals = given_signals(floats, gains, k)
        widths = np.minimum(floats.signal_sizes, size_of(solution.ranges[k]))[signals]
        typical = np.abs(floats.watched[signals]) @ scales.steps[k]
        usable = (np.isfinite(widths) | solution.binding_signals[k, signals]) & (typical > 0)
        effort = _reciprocal(np.where(np.isfinite(widths) & (widths > 0), widths, typical)) * usable
        matrix = sizes[k][:, None] * stages[k][0]
        F, B = matrix[:, :size] * _reciprocal(sizes[k + 1]), matrix[:, size:] * effort
        gain = np.linalg.solve(np.eye(len(signals)) + B.T @ cost @ B, B.T @ cost @ F)
        closed = F - B @ gain
        cost = np.eye(size) + gain.T @ gain + closed.T @ cost @ closed
        feedback.append(-effort[:, None] * gain * sizes[k + 1])

    p = Scaled.of(objective)
    given: list[list[float]] = []
    for k in reversed(range(steps)):
        pause()
        error = np.array([value / p.denominator for value in p.values]) - solution.costates[k]
        row = solution.multipliers[k, given_signals(floats, gains, k)] + feedback[k] @ error
        given.append(row.tolist())
        # As the checker reads them.
        fixed = [top * 10**DIGITS // bottom for top, bottom in map(float.as_integer_ratio, row)]
        both = Scaled([*p.values, *[0] * len(fixed)], p.denominator)
        p = stages[k][1](both + Scaled([*[0] * size, *fixed], 10**DIGITS))
    return given[::-1]


def _reciprocal(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)
