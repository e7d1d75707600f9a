"""A CUSUM's alarms by simulation, where its steps are not independent and alike.

The seed is fixed, so the same loop always gives the same figures.
"""

import math
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..linalg import Array
from ..stats.residuals import ResidualLaw
from .base import SEED, WARM_UP

RUNS, STEPS = 1024, 4096
LEAST_RATE = 1e-4
"""The rate that gives about 400 alarms, and so a standard error of about 5%."""


class Estimate(NamedTuple):
    value: float
    error: float
    """The standard error, from the spread between runs, and at least that of one alarm."""


def alarm_rate(
    residues: ResidualLaw, bias: float, threshold: float, offset: Array | None = None
) -> Estimate:
    """The long-run share of steps with an alarm. `offset` is added to each whitened residual."""
    q = _quiet(residues) if offset is None else _sample(residues, offset)
    s = np.zeros(RUNS)
    for row in q[:WARM_UP]:
        _advance(s, row - bias, threshold)
    start, counts = s.copy(), np.zeros(RUNS)
    for row in q[WARM_UP:]:
        counts += _advance(s, row - bias, threshold)
    if bias < len(residues.S) + (0 if offset is None else offset @ offset):
        # The sum climbs steadily, in step across the runs, so an unfinished climb counts in part.
        counts += (s - start) / threshold
    error = max(float(counts.std()) / math.sqrt(RUNS), 1 / RUNS)
    return Estimate(min(max(float(counts.mean()) / STEPS, 0.0), 1.0), error / STEPS)


def threshold_for(far: float, residues: ResidualLaw, bias: float) -> float:
    """The threshold at which the simulated rate is `far`, to four digits."""
    low, high = 1e-6, 10 * len(residues.S) / far
    while high > low * (1 + 1e-4):
        middle = math.sqrt(low * high)
        if alarm_rate(residues, bias, middle).value > far:
            low = middle
        else:
            high = middle
    return float(f"{high:.4g}")


def matched_threshold(changes: Array, forced: np.ndarray, warm: int, far: float) -> float:
    """For these q - bias, [step][run]. An alarm resets the sum, so each threshold needs a pass."""
    low, high = 1e-6, 1e6
    while high > 1.001 * low:
        middle, s = math.sqrt(low * high), np.zeros(changes.shape[1])
        alarms = np.array([_advance(s, change, middle) for change in changes]) | forced
        low, high = (
            (middle, high) if alarms[warm:].sum() > far * alarms[warm:].size else (low, middle)
        )
    return high


def run_length(residues: ResidualLaw, bias: float, threshold: float) -> float | None:
    """The mean number of steps from s = 0 to the first alarm. None if a run outlasts the sample."""
    s, lengths, waiting = np.zeros(RUNS), np.zeros(RUNS), np.ones(RUNS, dtype=bool)
    for z in islice(residues.draws(RUNS, SEED), 4 * STEPS):
        lengths += waiting
        waiting &= ~_advance(s, (z**2).sum(axis=1) - bias, threshold)
        if not waiting.any():
            return float(lengths.mean())
    return None


def _advance(s: Array, change: Array, threshold: float) -> np.ndarray:
    """Move the sums on in place, and say which alarm."""
    np.maximum(s + change, 0.0, out=s)
    alarm = s >= threshold
    s[alarm] = 0
    return alarm


@lru_cache(maxsize=1)
def _quiet(residues: ResidualLaw) -> Array:
    return _sample(residues, np.zeros(len(residues.S)))


def _sample(residues: ResidualLaw, offset: Array) -> Array:
    source = islice(residues.draws(RUNS, SEED), WARM_UP + STEPS)
    return np.array([np.einsum("ij,ij->i", z + offset, z + offset) for z in source])
