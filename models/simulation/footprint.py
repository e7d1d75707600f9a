"""What a fixed injection does to the residuals."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..linalg import Array
from ..model import Model
from .run import simulate
from .variants import undetected


@dataclass(frozen=True, eq=False)
class Footprint:
    offsets: Array
    """d_k, [step][output]: the noise-free residuals with the injection, less those without."""
    start: int
    """The first step with an injection, or 0 if there is none."""
    clipped: bool
    """Whether an attacked input saturates, which makes the offsets depend on the noise."""


def footprint(
    model: Model, sensor_attack: Array, actuator_attack: Array, x0: Array, xhat0: Array
) -> Footprint:
    if not (steps := len(sensor_attack)):
        raise InputError("--attack: the attack has no steps. Give one with at least one.")
    runs = simulate(
        undetected(model),
        steps,
        runs=2,
        noise="none",
        x0=x0,
        xhat0=xhat0,
        sensor_attack=[sensor_attack, 0 * sensor_attack],
        actuator_attack=[actuator_attack, 0 * actuator_attack],
    )
    if not (abs(runs.r) < 1e100).all():
        raise InputError("--attack: the residuals overflow. Give a smaller or shorter attack.")
    active = sensor_attack.any(axis=1) | actuator_attack.any(axis=1)
    clipped = not np.array_equal(runs.ua[0], runs.u[0] + actuator_attack)
    return Footprint(runs.r[0] - runs.r[1], int(active.argmax()), clipped)
