"""Any detector's alarms on simulated residuals. The seed is fixed, so the figures are too."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from ..linalg import Array
from ..stats.residuals import ResidualLaw
from .base import SEED, WARM_UP, Detector

STEPS = 2048
# A rate at one step then has a standard error of at most 0.008.
_STEPWISE_RUNS = 4096
_MOST_ENTRIES = 2**22


def residuals(residues: ResidualLaw, steps: int, runs: int, seed: int) -> Array:
    """r with no attack, [step][run][output]."""
    colour = np.linalg.inv(residues.whitener).T
    return np.array([z @ colour for z in islice(residues.draws(runs, seed), steps)])


@lru_cache(maxsize=1)
def quiet(residues: ResidualLaw) -> Array:
    runs = min(max(2048 // len(residues.S), 128), 1024)
    return residuals(residues, WARM_UP + STEPS, runs, SEED)


def alarms(part: Detector, residues: ResidualLaw, r: Array) -> NDArray[np.bool_]:
    """Those of a detector that is one test, [step][run]."""
    return part.over_runs(*part.reading(residues, r)) >= float(part.threshold)


def share(counts: Array) -> tuple[float, float]:
    """The rate from each quiet run's count, and its standard error: at least that of one alarm."""
    runs = len(counts)
    error = max(float(counts.std()) / math.sqrt(runs), 1 / runs)
    return float(counts.mean()) / STEPS, error / STEPS


def stepwise_rates(detectors: Sequence[Detector], residues: ResidualLaw, offsets: Array) -> Array:
    """The chance that any of them alarms at each step, under these offsets, [step][output]."""
    parts = [part for each in detectors for part in each.parts(len(residues.S))]
    warm = WARM_UP + max(part.window_length for part in parts) - 1
    padded = np.pad(offsets, ((warm, 0), (0, 0)))
    batches = min(math.ceil(padded.size * _STEPWISE_RUNS / _MOST_ENTRIES), 64)
    chances = np.zeros(len(offsets))
    for batch in range(batches):
        r = residuals(residues, len(padded), _STEPWISE_RUNS // batches, SEED + batch)
        r += padded[:, None]
        raised = np.logical_or.reduce([alarms(part, residues, r)[warm:] for part in parts])
        chances += raised.mean(axis=1)
    return chances / batches
