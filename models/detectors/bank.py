"""The false alarms of several tests at once: the share of steps at which any of them alarms."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache, lru_cache

import numpy as np

from ..linalg import Array
from ..stats.residuals import ResidualLaw
from ..stats.unions import any_outside
from . import sampling
from .base import SEED, WARM_UP, AlarmRate, Detector, RateOutOfRange

# Factors from exp(-32) to exp(32) are searched.
_LOG_RANGE = 32
# A simulated rate is no ground for a threshold if its standard error is above this share of it.
_MOST_ERROR = 0.15


def joint_rate(detectors: Sequence[Detector], residues: ResidualLaw) -> AlarmRate:
    """Exact where the tests read independent signals and each one's own rate is exact."""
    parts = [part for each in detectors for part in each.parts(len(residues.S))]
    if len(parts) == 1:
        return parts[0].own_rate(residues)
    rates = [_overlapping(group, residues) for group in _groups(parts, residues)]
    total = 0.0
    for each in rates:
        total += (1 - total) * each.value
    if errors := [each.error for each in rates if each.error is not None]:
        return AlarmRate(total, math.hypot(*errors), "simulation")
    return AlarmRate(total, None, "independent tests")


def scaled(detectors: Sequence[Detector], factor: Fraction) -> tuple[Detector, ...]:
    """With every threshold multiplied by the factor."""
    return tuple(replace(each, threshold=each.threshold * factor, far=None) for each in detectors)


def factor_for(far: float, detectors: Sequence[Detector], residues: ResidualLaw) -> Fraction:
    """The one factor on all their thresholds that makes their joint rate `far`."""
    from scipy.optimize import brentq  # Slow to import.

    @cache
    def rate(logarithm: float) -> AlarmRate:
        return joint_rate(scaled(detectors, Fraction(math.exp(logarithm))), residues)

    def gap(logarithm: float) -> float:
        return math.log(max(rate(logarithm).value, far / 1e6, 5e-324)) - math.log(far)

    near, end = 0.0, 0.5 if gap(0.0) > 0 else -0.5
    while gap(end) * end > 0:
        if abs(end) >= _LOG_RANGE:
            side, advice = ("below", "lower") if end < 0 else ("above", "raise")
            raise RateOutOfRange(
                f"Whatever the threshold, the rate stays {side} {rate(end).value:.6g}. "
                f"Ask for such a rate, or {advice} the bias."
            )
        near, end = end, 2 * end
    exact = rate(near).error is None
    root: float = brentq(gap, near, end, xtol=1e-11 if exact else 1e-4)  # pyright: ignore
    if (rate(root).error or 0) > _MOST_ERROR * far:
        raise RateOutOfRange(
            "These residuals are correlated, so the rate is found by simulation, which sees too "
            "few alarms that rare. Ask for a higher rate, or give a threshold."
        )
    return Fraction(f"{math.exp(root):.{10 if exact else 5}g}")


def _groups(parts: Sequence[Detector], residues: ResidualLaw) -> list[list[Detector]]:
    """The tests, sorted into groups that are independent of each other."""
    from scipy.sparse.csgraph import connected_components  # Slow to import.

    reads = np.zeros((len(parts), len(residues.S)))
    for row, part in zip(reads, parts):
        row[part.columns] = 1
    count, labels = connected_components(reads @ residues.linked @ reads.T > 0, directed=False)
    return [[part for part, at in zip(parts, labels) if at == i] for i in range(count)]


def _overlapping(parts: Sequence[Detector], residues: ResidualLaw) -> AlarmRate:
    """The sum of their own rates counts a step with two alarms twice. Only that is simulated."""
    if len(parts) == 1:
        return parts[0].own_rate(residues)
    if all(part.rule_kind == "bound" for part in parts):
        bounds = np.array([float(part.threshold) for part in parts])
        return AlarmRate(*any_outside(covariance(parts, residues), bounds, SEED), "simulation")
    own = [part.own_rate(residues) for part in parts]
    least, most = max(each.value for each in own), math.fsum(each.value for each in own)
    doubt = math.fsum(each.error or 0 for each in own)
    r = sampling.quiet(residues)
    raised = np.sum([sampling.alarms(part, residues, r)[WARM_UP:] for part in parts], axis=0)
    counts, steps = raised.sum(axis=0), (raised > 0).sum(axis=0)
    if not (total := int(counts.sum())):
        return AlarmRate(most, math.hypot(doubt, most - least), "simulation")
    ratio = float(steps.sum()) / total
    spread = max(float(np.linalg.norm(steps - ratio * counts)), 1.0) / total
    error = math.hypot(doubt, min(most * spread, most - least))
    return AlarmRate(min(max(most * ratio, least), 1.0), error, "simulation")


def covariance(parts: Sequence[Detector], residues: ResidualLaw) -> Array:
    """That of the signals which these scalar tests read, in the long run."""
    return _covariance(tuple(replace(p, threshold=Fraction(1), far=None) for p in parts), residues)


@lru_cache(maxsize=64)
def _covariance(parts: tuple[Detector, ...], residues: ResidualLaw) -> Array:
    from scipy.linalg import block_diag

    A, B, C, D = zip(*(part.realisation(residues.S) for part in parts))
    dynamics, output = (np.asarray(block_diag(*each)) for each in (A, C))
    return residues.filtered(dynamics, np.vstack(B), output, np.vstack(D))
