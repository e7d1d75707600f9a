"""The multivariate exponentially weighted moving average (MEWMA) detector."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, chdtri

from ..errors import InputError, describe
from ..linalg import Array
from ..stats.filters import LinearFilter
from ..stats.quadratic_forms import QuadraticForm, level_for_tail, log_tail
from ..stats.residuals import ResidualLaw
from ..values import number
from .base import Label, Parameters, squared_distance
from .quadratic import QuadraticDetector

DEFAULT_BETA = Fraction(1, 10)
# An average feels correlation in first order, so this is tighter than the test for whiteness.
_UNIT_TOLERANCE = 1e-4


class RunningMean:
    def __init__(self, S_inv: Array, beta: float, runs: int) -> None:
        self._S_inv = S_inv
        self._beta = beta
        self._f = np.zeros((runs, len(S_inv)))

    def step(self, r: Array) -> Array:
        beta = self._beta
        self._f = f = (1 - beta) * self._f + beta * r
        return squared_distance(f, self._S_inv) * (2 - beta) / beta

    def reset(self, runs: NDArray[np.bool_]) -> None:
        self._f[runs] = 0


@dataclass(frozen=True)
class Mewma(QuadraticDetector):
    """The multivariate exponentially weighted moving average (MEWMA) detector.

    g_k = f_k' S^-1 f_k (2 - beta) / beta, where f_k = (1 - beta) f_k-1 + beta r_k and f_-1 = 0.
    An alarm does not reset f.

    Parameters
    ----------
    threshold : Fraction
        It alarms when the statistic reaches this.
    far : Fraction or None
        The false-alarm rate that the threshold was derived from, if it was.
    beta : Fraction
        The weight of the newest residual, above 0 and at most 1.

    Examples
    --------
    >>> from stealthbound.models import load_model, with_detector
    >>> model = with_detector(load_model("ttc"), detector="mewma", beta=0.2, threshold=4)
    >>> round(model.false_alarm_rate, 3)
    0.046
    """

    kind: ClassVar[str] = "mewma"
    beta: Fraction

    @classmethod
    def flag_defaults(cls, outputs: int) -> dict[str, Any]:
        return {"beta": DEFAULT_BETA}

    @classmethod
    def read_parameters(cls, given: Mapping[str, Any], label: Label) -> dict[str, Any]:
        advice = "Give a weight above 0 and at most 1, such as 0.1."
        if "beta" not in given:
            raise InputError(f"{label('beta')}: missing. {advice}")
        beta = number(given["beta"], label("beta"))
        if float(beta) <= 0 or beta > 1:
            raise InputError(f"{label('beta')}: found {describe(given['beta'])}. {advice}")
        return {"beta": beta}

    @classmethod
    def threshold_for(cls, far: float, residues: ResidualLaw, **parameters: Any) -> float:
        weights = _weights(residues, parameters["beta"])
        if weights is None:
            return float(chdtri(len(residues.S), far))
        return level_for_tail(weights, far)

    def false_alarm_rate(self, residues: ResidualLaw) -> float:
        residues = residues.of(self.sensors)
        weights = _weights(residues, self.beta)
        if weights is None:
            return float(chdtrc(len(residues.S), float(self.threshold)))
        return math.exp(log_tail(weights, float(self.threshold)))

    def is_chi_squared(self, residues: ResidualLaw) -> bool:
        residues = residues.of(self.sensors)
        return _weights(residues, self.beta) is None

    def stepper(self, S_inv: Array, runs: int) -> RunningMean:
        return RunningMean(S_inv, float(self.beta), runs)

    @property
    def forgetting_factor(self) -> float:
        return 1 - float(self.beta)

    @property
    def correlation_time(self) -> float:
        return float(2 / (1 - (1 - self.beta) ** 2) - 1)

    @property
    def steady_gain(self) -> float:
        return float((2 - self.beta) / self.beta)

    def over_blocks(self, S_inv: Array) -> Callable[[Array], Array]:
        beta, mean = float(self.beta), LinearFilter(self.forgetting_factor * np.eye(len(S_inv)))
        return lambda r: squared_distance(mean.after(beta * r), S_inv) * (2 - beta) / beta

    def covariance(self, residues: ResidualLaw) -> Array:
        residues = residues.of(self.sensors)
        return residues.mean_covariance(float(self.beta))

    def stepwise_law(self, residues: ResidualLaw, offsets: Array) -> QuadraticForm:
        residues, offsets = residues.of(self.sensors), offsets[:, self.columns]
        beta, m = float(self.beta), len(residues.S)
        scaled = offsets @ residues.whitener.T * math.sqrt(beta * (2 - beta))
        means = LinearFilter(self.forgetting_factor * np.eye(m)).after(scaled)
        if self.is_chi_squared(residues):
            return QuadraticForm(m, (means**2).sum(axis=1))
        return QuadraticForm.correlated(self.covariance(residues), means)

    @classmethod
    def candidates(cls, outputs: int, own: Parameters) -> list[Parameters]:
        return [{"beta": each} for each in sorted({0.1, 0.3, float(own.get("beta", 0.1))})]


def _weights(residues: ResidualLaw, beta: Fraction) -> Array | None:
    """In the long run g is a sum of chi-squared(1) with these weights. None if all are 1."""
    weights = np.linalg.eigvalsh(residues.mean_covariance(float(beta)))
    return None if abs(weights - 1).max() <= _UNIT_TOLERANCE else np.maximum(weights, 1e-16)
