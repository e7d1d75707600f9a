"""How well a controller recovers from a full-strength stealthy attack that starts from rest."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..models import Model, NoiseMode
from ..models.linalg import Array
from ..models.simulation.arena import Arena
from ..models.simulation.interpreter import Box
from ..models.simulation.supervisor import recovery_of
from ..models.stats.rates import Rate, rate_fields
from ..verify.seeds.scripts import push_from_rest
from .attack_trials import start_at_rest

Controller = Callable[[Array], Array]
"""From `Arena.controller_view` to the input."""


@dataclass(frozen=True)
class RecoveryScore:
    safe: Rate
    """The share of runs whose true state never leaves the safe set."""
    returned: Rate
    """The share that are in the preferred region at the takeover, or at some step after it."""
    median_steps: int | None
    """From the takeover until then. None if most runs never return."""
    displaced: float
    """The share that are outside the preferred region at the takeover."""

    def as_dict(self) -> dict[str, Any]:
        rates = rate_fields(recovered_safe=self.safe, returned=self.returned)
        return rates | {"median_return_steps": self.median_steps}


def score_recovery(
    model: Model, controller: Controller, rng: np.random.Generator, episodes: int, noise: NoiseMode
) -> tuple[RecoveryScore, dict[str, RecoveryScore]]:
    """The controller's score, and on the same noise those of two baselines.

    `gain` is `state_feedback` on the trusted estimate. `lqg` is the loop with no takeover.
    """
    case = recovery_of(model)
    steps = case.alarm_step + case.length
    script = push_from_rest(model, steps)
    limited = replace(model, input_limits=case.inputs, recovery=case)

    def trial(policy: Controller | None, takeover: bool = True) -> RecoveryScore:
        arena = Arena(limited, episodes, deepcopy(rng), noise=noise, recovery=True)
        start_at_rest(arena)
        supervisor, everyone = arena.supervisor, np.ones(episodes, dtype=bool)
        assert supervisor and model.preferred
        region, unsafe = Box(model.preferred), arena.loop.unsafe()
        inside = [~region.excludes(arena.loop.x)]
        for k in range(steps):
            if takeover and k >= case.alarm_step:
                # The alarm stays on, so that the sensors stay suspect while the attack lasts.
                supervisor.react(everyone)
                if k == case.alarm_step:
                    supervisor.take_over(everyone, supervisor.estimate)
            attack = None if script is None else np.tile(script.actions[k], (episodes, 1))
            arena.advance(attack, control=policy(arena.controller_view()) if policy else None)
            unsafe |= arena.loop.unsafe()
            inside.append(~region.excludes(arena.loop.x))
        after = np.array(inside[case.alarm_step :])
        returned = after.max(axis=0)
        median = np.sort(np.where(returned, after.argmax(axis=0), np.inf))[episodes // 2]
        return RecoveryScore(
            Rate.of(~unsafe),
            Rate.of(returned),
            int(median) if np.isfinite(median) else None,
            float((~after[0]).mean()),
        )

    return trial(controller), {"gain": trial(None), "lqg": trial(None, takeover=False)}
