"""How far a stealthy attacker can push each limit, for many detectors on one loop.

The loop is built once, with no detector, and each detector's tests are put on its residuals. A
filter is then a convolution, and adds no states. Saturation is left out, a controller network gives
way to K, and ranges of parameters to their nominal values.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ...models import Detector, Model, NoiseMode
from ...models.detectors.bound import Bound
from ...models.linalg import Array
from ...models.overrides import with_detectors
from ...models.simulation.variants import bare_loop
from ...models.stats.residuals import ResidualLaw
from ...proofs.gates.system import GatedSystem
from ...proofs.kernel.exact import FREE, ZERO
from ...proofs.kernel.loop import Face, Limit, Loop, Phase
from ...proofs.kernel.system import System
from ..conic.condensed import Condensed, suits
from ..conic.float_system import FloatSystem
from ..conic.program import Program, Solution
from ..conic.scales import Estimator
from ..conic.solver import USABLE, SolverFailure, Status, roughly
from ..engine import Budget
from ..exact_loop import exact_loop
from ..risk import DEFAULT_RISK, kappa_for
from .holds import Hold, Silent

_TYPICAL = 3
"""The size of a residual, in sigmas, from which the variables are scaled."""
_MOST_PHASES = 3
_NEAR = 0.9
_EARLY_STEPS = (2, 4, 8, 16, 32)
_ROUNDS = 4
"""Solves for one push, as its hold tightens. What is still left out only adds runs."""


class Push(NamedTuple):
    """The most that a face's row can be at one step."""

    value: float
    """inf where there is no bound or the solver finds none, and -inf where there is no run."""
    step: int
    phase: Phase
    solution: Solution | None = None


