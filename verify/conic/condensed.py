"""The cone program with the states eliminated.

Each watched signal is a convolution of the inputs before it, so the program's size does not depend
on the number of states. An input that no signal sees goes to the better end of its range with no
solver. The Gaussian noise matters only along the signals and the objective, so it is replaced by
that many variables.
"""

import numpy as np

from ...models.model import Array
from ...proofs.kernel.system import Facts
from ..engine import Budget
from .float_system import FloatSystem, ends
from .program import NoAlarms, Ranges, Solution, boxed, keep_in_ball
from .settings import FEWEST_CONDENSED_STATES, MOST_CONDENSED_ENTRIES, MOST_CONDENSED_GROWTH
from .solver import Answer, Cones, Status


def has_past(floats: FloatSystem) -> np.ndarray:
    """The signals that depend on more than their own step's bounded inputs."""
    direct = floats.watched[:, floats.size :]
    others = np.hstack([floats.watched[:, : floats.size], direct[:, floats.gaussian]])
    return np.count_nonzero(others, axis=1) > 0


def suits(floats: FloatSystem, steps: int) -> bool:
    """Whether this form is likely to be quicker than the one that keeps the states."""
    if floats.system.gates or floats.system.joint or not steps:
        return False
    if not (rows := steps * int(np.count_nonzero(has_past(floats)))):
        return True
    columns = steps * int(np.count_nonzero(~floats.gaussian)) + rows + floats.size
    fits = rows * (columns + steps * int(floats.gaussian.sum())) <= MOST_CONDENSED_ENTRIES
    cheaper = (
        floats.size >= FEWEST_CONDENSED_STATES
        and rows * rows * columns < 8 * steps * floats.size**3
    )
    return (
        fits and cheaper and steps * np.log(floats.spectral_radius) < np.log(MOST_CONDENSED_GROWTH)
    )


