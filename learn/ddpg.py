"""DDPG (Lillicrap et al., 2016): an actor, a critic, a slow copy of each, and a replay buffer.

Inside, views are divided by their sizes and clipped, and actions lie in [-1, 1].
"""

import copy
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..models.linalg import Array
from ..models.network import Layer, Network
from ..models.simulation.arena import Space
from .replay import Replay

BATCH = 256
TARGET_RATE = 0.02
VIEW_LIMIT = 8.0
"""A view is clipped at this many times its size, which also gives the audit a bounded domain."""


class Shape(NamedTuple):
    width: int
    """The units in each of the actor's three hidden layers. The critic has 64."""
    hints: int = 0
    """Further inputs that the critic alone sees."""
    gain: float = 1.0
    """Multiplies the actor's output, for a policy that should switch sharply."""


Penalty = Callable[["Agent"], Tensor]


def _mlp(inputs: int, width: int, outputs: int, rng: np.random.Generator) -> nn.Sequential:
    layers: list[nn.Module] = []
    for before, after in pairwise([inputs, width, width, width, outputs]):
        linear = nn.utils.skip_init(nn.Linear, before, after)
        spread = np.sqrt(3 / before) if len(layers) < 6 else 0.01
        for parameter in linear.parameters():
            values = rng.uniform(-spread, spread, tuple(parameter.shape))
            parameter.data = torch.tensor(
                values / (1 if values.ndim > 1 else 3), dtype=torch.float32
            )
        layers += [linear, nn.ReLU()]
    return nn.Sequential(*layers[:-1])


class Agent:
    def __init__(
        self,
        space: Space,
        shape: Shape,
        rate: float,
        rng: np.random.Generator,
        actor: nn.Sequential | None = None,
    ) -> None:
        self.space, self.shape = space, shape
        views, actions = len(space.view), len(space.low)
        self.actor = _mlp(views, shape.width, actions, rng) if actor is None else actor
        self.critic = _mlp(views + shape.hints + actions, 64, 1, rng)
        self._slow_actor, self._slow_critic = copy.deepcopy(self.actor), copy.deepcopy(self.critic)
        self._slow = [*self._slow_actor.parameters(), *self._slow_critic.parameters()]
        self._fast = [*self.actor.parameters(), *self.critic.parameters()]
        self._actor_steps = torch.optim.Adam(self.actor.parameters(), rate, fused=True)
        self._critic_steps = torch.optim.Adam(self.critic.parameters(), 2 * rate, fused=True)
        self.replay = Replay(views + shape.hints, actions)

    def raw(self, seen: Tensor) -> Tensor:
        """The actor's output before its clip."""
        return self.shape.gain * self.actor(seen[:, : len(self.space.view)])

    def update(
        self, rng: np.random.Generator, penalty: Penalty | None = None, act: bool = True
    ) -> None:
        """One step for the critic and, if `act`, one for the actor."""
        seen, action, reward, later, discount = map(tensor, self.replay.sample(rng, BATCH))
        with torch.no_grad():
            target = reward
            if discount.any():
                raw = self.shape.gain * self._slow_actor(later[:, : len(self.space.view)])
                value = self._slow_critic(torch.cat([later, raw.clamp(-1, 1)], dim=1))
                target = reward + discount * value[:, 0]
        value = self.critic(torch.cat([seen, action], dim=1))[:, 0]
        _descend(self._critic_steps, nn.functional.mse_loss(value, target))
        if act:
            raw = self.raw(seen)
            loss = -self.critic(torch.cat([seen, raw.clamp(-1, 1)], dim=1)).mean()
            if self.shape.gain == 1:  # past the clip there is no gradient to come back by
                loss = loss + ((raw.abs() - 0.99).relu() ** 2).mean()
            _descend(self._actor_steps, loss + penalty(self) if penalty else loss)
        with torch.no_grad():
            for slow, fast in zip(self._slow, self._fast):
                slow.lerp_(fast, TARGET_RATE)

    def imitate(self, loss: Penalty, steps: int) -> None:
        """Train the actor alone, on a loss that needs no critic."""
        for _ in range(steps):
            _descend(self._actor_steps, loss(self))
        self._slow_actor.load_state_dict(self.actor.state_dict())

    def slow_down(self, rate: float) -> None:
        self._actor_steps.param_groups[0]["lr"] = rate

    def seen(self, view: Array) -> Array:
        return np.clip(view / self.space.view, -VIEW_LIMIT, VIEW_LIMIT)

    def unit(self, action: Array) -> Array:
        """An action in the model's units, as a share of its range."""
        low, high = self.space.low, self.space.high
        return np.clip((2 * action - low - high) / np.where(high > low, high - low, 1), -1, 1)

    def explore(self, action: Array, noise: Array) -> Array:
        low, high = self.space.low, self.space.high
        return np.clip(action + noise * (high - low) / 2, low, high)

    def network(self) -> Network:
        """The actor in the model's units, with its scaling inside, in single precision."""
        *hidden, (weight, bias) = (
            (layer.weight.detach().numpy(), layer.bias.detach().numpy())
            for layer in self.actor
            if isinstance(layer, nn.Linear)
        )
        low, high = self.space.low, self.space.high
        half = self.shape.gain * (high - low) / 2
        parts = [
            (np.diag(1 / self.space.view), 0.0, -VIEW_LIMIT, VIEW_LIMIT),
            *((*pair, 0.0, np.inf) for pair in hidden),
            (half[:, None] * weight, half * bias + (high + low) / 2, low, high),
        ]
        single = ([np.asarray(each, np.float32) for each in part] for part in parts)
        return Network([Layer.of(w, b, least, most) for w, b, least, most in single])

    @property
    def finite(self) -> bool:
        return all(bool((each.abs() < 1e15).all()) for each in self._fast)

    def state(self) -> dict[str, np.ndarray]:
        arrays = {
            f"weights.{i}": each.detach().numpy() for i, each in enumerate(self._fast + self._slow)
        }
        for name, steps in (("actor", self._actor_steps), ("critic", self._critic_steps)):
            for i, moments in steps.state_dict()["state"].items():
                arrays |= {
                    f"{name}.{i}.{key}": value.numpy().reshape(-1) for key, value in moments.items()
                }
        return arrays | self.replay.state()

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        with torch.no_grad():
            for i, each in enumerate(self._fast + self._slow):
                each.copy_(torch.tensor(arrays[f"weights.{i}"]).reshape(each.shape))
        for name, steps in (("actor", self._actor_steps), ("critic", self._critic_steps)):
            for i, each in enumerate(steps.param_groups[0]["params"]):
                if f"{name}.{i}.step" in arrays:
                    steps.state[each] = {
                        key: torch.tensor(arrays[f"{name}.{i}.{key}"]).reshape(shape)
                        for key, shape in (
                            ("step", ()),
                            ("exp_avg", each.shape),
                            ("exp_avg_sq", each.shape),
                        )
                    }
        self.replay.restore(arrays)


def _descend(optimiser: torch.optim.Optimizer, loss: Tensor) -> None:
    parameters = optimiser.param_groups[0]["params"]
    for parameter, gradient in zip(parameters, torch.autograd.grad(loss, parameters)):
        parameter.grad = gradient
    optimiser.step()


def tensor(values: np.ndarray) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float32)
