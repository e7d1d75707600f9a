"""The cone programs of many rows and steps, solved together.

The loop is the same at every step, so all these programs are chains of one stage. An interior-point
method works on them side by side, in numpy. It vouches for nothing: each answer's run is stepped
afresh for a lower bound, and its multipliers go through the backward pass for an upper one.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from operator import call
from typing import NamedTuple

import numpy as np

from ....models.model import Array
from ....proofs.kernel.backward import Gain, Multipliers
from ...processes.second_core import SecondCore
from .. import condensed
from ..float_system import FloatSystem
from ..polish import given_signals
from ..settings import (
    BATCH_DIGITS,
    BATCH_NUMBERS,
    CLARABEL_ENTRY,
    CLARABEL_SOLVE,
    CLARABEL_STEP,
    MOST_ROUNDED_GROWTH,
)
from ..solver import Indices
from .estimates import FloatPass, replayed
from .layout import Mask
from .programs import Answers, Programs, Questions, signal_scales

_SELDOM_BINDING = ("reading", "applied")


class Solved(NamedTuple):
    answers: Answers
    lower: Array
    """[step][question]: what the question's run attains; -inf if it breaks a constraint."""
    upper: Array
    """[k][question]: the estimated bound from its multipliers, for k steps fewer than it asks."""
    again: Mask
    """Its run breaks a range that was left out. From now on that range is kept."""


def clarabel_microseconds(floats: FloatSystem, steps: int) -> float:
    """Roughly what an iteration of Clarabel takes for each step of a program this long."""
    entries = np.count_nonzero(floats.update)
    if condensed.suits(floats, steps):
        entries = (len(floats.watched) * steps) ** 2 // 30
    return CLARABEL_SOLVE / steps + CLARABEL_STEP + CLARABEL_ENTRY * int(entries)


class Batch:
    """`gains` are the backward pass's, and `sizes` the scales of the origin and of the inputs."""

    def __init__(
        self, floats: FloatSystem, gains: Sequence[Gain], sizes: tuple[Array, Array]
    ) -> None:
        self._floats, self._gains, self._sizes = floats, gains, sizes
        self._ruled = set(gains[0]).intersection(*gains)
        system = floats.system
        unlimited = np.isinf(floats.input_ranges[~floats.gaussian]).any(axis=1).sum()
        # A range that is left out must not be all that stops an input.
        held = np.isfinite(floats.origin_ranges).all() and unlimited == len(self._ruled)
        self._kept = set().union(*gains) | {
            i
            for i, signal in enumerate(system.signals)
            if not (held and signal.role in _SELDOM_BINDING)
        }
        self._programs = Programs(floats, sizes, self._kept, self._ruled)

    @staticmethod
    def of(
        floats: FloatSystem, gains: Sequence[Gain], sizes: tuple[Array, Array]
    ) -> "Batch | None":
        """None if some detector has no stage."""
        try:
            return Batch(floats, gains, sizes)
        except NotImplementedError:
            return None

    @cached_property
    def _pass(self) -> FloatPass:
        return FloatPass(self._floats, self._gains)

    def suits(self, steps: int) -> bool:
        """Whether it is likely to be quicker than Clarabel, which gains from sparse matrices."""
        return self.microseconds(steps) <= clarabel_microseconds(self._floats, steps)

    def microseconds(self, steps: int) -> float:
        """Roughly what an iteration takes for each step of a question this long."""
        return self._programs.microseconds(steps)

    @property
    def leaves_out(self) -> bool:
        """Whether there are ranges that no run has broken so far."""
        return not self._kept.issuperset(range(self._floats.residuals, len(self._floats.watched)))

    def most(self, steps: int) -> int:
        """How many questions of so many steps to take at once."""
        own = 10 * steps * (self._floats.width + len(self._floats.watched))
        return max(BATCH_NUMBERS // (own + self._programs.numbers(steps)), 1)

    def solve(
        self, parts: Sequence[Questions], share: float, helper: SecondCore | None = None
    ) -> Iterator[Solved]:
        """Each part to a gap of that share, where the method gets there."""
        floats, scales = self._floats, signal_scales(self._floats, self._sizes)
        left_out = np.array([i not in self._kept for i in range(len(floats.watched))], dtype=bool)
        calls = [partial(self._programs.solve_once_each, each, share) for each in parts]
        for questions, found in zip(parts, helper.answers(calls) if helper else map(call, calls)):
            answers = self._tidied(questions, found)
            runs = replayed(floats, scales, questions, answers)
            broken = runs.broken & left_out[:, None]
            if more := set(np.flatnonzero(broken.any(axis=1)).tolist()) - self._kept:
                self._kept |= more
                self._programs = Programs(floats, self._sizes, self._kept, self._ruled)
            upper = self._pass.bounds(questions, answers)
            yield Solved(answers, runs.values, upper, np.asarray(broken.any(axis=0)))

    def endings(self, answers: Answers, sources: Indices, cuts: Indices, asked: Questions) -> Array:
        """As `Solved.lower`, for the runs of these answers with so many first steps cut off.

        Such a run gets the noise that was saved. Where only the last steps' multipliers matter to a
        bound, it is as good as a solve.
        """
        floats, steps = self._floats, np.arange(asked.steps[0])[:, None]
        last = answers.inputs.shape[1] - 1
        inputs = answers.inputs[:, np.minimum(steps + cuts, last), sources] * (steps < asked.steps)
        norms = np.sqrt((inputs[floats.gaussian] ** 2).sum(axis=(0, 1)))
        inputs[floats.gaussian] *= floats.kappa / np.where(norms > 0, norms, 1.0)
        runs = answers._replace(origin=answers.origin[:, sources], inputs=inputs)
        return replayed(floats, signal_scales(floats, self._sizes), asked, runs).values

    def multipliers(self, answers: Answers, question: int, steps: int) -> Multipliers:
        """One answer, as a certificate states it."""
        z, weights = (each[:, :steps, question] for each in (answers.multipliers, answers.weights))
        given: list[list[float]] = []
        for k in range(early := min(len(self._gains), steps)):
            own = z[
                given_signals(self._floats, self._gains, k), k : k + 1 if k + 1 < early else None
            ]
            given += own.T.tolist()
        return Multipliers(
            steps,
            given if any(given) else [],
            weights.ravel().tolist() if weights.any() else [],
            answers.start[:, question].tolist(),
        )

    def _tidied(self, questions: Questions, answers: Answers) -> Answers:
        """Finite and short multipliers, none of which leans on a range's open end."""
        floats, ranged = self._floats, slice(self._floats.residuals, None)
        z, weights, start = (np.where(np.isfinite(each), each, 0.0) for each in answers[2:])
        if questions.steps[0] * np.log(floats.spectral_radius) < np.log(MOST_ROUNDED_GROWTH):
            z, weights, start = map(_short, (z, weights, start))
        for values, (low, high) in (
            (z[ranged], questions.ranges[:, ranged]),
            (start, floats.limit_ranges.T[..., None]),
        ):
            values[np.isinf(np.where(values > 0, high, low))] = 0.0
        return answers._replace(multipliers=z, weights=weights, start=start)


def _short(values: Array) -> Array:
    powers = BATCH_DIGITS - 1 - np.floor(np.log10(np.where(values != 0, np.abs(values), 1.0)))
    scales = 10.0 ** np.clip(powers, 0, 22)
    return np.round(values * scales) / scales + 0.0
