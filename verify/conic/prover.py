"""From a solver's answer to an exact bound."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from ...proofs.backward import Gain, Multipliers, Recursion
from ...proofs.exact import ZERO, Extended, Vector
from ...proofs.loop import Loop
from ...proofs.system import System
from ..engine import Budget
from .cancel import Canceller
from .floats import Floats
from .polish import given_signals, polished
from .program import Program, Solution
from .scales import Estimator, Scales
from .solver import SolverFailure, Status

TIGHT = 2e-6
"""A bound this close to the solver's optimum, relative to it, is as good as it gets."""


@dataclass(frozen=True)
class Pass:
    """A backward pass that was run exactly, with its bounds for steps first..multipliers.steps."""

    gains: Sequence[Gain]
    multipliers: Multipliers
    first: int
    values: Sequence[Extended]


@dataclass(frozen=True)
class Attempt:
    best: Pass | None = None
    tight: bool = False
    unbounded: bool = False
    trouble: str = ""


class Prover:
    def __init__(self, loop: Loop, horizon: int, budget: Budget) -> None:
        self.loop, self.horizon, self.budget = loop, horizon, budget
        self.system = System(loop)
        self.floats = Floats(self.system)
        self.scales = Estimator(self.floats)
        self._canceller = Canceller(self.floats)
        self._shared: tuple[int, Recursion] | None = None

    @property
    def needs_no_solver(self) -> bool:
        """Whether the gains leave nothing to choose, so that one pass is tight at every step."""
        self._canceller.escapes(self.system.objective((ZERO,) * len(self.loop.states)), 1)
        detector, gain = self.loop.detector, self._canceller.gains[0]
        return (
            len(gain) == len(self.system.signals)
            and not (detector and detector.window > 1)
            and not self.loop.initial_limits
        )

    def bound(
        self, row: Vector, step: int, first: int = 0, enough: Extended = -math.inf
    ) -> Attempt:
        """Bound row . x at this step, and with the same numbers at the steps from `first` on.

        The work stops at a bound that is tight, or at most `enough`.
        """
        self.budget.left()
        objective = self.system.objective(row)
        if self._canceller.escapes(objective, step):
            return Attempt(unbounded=True)
        if self.needs_no_solver:
            best = self._run(objective, self._canceller.gains, Multipliers(step), first)
            return Attempt(best, tight=True, unbounded=best.values[-1] == math.inf)
        best, scales = None, self.scales.through(step)
        try:
            for _ in range(2):
                solution = self._solve(row, step, scales)
                if solution.status is Status.UNBOUNDED and best is None:
                    return Attempt(unbounded=True)
                if solution.status is not Status.SOLVED:
                    raise SolverFailure("the solver's status does not bear checking")
                goal = solution.value + TIGHT * max(abs(solution.value), 1e-3 * solution.size)
                for candidate in self._passes(objective, solution, scales, first):
                    if best is None or candidate.values[-1] < best.values[-1]:
                        best = candidate
                    if best.values[-1] <= max(goal, enough):
                        return Attempt(best, tight=best.values[-1] <= goal)
                scales = scales.around(solution.origin, solution.path)
        except SolverFailure as failure:
            return Attempt(best, trouble=str(failure))
        return Attempt(best, trouble="the solver's multipliers do not give its optimum")

    def silence_ends(self, step: int) -> Pass | None:
        """A proof that no run is stealthy up to this step, if there is one."""
        origin = [*self.system.origin, *(limit.range for limit in self.loop.initial_limits)]
        ranges = [*origin, *(each.range for each in (*self.system.inputs, *self.system.signals))]
        if all(each is None or each.holds(ZERO) for each in ranges):
            return None  # the run that stays at zero is stealthy
        nothing = (ZERO,) * len(self.loop.states)
        objective, scales = self.system.objective(nothing), self.scales.through(step)
        self._canceller.escapes(objective, step)
        try:
            solution = self._solve(nothing, step, scales)
        except SolverFailure:
            return None
        if solution.status is not Status.INFEASIBLE:
            return None
        passes = self._passes(objective, solution, scales, step)
        return next((each for each in passes if each.values[-1] < 0), None)

    def _solve(self, row: Vector, step: int, scales: Scales) -> Solution:
        program = Program(self.floats, scales, step)
        return program.maximise(self.floats.objective(row), self.budget.left())

    def _passes(
        self, objective: Sequence[Fraction], solution: Solution, scales: Scales, first: int
    ) -> Iterator[Pass]:
        """Ways to turn the solution's duals into a pass, the cheapest first."""
        steps = len(solution.multipliers)
        weights = _short(solution.weights) if solution.weights.any() else []
        bare = Multipliers(steps, (), weights, solution.start.tolist())
        for fit in (False, True):
            gains = (self._canceller.fitted(solution) if fit else self._canceller.gains) or [{}]
            given = [
                solution.multipliers[k, given_signals(self.floats, gains, k)].tolist()
                for k in range(
                    steps if len(gains) > 1 or len(gains[0]) < len(self.floats.watched) else 0
                )
            ]
            given = given if any(given) else []
            result = self._run(objective, gains, replace(bare, given=given), first)
            yield result
            if given:
                try:
                    given = polished(self.floats, scales, gains, objective, solution)
                except (OverflowError, ValueError):  # the costate left the range of doubles
                    return
                yield self._run(objective, gains, replace(bare, given=given), first)
            if result.values[-1] != math.inf:
                return

    def _run(
        self,
        objective: Sequence[Fraction],
        gains: Sequence[Gain],
        multipliers: Multipliers,
        first: int,
    ) -> Pass:
        self.budget.left()
        if gains is not self._canceller.gains:
            recursion = Recursion(self.system, gains, self.horizon)
        elif self._shared and self._shared[0] == len(gains):
            recursion = self._shared[1]
        else:
            recursion = Recursion(self.system, gains, self.horizon)
            self._shared = len(gains), recursion
        values = recursion.bounds(objective, multipliers, first)
        if values[-1] == math.inf and len(gains) == 1:
            # A rounded coefficient of an unlimited variable cannot be told from zero.
            multipliers = replace(multipliers, exact=True)
            values = recursion.bounds(objective, multipliers, first)
        return Pass(gains, multipliers, first, values)


def _short(weights: np.ndarray) -> list[float]:
    """The weights to nine digits, which keeps the file small. The bound is flat in them."""
    return [float(f"{weight:.9g}") for weight in weights.tolist()]
