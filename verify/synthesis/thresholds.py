"""Thresholds for many plain detectors at one rate, with few simulations.

A CUSUM's rate is simulated where residuals are correlated, in time or between its sensors. That is
slow, so the search starts from the threshold that independent residuals would have.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache

import numpy as np

from ...models import Detector, InputError
from ...models.detectors import sampling
from ...models.detectors.base import SEED
from ...models.detectors.cusum import Cusum
from ...models.detectors.cusum_abs import AbsoluteCusum
from ...models.linalg import Array
from ...models.stats.residuals import ResidualLaw
from ...proofs.kernel.exact import ONE
from .rates import rounded_up

_ROUGH_STEPS, _ROUGH_RUNS, _ROUGH_START = 640, 256, 128
_FEWEST_ALARMS = 100
_MOST_ERROR = 0.15
"""A simulated rate is no ground for a threshold if its standard error is above this share of it."""
_MOST_REMEMBERED = 512
_remembered: dict[tuple[object, ...], Detector | None] = {}


def at_rate(
    detector: Detector, law: ResidualLaw, far: float, rough: bool = False
) -> Detector | None:
    """With the threshold that has this rate, rounded up; None if there is none.

    A `rough` one may miss the rate by some percent.
    """
    detector, own = replace(detector, threshold=ONE), law.of(detector.sensors)
    simulated = isinstance(detector, Cusum | AbsoluteCusum) and not own.white
    simulated |= isinstance(detector, AbsoluteCusum) and own.linked.sum() > len(own.S)
    matrices = (each.tobytes() for each in (law.A, law.C, law.L, law.W, law.V))
    if (key := (detector, far, rough and simulated, *matrices)) not in _remembered:
        try:
            if not simulated:
                threshold = detector.threshold_at(float(far), law)
            else:
                threshold = (_rough if rough else _simulated)(detector, law, float(far))
        except InputError:
            threshold = None
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        _remembered[key] = replace(detector, threshold=rounded_up(threshold)) if threshold else None
    return _remembered[key]


def _rough(detector: Detector, law: ResidualLaw, far: float) -> float | None:
    own = law.of(detector.sensors)
    m, each = len(own.S), far
    if detector.scalar:
        m, each = 1, -math.expm1(math.log1p(-far) / m)
    zero, one = np.zeros((m, m)), np.eye(m)
    apart = ResidualLaw(zero, one, zero, zero, one)
    start = replace(detector, sensors=None).threshold_at(each, apart)
    count = (_ROUGH_STEPS - _ROUGH_START) * _ROUGH_RUNS
    if own.white or far * count < _FEWEST_ALARMS:
        return start
    signals = detector.reading(law, _sample(law))

    def rate(threshold: float) -> tuple[float, float]:
        raised = replace(detector, threshold=Fraction(threshold)).over_runs(*signals) >= threshold
        return float(raised[_ROUGH_START:].mean()), math.sqrt(far / count) / 2

    return _secant(rate, start, far)


@lru_cache(maxsize=1)
def _sample(law: ResidualLaw) -> Array:
    return sampling.residuals(law, _ROUGH_STEPS, _ROUGH_RUNS, SEED)


def _simulated(detector: Detector, law: ResidualLaw, far: float) -> float | None:
    def rate(threshold: float) -> tuple[float, float]:
        value, error, _ = replace(detector, threshold=Fraction(threshold)).own_rate(law)
        return value, max(error or 0.0, 1e-3 * far)

    start = at_rate(detector, law, far, True)
    return start and _secant(rate, float(start.threshold), far)


def _secant(rate: Callable[[float], tuple[float, float]], start: float, far: float) -> float | None:
    """A threshold whose rate is at most `far`, and within three of its errors. It works in
    logarithms, from the slope that a CUSUM with no bias has."""
    x, slope, before, safe = math.log(start), -2.0, None, None
    for _ in range(8):
        value, error = rate(math.exp(x))
        if value <= far and error <= _MOST_ERROR * far:
            safe = min(safe or math.inf, math.exp(x))
            if value >= far - 3 * error:
                break
        y = math.log(max(value, far / 100))
        if before and x != before[0] and (seen := (y - before[1]) / (x - before[0])) < 0:
            slope = min(seen, -0.3)
        before = x, y
        x += min(max((math.log(max(far - error, far / 2)) - y) / slope, -1.0), 1.0)
    return safe
