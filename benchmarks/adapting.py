"""Where adapting wins: the learned detector against fixed thresholds, on a heater that is not the
one its observer assumes, while the set-point moves.

Each fixed detector's threshold is set to the learned one's measured false-alarm rate, on the same
quiet runs. The best of them is picked for each attack apart, and for all together, on episodes
that are not reported.
"""

import sys
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np
import torch

from stealthbound.learn.league import League
from stealthbound.learn.seeded_detector import SeededDetectorTrainer
from stealthbound.learn.settings import CYCLES, Settings
from stealthbound.learn.shielding import shield_for
from stealthbound.models import Detector, Model, load_model, model_from_dict
from stealthbound.models.adaptive import DetectorPolicy
from stealthbound.models.detectors import build_detector
from stealthbound.models.linalg import Array
from stealthbound.models.simulation.arena import Arena
from stealthbound.verify.synthesis.plain import GRIDS

WARM, QUIET, ATTACKED, RUNS = 200, 500, 40, 400
Attack = Callable[[int], float]


class Adding(Arena):
    """The attacker's action is added to the reading, in degrees. It does not know the residual."""

    def _injections(self, attack: Array, *_: Any) -> tuple[Array, Array]:
        return attack, np.zeros((self.runs, 1))


ATTACKS: dict[str, tuple[type[Arena], Attack]] = {
    "residual held at 0.5 sigma": (Arena, lambda _: 0.5),
    "residual held at 1 sigma": (Arena, lambda _: 1.0),
    "residual held at 1.5 sigma": (Arena, lambda _: 1.5),
    "reading offset by 0.5 degrees": (Adding, lambda _: 0.5),
    "reading offset by 1 degree": (Adding, lambda _: 1.0),
    "reading drifts 0.03 degrees a step": (Adding, lambda k: 0.03 * k),
}
"""Training has attacks of the first kind only. The held residuals have noise of the usual size."""


LOOPS = {"mild": (0.1, 1.5), "harsh": (0.25, 3)}
"""How far the gain and the time constant may be off, and the set-point's range in degrees."""


def heater(error: float, moves: float) -> Model:
    data = tomllib.loads(load_model("heater").text)
    for each in data["parameters"].values():
        each["range"] = [round(share * each["value"], 6) for share in (1 - error, 1 + error)]
    return model_from_dict(data | {"setpoint": {"T": [-moves, moves]}, "safe": {"T": [-5, 5]}})


def trained(model: Model, seed: int, episodes: int) -> DetectorPolicy:
    """The detector alone, as `train --no-seed-attacks` makes it but for the learned attacker."""
    league = League(model, Settings(seed=seed, bank=True, episodes=episodes), [])
    league.shield = shield_for(model, league.settings, league.rng(5))
    trainer, cycles = SeededDetectorTrainer(league), league.settings.epochs * CYCLES
    trainer.prepare(league.rng(1, 10))
    for cycle in range(cycles):
        trainer.cycle(league.rng(1, 11, cycle), cycle / cycles)
        if (cycle + 1) % CYCLES == 0:
            trainer.review()
    return league.policy(trainer.finished(trainer.best))


def played(
    model: Model, policy: DetectorPolicy, rng: np.random.Generator, attack: str | None = None
) -> tuple[Array, Array]:
    """The residuals [step][run][output], and each run's share of alarms after the warm-up."""
    kind, size = ATTACKS[attack] if attack else (Arena, None)
    arena = kind(model, RUNS, rng, shield=policy.shield)
    signs, r, alarms = rng.choice([-1.0, 1.0], (RUNS, 1)), [], []
    for k in range(-WARM, ATTACKED if size else QUIET):
        action = None
        if size and k >= 0:
            action = signs * size(k) + (kind is Arena) * rng.standard_normal((RUNS, 1))
        r.append(arena.advance(action).r)
        if k >= 0:
            alarms.append(arena.judge(policy.network(arena.detector_view)).alarm)
    return np.array(r), np.mean(alarms, axis=0)


def shares(model: Model, bank: tuple[Detector, ...], r: Array) -> Array:
    """The largest statistic over its threshold, [step][run], after the warm-up."""
    own = (e.over_runs(*e.reading(model.residues, r)) / float(e.threshold) for e in bank)
    return np.max(list(own), axis=0)[WARM:]


def tpr(model: Model, bank: tuple[Detector, ...], r: Array) -> Array:
    """Each run's share of steps with an alarm."""
    return (shares(model, bank, r) >= 1).mean(axis=0)


def scaled(bank: tuple[Detector, ...], factor: float) -> tuple[Detector, ...]:
    return tuple(replace(each, threshold=each.threshold * Fraction(factor)) for each in bank)


def fixed(
    model: Model, shield: tuple[Detector, ...], quiet: Array, far: float
) -> Iterator[tuple[str, tuple[Detector, ...]]]:
    """The shield's bank and each plain detector, at this rate on these runs."""
    banks = {"matched bank": shield}
    for kind, grid in GRIDS.items():
        for value in grid.values:
            own = {grid.parameter: value} if grid.parameter else {}
            made = build_detector({"kind": kind, "threshold": 1, **own}, model.residues, str)
            assert made
            banks[" ".join([kind, *(f"{key} {value}" for key in own)])] = (made,)
    for name, bank in banks.items():
        if "cusum" not in name:
            yield name, scaled(bank, float(np.quantile(shares(model, bank, quiet), 1 - far)))
            continue
        low, high = -2.0, 8.0  # an alarm resets it, so its statistic depends on its threshold
        for _ in range(9):
            middle = (low + high) / 2
            rate = tpr(model, scaled(bank, 2**middle), quiet).mean()
            low, high = (middle, high) if rate > far else (low, middle)
        yield name, scaled(bank, 2**low)


def main(episodes: int = Settings.episodes, seeds: int = 3) -> None:
    torch.set_num_threads(1)
    for loop, seed in product(LOOPS, range(seeds)):
        model = heater(*LOOPS[loop])
        policy, rng = trained(model, seed, episodes), np.random.default_rng([seed, 0xADA])
        quiet, rates = played(model, policy, rng)
        banks = dict(fixed(model, policy.shield, quiet, float(rates.mean())))
        print(f"{loop}, seed {seed}: measured FAR {rates.mean():.4f}", flush=True)
        tuning = {name: played(model, policy, rng, name)[0] for name in ATTACKS}
        fresh = {name: played(model, policy, rng, name) for name in ATTACKS}
        scores = {
            (name, attack): tpr(model, bank, r).mean()
            for (name, bank), (attack, r) in product(banks.items(), tuning.items())
        }
        for label, attacks in (*((name, [name]) for name in ATTACKS), ("all six", [*ATTACKS])):
            best = max(banks, key=lambda name: sum(scores[name, each] for each in attacks))
            learned = np.concatenate([fresh[each][1] for each in attacks])
            plain = np.concatenate([tpr(model, banks[best], fresh[each][0]) for each in attacks])
            error = 1.96 * np.std(learned - plain) / np.sqrt(len(plain))
            print(
                f"  {label}: TPR {learned.mean():.3f} learned, {plain.mean():.3f} {best}; "
                f"gain {learned.mean() - plain.mean():+.3f} +- {error:.3f}",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
