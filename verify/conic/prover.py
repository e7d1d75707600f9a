"""From a solver's answer to an exact bound."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ...models.model import Array
from ...proofs.kernel.backward import Gain, Multipliers, Recursion
from ...proofs.kernel.exact import ONE, ZERO, Extended, Rejected, Vector
from ...proofs.kernel.loop import Phase
from ...proofs.kernel.system import Facts, System
from ..engine import Budget
from .cancel import CancellingGains
from .condensed import Condensed, suits
from .float_system import FloatSystem
from .lone import LoneSolver, Optimum, repays
from .polish import given_signals, polished
from .program import Program, Solution, require_room
from .scales import Estimator, Sampler, Scales
from .settings import CHECK_FACTOR, LONGEST_WINDOW, RESCALINGS, TIGHT
from .solver import USABLE, SolverFailure, Status
from .support import Support


@dataclass(frozen=True)
class Pass:
    """A backward pass that was run exactly, with its bounds for steps first..multipliers.steps."""

    gains: Sequence[Gain]
    multipliers: Multipliers
    first: int
    values: Sequence[Extended]
    seconds: float = field(default=0.0, compare=False)
    """How long it took, and so how long the checker will take over it."""


@dataclass(frozen=True)
class Attempt:
    best: Pass | None = None
    tight: bool = False
    unbounded: bool = False
    empty: Pass | None = None
    """A proof that no run is stealthy up to this step."""
    solution: Solution | None = None
    trouble: str = ""

    @property
    def attained(self) -> float:
        """What the optimal run is known to reach."""
        if not (self.tight and self.best):
            return -math.inf
        value = float(self.best.values[-1])
        return value - TIGHT * abs(value)

    def without_solution(self) -> "Attempt":
        """For keeping: the solution is large."""
        return replace(self, solution=None)


class Prover:
    def __init__(self, system: System, horizon: int, budget: Budget) -> None:
        self.system, self.loop, self.horizon, self.budget = system, system.loop, horizon, budget
        self.floats = FloatSystem(system)
        self.scales = (
            Sampler(self.floats, horizon)
            if self.loop.diagram.has_network
            else Estimator(self.floats)
        )
        self.nothing = (ZERO,) * system.size
        self._cancelling = CancellingGains(self.floats)
        self._support: tuple[Vector, Support] | None = None
        self._lone: LoneSolver | None = None
        self._shared: tuple[int, Recursion] | None = None
        self.tight = TIGHT
        self.failure = ""
        """How the solver last failed, if its latest call did."""

    def keep_back(self, seconds: float) -> None:
        """Leave the checker the time to do again what took this long here."""
        self.budget.keep_back(CHECK_FACTOR * seconds)

    @property
    def gains(self) -> Sequence[Gain]:
        """Those that cancel the unlimited inputs, at every step of the horizon."""
        self._cancelling.escapes(self.nothing, self.horizon)
        return self._cancelling.gains

    @property
    def remembers(self) -> bool:
        """Whether the checker keeps the passes with `gains`, until others crowd them out."""
        return bool(self._shared and self._shared[1].remembers)

    def escapes(self, row: Vector, step: int) -> bool:
        return self._cancelling.escapes(row, step)

    @property
    def _only_weights(self) -> bool:
        """Whether the gains leave no multiplier to choose but the detectors' weights."""
        self._cancelling.escapes(self.nothing, 1)
        system = self.system
        plain = not (system.start_limits or system.gates or self.loop.authentication)
        # A start with no limits takes up multipliers at the first steps that are free later on.
        return plain and all(len(gain) == len(system.signals) for gain in self._cancelling.gains)

    @property
    def needs_no_solver(self) -> bool:
        """Whether there are no weights to choose either: one pass is tight at every step."""
        return self._only_weights and not any(d.needs_weights for d, _ in self.floats.detectors)

    @property
    def banded_window(self) -> int:
        """The detector's window if `windows.py` finds all that there is to find, or else 0."""
        detectors = [detector for detector, _ in self.floats.detectors]
        if not (self._only_weights and len(detectors) == 1 == len(self._cancelling.gains)):
            return 0
        window = detectors[0].window
        return window if detectors[0].banded and window <= LONGEST_WINDOW else 0

    def support(self, row: Vector, last: int) -> Support | None:
        """The row's worst case up to this step, if that needs no cone program."""
        if not (self.needs_no_solver or self.banded_window) or not any(row):
            return None
        if self._cancelling.escapes(row, last) or len(gains := self._cancelling.gains) > 1:
            return None
        if not self._support or self._support[0] != row:
            self._support = row, Support(self.floats, gains[0], np.array(row, dtype=float))
        return self._support[1]

    def prepare(self, row: Vector, steps: Sequence[int]) -> None:
        """Find the weights for these steps together, if that is all there is to find."""
        steps = [step for step in steps if step]
        if steps and self.banded_window and (support := self.support(row, max(steps))):
            support.prepare(steps)

    def bound(
        self, row: Vector, step: int, facts: Facts, first: int = 0, enough: Extended = -math.inf
    ) -> Attempt:
        """Bound row . s at this step, and with the same numbers at the steps from `first` on.

        The work stops at a bound that is tight, or at most `enough`.
        """
        self.budget.left()
        if self._cancelling.escapes(row, step):
            return Attempt(unbounded=True)
        support = self.support(row, step) if step and self.banded_window else None
        weights = support.weights(step) if support else None
        if (self.needs_no_solver and any(row)) or weights is not None:
            multipliers = Multipliers(step, (), () if weights is None else _short(weights[::-1]))
            best = self._run(row, self._cancelling.gains, multipliers, first, facts)
            if best.values[-1] != math.inf:
                return Attempt(best, tight=True)
        if found := self.lone_optimum(row, step, facts):
            with suppress(Rejected):
                best = self._run(row, self.gains, found.multipliers, first, facts)
                tight = best.values[-1] <= found.value + self.tight * abs(found.value)
                if tight or best.values[-1] <= enough:
                    return Attempt(best, tight)
        best, solution, scales = None, None, None
        trouble = "the solver failed: its multipliers do not give its optimum"
        try:
            for _ in range(RESCALINGS):
                solution = self.solve(row, step, facts, scales)
                if solution.status is Status.UNBOUNDED and best is None:
                    return Attempt(unbounded=True)
                if solution.status is Status.INFEASIBLE:
                    passes = self._passes(self.nothing, solution, scales, step, facts)
                    if empty := next((each for each in passes if each.values[-1] < 0), None):
                        return Attempt(empty=empty)
                if solution.status not in USABLE:
                    raise SolverFailure("the solver failed: its status does not bear checking")
                trouble = solution.failure or trouble
                if not any(row):
                    return Attempt(solution=solution)
                terms = np.abs(np.array(row, dtype=float) * solution.path[-1, : len(row)]).sum()
                # A value of zero can only be judged against the size that was expected.
                floor = 1e-3 * solution.size if terms < 1e-8 * solution.size else 1e-2 * terms
                gap = self.tight * max(abs(solution.value), floor)
                for candidate in self._passes(row, solution, scales, first, facts):
                    if best is None or candidate.values[-1] < best.values[-1]:
                        best = candidate
                    # A stalled solver's value counts only if a checked bound agrees with it.
                    low = solution.value - gap if solution.status is Status.STALLED else -math.inf
                    tight = low <= best.values[-1] <= solution.value + gap
                    if tight or best.values[-1] <= enough:
                        return Attempt(best, tight, solution=solution)
                if solution.size > 1e3 * terms > 1e-5 * solution.size and not self.scales.wary:
                    self.scales = Estimator(self.floats, wary=True)
                    scales = self.scales.through(step)
                else:
                    scales = (scales or self.scales.through(step)).around(
                        solution.origin, solution.path
                    )
        except SolverFailure as failure:
            trouble = str(failure)
        usable = solution and solution.status in USABLE
        return Attempt(best, solution=solution if usable else None, trouble=trouble)

    def lone_optimum(self, row: Vector, step: int, facts: Facts) -> Optimum | None:
        """For a large program, if the batches' method is the quicker. It has no exact backing."""
        if not (any(row) and repays(self.floats, step)) or self.escapes(row, step):
            return None
        self._lone = self._lone or LoneSolver(self.floats, self.gains, self.scales.sizes)
        return self._lone.optimum(row, step, facts)

    def rerun(
        self, row: Vector, multipliers: Multipliers, facts: Facts, first: int = 0
    ) -> Pass | None:
        """The pass with these numbers, if they fit this system."""
        steps = multipliers.steps
        if not self._cancelling.escapes(row, steps):
            with suppress(Rejected):
                first = first if self.system.shiftable else steps
                return self._run(row, self._cancelling.gains, multipliers, first, facts)
        return None

    def silence_ends(self, step: int, phase: Phase) -> Pass | None:
        """A proof that no run is stealthy up to this step, if there is one."""
        system = self.system
        facts = system.facts(self.nothing, step, phase, {})
        limited = (*system.start_limits, *system.inputs, *system.signals)
        ranges = [*system.origin, *(each.range for each in limited)]
        ranges += (each for known in facts.values() for each in known.values())
        if all(each is None or each.holds(ZERO) for each in ranges):
            return None  # the run that stays at zero is stealthy
        found = self.lone_optimum((ONE, *self.nothing[1:]), step, facts)
        if found and found.value > -math.inf:
            return None  # and so is that one
        return self.bound(self.nothing, step, facts).empty

    def solve(self, row: Vector, step: int, facts: Facts, scales: Scales | None = None) -> Solution:
        program = self.program(step, facts, scales)
        return self.maximise(program, np.array(row, dtype=float))

    def maximise(self, program: Program | Condensed, objective: Array) -> Solution:
        try:
            solution = program.maximise(objective, self.budget)
        except SolverFailure as failure:
            self.failure = str(failure)
            raise
        self.failure = solution.failure
        return solution

    def program(
        self,
        step: int,
        facts: Facts,
        scales: Scales | None,
        margin: float = 0.0,
        cap: float = np.inf,
    ) -> Program | Condensed:
        """Scales, which are given for a second try, ask for the form that keeps the states."""
        if scales is None and suits(self.floats, step):
            return Condensed(self.floats, self.scales.sizes, step, facts, margin, cap)
        require_room(self.floats, step)
        return Program(self.floats, scales or self.scales.through(step), step, facts, margin, cap)

    def _passes(
        self, row: Vector, solution: Solution, scales: Scales | None, first: int, facts: Facts
    ) -> Iterator[Pass]:
        """Ways to turn the solution's duals into a pass, the cheapest first."""
        floats, steps = self.floats, len(solution.multipliers)
        weights = _short(solution.weights) if solution.weights.any() else []
        bare = Multipliers(steps, (), weights, solution.start.tolist())
        for fit in (False, True):
            gains = (self._cancelling.fitted(solution) if fit else self._cancelling.gains) or [{}]
            given: list[list[float]] = []
            if any(len(gain) < len(floats.watched) for gain in gains[:steps]):
                rows = enumerate(solution.multipliers)
                given = [z[given_signals(floats, gains, k)].tolist() for k, z in rows]
            result = self._run(row, gains, replace(bare, given=given), first, facts)
            yield result
            if given:
                try:
                    given = polished(
                        floats, scales or self.scales.through(steps), gains, row, solution
                    )
                except (OverflowError, ValueError):  # the costate left the range of doubles
                    return
                yield self._run(row, gains, replace(bare, given=given), first, facts)
            if result.values[-1] != math.inf:
                return

    def _run(
        self, row: Vector, gains: Sequence[Gain], multipliers: Multipliers, first: int, facts: Facts
    ) -> Pass:
        self.budget.left()
        began = time.monotonic()
        if gains is not self._cancelling.gains:
            recursion = Recursion(self.system, gains, self.horizon)
        elif self._shared and self._shared[0] == len(gains):
            recursion = self._shared[1]
        else:
            recursion = Recursion(self.system, gains, self.horizon)
            self._shared = len(gains), recursion
        values = recursion.bounds(row, multipliers, first, facts)
        if values[-1] == math.inf and len(gains) == 1:
            # A rounded coefficient of an unlimited variable cannot be told from zero.
            multipliers = replace(multipliers, exact=True)
            values = recursion.bounds(row, multipliers, first, facts)
        return Pass(gains, multipliers, first, values, time.monotonic() - began)


def _short(weights: Array) -> list[float]:
    """The weights to nine digits, which keeps the file small. The bound is flat in them."""
    powers = 8 - np.floor(np.log10(np.where(weights > 0, weights, 1.0)))
    scales = 10.0 ** np.clip(powers, 0, 22)
    return np.where(powers <= 22, np.round(weights * scales) / scales, weights).tolist()
