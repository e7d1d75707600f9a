"""Each agent's reward for one step, after the paper's J_a, J_t and J_c.

The paper measures a state by (|x| - |X|)^2, which is as large deep inside a region as far outside.
The attacker here is paid by a signed distance, and the controller charged by a one-sided one.
"""

import numpy as np

from ..models import Model
from ..models.adaptive import Judgement
from ..models.linalg import Array
from ..models.simulation.arena import Arena
from ..models.simulation.interpreter import Box
from ..models.simulation.stepper import Flags

DISCOUNTS = {"attacker": 0.97, "detector": 0.0, "controller": 0.95}
"""The detector's choice changes nothing that it later sees, so only its own step counts."""


def attacker_reward(
    arena: Arena, verdict: Judgement, carry_on: Flags | bool = False
) -> tuple[Array, Flags]:
    """J_a: nearness to the edge of the safe set, less detection. Also gives the runs that end.

    An alarm ends the run. So does success, which is paid as if the state stayed out for good;
    the runs that `carry_on` collect that pay step by step instead.
    """
    out, excursion = arena.loop.unsafe() & ~verdict.alarm, arena.excursion()
    success = out & ~np.asarray(carry_on)
    reward = np.where(out, 1.2 + 0.1 * np.log(np.maximum(excursion, 1)), np.clip(excursion, -1, 1))
    reward = np.where(success, reward / (1 - DISCOUNTS["attacker"]), reward)
    # A cliff gives no gradient, so the cost of detection sets in just before the threshold.
    nearness = np.nan_to_num(verdict.statistic / np.maximum(verdict.threshold, 1e-9), nan=2.0)
    caution = np.clip(nearness - 0.9, 0, 1)
    return np.where(verdict.alarm, 0.0, reward) - 2 * caution, success | verdict.alarm


def detector_reward(verdict: Judgement, attacked: Flags, w1: float = 1.0, w2: float = 1.0) -> Array:
    """J_t = w1 TPR - w2 FAR, one step at a time."""
    return np.where(verdict.alarm, np.where(attacked, w1, -w2), 0.0)


def controller_reward(arena: Arena, back: Flags | bool = False) -> Array:
    """J_c: a charge for each step outside the preferred region, which grows with the distance.

    Runs that have been `back` in it pay less.
    """
    sizes = arena.spaces.controller.view
    return recovery_reward(arena.model, sizes, arena.loop.x, arena.loop.unsafe(), back)


def recovery_reward(
    model: Model, sizes: Array, x: Array, unsafe: Flags, back: Flags | bool
) -> Array:
    """J_c for any states [..., state], whose usual sizes are `sizes`."""
    assert model.preferred
    region = Box(model.preferred)
    gap = np.abs((x - region.clip(x)) / sizes).sum(axis=-1)
    # The pull to the middle carries the state well in, whichever way the estimate errs.
    low, high = region.clip(-sizes), region.clip(sizes)
    offset = np.abs(2 * x - low - high) / np.maximum(high - low, 1e-3 * sizes)
    pull = np.minimum(offset, 3).mean(axis=-1)
    return -(np.where(back, 0.05, 0.45) * (gap > 0) + np.minimum(gap, 2) + 0.3 * pull + 2 * unsafe)
