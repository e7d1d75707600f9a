"""Self-play: what the three trainers share, namely the model, solver attacks and past opponents."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..models import Detector, Model
from ..models.adaptive import DetectorPolicy
from ..models.linalg import Array
from ..models.network import Layer, Network
from ..models.simulation.arena import Arena
from ..verify.seeds.scripts import Script
from .ddpg import Agent
from .settings import Settings

Rng = np.random.Generator


@dataclass
class League:
    model: Model
    settings: Settings
    scripts: list[Script]
    past: dict[str, list[Network]] = field(default_factory=lambda: {"attacker": [], "detector": []})
    """Each agent as it was at the end of every epoch."""
    shield: tuple[Detector, ...] = ()
    """The learned detector's."""

    def arena(self, runs: int, rng: Rng, recovery: bool = False) -> Arena:
        settings = self.settings
        return Arena(
            self.model,
            runs,
            rng,
            steps=settings.steps,
            noise=settings.noise,
            betas=settings.betas,
            recovery=recovery,
            shield=self.shield,
        )

    def policy(self, network: Network) -> DetectorPolicy:
        """A detector's network, with what it sees and its shield."""
        return DetectorPolicy(network, self.settings.betas, shield=self.shield)

    def rng(self, *purpose: int) -> Rng:
        """A stream that depends on the seed and the purpose alone, so a resumed run repeats it."""
        return np.random.default_rng([self.settings.seed, 0x7EA1, *purpose])

    def opponent(self, role: str, rng: Rng) -> Network | None:
        """The latest half the time, and otherwise any earlier one."""
        past = self.past[role]
        return past[-1 if rng.random() < 0.5 else rng.integers(len(past))] if past else None


class Trainer:
    """One agent's training. `best` is the actor that has done best on fixed validation episodes."""

    role: str

    def __init__(self, league: League, agent: Agent) -> None:
        self.league, self.agent = league, agent
        self.best, self.score = agent.network(), -np.inf

    def prepare(self, rng: Rng) -> None:
        """Use the solver's attacks, before any episode is played."""
        raise NotImplementedError

    def cycle(self, rng: Rng, progress: float) -> None:
        """Play a batch of episodes and learn. `progress` runs from 0 to 1 over the training."""
        raise NotImplementedError

    def assess(self, network: Network) -> tuple[Network, float, dict[str, float]]:
        """The network as it would be deployed, its score, and figures for the learning curves."""
        raise NotImplementedError

    def review(self) -> dict[str, float]:
        network, score, figures = self.assess(self.agent.network())
        if score >= self.score:
            self.best, self.score = network, score
        if self.role in self.league.past:
            self.league.past[self.role].append(network)
        return figures

    def state(self) -> dict[str, np.ndarray]:
        networks = [self.best, *self.league.past.get(self.role, ())]
        extra = {
            "networks": np.array([flat(each) for each in networks]),
            "score": np.array([self.score]),
        }
        return self.agent.state() | extra

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.agent.restore(arrays)
        self.best, *past = (shaped(row, self.best) for row in arrays["networks"])
        self.score = float(arrays["score"][0])
        if self.role in self.league.past:
            self.league.past[self.role] = past


def padded(scripts: Sequence[Script], steps: int) -> Array:
    """[step][script][action]. Past its end, a script repeats the mean of its actions."""
    tables = [
        np.vstack([each.actions, np.tile(each.actions.mean(axis=0), (steps, 1))])[:steps]
        for each in scripts
    ]
    return np.stack(tables, axis=1)


def _parts(layer: Layer) -> tuple[Any, ...]:
    return layer.weight, layer.bias, layer.low, layer.high


def flat(network: Network) -> Array:
    return np.concatenate([part.ravel() for layer in network.layers for part in _parts(layer)])


def shaped(values: Array, like: Network) -> Network:
    layers = []
    for layer in like.layers:
        parts = []
        for part in _parts(layer):
            parts.append(values[: part.size].reshape(part.shape))
            values = values[part.size :]
        layers.append(Layer(*parts))
    return Network(layers)
