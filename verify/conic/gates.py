"""Gates in doubles: their values, their slopes, and their relaxations as pairs of lines."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...models.model import Array
from ...models.network import CURVES
from ...proofs.gates.system import MOST_REMEMBERED, Gate
from ...proofs.kernel.exact import FREE, Range
from ...proofs.kernel.loop import Loop
from ...proofs.networks.network import band
from .settings import FEW_UNIT_STEPS


class Lines(NamedTuple):
    """For each step: the range of the gate's result d, and for two lines, the slope and the range
    of d - slope t."""

    results: Array
    slopes: Array
    sides: Array


def units(loop: Loop) -> int:
    return sum(len(each.bias) for each in loop.controller.layers) if loop.controller else 0


def kept_whole(loop: Loop, horizon: int) -> bool:
    """Whether the controller is too large for a gate for each unit to be tried first."""
    return units(loop) * max(horizon, 3) > FEW_UNIT_STEPS and units(loop) > MOST_REMEMBERED


def value(gate: Gate, t: Array) -> Array:
    if gate.activation == "clip":
        return np.clip(t, float(gate.limits.low), float(gate.limits.high))
    return CURVES[gate.activation](t)


def tangent(gate: Gate, t: Array) -> Lines:
    """The gate as if it were linear, about these arguments."""
    d = value(gate, t)
    slopes = {"clip": 1.0 * (d == t), "tanh": 1 - d * d, "sigmoid": d * (1 - d)}[gate.activation]
    return _one_line(slopes, np.column_stack([d - slopes * t] * 2))


def relaxation(gate: Gate, known: Mapping[int, Range], arguments: Array) -> Lines:
    """The polygon that the checker uses, for each step's range of the argument."""
    if gate.activation == "clip":
        return _hull(arguments, float(gate.limits.low), float(gate.limits.high))
    bands = [band(gate.activation, gate.limits, known.get(k, FREE)) for k in range(len(arguments))]
    offsets = np.array([each.offset for each in bands], dtype=float).reshape(-1, 2)
    return _one_line(np.array([float(each.slope) for each in bands]), offsets)


def _one_line(slopes: Array, sides: Array) -> Lines:
    return Lines(np.tile([-np.inf, np.inf], (len(slopes), 1)), slopes[:, None], sides[:, None])


def _hull(argument: Array, low: float, high: float) -> Lines:
    """The convex hull of d = clip(t)."""
    start, end = argument.T
    first, last = np.clip(start, low, high), np.clip(end, low, high)
    rise = last - first
    # The upper line runs from the left end to the top corner, the lower from the bottom corner.
    above = np.where((start >= low) | np.isinf(rise), 1.0, rise / (last - start))
    below = np.where((end <= high) | np.isinf(rise), 1.0, rise / (end - first))
    top = np.where(start >= low, 0.0, first - above * start)
    bottom = np.where(end <= high, 0.0, last - below * end)
    top = np.where((rise > 0) & np.isfinite(top), top, np.inf)
    bottom = np.where((rise > 0) & np.isfinite(bottom), bottom, -np.inf)
    straight = (rise > 0) & (start >= low) & (end <= high)
    sides = [
        [np.where(straight, 0.0, -np.inf), top],
        [np.where(straight, -np.inf, bottom), np.full(len(top), np.inf)],
    ]
    slopes = np.nan_to_num(np.column_stack([above, below]), posinf=0.0, neginf=0.0)
    return Lines(np.column_stack([first, last]), slopes, np.array(sides).transpose(2, 0, 1))
