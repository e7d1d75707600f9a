"""`proofs.network.band` in doubles, for a whole layer and many boxes at once. It proves nothing."""

import numpy as np

from ...models.adaptive import Flags
from ...models.linalg import Array
from ...models.network import CURVES, Layer

_CURVATURE = {"tanh": 0.77, "sigmoid": 0.097}
"""The largest second derivative of each, rounded up."""
_PIECES = 6
"""A curve is sampled at the ends of this many pieces, which leaves 1/36 of its bend as slack."""


def activate(layer: Layer, t: Array) -> Array:
    if layer.activation == "clip":
        return np.clip(t, layer.low, layer.high)
    return CURVES[layer.activation](t)


def band(
    layer: Layer, low: Array, high: Array, flat: Flags | bool = False
) -> tuple[Array, Array, Array]:
    """The slope, and the two ends of the offset, for arguments [box][unit] from low to high.

    The units in `flat` get no slope.
    """
    least, most, width = activate(layer, low), activate(layer, high), high - low
    slope = (most - least) / np.where(width > 0, width, 1)
    if layer.activation == "clip":
        kinks = (np.clip(end, low, high) for end in (layer.low, layer.high))
        points, bend = np.array([low, high, *kinks]), 0.0
    else:
        points = np.linspace(low, high, _PIECES + 1)
        bend = _CURVATURE[layer.activation] * (width / _PIECES) ** 2 / 8
    offsets = activate(layer, points) - slope * points
    under, over = offsets.min(axis=0) - bend, offsets.max(axis=0) + bend
    sloped = np.logical_not(flat) & (over - under < most - least)
    return (
        np.where(sloped, slope, 0.0),
        np.where(sloped, under, least),
        np.where(sloped, over, most),
    )
