"""The false alarms of a design, by the step and by the run."""

import math
from fractions import Fraction
from numbers import Real

import numpy as np
from scipy.special import ndtri

from ...models import InputError, Model
from ...models.detectors import sampling
from ...models.detectors.base import SEED, WARM_UP
from ...models.errors import describe
from ...models.stats.rates import wilson

_RUNS = 4000
_LONGEST_WARM_UP = 2000
_BATCH_ENTRIES = 2**20
_MOST_BATCHES = 4
_FEWEST_ALARMS = 20


def require_rate(model: Model, far: float) -> None:
    if isinstance(far, bool) or not isinstance(far, Real) or not 0 < float(far) < 1:
        raise InputError(
            f"--far: found {describe(far)}. "
            "Give a rate strictly between 0 and 1, such as 0.05 for 5%."
        )
    if model.S is None:
        raise InputError(
            f"{model.source}: noise: a detector is made for a false-alarm rate, which needs the "
            "covariances process (or input) and sensor. Add them to [noise]."
        )


def level_for(rate: float) -> float:
    """The sigmas that a normal variable passes, on either side, at this rate."""
    return float(-ndtri(rate / 2))


def rounded_up(value: float | Fraction, digits: int = 6) -> Fraction:
    unit = Fraction(10) ** (math.floor(math.log10(value)) + 1 - digits)
    return math.ceil(Fraction(value) / unit) * unit


def run_alarm_chance(model: Model, steps: int) -> float:
    """The chance of a false alarm within so many steps, from detectors that have long been running.

    It is simulated, with a fixed seed. Where too few runs alarm to tell, it is an upper bound.
    """
    if not model.detectors or steps < 1:
        return 0.0
    residues, m = model.residues, len(model.outputs)
    parts = [part for each in model.detectors for part in each.parts(m)]
    memory = max(each.window_length + 4 / (1 - each.forgetting_factor**2) for each in parts)
    warm = math.ceil(min(max(memory, WARM_UP / 2), _LONGEST_WARM_UP))
    runs = min(max(_BATCH_ENTRIES // ((warm + steps) * m), 64), _RUNS)
    batches, alarmed = min(math.ceil(_RUNS / runs), _MOST_BATCHES), 0
    for batch in range(batches):
        r = sampling.residuals(residues, warm + steps, runs, SEED + batch)
        raised = [sampling.alarms(part, residues, r)[warm:].any(axis=0) for part in parts]
        alarmed += int(np.any(raised, axis=0).sum())
    chance = wilson(alarmed / (runs * batches), runs * batches)
    if alarmed >= _FEWEST_ALARMS:
        return chance.value
    return min(chance.high, steps * model.false_alarm_rate)
