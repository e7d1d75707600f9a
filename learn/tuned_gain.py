"""The best plain rival of a learned recovery controller: an LQR whose weights are searched."""

from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError

from ..models import Model
from ..models.gains import lqr
from ..models.linalg import Array
from ..models.simulation.interpreter import Box
from ..models.simulation.supervisor import recovery_of, state_feedback, state_sizes
from .rehearsal import Rehearsal, single

TRIES = 120
_EFFORTS = (0, -2, 2, -4, -1, 1, -3, 3)
"""The powers of ten on the inputs' weights that are tried first."""
_DISCOUNT = 1 - 1e-6
"""No input moves an estimated load, so its mode has a finite cost only if that is discounted."""


def region_sizes(model: Model) -> Array:
    """Half the preferred region's width, or for a state that it leaves free, its usual size."""
    region, sizes = Box(model.preferred or model.safe), state_sizes(model)
    half = (region.high - region.low) / 2
    return np.where((half > 0) & (half < np.inf), half, sizes)


def tuned_gain(model: Model, rehearsal: Rehearsal, tries: int = TRIES) -> Array:
    """With its sign. It starts from Bryson's weights on the preferred region and the inputs'
    ranges, and changes one at a time. The model's own gain is among the candidates."""
    assert model.preferred
    inputs, region, n = Box(recovery_of(model).inputs), Box(model.preferred), len(model.states)
    efforts = (inputs.high - inputs.low) / 2
    states, efforts = region_sizes(model), np.where(efforts > 0, efforts, 1e-9)
    A, B = model.A * states / states[:, None], model.B * efforts / states[:, None]

    def cost(gain: Array) -> float:
        return sum(each.cost for each in rehearsal.outcomes(single(gain).dot))

    tried: dict[tuple[float, ...], tuple[float, Array]] = {}

    def weighted(powers: Array) -> float:
        if (key := tuple(powers)) not in tried and len(tried) < tries:
            tried[key] = np.inf, model.K
            with suppress(LinAlgError):
                Q, R = np.diag(10 ** powers[:n]), np.diag(10 ** powers[n:])
                gain = -efforts[:, None] * lqr(_DISCOUNT * A, _DISCOUNT * B, Q, R) / states
                tried[key] = cost(gain), gain
        return tried[key][0] if key in tried else np.inf

    def best_along(axis: Array, powers: Array) -> Array:
        return min((powers, powers + axis, powers - axis), key=weighted)

    free = np.where(np.isinf(region.low) & np.isinf(region.high), -4.0, 0.0)
    best = min((np.append(free, [each] * len(efforts)) for each in _EFFORTS), key=weighted)
    axes, stride = np.eye(len(best)), 1.0
    while stride > 0.1 and len(tried) < tries:
        before = best
        for axis in axes:
            best = best_along(stride * axis, best)
        stride /= 2 if best is before else 1
    own = state_feedback(model)
    return min([(cost(own), own), *tried.values()], key=lambda pair: pair[0])[1]
