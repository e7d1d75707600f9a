"""Train the attacker, the adaptive detector and the recovery controller."""

import importlib.util
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..models import InputError, Model, load_model, with_detector
from ..models.runs import TrainedRun, is_run, load_run, save_run
from ..models.simulation.arena import Spaces
from ..verify.engine import Progress
from ..verify.options import DETECTOR_OPTIONS
from ..verify.seeds.scripts import solver_scripts
from .attack_trials import training_deadline
from .preferred import preferred_region
from .settings import Settings, settings_for
from .shielding import shield_for


@dataclass(frozen=True)
class TrainResult:
    """The answer of `train`.

    Attributes
    ----------
    run : TrainedRun
        The three networks, with their model, settings and learning curves.
    folder : Path
    resumed : bool
        Whether the folder already held a part of this run, or all of it.
    seconds : float
        The time that this call took.

    Examples
    --------
    >>> from stealthbound.learn import train
    >>> tiny = dict(episodes=1, steps=2, updates=1, calibration=5000, seed_attacks=False)
    >>> [train("ttc", out="run", **tiny).resumed for _ in range(2)]
    [False, True]
    """

    run: TrainedRun
    folder: Path
    resumed: bool
    seconds: float

    @property
    def rounds(self) -> list[Mapping[str, Any]]:
        """What each audit found."""
        return [each for each in self.run.history if "round" in each]

    @property
    def recovery_obstacle(self) -> Mapping[str, str] | None:
        """The `kind`, `reason` and `remedy`, if no controller can be sure to recover."""
        return next((each.get("recovery_obstacle") for each in self.run.history), None)

    def as_dict(self) -> dict[str, Any]:
        return {
            "model": self.run.model.name,
            "run": str(self.folder),
            "resumed": self.resumed,
            "seconds": self.seconds,
            "settings": dict(self.run.settings),
            "history": [each for each in self.run.history if "round" not in each],
            "rounds": self.rounds,
            "recovery_obstacle": self.recovery_obstacle,
            "seed_attacks": self.run.attack_record.get("seed_attacks", []),
            "finishing": self.run.attack_record.get("finishing", {}),
        }


