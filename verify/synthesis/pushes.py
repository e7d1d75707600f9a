"""How far a stealthy attacker can push each limit, for many detectors on one loop.

The loop is built once, with no detector, and each detector's tests are put on its residuals. A
filter is then a convolution, and adds no states. Saturation is left out, a controller network gives
way to K, and ranges of parameters to their nominal values.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...models import Detector, InputError, Model, NoiseMode
from ...models.detectors.bound import Bound
from ...models.detectors.filter import Filter
from ...models.linalg import Array, factor, solve_definite
from ...models.overrides import with_detectors
from ...models.stats.residuals import ResidualLaw
from ...proofs.kernel.exact import FREE, ZERO
from ...proofs.kernel.loop import Face, Limit, Phase
from ...proofs.kernel.system import System
from ..conic.float_system import FloatSystem, ends
from ..conic.program import Program, Ranges, Solution, keep_in_ball
from ..conic.scales import Estimator
from ..conic.solver import USABLE, Indices, SolverFailure, Status
from ..detectors import no_alarm_set
from ..engine import Budget
from ..exact_loop import exact_loop, exact_rule
from ..options import DEFAULT_RISK, kappa_for

_TYPICAL = 3
"""The size of a residual, in sigmas, from which the variables are scaled."""
_MOST_PHASES = 3
_ROUNDS, _ROWS_A_ROUND = 4, 10
"""A filter with taps is held at more and more steps. One that is missed only adds runs."""


class Push(NamedTuple):
    """The most that a face's row can be at one step."""

    value: float
    step: int
    phase: Phase


