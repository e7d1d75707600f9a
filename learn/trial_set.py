"""The episodes on which detectors are compared. One set tunes them, and another is reported."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..models import Model, NoiseMode
from ..models.simulation.stepper import Flags
from ..models.stats.rates import Rate
from ..verify.policy.alarms import by_run
from ..verify.seeds.scripts import Script
from .added_pushes import Episodes
from .recordings import Recording, alarms, record, side_by_side, unwatched

_QUIET_RUNS = 500


class Sizes(NamedTuple):
    quiet_steps: int
    episodes: int
    """In all, for the solver's attacks."""
    pushed: int
    """Episodes for each added push."""


class SolverRates(NamedTuple):
    """Against the solver's attacks on the model's own detector. None with no such attack."""

    tpr: Rate | None = None
    caught: Rate | None = None
    caught_in_preferred: Rate | None = None


class TrialSet:
    """Quiet runs, counted from the step `warm`; the solver's attacks; and episodes for pushes."""

    def __init__(
        self,
        model: Model,
        scripts: Sequence[Script],
        rng: np.random.Generator,
        sizes: Sizes,
        *,
        steps: int,
        warm: int,
        noise: NoiseMode,
    ) -> None:
        self.model, self.steps, self.warm = model, steps, warm
        runs = min(_QUIET_RUNS, math.isqrt(sizes.quiet_steps), sizes.quiet_steps // steps + 1)
        length = max(math.ceil(sizes.quiet_steps / runs), steps)
        self.quiet_steps = runs * length
        self.quiet = record(unwatched(model, runs, rng, noise), warm + length)
        self._repeats = math.ceil(sizes.episodes / max(len(scripts), 1))
        # Each script's runs are together, and the first run, which is plotted, starts from rest.
        ordered = sorted(scripts, key=lambda each: not each.from_rest)
        self.played = [each for each in ordered for _ in range(self._repeats)]
        self.attack = self._attack(rng, noise) if scripts else None
        self.added = Episodes(model, rng, sizes.pushed, steps, noise)

    def false_alarms(self, raised: Flags) -> tuple[Rate, Rate]:
        """By the step and by the run of `steps`, from the quiet runs' alarms after the warm-up."""
        return Rate.grouped(raised.sum(axis=0), len(raised)), by_run(raised, self.steps)

    def solver_rates(self, defended: Model) -> SolverRates:
        if (attack := self.attack) is None:
            return SolverRates()

        def by_script(values: np.ndarray) -> np.ndarray:
            return values.reshape(-1, self._repeats).sum(axis=1)

        lengths = np.array([len(each.actions) for each in self.played])
        alarm = alarms(defended, attack.r, attack.y) & (np.arange(len(attack.r))[:, None] < lengths)
        rest = np.array([each.from_rest for each in self.played])
        early = by_script((alarm & attack.preferred).max(axis=0)[rest])
        return SolverRates(
            Rate.grouped(by_script(alarm.sum(axis=0)), by_script(lengths)),
            Rate.grouped(by_script((alarm & attack.safe).max(axis=0)), self._repeats),
            Rate.grouped(early, self._repeats) if rest.any() and self.model.preferred else None,
        )

    def _attack(self, rng: np.random.Generator, noise: NoiseMode) -> Recording:
        arena = unwatched(self.model, len(self.played), rng, noise)
        x0, xhat0 = (np.array([getattr(s, name) for s in self.played]) for name in ("x0", "xhat0"))
        arena.reset(np.ones(arena.runs, dtype=bool), x0, xhat0)
        actions = side_by_side([each.actions for each in self.played])
        return record(arena, len(actions), actions)
