"""The arena as a PettingZoo parallel environment."""

from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from ..models import InputError, Model, NoiseMode
from ..models.adaptive import BETAS, Judgement
from ..models.runs import ROLES
from .episodes import EVERY, Scale, Vector, facts, require_attacker, share, single_arena
from .rewards import attacker_reward, controller_reward, detector_reward

Infos = dict[str, dict[str, Any]]


class ParallelArena(ParallelEnv[str, Vector, Vector]):
    """A PettingZoo parallel environment for the attacker, the detector and the recovery controller.

    In a step the detector's action judges the previous reading, and then the loop advances. So an
    episode has one step more than the loop makes, and an attacker's action is paid in the step
    after it. The controller acts while it is in charge. The episode ends for all three outside the
    safe set; an alarm starts recovery instead.

    Parameters
    ----------
    model : Model, str or Path
        The loop: a `Model`, a model file, or a bundled name such as "ttc".
    attack_share : float
        The share of the episodes in which the attacker acts.
    betas : tuple of float
        The weights of the residual's exponential moving averages, which the detector observes.
    steps : int
        The longest episode.
    noise : {"gaussian", "bounded", "none"}

    Examples
    --------
    >>> from stealthbound.learn.environments import ParallelArena
    >>> env = ParallelArena("ttc")
    >>> observations, infos = env.reset(seed=0)
    >>> actions = {agent: env.action_space(agent).sample() for agent in env.agents}
    >>> observations, rewards, terminated, truncated, infos = env.step(actions)
    >>> list(rewards)
    ['attacker', 'detector', 'controller']
    """

    def __init__(
        self,
        model: Model | str | Path,
        *,
        attack_share: float = 0.5,
        betas: tuple[float, ...] = BETAS,
        steps: int = 100,
        noise: NoiseMode = "gaussian",
    ) -> None:
        self.arena = single_arena(model, steps, noise, betas=betas, recovery=True)
        require_attacker(self.arena)
        self.metadata, self.render_mode = {"name": "stealthbound_v0", "render_modes": []}, None
        self.steps, self.attack_share = steps, share(attack_share)
        self.possible_agents, self.agents = list(ROLES), []
        self.scales = {role: Scale(getattr(self.arena.spaces, role)) for role in ROLES}
        self._attacked = ~EVERY

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.scales[agent].observations

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.scales[agent].actions

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Vector], Infos]:
        if seed is not None:
            self.arena.rng = np.random.default_rng(seed)
        self.arena.reset(EVERY)
        self._attacked = self.arena.rng.random(1) < self.attack_share
        self.agents = list(ROLES)
        return self._observations(), self._infos(None)

    def step(
        self, actions: dict[str, Vector]
    ) -> tuple[dict[str, Vector], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        if not self.agents:
            raise InputError("no episode is under way. Call reset first.")
        if missing := [role for role in ROLES if role not in actions]:
            raise InputError(f"actions: none for the {missing[0]}. Give one for each agent.")
        attack, choice, control = (self.scales[role].action(actions[role]) for role in ROLES)
        arena, verdict, rewards = self.arena, None, dict.fromkeys(ROLES, 0.0)
        assert arena.supervisor
        if arena.time[0]:
            verdict = arena.judge(choice)
            rewards["detector"] = float(detector_reward(verdict, self._attacked)[0])
            if self._attacked[0]:
                rewards["attacker"] = float(attacker_reward(arena, verdict)[0][0])
        ended = verdict is not None and bool(arena.loop.unsafe()[0])
        cut = not ended and bool(arena.time[0] >= self.steps)
        if ended or cut:
            self.agents = []
        else:
            arena.advance(attack, self._attacked, control)
            if arena.supervisor.recovering[0]:
                rewards["controller"] = float(controller_reward(arena)[0])
        terminated, truncated = dict.fromkeys(ROLES, ended), dict.fromkeys(ROLES, cut)
        return self._observations(), rewards, terminated, truncated, self._infos(verdict)

    def _observations(self) -> dict[str, Vector]:
        arena = self.arena
        assert arena.supervisor
        # The controller chooses before it knows of an alarm, so it sees what it would start from.
        trusted = arena.supervisor.preview() if arena.time[0] else arena.loop.xhat
        views = (arena.attacker_view(), arena.detector_view, trusted)
        return {role: self.scales[role].observation(view) for role, view in zip(ROLES, views)}

    def _infos(self, verdict: Judgement | None) -> Infos:
        assert self.arena.supervisor
        info = facts(self.arena, verdict)
        info["attacked"] = bool(self._attacked[0])
        info["recovering"] = bool(self.arena.supervisor.recovering[0])
        return {role: dict(info) for role in ROLES}
