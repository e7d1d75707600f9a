"""False alarms as an operator counts them: steps in a row that alarm are one alarm."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..stats.residuals import ResidualLaw
from . import sampling
from .base import SEED, WARM_UP, Detector

_STEPS = 1024
_WANTED, _FEWEST = 2000, 100
"""Alarms to simulate. The fewest leave a standard error of about a tenth."""
_MOST_ENTRIES, _MOST_PRODUCTS = 2**22, 2**32


class Episodes(NamedTuple):
    steps_apart: float
    """The mean number of steps from the start of one alarm to the start of the next."""
    error: float
    """Its standard error, as a share of it, given the rate."""


def episodes(detectors: Sequence[Detector], residues: ResidualLaw, rate: float) -> Episodes | None:
    """`rate` is the share of steps that alarm. Only how many of those come in a row is simulated.
    None if alarms are too rare, or too seldom end, for that to be seen."""
    parts = [part for each in detectors for part in each.parts(len(residues.S))]
    warm = WARM_UP + max(part.window_length for part in parts)
    length, outputs, states = warm + _STEPS, len(residues.S), len(residues.A)
    most = min(_MOST_ENTRIES // outputs, _MOST_PRODUCTS // (states + outputs) ** 2) // length
    if most < 8 or rate * most * _STEPS < _FEWEST:
        return None
    runs = min(max(math.ceil(_WANTED / (rate * _STEPS)), 64), most)
    r = sampling.residuals(residues, length, runs, SEED)
    raised = np.logical_or.reduce([sampling.alarms(part, residues, r) for part in parts])
    steps = raised[warm:].sum(axis=0)
    starts = (raised[warm:] & ~raised[warm - 1 : -1]).sum(axis=0)
    if starts.sum() < _FEWEST / 2:
        return None
    in_a_row = float(steps.sum() / starts.sum())
    spread = max(float(np.linalg.norm(steps - in_a_row * starts)), 1.0)
    return Episodes(in_a_row / rate, spread / float(steps.sum()))
