"""Each detector's threshold from its statistic on recorded clean steps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from ...models import InputError, Model
from ...models.adaptive import Flags
from ...models.detectors import Detector
from ...models.linalg import Array
from ...models.simulation.batch import weight
from ...models.stats.empirical import HeldOutRate, held_out_threshold
from ...proofs.kernel.diagram import Signals

_Statistic = Callable[[float], Array]
"""Its values at the steps that count, given the threshold, since an alarm resets a CUSUM."""


def recorded_thresholds(
    model: Model, signals: Signals[Array], used: Flags, far: float
) -> tuple[list[float], HeldOutRate]:
    """Those with which the detectors together alarm at a share `far` of the `used` steps. Each gets
    an equal part of it, and none falls below its Gaussian threshold for the whole."""
    own = [partial(_statistic, model, each, signals, used) for each in model.detectors]
    floors = [_gaussian(model, each, far) for each in model.detectors]
    rates = [_level(each, far / len(own), floor) for each, floor in zip(own, floors)]
    levels = [rate.threshold for rate in rates]
    if len(own) == 1:
        return levels, rates[0]

    def joint(factor: float) -> Array:
        return np.max([each(factor * level) / level for each, level in zip(own, levels)], axis=0)

    rate = _level(joint, far, max(floor / level for floor, level in zip(floors, levels)))
    return [rate.threshold * level for level in levels], rate


def _statistic(
    model: Model, detector: Detector, signals: Signals[Array], used: Flags, threshold: float
) -> Array:
    rule = replace(detector, threshold=Fraction(threshold))
    read: Sequence[str] = [test.signals[0] for test in model.diagram.tests if test.rule is detector]
    values = [rule.over_blocks(weight(model, name, detector))(signals[name]) for name in read]
    return np.max(values, axis=0)[used]


def _gaussian(model: Model, detector: Detector, far: float) -> float:
    """Or a trifle, where the model gives none."""
    try:
        return detector.threshold_at(far, model.residues)
    except InputError:
        return 1e-6 * float(detector.threshold)


def _level(statistic: _Statistic, far: float, floor: float) -> HeldOutRate:
    unreset, low = statistic(1e150), floor
    if np.array_equal(unreset, values := statistic(low)) or (values >= low).mean() <= far:
        return held_out_threshold([values], far, at_least=floor)
    high = 1.01 * float(unreset.max())
    while high > 1.005 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if (statistic(middle) >= middle).mean() > far else (low, middle)
    return held_out_threshold([statistic(high)], far, at_least=high)
