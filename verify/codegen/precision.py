"""How far single precision takes the statistics from their values in doubles."""

import math
from dataclasses import dataclass

import numpy as np

from ...models.linalg import Array
from ...models.model import Model
from .emulation import emulate
from .excitation import excite, moves_to_edge, residual_factor

_RUNS, _FEWEST, _MOST = 8, 400, 4000
_SHIFT = 3
"""Half of the runs end with an offset on the residuals of up to so many standard deviations."""


@dataclass(frozen=True)
class Stray:
    """The largest error of a statistic, over every test and step of some simulated runs."""

    relative: float
    """As a share of the threshold, or of the statistic where that is larger."""
    absolute: float
    """In the statistic's own units, at the steps where it is at most twice its threshold."""
    steps: int
    changed_alarms: int
    """The steps at which the detectors' verdict is not the one in doubles."""

    def as_dict(self) -> dict[str, float | None]:
        return {key: value if math.isfinite(value) else None for key, value in vars(self).items()}


def trial(model: Model) -> tuple[Array, Array]:
    """y and u as deviations, [step][run][entry]: noise, moves of the inputs and set-points out to
    the safe set's edge, and offsets that take the statistics through their thresholds."""
    window = max((each.window_length for each in model.detectors), default=1)
    steps, rng = min(max(_FEWEST, 2 * window), _MOST), np.random.default_rng(0)
    G = residual_factor(model)
    white = rng.standard_normal((steps, _RUNS, G.shape[1]))
    ramp = np.clip(np.linspace(-1, 1, steps), 0, 1)[:, None, None]
    white[:, ::2] += ramp * rng.uniform(-_SHIFT, _SHIFT, white[0, ::2].shape)
    moves = np.geomspace(1, moves_to_edge(model, steps), _RUNS)[:, None]
    y, u = excite(model, white @ G.T, rng, moves)
    # The code is given physical values, so these are the deviations that it finds.
    outputs, inputs = model.offset("outputs"), model.offset("inputs")
    return y + outputs - outputs, u + inputs - inputs


def stray(model: Model) -> Stray:
    y, u = trial(model)
    exact, single = (emulate(model, real, y, u) for real in (np.float64, np.float32))
    errors = exact.errors(single)
    near = exact.statistic <= 2 * exact.threshold
    return Stray(
        relative=float(errors.max(initial=0)),
        absolute=float((errors * exact.scale)[near].max(initial=0)),
        steps=y.shape[0] * y.shape[1],
        changed_alarms=int((exact.alarms.any(axis=-1) != single.alarms.any(axis=-1)).sum()),
    )
