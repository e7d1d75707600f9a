"""How well a controller recovers from a stealthy attack, beside plain gains on the same noise."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..models.linalg import Array
from ..models.simulation.supervisor import state_feedback
from ..models.stats.rates import Rate, rate_fields
from .recoveries import Controller, Recoveries
from .rehearsal import Outcome, Rehearsal
from .tuned_gain import TRIES, tuned_gain

_TUNING = 1000
"""The most episodes that the tuned gain is tuned on."""


@dataclass(frozen=True)
class RecoveryScore:
    """All but `displaced` are of the runs that are displaced; or of all, if none is."""

    safe: Rate
    """The share of runs whose true state never leaves the safe set."""
    returned: Rate
    """The share that are in the preferred region at some step from the takeover on."""
    median_steps: int | None
    """From the takeover until then. None if most runs never return."""
    displaced: float
    """The share that are outside the preferred region at the takeover."""
    mean_steps: float
    """A run that never returns counts as one step more than the recovery has."""
    settled: Rate
    """The share that are in the preferred region after the recovery's last step."""

    def as_dict(self) -> dict[str, Any]:
        rates = rate_fields(recovered_safe=self.safe, returned=self.returned, settled=self.settled)
        steps = {"median_return_steps": self.median_steps, "mean_return_steps": self.mean_steps}
        return rates | steps


def score_recovery(
    recoveries: Recoveries, controller: Controller, rng: np.random.Generator, episodes: int
) -> tuple[RecoveryScore, dict[str, RecoveryScore]]:
    """The controller's score, and on the same noise those of three baselines.

    `gain` is `state_feedback` on the trusted estimate, and `tuned_gain` an LQR that is tuned on
    other episodes of this kind. `lqg` is the loop with no takeover.
    """
    model, region = recoveries.model, recoveries.region

    def trial(policy: Controller | None) -> RecoveryScore:
        record = recoveries.attacked(policy, deepcopy(rng), episodes)
        steps, returned, settled, safe, *_ = Outcome.played(record, region)
        median = int(np.sort(steps)[len(steps) // 2])
        return RecoveryScore(
            Rate.of(safe),
            Rate.of(returned),
            median if median <= recoveries.length else None,
            float(region.excludes(record.x[0]).mean()),
            float(steps.mean()),
            Rate.of(settled),
        )

    def linear(gain: Array) -> Controller:
        return lambda view: recoveries.inputs.clip(view @ gain.T)

    plain = linear(state_feedback(model))
    others = recoveries.attacked(plain, rng.spawn(1)[0], min(episodes, _TUNING))
    tuned = linear(tuned_gain(model, Rehearsal(model, [others]), min(episodes, TRIES)))
    return trial(controller), {"gain": trial(plain), "tuned_gain": trial(tuned), "lqg": trial(None)}
