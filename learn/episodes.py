"""Observation and action scaling for one episode, in the float32 that RL libraries expect."""

from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from ..models import Detector, InputError, Model, NoiseMode, load_model
from ..models.adaptive import BETAS, MAX_WINDOW, Judgement
from ..models.errors import describe, suggest
from ..models.linalg import Array
from ..models.simulation.arena import Arena, Space
from ..models.simulation.environment_scale import VIEW_LIMIT
from ..models.values import number, whole_number

Vector = NDArray[np.float32]
EVERY = np.ones(1, dtype=bool)
"""Marks the one run."""


def single_arena(
    model: Model | str | Path,
    steps: int,
    noise: NoiseMode,
    *,
    betas: tuple[float, ...] = BETAS,
    max_window: int = MAX_WINDOW,
    recovery: bool = False,
    shield: tuple[Detector, ...] = (),
) -> Arena:
    if noise not in (modes := ("gaussian", "bounded", "none")):
        raise InputError(f"noise: unknown mode {noise!r}. {suggest(str(noise), modes)}")
    return Arena(
        load_model(model),
        1,
        np.random.default_rng(),
        steps=whole_number(steps, "steps"),
        noise=noise,
        betas=betas,
        max_window=max_window,
        recovery=recovery,
        shield=shield,
    )


def require_attacker(arena: Arena) -> None:
    if not len(arena.spaces.attacker.low):
        raise InputError(
            f"{arena.model.source}: attack: found no channel, so an attacker has nothing to "
            "choose. Add a sensor or an actuator to [attack]."
        )


def share(value: float) -> float:
    if not 0 <= number(value, "attack_share") <= 1:
        raise InputError(f"attack_share: found {describe(value)}. Give a share from 0 to 1.")
    return float(value)


class Scale:
    """Converts between one agent's normalised terms and the model's units."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.observations = spaces.Box(-VIEW_LIMIT, VIEW_LIMIT, space.view.shape, np.float32)
        self.actions = spaces.Box(-1.0, 1.0, space.low.shape, np.float32)

    def observation(self, view: Array) -> Vector:
        scaled = np.nan_to_num(view[0] / self._space.view)
        return np.clip(scaled, -VIEW_LIMIT, VIEW_LIMIT).astype(np.float32)

    def action(self, action: Any) -> Array:
        """-1 is the low end of the range and 1 the high end. Anything beyond is clipped."""
        low, high = self._space.low, self._space.high
        action = np.asarray(action, dtype=float)
        if action.shape != low.shape or np.isnan(action).any():
            found = "NaN" if action.shape == low.shape else f"the shape {action.shape}"
            raise InputError(f"action: found {found}. Give {len(low)} numbers from -1 to 1.")
        return (low + (high - low) * (np.clip(action, -1, 1) + 1) / 2)[None]


def facts(arena: Arena, verdict: Judgement | None = None) -> dict[str, Any]:
    """A step's `info`, in the model's units."""
    info = {"x": arena.loop.x[0].copy(), "unsafe": bool(arena.loop.unsafe()[0])}
    if verdict is not None:
        info |= {key: value.item() for key, value in verdict._asdict().items()}
    return info
