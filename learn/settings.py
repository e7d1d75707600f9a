"""The hyperparameters of training. The defaults are the same for every model."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from ..models import InputError, NoiseMode
from ..models.adaptive import BETAS
from ..models.values import positive, whole_number
from ..verify.options import choice

RUNS = 16
"""Episodes are played this many at a time. Each batch is followed by `updates` gradient steps."""
CYCLES = 4
"""Batches for each agent in an epoch. An epoch ends with a checkpoint."""
HEADROOM = 0.92
"""The calibration aims this far under the target, so that a fresh measurement stays under it."""

PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"episodes": 3000, "steps": 100},
    "quick": {"episodes": 128, "seeds": 6, "updates": 50, "calibration": 100_000},
}


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    episodes: int = 768
    """For each agent."""
    steps: int = 100
    noise: NoiseMode = "gaussian"
    features: Literal["means", "paper"] = "means"
    seeds: int = 24
    """Solver attacks to start from. 0 turns seeding off."""
    target_far: float = 0.04
    updates: int = 100
    learning_rate: float = 1e-3
    calibration: int = 1_000_000
    """Attack-free steps on which the final detector's false-alarm rate is set."""
    rounds: int = 0
    """Times to audit, and to train on what the audit broke."""
    overrides: Mapping[str, Any] = field(default_factory=dict)
    """Changes to the model's fixed detector."""
    bank: bool = False
    """Whether the detector starts from a bank of matched filters, sees them, and keeps the bank as
    its shield."""
    refine: bool = False
    """Whether the controller is the plain gain, refined. If not, it is a deep DDPG actor."""

    @property
    def betas(self) -> tuple[float, ...]:
        return BETAS if self.features == "means" else ()

    @property
    def epochs(self) -> int:
        return -(-self.episodes // (RUNS * CYCLES))

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def settings_for(preset: str, **given: Any) -> Settings:
    """The preset with these changes, checked. None leaves a setting as it is. There is a
    bank unless the features are named."""
    changes = PRESETS[choice(preset, "--preset", list(PRESETS))]
    changes = {"bank": given.get("features") is None, "refine": True} | changes
    settings = replace(Settings(), **changes | {k: v for k, v in given.items() if v is not None})
    whole_number(settings.seed, "--seed", least=0, most=2**63 - 1)
    whole_number(settings.episodes, "--episodes", most=10**7)
    whole_number(settings.steps, "--steps", least=2, most=10**4)
    whole_number(settings.rounds, "--rounds", least=0, most=100)
    whole_number(settings.calibration, "calibration", least=5000, most=10**8)
    choice(settings.noise, "--noise", ("gaussian", "bounded"))
    choice(settings.features, "--features", ("means", "paper"))
    for name in ("bank", "refine"):
        if not isinstance(value := getattr(settings, name), bool):
            raise InputError(f"{name}: found {value!r}. Give True or False.")
    positive(settings.learning_rate, "--learning-rate")
    if not 0.002 <= positive(settings.target_far, "--target-far") <= 0.5:
        raise InputError(f"--target-far: found {settings.target_far}. Give one from 0.002 to 0.5.")
    return settings
