"""Feed-forward networks as arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from .errors import InputError
from .linalg import Array

Activation = Literal["clip", "tanh", "sigmoid"]


def sigmoid(value: Array, out: Array | None = None) -> Array:
    """1 / (1 + e^-t), in a form that cannot overflow."""
    return np.divide(1 + np.tanh(value / 2), 2, out)


CURVES: dict[str, Callable[..., Array]] = {"tanh": np.tanh, "sigmoid": sigmoid}
"""The smooth activations."""


@dataclass(frozen=True, eq=False)
class Layer:
    """A fully connected layer: out = activation(weight x + bias).

    Attributes
    ----------
    weight, bias : ndarray
    low, high : ndarray
        `clip` keeps each unit between these. A ReLU is the clip to [0, inf], and a linear layer the
        clip to [-inf, inf]. The other activations ignore them.
    activation : {"clip", "tanh", "sigmoid"}

    Examples
    --------
    >>> from stealthbound.models.network import Layer
    >>> Layer.of([[1, -1]]).linear, Layer.of([[1, -1]], low=0).linear
    (True, False)
    """

    weight: Array
    bias: Array
    low: Array
    high: Array
    activation: Activation = "clip"

    @staticmethod
    def of(
        weight: Any,
        bias: Any = 0.0,
        low: Any = -np.inf,
        high: Any = np.inf,
        activation: Activation = "clip",
    ) -> "Layer":
        """With the bias and the limits spread over the units."""
        weight = np.array(weight, dtype=float, ndmin=2)
        bias, low, high = (np.zeros(len(weight)) + np.asarray(v, float) for v in (bias, low, high))
        return Layer(weight, bias, low, high, activation)

    @property
    def linear(self) -> bool:
        return self.activation == "clip" and bool(np.isinf([self.low, self.high]).all())


@dataclass(frozen=True, eq=False)
class Network:
    """A feed-forward network (multilayer perceptron). Call it on [..., input].

    Parameters
    ----------
    layers : sequence of Layer
    precision : {"float32", "float64"}
        What it computes in where it is deployed.

    Examples
    --------
    >>> from stealthbound.models.network import Layer, Network
    >>> Network([Layer.of([[1, -1]], low=0)])([[3, 1], [1, 3]]).ravel()
    array([2., 0.])
    """

    layers: Sequence[Layer]
    precision: Literal["float32", "float64"] = "float32"
    """What it computes in where it is deployed. Its weights are held as doubles either way."""

    def __post_init__(self) -> None:
        if not self.layers:
            raise InputError("the network has no layer. Give one that has.")
        size = self.inputs
        for i, layer in enumerate(self.layers, 1):
            units = (len(layer.weight),)
            if (
                layer.weight.shape != (*units, size)
                or 0 in layer.weight.shape
                or not all(each.shape == units for each in (layer.bias, layer.low, layer.high))
            ):
                raise InputError(
                    f"layer {i}: found {layer.weight.shape} weights and {layer.bias.shape} biases "
                    f"after {size} values. Check that the layers are in order, and not transposed."
                )
            if not (np.isfinite(layer.weight).all() and np.isfinite(layer.bias).all()):
                raise InputError(
                    f"layer {i}: found NaN or inf among the weights. Did the training diverge? "
                    "Use an earlier checkpoint."
                )
            if not (
                (layer.low <= layer.high) & (layer.low < np.inf) & (layer.high > -np.inf)
            ).all():
                raise InputError(f"layer {i}: found a clip whose range is empty. Correct it.")
            (size,) = units

    @property
    def inputs(self) -> int:
        return self.layers[0].weight.shape[-1]

    @property
    def outputs(self) -> int:
        return len(self.layers[-1].weight)

    def __call__(self, x: Array, *, deployed: bool = False) -> Array:
        """The outputs for [..., input]. In doubles, or with `deployed` in its own precision."""
        single = deployed and self.precision == "float32"
        value: Any = np.asarray(x, dtype=np.float32 if single else float)
        for weight, bias, low, high, curve in self._single if single else self._double:
            value = value @ weight
            value += bias
            if curve:
                value = curve(value)
            if low is not None:
                np.maximum(value, low, out=value)
            if high is not None:
                np.minimum(value, high, out=value)
        return value.astype(float) if single else value

    @cached_property
    def _double(self) -> list[tuple[Any, ...]]:
        return self._plan(np.float64)

    @cached_property
    def _single(self) -> list[tuple[Any, ...]]:
        return self._plan(np.float32)

    def _plan(self, kind: type) -> list[tuple[Any, ...]]:
        def limit(layer: Layer, ends: Array) -> Any:
            acts = layer.activation == "clip" and np.isfinite(ends).any()
            return ends.astype(kind) if acts else None

        return [
            (
                np.ascontiguousarray(each.weight.T, dtype=kind),
                each.bias.astype(kind),
                limit(each, each.low),
                limit(each, each.high),
                CURVES.get(each.activation),
            )
            for each in self.layers
        ]