class ResidualProgram(Program):
    """The runs of a loop with no detector, in which z[step][sensor] = r / sigma can be held."""

    def __init__(self, pushes: "Pushes", steps: int, phase: Phase, margin: float = 0.0) -> None:
        floats, system = pushes.floats, pushes.floats.system
        facts = system.facts((ZERO,) * system.size, steps, phase, {})
        super().__init__(floats, pushes.scales.through(steps), steps, facts, margin)
        self._sigma, self._budget = pushes.sigma, pushes.budget
        self._z = self._cones.variables(np.ones((steps, floats.residuals)))
        self._convolutions: list[Array] = []
        self._reads = self._equate(self._z, [(self._path, floats.watched[: floats.residuals])])

    def _equate(self, results: Indices, terms: Sequence[tuple[Indices, Array]]) -> Indices:
        """results[k] = the sum of matrix sources[k], for each k."""
        sources, matrix = (np.hstack(each) for each in zip(*terms))
        spread = np.broadcast_to(sources[:, None], (*results.shape, sources.shape[1]))
        columns = np.concatenate([results[..., None], spread], axis=2)
        return self._cones.add("=", columns, np.column_stack([np.ones(len(matrix)), -matrix]), 0.0)

    def keep_silent(self, detector: Detector, S: Array) -> None:
        z, cones, sigma = self._z, self._cones, self._sigma
        for part in detector.parts(len(S)):
            A, B, C, D = part.realisation(S)
            if isinstance(part, Filter) and part.taps:
                taps = np.vstack([D, B])[: len(z)] * sigma / float(part.threshold)
                self._convolutions.append(taps)
                self._hold(taps, np.array([len(z) - 1]))
                continue
            if len(A):
                s = cones.variables(np.ones((len(z), len(A))))
                cones.add("=", s[0, :, None], np.ones(1), 0.0)
                self._equate(s[1:], [(s[:-1], A), (z[:-1], B * sigma)])
                columns, read = np.hstack([s, z]), np.hstack([C, D * sigma])
            else:
                columns, read = z, D * sigma
            weight = np.eye(1)
            if not part.scalar:
                block = S[part.columns][:, part.columns]
                weight = solve_definite(block, np.eye(len(block)))
                weight = (weight + weight.T) / 2
            silent = no_alarm_set(exact_rule(part, weight))
            silent.cones(cones, columns, np.linalg.cholesky(weight).T @ read, 0.0)

    def _hold(self, taps: Array, steps: Indices) -> None:
        """Keep the filter's output within 1 at these steps."""
        lags = steps[:, None] - np.arange(len(taps))
        values = (taps * (lags >= 0)[..., None]).reshape(len(steps), -1)
        columns = self._z[np.maximum(lags, 0)].reshape(len(steps), -1)
        Ranges(self._cones, columns, values, np.array([-1.0, 1.0]), 0.0)

    def _tightened(self, z: Array) -> bool:
        """Hold each filter at some of the steps where these residuals set it off, if there are any.
        Its rows are dense, and few of them bind."""
        added = False
        for taps in self._convolutions:
            f = sum(np.convolve(*pair)[: len(z)] for pair in zip(z.T, taps.T))
            if len(over := np.flatnonzero(np.abs(f) > 1.001)):
                spread = over[:: math.ceil(len(over) / _ROWS_A_ROUND)]
                self._hold(taps, np.union1d(spread, [np.abs(f).argmax()]))
                added = True
        return added

    def keep_likely(self, law: ResidualLaw, norm: float) -> None:
        """Hold the residuals' Mahalanobis norm, over the whole run. Where they are correlated in
        time, that is the least norm of any noise that would have given them."""
        cones, z, sigma = self._cones, self._z, self._sigma
        if law.white:
            causes = cones.variables(np.ones(z.shape))
            self._equate(causes, [(z, law.whitener * sigma)])
        else:
            G, H, start = factor(law.W), factor(law.V), factor(law.P)
            w, v = (cones.variables(np.ones((len(z), each.shape[1]))) for each in (G, H))
            first = cones.variables(np.ones((1, start.shape[1])))
            spread = np.sqrt(np.maximum(np.diag(law.P), 0.0))
            e = cones.variables(np.tile(spread, (len(z), 1)))
            self._equate(e[:1], [(first, start)])
            self._equate(e[1:], [(e[:-1], law.F), (w[:-1], G), (v[:-1], -law.L @ H)])
            self._equate(z, [(e, law.C / sigma[:, None]), (v, H / sigma[:, None])])
            causes = np.concatenate([first.ravel(), w.ravel(), v.ravel()])
        keep_in_ball(cones, causes.ravel(), norm, 0.0)

    def keep_unclipped(self, margin: float) -> None:
        if limits := self._floats.system.limits:
            states = np.vstack([self._path[1:, : self._floats.size], self._end])
            Ranges(self._cones, states[:, -len(limits) :, None], np.ones(1), ends(limits), margin)

    def furthest(self, face: Face) -> tuple[float, Array]:
        """The face's most, and what a unit of each z adds to it. It is inf where there is no
        bound or the solver finds none, and -inf where there is no run."""
        objective = self._floats.objective(face.row)
        try:
            answer = self._cones.solve(self._end, objective, self._budget)
            for _ in range(_ROUNDS):
                if answer.status is Status.INFEASIBLE or not self._tightened(answer.x[self._z]):
                    break
                answer = self._cones.solve(self._end, objective, self._budget)
        except SolverFailure:
            return math.inf, np.zeros(self._z.shape)
        if answer.status in USABLE:
            return answer.value, -answer.duals[self._reads]
        return math.inf if answer.status is Status.UNBOUNDED else -math.inf, np.zeros(self._z.shape)

    def solution(self, face: Face) -> Solution:
        return self.maximise(self._floats.objective(face.row), self._budget)


