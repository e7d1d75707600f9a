"""Scaling that stood between a network and its plant, and folding it into the network."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..network import Network
from .circuit import Circuit, Units


class Stage(NamedTuple):
    """clip(scale x + shift), entry by entry."""

    scale: Any = 1.0
    shift: Any = 0.0
    low: Any = -np.inf
    high: Any = np.inf


class Scaling(NamedTuple):
    name: str
    before: Sequence[Stage] = ()
    """From the plant's side to the network's input."""
    after: Sequence[Stage] = ()
    """From the network's output to the plant's side."""


def standardised(offset: Any, scale: Any, low: Any, high: Any) -> list[Stage]:
    """clip((x - offset) / scale), in two stages so that only the reciprocal rounds."""
    return [Stage(shift=-offset), Stage(1 / scale, low=low, high=high)]


def folded(network: Network, scalings: Sequence[Scaling]) -> Network:
    """The network inside the scalings, of which the first is nearest to the plant."""
    circuit = Circuit(network.inputs)
    x = _through(circuit, circuit.input, [stage for each in scalings for stage in each.before])
    for layer in network.layers:
        x = circuit.dense(x, layer.weight, layer.bias, layer.low, layer.high, layer.activation)
    after = [stage for each in reversed(scalings) for stage in each.after]
    if after and network.layers[-1].activation != "clip":
        scale, shift, low, high = after[0]
        # A clip that tanh never reaches would only cost the search its cases.
        if np.all((scale == 1) & (shift == 0) & (low <= -1) & (high >= 1)):
            del after[0]
    return circuit.network(_through(circuit, x, after), network.precision)


def _through(circuit: Circuit, x: Units, stages: Sequence[Stage]) -> Units:
    for stage in stages:
        x = circuit.each(x, *stage)
    return x
