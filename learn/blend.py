"""An attacker's actor with a clock beside it, as one network.

The worst attack is a push that is shaped in time and rides the threshold, and 32 units fit such a
shape too roughly. Clock units, one for each step, hold it exactly.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..models.linalg import Array
from ..models.network import Layer, Network


class Blend:
    """The action is a weighted sum of the actor's and of schedules, each [step][action].

    The weights are the actor's, each schedule's, and then those of a steady push on each channel.
    A schedule is zero past its end. The step is the last entry of the attacker's view.
    """

    def __init__(self, actor: Network, schedules: Sequence[Array]) -> None:
        self.actor, self.parts = actor, 1 + len(schedules)
        """`parts` counts the actor and the schedules."""
        steps, last = max(map(len, schedules), default=0) + 1, actor.layers[-1]
        given = [np.pad(each, ((0, steps - len(each)), (0, 0))) for each in schedules]
        steady = [np.tile(row, (steps, 1)) for row in np.diag((last.high - last.low) / 2)]
        self._tables = np.stack([*given, *steady], axis=1)
        """[step][weight][action]."""
        reached = np.vstack([last.low, last.high, *schedules])
        self._low, self._high = reached.min(axis=0), reached.max(axis=0)
        self.size = 1 + self._tables.shape[1]

    def actions(self, weights: Array, view: Array) -> Array:
        """For runs that are all at one step, each with its own weights."""
        table = self._tables[min(int(view[0, -1]), len(self._tables) - 1)]
        total = weights[:, :1] * self.actor(view) + weights[:, 1:] @ table
        return np.clip(total, self._low, self._high)

    def network(self, weights: Array) -> Network:
        """Clock unit k turns on after step k, and adds the change in the schedule there."""
        first, second, *others = self.actor.layers
        start, changes = _differences(weights[1:] @ self._tables)
        ticks, held = np.flatnonzero(changes.any(axis=1)), self.actor.outputs
        clock = np.tile(np.eye(self.actor.inputs)[-1], (len(ticks), 1))
        carry = np.eye(held)
        layers = [
            _beside(first, np.vstack([first.weight, clock]), -ticks, 0.0, 1.0),
            _beside(second, block_diag(second.weight, changes[ticks].T), start),
            *(_beside(each, block_diag(each.weight, carry), np.zeros(held)) for each in others),
        ]
        total = np.hstack([weights[0] * carry, carry]), 0.0, self._low, self._high
        weight, bias, low, high = (np.asarray(each, np.float32) for each in total)
        return Network([*layers, Layer.of(weight, bias, low, high)])


def _beside(
    layer: Layer, weight: Any, bias: Any, low: float = -np.inf, high: float = np.inf
) -> Layer:
    """The layer with further units."""
    added = zip((layer.bias, layer.low, layer.high), np.broadcast_arrays(bias, low, high))
    biases, lows, highs = map(np.concatenate, added)
    return Layer.of(weight, biases, lows, highs)


def _differences(schedule: Array) -> tuple[Array, Array]:
    """The first row and the changes, in single precision. Each makes good the rounding so far."""
    rows, total = [], np.zeros(schedule.shape[1])
    for wanted, before in zip(schedule, [None, *schedule]):
        same = before is not None and np.array_equal(wanted, before)
        rows.append(0 * total if same else (wanted - total).astype(np.float32).astype(float))
        total = total + rows[-1]
    return rows[0], np.reshape(rows[1:], (-1, schedule.shape[1]))
