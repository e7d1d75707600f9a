"""Comparing an imported network with the original's forward pass."""

import numpy as np

from ..errors import InputError
from ..linalg import Array
from ..network import Network

SCALES, POINTS = (0.01, 0.1, 1.0, 10.0, 100.0), 8


def probes(network: Network) -> Array:
    """The same inputs on every run. Each is exact in float32."""
    points = np.random.default_rng(0).normal(size=(len(SCALES), POINTS, network.inputs))
    points *= np.reshape(SCALES, (-1, 1, 1))
    return points.reshape(-1, network.inputs).astype(np.float32).astype(float)


def compare(network: Network, x: Array, original: Array, runner: str, mixed: bool = False) -> str:
    """Refuse a difference that rounding in the original does not explain.

    With `mixed`, as in a fast Fourier transform, a value rounds even where its weight is 0.
    """
    if original.shape != (len(x), network.outputs):
        raise InputError(
            f"{runner} gives {original.shape[1]} outputs, but the network as read has "
            f"{network.outputs}. Export it again from plain dense layers."
        )
    with np.errstate(all="ignore"):
        gap = np.abs(network(x) - original)
        if not (gap <= 16 * _rounding(network, x, mixed)).all():
            raise InputError(
                f"the network as read differs from the original in {runner} by {gap.max():.3g}, "
                "which rounding does not explain, so a proof about it would mislead. "
                "Check the weights for overflow, or export it again from plain dense layers."
            )
    return f"Agrees with {runner} on {len(x)} inputs, to {gap.max():.1e}."


def _rounding(network: Network, x: Array, mixed: bool) -> Array:
    """The usual size of the rounding error in each output, with errors taken as independent.

    A tolerance relative to the output would refuse a network in which large terms cancel.
    """
    # Even a graph of doubles holds attributes, such as a slope, in float32.
    eps = 2.0**-23 if network.precision == "float32" else 2.0**-30
    variance = np.zeros_like(x)
    for layer in network.layers:
        terms = np.abs(x) @ np.abs(layer.weight.T) + np.abs(layer.bias)
        if mixed:
            terms += np.abs(x).max(axis=1, keepdims=True) * np.abs(layer.weight).max()
        variance = variance @ (layer.weight.T**2) + (eps * terms) ** 2
        if layer.activation != "clip":
            variance += eps**2  # Runtimes approximate tanh to an absolute error.
        x = Network([layer])(x)
    return np.sqrt(variance) + eps * np.abs(x) + 1e-37