class Pushes:
    """A loop's limits over a horizon. `rows` stand in for the model's own."""

    def __init__(
        self,
        model: Model,
        horizon: int,
        noise: NoiseMode = "none",
        rows: Sequence[Limit] | None = None,
        kappa: Fraction | None = None,
        budget: Budget | None = None,
    ) -> None:
        self.model, self.horizon, self.budget = model, horizon, budget or Budget(math.inf)
        self.S = np.eye(len(model.outputs)) if model.S is None else model.S
        self.sigma = np.sqrt(np.diag(self.S))
        probe = Bound(Fraction(_TYPICAL), None, scale="physical" if model.S is None else "sigma")
        bare = replace(model, policy=None, envelope=None, controller=None, stated_tests=())
        loop = exact_loop(with_detectors(replace(bare, family=None), [probe]), noise)
        loop = loop if rows is None else replace(loop, safe=tuple(rows))
        if not loop.may_be_linear:
            loop = replace(loop, input_limits=(FREE,) * len(loop.inputs))
        if noise == "gaussian":
            kappa = kappa or kappa_for(DEFAULT_RISK, len(loop.faces) * horizon * len(loop.phases))
            loop = replace(loop, noise=replace(loop.noise, kappa=kappa))
        self.loop, self.floats = loop, FloatSystem(System(loop))
        self.scales = Estimator(self.floats)
        with np.errstate(all="ignore"):
            self.scales.through(horizon)
        self.floats.detectors = []  # The probe only names the residuals, and sizes them.
        self.phases = loop.phases[:: math.ceil(len(loop.phases) / _MOST_PHASES)]

    @cached_property
    def faces(self) -> list[Face]:
        """Where the loop is symmetric, only the nearer side of each limit."""
        faces = self.loop.faces
        if not self.loop.symmetric:
            return list(faces)
        nearest = sorted(faces, key=lambda face: (-face.level, face.sign))
        kept = {tuple(face.sign * each for each in face.row): face for face in nearest}
        return [face for face in faces if face in kept.values()]

    def program(self, steps: int, phase: Phase, margin: float = 0.0) -> ResidualProgram:
        with np.errstate(all="ignore"):
            return ResidualProgram(self, steps, phase, margin)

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

    def other_steps(self, face: Face, last: float) -> list[int]:
        """Where the row may pass `last`, its most at the horizon. An attack can wait, so only the
        start's transient and the end of a timed attack make an earlier step worse."""
        free, response = self.profile(face)
        with np.errstate(all="ignore"):
            sizes = self.scales.through(self.horizon).steps[0, self.floats.size :]
            grown = np.sqrt(np.cumsum([0.0, *((response * sizes) ** 2).sum(axis=1)]))
            guess = free + np.nan_to_num(grown / grown[-1]) * max(last - free[-1], 0.0)
        peak = int(np.nan_to_num(guess).argmax())
        steps = {peak, peak + 1} if guess[peak] > last + 1e-3 * abs(last) else set()
        for each in self.loop.durations:
            steps |= {math.ceil(each.steps * 1.5**power) for power in range(5)}
        return sorted(step for step in steps if step < self.horizon)

    def furthest(self, face: Face, hold: Callable[[ResidualProgram], object]) -> Push:
        """Over the steps and phases that are likely to be worst, with the residuals held so."""

        def at(step: int, phase: Phase) -> Push:
            if not step:
                return Push(float(self.profile(face)[0][0]), 0, phase)
            try:
                program = self.program(step, phase)
            except SolverFailure:
                return Push(math.inf, step, phase)
            hold(program)
            return Push(program.furthest(face)[0], step, phase)

        last = max(at(self.horizon, phase) for phase in self.phases)
        if last.value == math.inf:
            return last
        steps = self.other_steps(face, last.value) if last.value > -math.inf else [0]
        return max([last, *(at(step, last.phase) for step in steps)])

    def share(self, face: Face, detectors: Sequence[Detector]) -> float:
        def hold(program: ResidualProgram) -> None:
            for each in detectors:
                program.keep_silent(each, self.S)

        return share_of(face, self.furthest(face, hold).value)

    def worst(self, detectors: Sequence[Detector], enough: float = math.inf) -> float:
        """The largest share of any limit; or some share above `enough`, if there is one."""
        worst = -math.inf if self.faces else 0.0
        for face in list(self.faces):
            if (share := self.share(face, detectors)) > worst:
                worst = share
                self.faces.insert(0, self.faces.pop(self.faces.index(face)))  # First next time.
            if worst > enough:
                break
        return worst


def unit_of(face: Face) -> float:
    return abs(float(face.level)) or 1.0


def share_of(face: Face, value: float) -> float:
    """1 at the limit, and 0 at the operating point if that is inside it."""
    return 1 + (value - float(face.level)) / unit_of(face)


def require_covariances(model: Model) -> None:
    if model.S is None:
        raise InputError(
            f"{model.source}: noise: a detector is made for a false-alarm rate, which needs the "
            "covariances process (or input) and sensor. Add them to [noise]."
        )


def worst_case(model: Model, horizon: int, *, noise: NoiseMode = "none") -> float:
    """An estimate of the furthest push that the model's fixed detectors miss, as a share of the
    limit that fares worst. 1 is the edge of the safe set, and inf is no bound."""
    return Pushes(model, horizon, noise).worst(model.detectors)
