"""Wall time to the attacker's target on ttc, beside stable-baselines3's DDPG.

The target is to leave the safe set within 40 steps, with no alarm, in 90% of validation runs under
Gaussian noise. Both sides use one thread and the same validation, whose time is not counted.
Imports are not counted either. Our solver's time is.
"""

import argparse
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from gymnasium.wrappers import TransformReward
from seeding import to_target
from stable_baselines3 import DDPG
from stable_baselines3.common.noise import OrnsteinUhlenbeckActionNoise

from stealthbound.learn.attacker import AttackerTrainer
from stealthbound.learn.ddpg import BATCH, TARGET_RATE
from stealthbound.learn.environments import AttackerEnv
from stealthbound.learn.episodes import VIEW_LIMIT
from stealthbound.learn.league import League
from stealthbound.learn.rewards import DISCOUNTS
from stealthbound.learn.settings import Settings
from stealthbound.models import load_model
from stealthbound.models.linalg import Array
from stealthbound.verify.seeds.scripts import soonest

TARGET = 5
CAP = 150.0
"""The seconds of training after which the baseline is reported as not reached."""
INTERVAL = 250
"""The baseline's steps between validations."""


@dataclass
class Clock:
    wall: float = 0.0
    processor: float = 0.0

    @contextmanager
    def counting(self, sign: int = 1) -> Iterator[None]:
        wall, processor = time.perf_counter(), time.process_time()
        yield
        self.wall += sign * (time.perf_counter() - wall)
        self.processor += sign * (time.process_time() - processor)


@dataclass(frozen=True)
class Outcome:
    reached: bool
    clock: Clock
    note: str

    def __str__(self) -> str:
        spent = f"{self.clock.wall:.1f} s ({self.clock.processor:.1f} s of processor, {self.note})"
        return spent if self.reached else f"not reached in {spent}"


def ours(seed: int, **changes: Any) -> Outcome:
    clock, trial = Clock(), AttackerTrainer.trial

    def uncounted(*arguments: Any) -> tuple[Array, Array]:
        with clock.counting(-1):
            return trial(*arguments)

    soonest.cache_clear()  # each seed pays for its own solving
    with patch.object(AttackerTrainer, "trial", uncounted), clock.counting():
        steps, _ = to_target(seed, seeded=True, **changes)
    return Outcome(bool(np.isfinite(steps)), clock, f"{steps} steps")


def baseline(seed: int) -> Outcome:
    """With our networks, discount, batch, target rate and scale of rewards."""
    clock, model, settings = Clock(), load_model("ttc"), Settings(seed=seed)
    judge: Any = AttackerTrainer(League(model, settings, []))
    space = judge.agent.space
    with clock.counting():
        agent = DDPG(
            "MlpPolicy",
            TransformReward(AttackerEnv(model), lambda reward: float(reward) / 10),
            learning_rate=settings.learning_rate,
            learning_starts=1000,
            batch_size=BATCH,
            tau=TARGET_RATE,
            gamma=DISCOUNTS["attacker"],
            action_noise=OrnsteinUhlenbeckActionNoise(
                np.zeros(len(space.low)), np.full(len(space.low), 0.1), dt=1.0, theta=0.5
            ),
            policy_kwargs={"net_arch": {"pi": [32] * 3, "qf": [64] * 3}},
            seed=seed,
            device="cpu",
        )

    def act(view: Array) -> Array:
        seen = np.clip(view / space.view, -VIEW_LIMIT, VIEW_LIMIT).astype(np.float32)
        unit, _ = agent.predict(seen, deterministic=True)
        return space.low + (space.high - space.low) * (unit + 1) / 2

    best = 0.0
    while best < 0.9 and clock.wall < CAP:
        with clock.counting():
            agent.learn(INTERVAL, reset_num_timesteps=False)
        best = max(best, float(np.mean(judge.trial(act, 40)[0] <= 40)))
    return Outcome(best >= 0.9, clock, f"{agent.num_timesteps} steps, at best {best:.0%} of runs")


def _median(outcomes: list[Outcome], otherwise: float) -> float:
    return statistics.median(each.clock.wall if each.reached else otherwise for each in outcomes)


def main(seeds: int = 3) -> None:
    """`seeds` is the baseline's number of seeds. Ours is three."""
    torch.set_num_threads(1)
    torch.optim.Adam([torch.zeros(1)])  # the first optimiser imports much of torch
    # The default finds all 24 seed attacks, which the other two agents need, before it is first
    # judged. The attacker alone needs only the quickest, and is judged after INTERVAL updates.
    sides = {
        "ours, as `train` does it": (ours, 3),
        "ours, from the quickest attack alone": (partial(ours, seeds=1, updates=INTERVAL // 17), 3),
        "stable-baselines3": (baseline, seeds),
    }
    results = {name: [side(seed) for seed in range(count)] for name, (side, count) in sides.items()}
    for name, outcomes in results.items():
        print(f"{name}: {'; '.join(map(str, outcomes))}")
    other = _median(results.pop("stable-baselines3"), CAP)
    for name, outcomes in results.items():
        ratio = other / _median(outcomes, np.inf)
        print(
            f"{name}: {ratio:.1f} times, target {TARGET}, {'met' if ratio >= TARGET else 'not met'}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="how many for the baseline")
    if (count := parser.parse_args().seeds) < 1:
        parser.error("--seeds: give 1 or more.")
    main(count)
