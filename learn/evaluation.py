"""Measuring trained agents on fresh episodes, beside plain baselines. It needs no torch."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..models import InputError, Model, NoiseMode, load_model, write_new
from ..models.runs import TrainedRun, load_run, require_same_loop
from ..models.stats.rates import rate_fields
from ..models.values import whole_number
from ..verify.conic.solver import one_child
from ..verify.engine import Progress
from ..verify.seeds.scripts import solver_scripts, worst_excursion
from .attack_trials import (
    AttackScore,
    constant_attacker,
    deadline,
    score_attacker,
    share_against_learned,
)
from .detection_trials import Detection, score_detectors
from .obstacles import Obstacle, recovery_obstacle
from .recoveries import recoveries_of
from .recovery_trials import RecoveryScore, score_recovery
from .settings import Settings
from .shielding import matched_horizon

EPISODES = 4000
ATTACKS = 90
QUIET_STEPS = 10**6
_LONGEST = 3
"""A detector's best response has the model's horizon, but at most so many episodes' steps."""
_STREAM = int.from_bytes(b"eval")
"""Sets the random numbers apart from those of training, even under the same seed."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation:
    """The answer of `evaluate`. Each rate has a `value`, and a 95% interval from `low` to `high`.

    Attributes
    ----------
    run : TrainedRun
    seed, episodes : int
    noise : str
    least_step : int or None
        The proved least step of a noise-free attack within an episode, if there is one.
    attack_steps : int
        The attacker's deadline.
    worst_excursion : float
        A proved bound on noise-free stealthy runs in an episode: 1 is the edge of the safe set.
    attacker, constant_attacker : AttackScore
        The learned attacker and its baseline, against the model's fixed detector.
    attacks : int
        How many solver attacks the detectors faced.
    attacks_cross : bool
        If not, the solver found none that leaves the safe set, and its strongest were played.
    detection : Detection
        The learned detector, and tuned fixed ones at the same false-alarm rate: each against its
        own best response, and against the solver's attacks on the model's detector.
    recovery : RecoveryScore
    recovery_baselines : mapping of RecoveryScore
    recovery_obstacle : Obstacle or None
        Why no controller can be sure to recover, where that is shown.
    takeover : int or None
        The step of the attack at which the supervisor takes over. None for a failover.
    path : Path or None
        The JSON file, where one was written.
    attack_share_learned : float or None
        How far the trained attacker gets against the learned detector, with no noise, over the
        furthest silent push that the audit's search finds.

    Examples
    --------
    >>> from dataclasses import fields
    >>> from stealthbound.learn import Evaluation
    >>> [each.name for each in fields(Evaluation)][:3]  # `evaluate` makes one
    ['run', 'seed', 'noise']
    """

    run: TrainedRun
    seed: int
    noise: NoiseMode
    episodes: int
    least_step: int | None
    attack_steps: int
    worst_excursion: float
    attacker: AttackScore
    constant_attacker: AttackScore
    attacks: int
    attacks_cross: bool
    detection: Detection
    recovery: RecoveryScore
    recovery_baselines: Mapping[str, RecoveryScore]
    recovery_obstacle: Obstacle | None = None
    takeover: int | None = None
    path: Path | None = None
    attack_share_learned: float | None = None

    def as_dict(self) -> dict[str, Any]:
        def attack(score: AttackScore) -> dict[str, Any]:
            return rate_fields(attack_success=score.success) | {"attack_share": score.share}

        worst = self.worst_excursion
        return {
            "model": self.run.model.name,
            "run": self.run.path and str(self.run.path),
            "finished": self.run.finished,
            "seed": self.seed,
            "noise": self.noise,
            "episodes": self.episodes,
            **attack(self.attacker),
            "attack_share_learned": self.attack_share_learned,
            "attack_steps": self.attack_steps,
            "least_step": self.least_step,
            "worst_excursion": worst if math.isfinite(worst) else None,
            **self.detection.as_dict(),
            "attacks": self.attacks,
            "attacks_cross": self.attacks_cross,
            **self.recovery.as_dict(),
            "outside_at_takeover": self.recovery.displaced,
            "takeover_step": self.takeover,
            "recovery_obstacle": self.recovery_obstacle and self.recovery_obstacle._asdict(),
            "baselines": {"constant": attack(self.constant_attacker)}
            | self.detection.baselines_as_dict()
            | {name: score.as_dict() for name, score in self.recovery_baselines.items()},
        }


def evaluate(
    run: TrainedRun | str | Path,
    *,
    seed: int = 0,
    model: Model | str | Path | None = None,
    episodes: int = EPISODES,
    attacks: int = ATTACKS,
    quiet_steps: int = QUIET_STEPS,
    out: str | Path | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Monte Carlo estimates of how well a run's three agents do, beside plain baselines.

    It measures the attack's success rate, the detector's false-alarm and detection rates, and the
    share of recoveries that stay safe. Each detector also meets its own best response, and each
    plain one is tuned for each figure, on other episodes. For proof files, use `audit`. It needs no
    torch.

    Parameters
    ----------
    run : TrainedRun, str or Path
        A training run, or its folder.
    seed : int
        The episodes differ from those of training, even under the same seed.
    model : Model, str or Path, optional
        A run that was trained on another loop is refused.
    episodes : int
        For each agent.
    attacks : int
        The number of fresh solver attacks that the detector faces. An eighth as many more are
        found, on which the baselines are tuned.
    quiet_steps : int
        The attack-free steps on which the false-alarm rate is measured.
    out : str or Path, optional
        A folder that gets the figures as JSON.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> from stealthbound.learn import evaluate, train
    >>> tiny = dict(episodes=1, steps=2, updates=1, calibration=5000, seed_attacks=False)
    >>> from dataclasses import replace
    >>> from stealthbound.models import load_model
    >>> run = train(replace(load_model("ttc"), horizon=3), out="run", **tiny).run
    >>> evaluate(run, episodes=10, attacks=1, quiet_steps=1000).attacker.success.value
    0.0
    """
    seed = whole_number(seed, "--seed", least=0, most=2**128)
    episodes = whole_number(episodes, "--episodes", most=100_000)
    attacks = whole_number(attacks, "--attacks", most=10_000)
    quiet_steps = whole_number(quiet_steps, "quiet_steps", most=10**7)
    if not isinstance(run, TrainedRun):
        run = load_run(run)
    if model is not None:
        require_same_loop(run, load_model(model))
    loop, steps = run.model, int(run.settings.get("steps", 100))
    noise: NoiseMode = run.settings.get("noise", "gaussian")
    if loop.preferred is None:
        raise InputError(f"{loop.source}: preferred: missing, and recovery needs it. Add it.")
    streams = np.random.SeedSequence(seed, spawn_key=(_STREAM,)).spawn(4)
    attacking, solving, detecting, recovering = streams
    report = progress or (lambda *_: None)
    common: dict[str, Any] = {"episodes": episodes, "steps": steps, "noise": noise}

    # An attacked unstable plant may overflow, which counts as an alarm and as unsafe.
    with np.errstate(over="ignore", invalid="ignore"), one_child():
        report("measuring the attacker", 0, 3)
        least, allowed = deadline(loop, steps)
        learned, constant = (
            score_attacker(loop, each, np.random.default_rng(attacking), **common)
            for each in (run.attacker, constant_attacker(loop, steps))
        )
        rng, count = np.random.default_rng(solving), attacks + 1 + attacks // 8
        found = solver_scripts(loop, rng, count, allowed, smt=False, progress=progress)
        # The first is the quickest attack, which training has seen whatever its seed.
        scripts, others = found[: attacks + 1], found[:1] + found[attacks + 1 :]
        scripts = [each for each in scripts[1:] if each.crosses] or scripts[-attacks:]
        others = [each for each in others if each.crosses] or others
        report("measuring the detector", 1, 3)
        rng = np.random.default_rng(detecting)
        horizon = min(matched_horizon(loop, Settings(steps=steps)), _LONGEST * steps)
        own = common | {"steps": horizon, "quiet_steps": quiet_steps, "progress": report}
        detection = score_detectors(loop, run.defended, scripts, others, rng, **own)
        furthest, rng = detection.learned.informed.found, np.random.default_rng(attacking)
        answered = share_against_learned(run, furthest, rng, horizon)
        report("measuring the controller", 2, 3)
        rng = np.random.default_rng(recovering)
        recoveries = recoveries_of(
            loop, noise, run.shield, matched_horizon(loop, Settings(steps=steps))
        )
        recovery, baselines = score_recovery(recoveries, run.controller, rng, episodes)
    result = Evaluation(
        run=run,
        seed=seed,
        noise=noise,
        episodes=episodes,
        least_step=least,
        attack_steps=allowed,
        worst_excursion=worst_excursion(loop, steps),
        attacker=learned,
        constant_attacker=constant,
        attacks=len(scripts),
        attacks_cross=any(each.crosses for each in scripts),
        detection=detection,
        recovery=recovery,
        recovery_baselines=baselines,
        recovery_obstacle=recovery_obstacle(recoveries),
        takeover=recoveries.takeover,
        attack_share_learned=answered,
    )
    if out is None:
        return result
    text = json.dumps(result.as_dict(), indent=1, allow_nan=False) + "\n"
    return replace(result, path=write_new(out, f"{loop.name}-evaluation.json", text))
