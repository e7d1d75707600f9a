"""What runs attain, and what the backward pass will make of multipliers, both in doubles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....models.model import Array
from ....proofs.kernel.backward import Gain, coefficient_forms, multiplier_forms
from ....proofs.kernel.limits import pause
from ..float_system import FloatSystem, dense
from ..polish import given_signals
from ..settings import RUN_EXCESS
from .cones import dot
from .layout import Layout, Mask
from .programs import Answers, Questions


class Runs(NamedTuple):
    values: Array
    """[step][question]: the objective along the run; -inf where the run vouches for nothing."""
    broken: Mask
    """[signal][question]: whether the run leaves the signal's range."""


def replayed(floats: FloatSystem, scales: Array, questions: Questions, answers: Answers) -> Runs:
    """Step each run afresh and hold it to every constraint. `scales` are the signals' sizes."""
    live, count = Layout(questions.steps).live, len(questions.steps)
    matrix, size = np.vstack([floats.update, floats.watched]), floats.size
    signals = np.empty((len(floats.watched), *live.shape))
    values, state = np.empty((len(live) + 1, count)), floats.start @ answers.origin
    values[0] = dot(questions.objectives, state)
    for k, going in enumerate(live):
        pause()
        joint = matrix @ np.vstack([state, answers.inputs[:, k]]) * going
        state, signals[:, k] = joint[:size], joint[size:]
        values[k + 1] = dot(questions.objectives, state)
    low, high = questions.ranges
    outside = np.where(live, np.maximum(low - signals, signals - high), 0.0).max(axis=1)
    outside /= scales[:, None]
    noise = np.sqrt((answers.inputs[floats.gaussian] ** 2).sum(axis=(0, 1)))
    excesses = [np.zeros(count), *outside, noise / (floats.kappa or 1.0) - 1]
    for rows, ranges, point in (
        (floats.limit_rows, floats.limit_ranges, answers.origin),
        (np.eye(len(answers.origin)), floats.origin_ranges, answers.origin),
    ):
        past = np.maximum(ranges[:, :1] - rows @ point, rows @ point - ranges[:, 1:])
        excesses += list(past / (np.abs(rows) @ np.abs(point) + 1e-300))
    for detector, own in floats.detectors:
        sums, memory = np.zeros((count, detector.window)), np.zeros((count, len(detector.S_inv)))
        peak = np.zeros(count)
        for k, going in enumerate(live):
            pause()
            sums, memory, statistic = detector.advance(sums, memory, signals[own, k].T)
            peak = np.maximum(peak, statistic * going)
        excesses.append(peak / detector.threshold - 1)
    excess = np.max(excesses, axis=0)
    valid = np.vstack([live[:1], live]) & (excess <= RUN_EXCESS) & np.isfinite(values)
    return Runs(np.where(valid, values - excess * np.abs(values), -np.inf), outside > RUN_EXCESS)


def unseen_start(floats: FloatSystem, objectives: Array, horizon: int) -> Array | None:
    """[row][1][step]: the most that the start adds to each objective, if runs can wait.

    They can if no signal depends on the start, and a step with no inputs is stealthy. Then a run's
    inputs do as much when they come later, from whichever start is best.
    """
    loop, size = floats.system.loop, floats.size
    ranges = np.vstack([floats.input_ranges, floats.signal_ranges])
    timed = loop.authentication or loop.durations or len(floats.limit_rows)
    if timed or (ranges[:, 0] > 0).any() or (ranges[:, 1] < 0).any():
        return None
    moving = floats.origin_ranges.any(axis=1)
    effect, ends = floats.start[:, moving], floats.origin_ranges[moving].T
    starts = np.empty((len(objectives), 1, horizon + 1))
    for k in range(horizon + 1):
        pause()
        if (floats.watched[:, :size] @ effect).any():
            return None
        starts[:, 0, k] = _support(objectives @ effect, *ends).sum(axis=1)
        effect = floats.update[:, :size] @ effect
    return starts if np.isfinite(starts).all() else None


class FloatPass:
    """The checker's backward pass with these gains, for many questions at once."""

    def __init__(self, floats: FloatSystem, gains: Sequence[Gain]) -> None:
        self._floats, system = floats, floats.system
        self._stages: list[tuple[list[int], Array]] = []
        for k, gain in enumerate(gains):
            z, given = multiplier_forms(system, gain), given_signals(floats, gains, k)
            forms = coefficient_forms(system, z) + z
            self._stages.append((given, dense(forms, floats.size + len(given))))

    def bounds(self, questions: Questions, answers: Answers) -> Array:
        """[k][question]: the bound from the steps k and later, on a run that much shorter."""
        floats, size, live = self._floats, self._floats.size, Layout(questions.steps).live
        inputs, count = len(floats.gaussian), len(questions.steps)
        joint = np.zeros((len(self._stages[0][1]), *live.shape))
        costate = np.zeros((size, count))
        for k in reversed(range(len(live))):
            pause()
            given, matrix = self._stages[min(k, len(self._stages) - 1)]
            costate = np.where(questions.steps == k + 1, questions.objectives, costate)
            joint[:, k] = matrix @ np.vstack([costate, answers.multipliers[given, k]])
            costate = joint[:size, k]
        on_inputs, z = joint[size : size + inputs], joint[size + inputs :]
        plain, ranged = ~floats.gaussian, slice(floats.residuals, None)
        costs = [
            *_support(on_inputs[plain], *floats.input_ranges[plain].T[..., None, None]),
            *_support(z[ranged], *questions.ranges[:, ranged]),
        ]
        for (detector, own), weights in zip(floats.detectors, answers.weights):
            whitened = np.tensordot(np.linalg.inv(floats.whiten[own, own]).T, z[own], 1)
            costs.append(detector.costs(whitened, weights))
        costs = np.reshape(costs, (-1, *live.shape))
        on_origin = np.tensordot(floats.start.T, joint[:size], 1)
        on_origin -= (floats.limit_rows.T @ answers.start)[:, None]
        initial = _support(on_origin, *floats.origin_ranges.T[..., None, None])
        limits = _support(answers.start, *floats.limit_ranges.T[..., None])
        noise = floats.kappa * np.sqrt(_onward((on_inputs[floats.gaussian] ** 2).sum(axis=0)))
        bounds = _onward(costs.sum(axis=0)) + initial.sum(axis=0) + limits.sum(axis=0) + noise
        return np.where(live & np.isfinite(bounds), bounds, np.inf)


def _support(coefficients: Array, low: Array, high: Array) -> Array:
    return coefficients * np.where(coefficients > 0, high, np.where(coefficients < 0, low, 0.0))


def _onward(values: Array) -> Array:
    """Entry k is the sum from k on."""
    return np.cumsum(values[::-1], axis=0)[::-1]
