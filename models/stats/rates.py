"""Measured shares, with 95% confidence intervals."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

_Z = 1.959963984540054


class Rate(NamedTuple):
    value: float
    low: float
    high: float

    @staticmethod
    def of(outcomes: np.ndarray) -> "Rate":
        """Wilson's interval, for independent trials."""
        return wilson(float(outcomes.mean()), outcomes.size)

    @staticmethod
    def grouped(hits: np.ndarray, trials: np.ndarray | int) -> "Rate":
        """For independent groups of trials that are correlated within a group.

        This is Wilson's interval for as many independent trials as would give the spread seen
        between the groups. Where there is no spread to go by, each group counts as one trial.
        """
        trials, groups = np.broadcast_to(trials, hits.shape), len(hits)
        total = float(trials.sum())
        value = float(hits.sum()) / total
        spread = float(((hits - value * trials) ** 2).sum())
        if groups < 2 or spread < 1e-12:
            return wilson(value, groups)
        variance = spread * groups / (groups - 1) / total**2
        count = min(value * (1 - value) / variance, total)
        return wilson(value, count, float(stdtrit(groups - 1, 0.975)))


def rate_fields(**rates: Rate | None) -> dict[str, Any]:
    """Each rate as a plain number, with a `_ci` twin."""
    data: dict[str, Any] = {}
    for name, rate in rates.items():
        data |= {name: rate and rate.value, f"{name}_ci": rate and [rate.low, rate.high]}
    return data


def wilson(value: float, count: float, z: float = _Z) -> Rate:
    pull = z**2 / count
    middle = (value + pull / 2) / (1 + pull)
    half = math.sqrt(pull * value * (1 - value) + pull**2 / 4) / (1 + pull)
    return Rate(value, max(min(middle - half, value), 0.0), min(max(middle + half, value), 1.0))
