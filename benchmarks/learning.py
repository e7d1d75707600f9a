"""The learning targets: three seeds on ttc, the same defaults on two other plants, and what
seeding buys. Takes a folder for the runs, so that the audit's benchmark can use them too."""

import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from measure import stealthbound

from stealthbound.learn.attacker import AttackerTrainer
from stealthbound.learn.league import League
from stealthbound.learn.settings import CYCLES, RUNS, Settings
from stealthbound.models import load_model
from stealthbound.verify.seeds.scripts import solver_scripts

JOBS = [("ttc", 0), ("ttc", 1), ("ttc", 2), ("esp", 0), ("quadruple-tank", 0)]
FIELDS = "attack_success attack_share far caught caught_in_preferred tpr recovered_safe returned"


def trained(folder: Path, name: str, seed: int) -> str:
    run = folder / f"{name}-{seed}"
    training = stealthbound("train", name, "--seed", seed, "--out", run)
    data = stealthbound("evaluate", run, "--seed", 100 + seed, "--out", folder / "plots").data
    figures = {key: data[key] for key in (*FIELDS.split(), "median_return_steps")}
    cost = f"{training.seconds:.0f} s, {training.megabytes:.0f} MB"
    lines = [f"{name}, seed {seed}: {cost}", f"learned: {figures}"]
    for baseline, values in data["baselines"].items():
        lines.append(f"{baseline}: { ({key: values[key] for key in figures if key in values}) }")
    return "\n  ".join(lines)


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


def seeding() -> None:
    torch.set_num_threads(1)
    for seeded in (True, False):
        results = [to_target(seed, seeded) for seed in range(3)]
        shown = ", ".join(f"{steps} steps in {seconds:.1f} s" for steps, seconds in results)
        print(f"attacker's target, {'with' if seeded else 'without'} seeding: {shown}", flush=True)


def main(folder: Path) -> None:
    with ThreadPoolExecutor(2) as pool:
        for report in pool.map(lambda job: trained(folder, *job), JOBS):
            print(report, flush=True)
    seeding()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))
