"""The arena as a Gymnasium environment for each role. `parallel.py` has all three at once."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from ..models import InputError, Model, NoiseMode
from ..models.adaptive import BETAS, MAX_WINDOW, DetectorPolicy, Judgement
from ..models.errors import suggest
from ..models.linalg import Array, factor
from ..models.simulation.arena import Arena, Space
from ..models.simulation.environment_scale import RECORD, record
from ..models.simulation.interpreter import Box
from ..models.simulation.supervisor import trusted_covariance
from ..models.values import vector
from .episodes import EVERY, Scale, Vector, facts, require_attacker, share, single_arena
from .parallel import ParallelArena
from .rewards import attacker_reward, controller_reward, detector_reward

__all__ = ["AttackerEnv", "ControllerEnv", "DetectorEnv", "ParallelArena", "make_env"]


class _RoleEnv(gymnasium.Env[Vector, Vector]):
    def __init__(
        self, arena: Arena, role: str, steps: int, betas: tuple[float, ...] = BETAS
    ) -> None:
        space: Space = getattr(arena.spaces, role)
        self.arena, self.steps, self.scale = arena, steps, Scale(space)
        self.observation_space, self.action_space = self.scale.observations, self.scale.actions
        setattr(self.observation_space, RECORD, record(role, space, betas))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        """`options` may give `x0` and `xhat0`."""
        super().reset(seed=seed)
        self.arena.rng = self.np_random
        n, given = len(self.arena.model.states), options or {}
        x0, xhat0 = (
            np.array([vector(given[key], key, n, "state")], dtype=float) if key in given else None
            for key in ("x0", "xhat0")
        )
        self._begin(x0, xhat0)
        return self.scale.observation(self._view()), self._facts(None)

    def step(self, action: Vector) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        last = bool(self.arena.time[0] >= self._last_step())
        verdict, reward, ended = self._play(self.scale.action(action))
        observation = self.scale.observation(self._view())
        return observation, float(reward[0]), ended, last and not ended, self._facts(verdict)

    def _last_step(self) -> int:
        return self.steps - 1

    def _begin(self, x0: Array | None, xhat0: Array | None) -> None:
        self.arena.reset(EVERY, x0, xhat0)

    def _facts(self, verdict: Judgement | None) -> dict[str, Any]:
        return facts(self.arena, verdict)

    def _view(self) -> Array:
        raise NotImplementedError

    def _play(self, action: Array) -> tuple[Judgement, Array, bool]:
        raise NotImplementedError


class AttackerEnv(_RoleEnv):
    """A Gymnasium environment for a false-data injection attacker.

    An action is scaled to [-1, 1] on each attacked channel. The reward grows towards the edge of
    the safe set, and falls as the statistic nears the threshold. An episode ends on an alarm, or
    outside the safe set.

    Parameters
    ----------
    model : Model, str or Path
        The loop: a `Model`, a model file, or a bundled name such as "ttc".
    detector : DetectorPolicy, optional
        A learned detector to play against. Default: the model's fixed one.
    steps : int
        The longest episode.
    noise : {"gaussian", "bounded", "none"}

    Examples
    --------
    >>> from stealthbound.learn.environments import AttackerEnv
    >>> env = AttackerEnv("ttc", noise="none")
    >>> observation, info = env.reset(seed=0, options={"x0": [0, 0], "xhat0": [0, 0]})
    >>> observation, reward, terminated, truncated, info = env.step([0.0])
    >>> info["alarm"], terminated
    (False, False)
    """

    def __init__(
        self,
        model: Model | str | Path,
        *,
        detector: DetectorPolicy | None = None,
        steps: int = 100,
        noise: NoiseMode = "gaussian",
    ) -> None:
        betas, longest = (detector.betas, detector.max_window) if detector else (BETAS, MAX_WINDOW)
        shield = detector.shield if detector else ()
        arena = single_arena(model, steps, noise, betas=betas, max_window=longest, shield=shield)
        require_attacker(arena)
        if detector and detector.network.inputs != len(arena.spaces.detector.view):
            raise InputError(
                f"detector: takes {detector.network.inputs} inputs, but {arena.model.name} gives "
                f"{len(arena.spaces.detector.view)}. Use one that was trained on this model."
            )
        super().__init__(arena, "attacker", steps)
        self.detector = detector

    def _view(self) -> Array:
        return self.arena.attacker_view()

    def _play(self, action: Array) -> tuple[Judgement, Array, bool]:
        arena, detector = self.arena, self.detector
        arena.advance(action)
        verdict = arena.judge(detector.network(arena.detector_view) if detector else None)
        reward, ended = attacker_reward(arena, verdict)
        return verdict, reward, bool(ended[0])


class DetectorEnv(_RoleEnv):
    """A Gymnasium environment for a residual detector with an adaptive threshold and window.

    An action sets those two, scaled to [-1, 1]. An alarm earns 1 under attack and costs 1
    otherwise. An episode ends outside the safe set.

    Parameters
    ----------
    model : Model, str or Path
        The loop: a `Model`, a model file, or a bundled name such as "ttc".
    attacker : callable, optional
        Maps observations to actions in the model's units, as a run's network does. By default each
        attack adds a steady random offset to residuals that otherwise look like noise.
    attack_share : float
        The share of the episodes that is attacked, throughout.
    betas : tuple of float
        The weights of the residual's exponential moving averages, which the detector observes.
    steps : int
        The longest episode.
    noise : {"gaussian", "bounded", "none"}

    Examples
    --------
    >>> from stealthbound.learn.environments import DetectorEnv
    >>> env = DetectorEnv("ttc", attack_share=1)
    >>> observation, info = env.reset(seed=0)
    >>> env.action_space.shape, info["attacked"]
    ((2,), True)
    """

    def __init__(
        self,
        model: Model | str | Path,
        *,
        attacker: Callable[[Array], Array] | None = None,
        attack_share: float = 0.5,
        betas: tuple[float, ...] = BETAS,
        steps: int = 100,
        noise: NoiseMode = "gaussian",
    ) -> None:
        arena = single_arena(model, steps, noise, betas=betas)
        require_attacker(arena)
        super().__init__(arena, "detector", steps, betas)
        self.attacker, self.attack_share = attacker or self._drift, share(attack_share)
        self._attacked, self._offset = ~EVERY, np.zeros(len(arena.spaces.attacker.low))

    def _last_step(self) -> int:
        # The loop is one step ahead, since there must be a reading to judge.
        return self.steps

    def _begin(self, x0: Array | None, xhat0: Array | None) -> None:
        super()._begin(x0, xhat0)
        spaces, rng = self.arena.spaces, self.arena.rng
        self._attacked = rng.random(1) < self.attack_share
        self._offset = rng.uniform(spaces.attacker.low, spaces.attacker.high)
        self._offset[: len(spaces.sensors)] /= 2
        self._advance()

    def _drift(self, view: Array) -> Array:
        action, held = self._offset.copy(), len(self.arena.spaces.sensors)
        action[:held] += self.arena.rng.normal(0, 0.5, held)
        return action[None]

    def _advance(self) -> None:
        self.arena.advance(self.attacker(self.arena.attacker_view()) if self._attacked[0] else None)

    def _facts(self, verdict: Judgement | None) -> dict[str, Any]:
        return super()._facts(verdict) | {"attacked": bool(self._attacked[0])}

    def _view(self) -> Array:
        return self.arena.detector_view

    def _play(self, action: Array) -> tuple[Judgement, Array, bool]:
        verdict = self.arena.judge(action)
        if not (ended := bool(self.arena.loop.unsafe()[0])):
            self._advance()
        return verdict, detector_reward(verdict, self._attacked), ended


class ControllerEnv(_RoleEnv):
    """A Gymnasium environment for the recovery controller, which takes over after an alarm.

    It observes the estimate that leaves out the attacked sensors, and its action is u, scaled to
    [-1, 1]. An episode starts outside the preferred region, is charged for each step there, and
    ends when the controller hands back. Leaving the safe set ends nothing, as that would pay.

    Parameters
    ----------
    model : Model, str or Path
        The loop: a `Model`, a model file, or a bundled name such as "ttc".
        It needs a preferred region.
    steps : int
        The longest episode.
    noise : {"gaussian", "bounded", "none"}

    Examples
    --------
    >>> from stealthbound.learn.environments import ControllerEnv
    >>> env = ControllerEnv("ttc")
    >>> observation, info = env.reset(seed=0, options={"x0": [10, 0]})
    >>> observation, reward, terminated, truncated, info = env.step([-0.5])
    >>> reward < 0
    True
    """

    def __init__(
        self, model: Model | str | Path, *, steps: int = 100, noise: NoiseMode = "gaussian"
    ) -> None:
        arena = single_arena(model, steps, noise, recovery=True)
        super().__init__(arena, "controller", steps)

    def _begin(self, x0: Array | None, xhat0: Array | None) -> None:
        arena, model = self.arena, self.arena.model
        assert arena.supervisor and model.preferred
        if x0 is None:
            sizes = 0.8 * arena.spaces.controller.view
            points = Box(model.safe).clip(arena.rng.uniform(-sizes, sizes, (100, len(sizes))))
            fit = Box(model.preferred).excludes(points) & (arena.excursion(points) <= 1)
            x0 = points[[fit.argmax()]]
        if xhat0 is None:
            root = factor(trusted_covariance(model)) * (arena.noise != "none")
            xhat0 = np.asarray(x0 - root @ arena.rng.standard_normal(root.shape[1]))
        arena.reset(EVERY, x0, xhat0)
        arena.supervisor.take_over(EVERY, xhat0)

    def _view(self) -> Array:
        return self.arena.controller_view()

    def _play(self, action: Array) -> tuple[Judgement, Array, bool]:
        arena = self.arena
        assert arena.supervisor
        arena.advance(control=action)
        verdict = arena.judge()
        return verdict, controller_reward(arena), not arena.supervisor.recovering[0]


_ROLES = {"attacker": AttackerEnv, "detector": DetectorEnv, "controller": ControllerEnv}


def make_env(role: str, model: Model | str | Path, **options: Any) -> gymnasium.Env[Vector, Vector]:
    """Make the Gymnasium environment in which one agent trains, for use with any RL library.

    Parameters
    ----------
    role : {"attacker", "detector", "controller"}
    model : Model, str or Path
        The loop: a `Model`, a model file, or a bundled name such as "ttc".
    **options
        Those of `AttackerEnv`, `DetectorEnv` or `ControllerEnv`. All take `steps` and `noise`.

    Returns
    -------
    gymnasium.Env

    Examples
    --------
    >>> from stealthbound.learn.environments import make_env
    >>> make_env("attacker", "ttc", steps=50).action_space
    Box(-1.0, 1.0, (1,), float32)
    """
    if role not in _ROLES:
        raise InputError(f"role: found {role!r}. {suggest(str(role), _ROLES)}")
    return _ROLES[role](model, **options)