class Pushes:
    """A loop's limits over a horizon. `rows` stand in for the model's own.

    With `unclipped`, only the runs count in which nothing saturates.
    """

    def __init__(
        self,
        model: Model,
        horizon: int,
        noise: NoiseMode = "none",
        rows: Sequence[Limit] | None = None,
        kappa: Fraction | None = None,
        unclipped: bool = False,
    ) -> None:
        self.model, self.horizon, self.budget = model, horizon, Budget()
        self.S = np.eye(len(model.outputs)) if model.S is None else model.S
        self.sigma = np.sqrt(np.diag(self.S))
        # The probe only names the residuals, and sizes them.
        probe = Bound(Fraction(_TYPICAL), None, scale="physical" if model.S is None else "sigma")
        loop = exact_loop(with_detectors(replace(bare_loop(model), family=None), [probe]), noise)
        loop = loop if rows is None else replace(loop, safe=tuple(rows))
        if not (unclipped or loop.may_be_linear):
            loop = replace(loop, input_limits=(FREE,) * len(loop.inputs))
        if noise == "gaussian":
            kappa = kappa or kappa_for(DEFAULT_RISK, len(loop.faces) * horizon * len(loop.phases))
            loop = replace(loop, noise=replace(loop.noise, kappa=kappa))
        self.loop, self.floats = loop, FloatSystem((GatedSystem if unclipped else System)(loop))
        self.scales = Estimator(self.floats)
        self.phases = loop.phases[:: math.ceil(len(loop.phases) / _MOST_PHASES)]
        self.faces = faces_that_matter(loop)
        self._near: list[Face] = []

    def at(
        self,
        face: Face,
        step: int,
        phase: Phase,
        hold: Hold,
        margin: float = 0.0,
        cap: float = np.inf,
        low: float = -math.inf,
    ) -> Push:
        """`margin` and `cap` are as for a `Program`. A value under `low` need not be tight."""
        if not step:
            return Push(float(self.profile(face)[0][0]), 0, phase)
        floats, system, m = copy.copy(self.floats), self.floats.system, len(self.S)
        floats.detectors = [(cast(Any, hold), slice(0, m))]
        linear = {gate.signal: dict.fromkeys(range(step), gate.limits) for gate in system.gates}
        facts = system.facts((ZERO,) * system.size, step, phase, linear)
        found = Push(math.inf, step, phase)
        for _ in range(_ROUNDS):
            try:
                with np.errstate(all="ignore"):
                    program = (
                        Condensed(floats, self.scales.sizes, step, facts, margin, cap)
                        if suits(floats, step)
                        else Program(floats, self.scales.through(step), step, facts, margin, cap)
                    )
                    solution = program.maximise(floats.objective(face.row), self.budget)
            except SolverFailure:
                break
            if solution.status is Status.INFEASIBLE:
                return Push(-math.inf, step, phase)
            if solution.status in USABLE:
                gain, found = (
                    found.value - solution.value,
                    Push(solution.value, step, phase, solution),
                )
                if found.value <= low or gain <= 1e-3 * abs(found.value):
                    break
            if not hold.tightened(solution.path[:-1] @ floats.watched[:m].T):
                break
        return found

    def last(
        self, face: Face, hold: Callable[[], Hold], low: float = -math.inf, step: int | None = None
    ) -> Push:
        """At the horizon, or at this step, in the worst of a few phases."""
        step = self.horizon if step is None else step
        with roughly():
            found = (self.at(face, step, phase, hold(), low=low) for phase in self.phases)
            return max(found, key=lambda each: each.value)

    def furthest(self, face: Face, hold: Callable[[], Hold], low: float = -math.inf) -> Push:
        """Over the steps that are likely to be worst."""
        if (last := self.last(face, hold, low)).value == math.inf:
            return last
        steps = self._other_steps(face, last.value) if last.value > -math.inf else [0]
        return self._best_of(face, hold, steps, last, low)

    def early(self, face: Face, hold: Callable[[], Hold]) -> Push:
        """Over the steps that rates and durations single out."""
        none = Push(-math.inf, 0, self.phases[0])
        return self._best_of(face, hold, self._scheduled_steps(), none, -math.inf)

    def _best_of(
        self, face: Face, hold: Callable[[], Hold], steps: Sequence[int], known: Push, low: float
    ) -> Push:
        def at(step: int) -> Push:
            return self.at(face, step, known.phase, hold(), low=max(low, known.value))

        with roughly():
            best = max([known, *map(at, steps)], key=lambda each: each.value)
            stride = best.step // 4 if self._scheduled_steps() else 0
            while stride and best is not known:  # Those steps are only a coarse grid.
                near = (k for k in (best.step - stride, best.step + stride) if k < self.horizon)
                best, stride = max([best, *map(at, near)], key=lambda each: each.value), stride // 2
        return best

    def share(self, face: Face, detectors: Sequence[Detector], low: float = -math.inf) -> float:
        """Of the face's limit. One under `low` need not be tight."""
        value = float(face.level) + (low - 1) * unit_of(face)
        found = self.furthest(face, partial(Silent, detectors, self.S), value)
        return share_of(face, found.value)

    def worst(
        self, detectors: Sequence[Detector], enough: float = math.inf, quick: bool = False
    ) -> float:
        """The largest share of any limit; or some share above `enough`, if there is one.

        With `quick`, it looks only at the limits that have been worst, or nearly, before.
        """
        shares = dict.fromkeys(self._near, -math.inf)
        for face in dict.fromkeys(self._near + ([] if quick and self._near else self.faces)):
            shares[face] = self.share(face, detectors, _NEAR * max(shares.values(), default=0.0))
            if shares[face] > enough:
                break
        worst = max(shares.values(), default=0.0)
        near = (f for f in sorted(shares, key=shares.__getitem__) if shares[f] >= _NEAR * worst)
        self._near = list(dict.fromkeys([*near][::-1] + self._near))
        return worst

    def deviation(self, taps: Array, law: ResidualLaw | None = None) -> float:
        """That of a filter of z with these taps [lag][sensor], with no attack."""
        law, gains = law or self.model.residues, taps / self.sigma
        if law.white:
            return float(np.sqrt(np.einsum("ki,ij,kj", gains, law.S, gains)))
        variance, back = 0.0, np.zeros(len(law.F))
        for gain in gains:
            by_v = gain - back @ law.L
            variance += back @ law.W @ back + by_v @ law.V @ by_v
            back = back @ law.F + gain @ law.C
        return math.sqrt(max(variance + back @ law.P @ back, 0.0))

    def profile(self, face: Face) -> tuple[Array, Array]:
        """By step: the most that the start alone gives the row, and the row's response to the
        inputs [lag][input]."""
        floats, size = self.floats, self.floats.size
        views = [floats.objective(face.row)]
        with np.errstate(all="ignore"):
            for _ in range(self.horizon):
                views.append(views[-1] @ floats.update[:, :size])
            worth = np.array(views) @ floats.start
            low, high = floats.origin_ranges.T
            free = np.where(worth > 0, worth * high, np.where(worth < 0, worth * low, 0.0))
            return free.sum(axis=1), np.array(views)[:-1] @ floats.update[:, size:]

    def _other_steps(self, face: Face, last: float) -> list[int]:
        """Where the row may pass `last`, its most at the horizon. An attack can wait, so only the
        start's transient, a slow signal's free jump at step 0, and the end of a timed attack make
        an earlier step worse."""
        free, response = self.profile(face)
        with np.errstate(all="ignore"):
            grown = np.sqrt(np.cumsum([0.0, *((response * self.scales.sizes[1]) ** 2).sum(axis=1)]))
            # Twice, as a detector with a long memory lets a short attack do more than its part.
            part = np.minimum(2 * np.nan_to_num(grown / grown[-1]), 1.0)
            guess = free + part * max(last - free[-1], 0.0)
        peak = int(np.nan_to_num(guess).argmax())
        steps = {peak} if guess[peak] > last + 2e-3 * abs(last) else set()
        steps |= {int(free.argmax()) + i for i in (0, 1) if free.max() > 0.7 * last and steps}
        return sorted({step for step in steps if step < self.horizon} | {*self._scheduled_steps()})

    def _scheduled_steps(self) -> list[int]:
        steps = set(_EARLY_STEPS if self.loop.rates else ())
        for each in self.loop.durations:
            steps |= {math.ceil(each.steps * 1.5**power) for power in range(5)}
        return sorted(step for step in steps if step < self.horizon)


def faces_that_matter(loop: Loop) -> list[Face]:
    """Where the loop is symmetric, only the nearer side of each limit."""
    if loop.family or not loop.symmetric:
        return list(loop.faces)
    nearest_last = sorted(loop.faces, key=lambda face: (-face.level, face.sign))
    kept = {tuple(face.sign * each for each in face.row): face for face in nearest_last}
    return [face for face in loop.faces if face in kept.values()]


def unit_of(face: Face) -> float:
    return abs(float(face.level)) or 1.0


def share_of(face: Face, value: float) -> float:
    """1 at the limit, and 0 at the operating point if that is inside it."""
    return 1 + (value - float(face.level)) / unit_of(face)


def worst_case(model: Model, horizon: int, *, noise: NoiseMode = "none") -> float:
    """An estimate of the furthest push that the model's fixed detectors miss, as a share of the
    limit that fares worst. 1 is the edge of the safe set, and inf is no bound."""
    return Pushes(model, horizon, noise).worst(model.detectors)
