"""The windowed chi-squared detector."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.special import chdtrc, chdtri

from ..errors import InputError
from ..linalg import Array
from ..stats.filters import MovingSums
from ..stats.quadratic_forms import QuadraticForm, level_for_tail, log_tail
from ..stats.residuals import ResidualLaw
from ..values import whole_number
from .base import Label, Parameters, squared_distance
from .quadratic import QuadraticDetector

MAX_WINDOW = 10**6
# The law of correlated residuals takes the eigenvalues of a dense matrix with this many rows.
MAX_CORRELATED_READINGS = 5000


class WindowedSum:
    def __init__(self, S_inv: Array, window: int, runs: int) -> None:
        self._S_inv = S_inv
        self._window = window
        self._recent = np.zeros((runs, 0))

    def step(self, r: Array) -> Array:
        q = squared_distance(r, self._S_inv)
        # Summed afresh: a running total would keep the rounding error of a large q for ever.
        self._recent = np.column_stack([self._recent, q])[:, -self._window :]
        return self._recent.sum(axis=1)

    def reset(self, runs: NDArray[np.bool_]) -> None:
        self._recent[runs] = 0


@dataclass(frozen=True)
class ChiSquared(QuadraticDetector):
    """The windowed chi-squared detector: g_k = the sum of q_j = r_j' S^-1 r_j over the last steps.

    With white residuals and m outputs, g_k is chi-squared with m x window degrees of freedom.

    Parameters
    ----------
    threshold : Fraction
        It alarms when the statistic reaches this.
    far : Fraction or None
        The false-alarm rate that the threshold was derived from, if it was.
    window : int
        How many steps are summed (fewer at the start).

    Examples
    --------
    >>> from stealthbound.models import load_model, with_detector
    >>> model = with_detector(load_model("ttc"), detector="chi2", window=1, far=0.05)
    >>> round(float(model.detector.threshold), 2)
    3.84
    """

    kind: ClassVar[str] = "chi2"
    window: int

    @classmethod
    def read_parameters(cls, given: Mapping[str, Any], label: Label) -> dict[str, Any]:
        return {"window": whole_number(given.get("window", 1), label("window"), most=MAX_WINDOW)}

    @classmethod
    def threshold_for(cls, far: float, residues: ResidualLaw, **parameters: Any) -> float:
        window = parameters["window"]
        if window == 1 or residues.white:
            return float(chdtri(window * len(residues.S), far))
        return level_for_tail(_weights(residues, window), far)

    def false_alarm_rate(self, residues: ResidualLaw) -> float:
        residues = residues.of(self.sensors)
        if self.is_chi_squared(residues):
            return float(chdtrc(self.window * len(residues.S), float(self.threshold)))
        return math.exp(log_tail(_weights(residues, self.window), float(self.threshold)))

    def is_chi_squared(self, residues: ResidualLaw) -> bool:
        return self.window == 1 or residues.of(self.sensors).white

    def stepper(self, S_inv: Array, runs: int) -> WindowedSum:
        return WindowedSum(S_inv, self.window, runs)

    @property
    def window_length(self) -> int:
        return self.window

    @property
    def steady_gain(self) -> float:
        return self.window

    def over_blocks(self, S_inv: Array) -> Callable[[Array], Array]:
        sums = MovingSums(self.window)

        def statistic(r: Array) -> Array:
            sums.extend(squared_distance(r, S_inv))
            return sums.over(self.window)

        return statistic

    def covariance(self, residues: ResidualLaw) -> Array:
        residues = residues.of(self.sensors)
        if (longest := MAX_CORRELATED_READINGS // len(residues.S)) < self.window:
            raise InputError(
                f"found a window of {self.window}. When L is not the Kalman gain, a detection "
                f"rate can be computed for windows from 1 to {longest}."
            )
        return residues.window_covariance(self.window)

    def stepwise_law(self, residues: ResidualLaw, offsets: Array) -> QuadraticForm:
        residues, offsets = residues.of(self.sensors), offsets[:, self.columns]
        d, m, window = offsets @ residues.whitener.T, len(residues.S), self.window
        if self.is_chi_squared(residues):
            sums = np.convolve((d**2).sum(axis=1), np.ones(min(window, len(d))))
            return QuadraticForm(window * m, sums[: len(d)])
        covariance, padded = self.covariance(residues), np.pad(d, ((window - 1, 0), (0, 0))).ravel()
        return QuadraticForm.correlated(covariance, sliding_window_view(padded, window * m)[::m])

    @classmethod
    def candidates(cls, outputs: int, own: Parameters) -> list[Parameters]:
        return [{"window": each} for each in sorted({1, 5, 10, 20, own.get("window", 1)})]


def _weights(residues: ResidualLaw, window: int) -> Array:
    if (readings := window * len(residues.S)) > MAX_CORRELATED_READINGS:
        raise InputError(
            f"a window of {window} holds {readings} readings. When L is not the Kalman gain, a "
            f"false-alarm rate can be computed for at most {MAX_CORRELATED_READINGS}. "
            "Shorten the window, or work with a threshold."
        )
    return np.maximum(np.linalg.eigvalsh(residues.window_covariance(window)), 0.0)
