"""Detectors whose statistic is a quadratic form in the residuals, and so has a known law."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ..linalg import Array
from ..stats.quadratic_forms import QuadraticForm
from ..stats.residuals import ResidualLaw
from .base import Detector, Method


@dataclass(frozen=True)
class QuadraticDetector(Detector):
    """g_k = |z_k|^2, where z_k is linear in the residuals and has `window_length` blocks."""

    @abstractmethod
    def covariance(self, residues: ResidualLaw) -> Array:
        """That of z_k in the long run, with no attack."""

    @abstractmethod
    def stepwise_law(self, residues: ResidualLaw, offsets: Array) -> QuadraticForm:
        """The statistic's law at each step, under these offsets to the residuals."""

    def steady_law(self, residues: ResidualLaw, noncentrality: float) -> QuadraticForm:
        """Its law under a constant offset that gives it this non-centrality.

        Where residuals are correlated the direction matters, and the law has an offset along each
        principal axis of the residuals' average.
        """
        residues = residues.of(self.sensors)
        m, window = len(residues.S), self.window_length
        if self.is_chi_squared(residues):
            return QuadraticForm(window * m, np.array([noncentrality]))
        covariance = self.covariance(residues)
        _, axes = np.linalg.eigh(covariance.reshape(window, m, window, m).sum(axis=(0, 2)))
        offsets = np.tile(axes.T, window) * math.sqrt(noncentrality / window)
        return QuadraticForm.correlated(covariance, offsets)

    def steady_rate(self, residues: ResidualLaw, noncentrality: float) -> float:
        return float(self.steady_law(residues, noncentrality).tail(float(self.threshold)).min())

    def stepwise_rates(self, residues: ResidualLaw, offsets: Array) -> tuple[Array, Array]:
        law = self.stepwise_law(residues, offsets)
        return law.noncentrality, law.tail(float(self.threshold))

    def stepwise_method(self, residues: ResidualLaw) -> Method:
        return self.rate_method(residues)