def train(
    model: Model | str | Path,
    *,
    out: str | Path | None = None,
    preset: str = "default",
    seed_attacks: bool = True,
    progress: Progress | None = None,
    notice: Callable[[str], None] | None = None,
    **changes: Any,
) -> TrainResult:
    """Train an attacker, an adaptive detector and a recovery controller by reinforcement learning.

    The three are DDPG agents that take turns on one simulated loop. Training proves nothing:
    `evaluate` measures the agents, and `audit` verifies them. It needs the extra `learn`.

    Parameters
    ----------
    model : Model, str or Path
        The loop: a `Model`, a model file, or a bundled name such as "ttc".
    out : str or Path, optional
        The run folder. Default: stealthbound-out/run-SEED. The same call on an unfinished folder
        resumes it, and ends with the weights that an unbroken run would have had.
    preset : {"default", "paper", "quick"}
        A set of defaults for `changes`.
    seed_attacks : bool
        Whether to start from attacks that the solver finds.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.
    notice : callable, optional
        Called before training starts with the reason, if no controller can be sure to recover.
    **changes
        - seed: of the random numbers. Default: 0.
        - episodes, steps: episodes for each agent (768), and their length (100).
        - noise: "gaussian" (the default) or "bounded".
        - target_far: the learned detector's false-alarm rate per step (0.04).
        - calibration: the attack-free steps on which that rate is set (1,000,000).
        - features: what the detector sees, "means" (the default) or "paper".
        - bank: whether it also starts from a bank of matched filters, sees their outputs, and
          keeps the bank as its shield. By default it does, unless `features` is given.
        - refine: whether the controller is the plain gain, refined (the default), or a deep actor.
        - seeds: solver attacks to start from (24).
        - updates, learning_rate: gradient steps for each batch (100), and their size (1e-3).
        - rounds: times to audit, and to train on the counterexamples (0).
        - detector, window, threshold, far, bias, beta: the fixed detector, as in `verify.Options`.

    Returns
    -------
    TrainResult

    Raises
    ------
    InputError
        If torch is missing, the attacker holds no channel, or `out` holds something else.
    Diverged
        If the weights stop being finite. The last good checkpoint is kept.

    Examples
    --------
    Far too short to learn anything; ``train("ttc")`` is the real call.

    >>> from stealthbound.learn import train
    >>> tiny = dict(episodes=1, steps=2, updates=1, calibration=5000, seed_attacks=False)
    >>> train("ttc", out="run", **tiny).run.finished
    True
    """
    start, progress = time.monotonic(), progress or (lambda *_: None)
    missing = [name for name in ("torch", "onnx") if not _installed(name)]
    if missing:
        raise InputError(
            f"training needs {missing[0]}, which is not installed. Install the extra `learn`: "
            "pip install 'stealthbound[learn]', or from a clone, pip install '.[learn]'."
        )
    overrides = {
        key: value for key in DETECTOR_OPTIONS if (value := changes.pop(key, None)) is not None
    }
    changes |= {} if seed_attacks else {"seeds": 0}
    settings = settings_for(preset, overrides=overrides, **changes)
    folder = Path(out) if out else Path("stealthbound-out") / f"run-{settings.seed}"
    original = load_model(model)
    model = with_detector(original, **overrides)
    if not len(Spaces.of(model, settings.steps).attacker.low):
        raise InputError(f"{model.source}: attack: found no channel. Give the attacker one.")
    if settings.rounds and model.family:
        raise InputError(
            f"--rounds: the audits cover one plant, and {model.source} has ranges of parameters. "
            "Leave out --rounds, or the ranges."
        )
    earlier = _earlier(folder, original)
    if earlier:
        if changes.get("bank") is None:  # a run goes on as it began, whatever the default is now
            settings = replace(settings, bank=bool(earlier.shield))
        if changes.get("refine") is None:
            settings = replace(settings, refine=bool(earlier.settings.get("refine")))
        _require_settings(earlier, settings)
        if earlier.finished and settings.rounds <= earlier.settings.get("rounds", 0):
            return TrainResult(earlier, folder, True, time.monotonic() - start)
        model = earlier.model
    elif model.preferred is None:
        model = replace(model, preferred=preferred_region(model, progress))

    import torch

    from .attacker import with_finished_attackers
    from .league import League
    from .session import Session

    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the networks are too small to gain from more
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            league = League(model, settings, [])
            if settings.bank:
                progress("matching the filters", 0, 1)
                league.shield = (
                    earlier.shield if earlier else shield_for(model, settings, league.rng(5))
                )
            session = Session(league, folder, progress)
            if notice and (warning := session.controller.warning):
                notice(warning)
            if not (resumed := session.resume()) and settings.seeds:
                # A long attack on a quick loop is idle for most of its steps.
                horizon = min(settings.steps, 2 * training_deadline(model, settings.steps))
                scripts = solver_scripts(
                    model,
                    league.rng(3),
                    settings.seeds,
                    horizon,
                    smt=preset != "quick",
                    progress=progress,
                )
                league.scripts = [each for each in scripts if len(each.actions)]
            session.work()
            run = with_finished_attackers(session.run(finished=True), league, progress)
    finally:
        torch.set_num_threads(threads)
    save_run(folder, run)
    return TrainResult(run, folder, resumed, time.monotonic() - start)


def _installed(name: str) -> bool:
    try:
        return importlib.util.find_spec(name) is not None
    except (ImportError, ValueError):
        return False


def _earlier(folder: Path, model: Model) -> TrainedRun | None:
    """The run that is in the folder, which must be of this loop."""
    if not is_run(folder):
        if folder.is_file() or (folder.exists() and any(folder.glob("[!.]*"))):
            raise InputError(f"--out: {folder} holds other files. Choose a new or empty folder.")
        return None
    return load_run(folder, model)


def _require_settings(run: TrainedRun, settings: Settings) -> None:
    wanted, found = settings.as_dict(), {"bank": False, "refine": False, **run.settings}
    if changed := [key for key in wanted if key != "rounds" and found.get(key) != wanted[key]]:
        key = changed[0]
        raise InputError(
            f"--out: {run.path} holds a run with {key} {found.get(key)}, not {wanted[key]}. "
            "Repeat its settings to resume it, or choose another folder."
        )