class Condensed:
    """As `Program`. `sizes` are the scales of the origin and of the inputs."""

    def __init__(
        self,
        floats: FloatSystem,
        sizes: tuple[Array, Array],
        steps: int,
        facts: Facts,
        margin: float,
        cap: float,
    ) -> None:
        self._floats, self._sizes, self._steps = floats, sizes, steps
        self._margin, self._cap = margin, cap
        self._ranges = floats.ranges(facts, steps)
        self._origin_ranges = ends(floats.system.origin_within(facts))

    def maximise(self, objective: Array, budget: Budget) -> Solution:
        floats, steps, size, margin = self._floats, self._steps, self._floats.size, self._margin
        F, G, direct = floats.update[:, :size], floats.update[:, size:], floats.watched[:, size:]
        past, gaussian = has_past(floats), floats.gaussian
        # The objective, and each signal that has a past, seen from 0, 1, ... steps before.
        views = np.empty((steps + 1, 1 + int(past.sum()), size))
        views[0] = np.vstack([objective, floats.watched[past, :size]])
        for lag in range(steps):
            budget.left()
            views[lag + 1] = views[lag] @ F
        markov, seen = views[:-1] @ G, views[:-1, 1:] @ floats.start
        worth, start_worth = markov[::-1, 0], views[-1, 0] @ floats.start

        open_inputs = np.isinf(floats.input_ranges).any(axis=1)
        coupled = (direct.any(axis=0) | markov[:, 1:].any(axis=(0, 1)) | open_inputs) & ~gaussian
        tied = (
            seen.any(axis=(0, 1))
            | floats.limit_rows.any(axis=0)
            | np.isinf(self._origin_ranges).any(axis=1)
        )
        tied = np.asarray(tied)
        loose = ~coupled & ~gaussian
        origin, path = np.zeros(len(tied)), np.zeros((steps + 1, floats.width))
        inputs = path[:-1, size:]
        origin[~tied] = best_ends(start_worth[~tied], self._origin_ranges[~tied], margin)
        inputs[:, loose] = best_ends(worth[:, loose], floats.input_ranges[loose], margin)
        constant = float(origin @ start_worth + (inputs * worth).sum())

        noise = _convolution(markov[:, 1:, gaussian], direct[past][:, gaussian])
        budget.left()
        basis, noise = np.linalg.qr(np.vstack([noise, worth[:, gaussian].ravel()]).T)
        cones = Cones(np.zeros(0))
        x0, d = (
            cones.variables(self._sizes[0][tied]),
            cones.variables(np.tile(self._sizes[1][coupled], (steps, 1))),
        )
        ball = cones.variables(np.full(len(noise), floats.kappa))
        columns = np.concatenate([x0, d.ravel(), ball])
        history = _convolution(
            markov[:, 1:, coupled], np.zeros((int(past.sum()), int(coupled.sum())))
        )
        history = np.hstack(
            [seen[..., tied].reshape(len(history), len(x0)), history, noise[:, :-1].T]
        )
        spread = np.linalg.norm(history * cones.scale[columns], axis=1).reshape(steps, -1)
        room = (
            floats.signal_sizes[past] + np.abs(direct[past][:, coupled]) @ self._sizes[1][coupled]
        )
        h = cones.variables(np.minimum(spread, np.where(room > 0, 3 * room, np.inf)))
        terms = np.column_stack([h.ravel(), np.broadcast_to(columns, history.shape)])
        cones.add("=", terms, np.column_stack([np.ones(len(history)), -history]), 0.0)

        local, watched = (
            np.hstack([h, d]),
            np.hstack([np.eye(len(past))[:, past], direct[:, coupled]]),
        )
        origin_box = boxed(cones, x0, self._origin_ranges[tied], margin, self._cap)
        input_box = boxed(cones, d, floats.input_ranges[coupled], margin, self._cap)
        limits = Ranges(cones, x0[None], floats.limit_rows[:, tied], floats.limit_ranges, margin)
        signals = Ranges(cones, local[:, None], watched, self._ranges, margin)
        silence = NoAlarms(cones, floats, local, watched, margin)
        keep_in_ball(cones, ball, floats.kappa, margin)
        gains = np.concatenate([start_worth[tied], worth[:, coupled].ravel(), noise[:, -1]])
        answer = Answer(Status.SOLVED, np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool), 0.0, 0.0)
        if len(columns) or cones.count:
            answer = cones.solve(columns, gains, budget)

        origin[tied], inputs[:, coupled] = answer.x[x0], answer.x[d]
        inputs[:, gaussian] = (basis @ answer.x[ball]).reshape(steps, -1)
        multipliers = signals.multipliers(answer)
        weights = silence.read(answer, multipliers)
        costates, pulls = np.tile(objective, (steps, 1)), multipliers @ floats.watched[:, :size]
        for k in range(steps - 1, 0, -1):
            costates[k - 1] = costates[k] @ F - pulls[k]
        binding_inputs, binding_origin = np.ones(inputs.shape, dtype=bool), ~tied
        binding_inputs[:, coupled], binding_origin[tied] = (
            input_box.binding(answer),
            origin_box.binding(answer),
        )
        return Solution(
            status=answer.status,
            value=answer.value + constant,
            size=max(answer.size, abs(constant)),
            origin=origin,
            path=floats.follow(origin, path),
            costates=costates,
            multipliers=multipliers,
            weights=weights,
            start=limits.multipliers(answer),
            ranges=self._ranges,
            binding_signals=signals.binding(answer),
            binding_inputs=binding_inputs,
            binding_origin=binding_origin,
            failure=answer.failure,
        )


def best_ends(worth: Array, ranges: Array, margin: float) -> Array:
    low, high = ranges.T
    inset = margin * np.minimum(high - low, np.maximum(np.abs(low), np.abs(high)))
    idle = np.clip(0.0, low + inset, high - inset)
    return np.where(worth > 0, high - inset, np.where(worth < 0, low + inset, idle))


def _convolution(markov: Array, direct: Array) -> Array:
    """[step k, signal][step j, input]: markov[k - 1 - j] for j < k, and `direct` for j = k."""
    steps, signals, inputs = markov.shape
    if not signals * inputs:
        return np.zeros((steps * signals, steps * inputs))
    blocks = np.concatenate([np.zeros_like(markov[:1]), direct[None], markov])
    lags = np.maximum(np.subtract.outer(np.arange(steps), np.arange(steps)) + 1, 0)
    return blocks[lags].transpose(0, 2, 1, 3).reshape(steps * signals, steps * inputs)
