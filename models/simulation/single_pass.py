"""A network on one input at a time, where the cost is the number of calls into numpy."""

from typing import Any

import numpy as np

from ..linalg import Array
from ..network import CURVES, Network


class SinglePass:
    """Computes what `network` does in doubles, and allocates nothing.

    Each layer's values end in a constant 1, so that its bias is one more column of weights.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        values = np.ones(network.inputs + 1)
        self._input = values[:-1]
        self._layers: list[tuple[Any, ...]] = []
        for layer in network.layers:
            before, values = values, np.ones(len(layer.weight) + 1)
            low, high = (
                np.array(ends, dtype=float)
                if layer.activation == "clip" and np.isfinite(ends).any()
                else None
                for ends in (layer.low, layer.high)
            )
            weight = np.column_stack([layer.weight, layer.bias]).astype(float, order="C")
            curve = CURVES.get(layer.activation)
            self._layers.append((weight.dot, before, values[:-1], curve, low, high))
        self._output = values[:-1]

    def __call__(self, x: Array) -> Array:
        """The outputs, which the next call overwrites."""
        self._input[...] = x
        maximum, minimum = np.maximum, np.minimum
        for multiply, before, after, curve, low, high in self._layers:
            multiply(before, after)
            if curve:
                curve(after, after)
            if low is not None:
                maximum(after, low, out=after)
            if high is not None:
                minimum(after, high, out=after)
        return self._output

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of a view would no longer share its array's memory.
        return SinglePass, (self._network,)
