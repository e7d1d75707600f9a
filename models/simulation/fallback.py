"""A state feedback for recovery, where the loop's own controller is not one."""

import numpy as np
from numpy.linalg import LinAlgError

from ..errors import InputError
from ..gains import lqr
from ..linalg import Array
from ..model import Model

_STEPS = 200
"""The step response that scales the inputs is followed this far."""
_EFFORT = 3.0
"""An input is worth a limit when it is this many times what takes the plant to that limit."""


def regulator(model: Model) -> Array:
    """K of an LQR with Bryson's weights: each limited quantity, and each input, over its limit."""
    axes = np.eye(len(model.states))
    limits = [*zip(axes, model.safe), *zip(axes, model.preferred or ())]
    limits += [(np.array(row, dtype=float), allowed) for _, row, allowed in model.constraints]
    scaled = [
        row / size
        for row, allowed in limits
        if (size := max((abs(float(e)) for e in allowed if np.isfinite(float(e))), default=0))
    ]
    rows = np.array(scaled) if scaled else model.C
    response, peak = np.zeros_like(model.B), np.zeros(len(model.inputs))
    for _ in range(_STEPS):
        response = model.A @ response + model.B
        peak = np.maximum(peak, np.abs(rows @ response).max(axis=0))
        if np.abs(model.A @ response).max() > 10 * _STEPS * np.abs(model.B).max():
            break  # an unstable plant's response says no more about its inputs' scale
    allowed = np.array([float(max(-low, high)) for low, high in model.input_limits])
    usual = _EFFORT / np.where(peak > 0, peak, 1.0)
    sizes = np.where(allowed > 0, np.minimum(allowed, usual), usual)
    Q, R = rows.T @ rows, np.diag(sizes**-2.0)
    # No input moves an estimated load, so its mode has a finite cost only if that is discounted.
    for discount in (1.0, 1 - 1e-4):
        try:
            return lqr(discount * model.A, discount * model.B, Q, R)
        except LinAlgError:
            continue
    raise InputError(
        f"{model.source}: plant: recovery needs a state feedback, and no LQR on the limits in "
        "[safe] is stable. Limit every unstable mode there, or give K in [controller]."
    )
