"""Detection rates: the chance of an alarm when an attack adds a fixed offset to the residuals.

The detector has been running on honest residuals for long before the offset begins.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..errors import InputError
from ..linalg import Array
from ..stats.noncentral import chi2_tail, weighted_tail
from ..stats.residuals import ResidualLaw
from ..stats.whitened import mean_covariance, whitener, window_covariance
from . import cusum_sampling
from .base import Detector
from .chi2 import MAX_CORRELATED_READINGS, ChiSquared
from .cusum import Cusum
from .mewma import Mewma
from .run_length import log_run_length


@dataclass(frozen=True, eq=False)
class Law:
    """The law of a statistic |z + d|^2, for one Gaussian z and several offsets d."""

    freedom: int
    noncentrality: Array
    """|d|^2, for each offset."""
    variances: Array | None = None
    """Those of z along its principal axes. None where all are 1: the law is then chi-squared."""
    squares: Array | None = None
    """The squared entries of each d along those axes."""

    @classmethod
    def correlated(cls, covariance: Array, offsets: Array) -> "Law":
        variances, axes = np.linalg.eigh(covariance)
        squares = (offsets @ axes) ** 2
        return cls(len(variances), squares.sum(axis=1), variances, squares)

    def tail(self, threshold: float) -> Array:
        """The chance of reaching the threshold, for each offset."""
        if self.variances is None or self.squares is None:
            return chi2_tail(self.freedom, self.noncentrality, np.array(threshold))
        return weighted_tail(self.variances, self.squares, threshold)


def steady_gain(detector: Detector) -> float:
    """The statistic's non-centrality under a constant offset d, over d' S^-1 d."""
    if isinstance(detector, ChiSquared):
        return detector.window
    if isinstance(detector, Mewma):
        return float((2 - detector.beta) / detector.beta)
    return 1


def steady_law(detector: ChiSquared | Mewma, residues: ResidualLaw, noncentrality: float) -> Law:
    """Under a constant offset that gives the statistic this non-centrality.

    Where residuals are correlated its direction matters, and the law has an offset along each
    principal axis of the residuals' average.
    """
    m = len(residues.S)
    window = detector.window if isinstance(detector, ChiSquared) else 1
    if detector.is_chi_squared(residues):
        return Law(window * m, np.array([noncentrality]))
    covariance = _covariance(detector, residues)
    _, axes = np.linalg.eigh(covariance.reshape(window, m, window, m).sum(axis=(0, 2)))
    return Law.correlated(covariance, np.tile(axes.T, window) * math.sqrt(noncentrality / window))


def steady_rate(detector: Detector, residues: ResidualLaw, noncentrality: float) -> float:
    """The long-run share of steps with an alarm under a constant offset: the least over the
    directions of `steady_law`."""
    threshold, m = float(detector.threshold), len(residues.S)
    if isinstance(detector, ChiSquared | Mewma):
        return float(steady_law(detector, residues, noncentrality).tail(threshold).min())
    assert isinstance(detector, Cusum)
    bias = float(detector.bias)
    if residues.white:
        return math.exp(-log_run_length(m, bias, threshold, noncentrality))
    _, axes = np.linalg.eigh(mean_covariance(residues, 0.0))
    offsets = axes.T * math.sqrt(noncentrality)
    return min(cusum_sampling.alarm_rate(residues, bias, threshold, d).value for d in offsets)


def stepwise_law(detector: ChiSquared | Mewma, residues: ResidualLaw, offsets: Array) -> Law:
    """At each step, under these offsets to the residuals, [step][output]."""
    d, m = offsets @ whitener(residues).T, len(residues.S)
    if isinstance(detector, Mewma):
        beta, f, means = float(detector.beta), np.zeros(m), np.empty_like(d)
        for k, each in enumerate(d):
            means[k] = f = (1 - beta) * f + each * math.sqrt(beta * (2 - beta))
        if detector.is_chi_squared(residues):
            return Law(m, (means**2).sum(axis=1))
        return Law.correlated(_covariance(detector, residues), means)
    window = detector.window
    if detector.is_chi_squared(residues):
        sums = np.convolve((d**2).sum(axis=1), np.ones(min(window, len(d))))
        return Law(window * m, sums[: len(d)])
    covariance = _covariance(detector, residues)
    padded = np.pad(d, ((window - 1, 0), (0, 0))).ravel()
    return Law.correlated(covariance, sliding_window_view(padded, window * m)[::m])


def stepwise_rates(
    detector: Detector, residues: ResidualLaw, offsets: Array
) -> tuple[Array, Array]:
    """The non-centrality and the chance of an alarm at each step, under these offsets."""
    threshold = float(detector.threshold)
    if isinstance(detector, ChiSquared | Mewma):
        law = stepwise_law(detector, residues, offsets)
        return law.noncentrality, law.tail(threshold)
    assert isinstance(detector, Cusum)
    d = offsets @ whitener(residues).T
    chances = cusum_sampling.alarm_chances(residues, float(detector.bias), threshold, d)
    return (d**2).sum(axis=1), chances


def _covariance(detector: ChiSquared | Mewma, residues: ResidualLaw) -> Array:
    if isinstance(detector, Mewma):
        return mean_covariance(residues, float(detector.beta))
    if (longest := MAX_CORRELATED_READINGS // len(residues.S)) < detector.window:
        raise InputError(
            f"found a window of {detector.window}. When L is not the Kalman gain, a detection "
            f"rate can be computed for windows from 1 to {longest}."
        )
    return window_covariance(residues, detector.window)
