"""What the solver's attacks buy, as seeds for the attacker on ttc."""

import time
from typing import Any

import numpy as np
import torch

from stealthbound.learn.attacker import AttackerTrainer
from stealthbound.learn.league import League
from stealthbound.learn.settings import CYCLES, RUNS, Settings
from stealthbound.models import load_model
from stealthbound.verify.seeds.scripts import solver_scripts


def to_target(seed: int, seeded: bool, **changes: Any) -> tuple[float, float]:
    """Simulated steps and seconds until the attacker leaves ttc's safe set within 40 steps, with no
    alarm, in 90% of validation runs. The solver's time, and the steps of its attacks, count."""
    start, model, settings = time.perf_counter(), load_model("ttc"), Settings(seed=seed, **changes)
    league = League(model, settings, [])
    if seeded:
        league.scripts = solver_scripts(model, league.rng(3), settings.seeds, 100, smt=True)
    trainer, cycles = AttackerTrainer(league), settings.epochs * CYCLES
    trainer.prepare(league.rng(0, 10))
    for cycle in range(cycles + 1):
        if np.mean(trainer.trial(trainer.agent.network(), 40)[0] <= 40) >= 0.9:
            steps = (8 * len(league.scripts) + cycle * RUNS) * settings.steps
            return steps, time.perf_counter() - start
        trainer.cycle(league.rng(0, 11, cycle), min(cycle / cycles, 1))
    return np.inf, time.perf_counter() - start


def main() -> None:
    torch.set_num_threads(1)
    for seeded in (True, False):
        results = [to_target(seed, seeded) for seed in range(3)]
        shown = ", ".join(f"{steps} steps in {seconds:.1f} s" for steps, seconds in results)
        print(f"attacker's target, {'with' if seeded else 'without'} seeding: {shown}", flush=True)


if __name__ == "__main__":
    main()
