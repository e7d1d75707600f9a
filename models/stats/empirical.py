"""A threshold from recorded values of a detector's statistic, and how sure its rate is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from ..linalg import Array

CONFIDENCE = 0.95
_LEAST_ALARMS = 3
"""With fewer alarms expected in the record, its quantile is little more than its maximum."""
_TAIL = 30
"""How many of the largest values are used to continue the tail."""


class HeldOutRate(NamedTuple):
    """A threshold, and the share of clean steps that reach it."""

    threshold: float
    far: float
    """The rate that was asked for."""
    low: float
    high: float
    """A 95% interval for the true rate, in conditions like those of the record."""
    steps: int
    independent: int
    """How many independent steps these are worth, since alarms come in clusters."""
    extrapolated: bool
    """The record is too short to show this rate, so its tail was continued."""

    @property
    def interval(self) -> list[float]:
        """To two digits, as a model file states it."""
        return [float(f"{round(self.low, 9):.2g}"), float(f"{self.high:.2g}")]


def held_out_threshold(
    stretches: Sequence[Array], far: float, *, at_least: float = 0.0
) -> HeldOutRate:
    """The level that a share `far` of the values reach, or `at_least` if that is higher.

    The statistic must come from clean residuals to which nothing was fitted.
    """
    values = np.concatenate(stretches)
    steps, ordered = len(values), np.sort(values)
    extrapolated = far * steps < _LEAST_ALARMS
    if extrapolated:
        level = max(_continued(ordered, far), ordered[-1] * (far * steps < 1))
    else:
        level = np.quantile(ordered, 1 - far, method="weibull")
    # A statistic alarms when it reaches the threshold, so one with ties must stay below it.
    threshold = max(float(level) * (1 + 1e-9), at_least)
    share = float((values >= threshold).mean())
    common = ordered[-min(steps, max(_TAIL, round(share * steps)))]
    independent = steps / _clustering(values >= common)
    alarms, tail = share * independent, (1 - CONFIDENCE) / 2
    low = betaincinv(alarms, independent - alarms + 1, tail) if alarms else 0.0
    high = betaincinv(alarms + 1, max(independent - alarms, 1e-9), 1 - tail)
    return HeldOutRate(
        threshold, far, float(low), float(high), steps, round(independent), extrapolated
    )


def how_sure(rate: HeldOutRate) -> str:
    """In words that can follow "the threshold is"."""
    record = f"{rate.steps:,} held-out steps"
    if rate.independent < 0.9 * rate.steps:
        record += f", worth {rate.independent:,} independent ones"
    low, high = (f"{100 * each:.2g}%" if each < 0.1 else f"{each:.0%}" for each in rate[2:4])
    span = f"from {low} to {high}" if rate.low > rate.far / 100 else f"below {high}"
    short = "; that is too few to confirm it, so the tail was extrapolated" * rate.extrapolated
    return (
        f"set for {100 * rate.far:g}% false alarms on {record}{short}. Under like conditions the "
        f"rate is {span}, with {CONFIDENCE:.0%} confidence"
    )


def _continued(ordered: Array, far: float) -> float:
    """Peaks over a threshold, with an exponential tail, as a chi-squared statistic has."""
    count = max(1, min(_TAIL, len(ordered) // 4))
    base = ordered[-min(count + 1, len(ordered))]
    return float(base + (ordered[-count:] - base).mean() * np.log(count / len(ordered) / far))


def _clustering(alarms: np.ndarray) -> float:
    """By how much the count of alarms varies more than that of independent steps would. It is
    measured on the counts in blocks, of the length that shows the most."""
    share, most = alarms.mean(), 1.0
    for blocks in (16, 64, 256):
        if (length := len(alarms) // blocks) > 1 and 0 < share < 1:
            counts = alarms[: blocks * length].reshape(blocks, length).sum(axis=1)
            most = max(most, float(counts.var(ddof=1) / (length * share * (1 - share))))
    return most
