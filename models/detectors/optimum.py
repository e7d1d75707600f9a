"""The window and threshold that maximise J_t = w1 TPR - w2 FAR, with FAR < eps, window < l_max."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from ..stats.residuals import ResidualLaw
from .quadratic import QuadraticDetector

Detection = Callable[[QuadraticDetector], Callable[[float], float]]
"""For a detector's window, the TPR as a function of the threshold."""

# FAR < eps is strict, so where that limit binds the optimum is taken this share short of it.
_INSIDE = 1e-6
# Rates below this share of eps are not searched: J_t can gain at most w2 times such a rate.
_LEAST_SHARE = 1e-12
# Enough thresholds to land beside the one peak of J_t.
_GRID = 12


@dataclass(frozen=True)
class Objective:
    w1: float = 1.0
    w2: float = 1.0
    eps: float = 0.05
    l_max: int = 11


@dataclass(frozen=True)
class WindowOptimum:
    """The best threshold for one window."""

    window: int
    threshold: float
    far: float
    tpr: float
    objective: float
    at_eps: bool
    """Whether FAR < eps is what stops the threshold from falling further."""


@dataclass(frozen=True)
class Optimum:
    goal: Objective
    candidates: tuple[WindowOptimum, ...]

    @property
    def best(self) -> WindowOptimum:
        """Of windows that tie, the shortest."""
        top = max(each.objective for each in self.candidates)
        return next(each for each in self.candidates if each.objective >= top - 1e-12)


def optimum(
    goal: Objective, detector: QuadraticDetector, residues: ResidualLaw, detection: Detection
) -> Optimum:
    """For a kind that has the parameter `window`."""
    each = (replace(detector, window=window) for window in range(1, goal.l_max))
    return Optimum(goal, tuple(_best(goal, one, residues, detection) for one in each))


def _best(
    goal: Objective, detector: QuadraticDetector, residues: ResidualLaw, detection: Detection
) -> WindowOptimum:
    from scipy.optimize import minimize_scalar  # Slow to import.

    low, high = (
        detector.threshold_for(goal.eps * share, residues, **detector.parameters)
        for share in (1 - _INSIDE, _LEAST_SHARE)
    )
    tpr_at = detection(detector)

    def candidate(threshold: float) -> WindowOptimum:
        far = replace(detector, threshold=Fraction(threshold)).false_alarm_rate(residues)
        tpr = tpr_at(threshold)
        value = goal.w1 * tpr - goal.w2 * far
        return WindowOptimum(
            detector.window_length, threshold, far, tpr, value, at_eps=threshold == low
        )

    # J_t is flat where both rates vanish, so a grid finds the peak's neighbourhood first.
    grid = [low, *np.linspace(math.sqrt(low), math.sqrt(high), _GRID)[1:] ** 2]
    found = [candidate(float(each)) for each in grid]
    peak = max(range(_GRID), key=lambda i: found[i].objective)
    if peak == 0 and candidate(low * (1 + 1e-6)).objective <= found[0].objective:
        return found[0]
    refined = minimize_scalar(
        lambda threshold: -candidate(float(threshold)).objective,
        bounds=(grid[max(peak - 1, 0)], grid[min(peak + 1, _GRID - 1)]),
        method="bounded",
    )
    threshold = float(refined.x)  # pyright: ignore[reportAttributeAccessIssue]
    return max(found[peak], candidate(threshold), key=lambda each: each.objective)
