"""A recovery controller that is easy to prove things about: a gain, and a few saturations.

    u = clip(K z + V clip(W z, -1, 1) + b)

It is linear around the origin, so a proof's enclosure of it is exact there. Nested saturations are
also the form that a quick return takes when both the input and the arrival's speed are limited.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..models import Model
from ..models.linalg import Array
from ..models.network import Layer, Network
from ..models.simulation.arena import Space
from ..models.simulation.failover import failover_of, fails_over
from ..models.simulation.interpreter import Box
from ..models.simulation.supervisor import home_of, recovery_of, state_feedback
from .ddpg import Agent, Penalty, Shape, tensor
from .rehearsal import single
from .tuned_gain import region_sizes

_STRIDE = 20.0
"""A weight is so many times its parameter, as gains are larger than a deep network's weights."""


class _Actor(nn.Module):
    """In shares of the preferred region and of the inputs' ranges."""

    def __init__(self, states: int, units: int, inputs: int, biased: bool) -> None:
        super().__init__()
        self._shapes = (inputs, states), (units, states), (inputs, units), (inputs, 1)
        sizes = [rows * columns for rows, columns in self._shapes]
        self._ends = np.cumsum([0, *sizes]).tolist()
        self.values = nn.Parameter(torch.zeros(sum(sizes)))
        self.free = tensor(np.repeat([1, 1, 1, biased], sizes))

    def weights(self, values: Any = None) -> list[Any]:
        """K, W, V and b, from its own values or from these."""
        if values is None:
            values = _STRIDE * self.values.detach().lerp(self.values, self.free)
        parts = zip(pairwise(self._ends), self._shapes)
        return [values[start:end].reshape(shape) for (start, end), shape in parts]

    def forward(self, z: Tensor) -> Tensor:
        return _unclipped(self.weights(), z.T).T.clamp(-1, 1)


def _unclipped(weights: list[Any], z: Any) -> Any:
    K, W, V, b = weights
    return K @ z + V @ (W @ z).clip(-1, 1) + b


class GainAgent(Agent):
    """It starts as the model's state feedback. Where the preferred region holds the origin, it
    gives no input there, whatever it learns."""

    def __init__(self, model: Model, hints: int, rate: float, rng: np.random.Generator) -> None:
        inputs, (n, p) = Box(recovery_of(model).inputs), model.B.shape
        units = 2 * p + 2
        self._parts = _Actor(n, units, p, bool(home_of(model).any()))
        space = Space(region_sizes(model), inputs.low, inputs.high)
        super().__init__(space, Shape(units, hints), rate, rng, nn.Sequential(self._parts))
        self._ends = _own_limits(model, inputs)
        self._middle, self._half = (inputs.high + inputs.low) / 2, (inputs.high - inputs.low) / 2
        self._directions = np.vstack([np.eye(n)[: units // 2], rng.normal(0, n**-0.5, (units, n))])
        self._directions = self._directions[:units] / space.view
        self.adopt(self.linear(state_feedback(model)))

    def linear(self, gain: Array) -> Network:
        """The gain, in the shape that the actor has."""
        p, units = len(gain), len(self._directions)
        return self._network(gain, self._directions, np.zeros((p, units)), np.zeros(p))

    @property
    def values(self) -> Array:
        """K, W, V and b, end to end."""
        return _STRIDE * self._parts.values.detach().numpy().astype(float)

    @values.setter
    def values(self, values: Array) -> None:
        with torch.no_grad():
            self._parts.values.copy_(tensor(values / _STRIDE))

    @property
    def free(self) -> Array:
        """1 for each of the values that may change, and 0 for the others."""
        return self._parts.free.numpy()

    def network(self) -> Network:
        K, W, V, b = self._in_units(self.values, np.asarray)
        return self._network(K, W, V, np.where(np.abs(b[:, 0]) > 1e-6 * self._half, b[:, 0], 0.0))

    def adopt(self, network: Network) -> None:
        """Go on from one of its own networks, with no memory of earlier gradients."""
        (first, last), p, view = network.layers, network.outputs, self.space.view
        half = np.where(self._half > 0, self._half, 1.0)
        parts = (
            first.weight[:p] * view / half[:, None],
            first.weight[p:] * view,
            last.weight[:, p:] / half[:, None],
            (last.bias - self._middle) / half,
        )
        self.values = np.concatenate([each.ravel() for each in parts])
        self._slow_actor.load_state_dict(self.actor.state_dict())
        self._actor_steps.state.clear()

    def policy(self, values: Array | None = None) -> Callable[[Any], Any]:
        """For a `Rehearsal`: the actor with these values, or its own with torch's gradients."""
        if values is None:
            return partial(_unclipped, self._in_units(None, tensor))
        return partial(_unclipped, list(map(single, self._in_units(values, np.asarray))))

    def _in_units(self, values: Array | None, convert: Callable[[Array], Any]) -> list[Any]:
        K, W, V, b = self._parts.weights(values)
        view, half, middle = map(
            convert, (self.space.view, *np.array([self._half, self._middle])[..., None])
        )
        return [half * K / view, W / view, half * V, half * b + middle]

    def descend(self, loss: Penalty, steps: int) -> None:
        """Gradients through many steps can be huge, or overflow. So each is cut to a norm of 1."""
        parameters = list(self._parts.parameters())
        for _ in range(steps):
            self._actor_steps.zero_grad()
            loss(self).backward()
            if nn.utils.clip_grad_norm_(parameters, _STRIDE).isfinite():
                self._actor_steps.step()

    def _network(self, K: Array, W: Array, V: Array, b: Array) -> Network:
        ends = np.append(np.full(len(K), np.inf), np.ones(len(W)))
        parts = (
            (np.vstack([K, W]), 0.0, -ends, ends),
            (np.hstack([np.eye(len(K)), V]), b, *self._ends),
        )
        return Network([Layer.of(*map(single, part)) for part in parts])


def _own_limits(model: Model, inputs: Box) -> tuple[Array, Array]:
    """A failover's clip is left to the failover. A proof encloses a network over a box around its
    argument, so the same clip inside the network takes several times as many cells."""
    if not fails_over(model):
        return inputs.low, inputs.high
    guard = Box(failover_of(model).limits)
    return (
        np.where(np.isfinite(guard.low), -np.inf, inputs.low),
        np.where(np.isfinite(guard.high), np.inf, inputs.high),
    )


def gain_at_origin(network: Network) -> Array:
    first, last = network.layers
    return last.weight @ first.weight
