"""The windowed chi-squared detector."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, chdtri

from ..errors import InputError
from ..linalg import Array
from ..stats.residuals import ResidualLaw
from ..stats.weighted_chi2 import level_for_tail, log_tail
from ..values import whole_number
from .base import Detector, Label

MAX_WINDOW = 10**6
# The law of correlated residuals takes the eigenvalues of a dense matrix with this many rows.
MAX_CORRELATED_READINGS = 5000


class WindowedSum:
    def __init__(self, S_inv: Array, window: int, runs: int) -> None:
        self._S_inv = S_inv
        self._window = window
        self._recent = np.zeros((runs, 0))

    def step(self, r: Array) -> Array:
        q = ((r @ self._S_inv) * r).sum(axis=1)
        # Summed afresh: a running total would keep the rounding error of a large q for ever.
        self._recent = np.column_stack([self._recent, q])[:, -self._window :]
        return self._recent.sum(axis=1)

    def reset(self, runs: NDArray[np.bool_]) -> None:
        self._recent[runs] = 0


@dataclass(frozen=True)
class ChiSquared(Detector):
    """g_k = the sum of q_j = r_j' S^-1 r_j over the last `window` steps (fewer at the start)."""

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
        if self.is_chi_squared(residues):
            return float(chdtrc(self.window * len(residues.S), float(self.threshold)))
        return math.exp(log_tail(_weights(residues, self.window), float(self.threshold)))

    def is_chi_squared(self, residues: ResidualLaw) -> bool:
        return self.window == 1 or residues.white

    def stepper(self, S_inv: Array, runs: int) -> WindowedSum:
        return WindowedSum(S_inv, self.window, runs)


def _weights(residues: ResidualLaw, window: int) -> Array:
    if (readings := window * len(residues.S)) > MAX_CORRELATED_READINGS:
        raise InputError(
            f"a window of {window} holds {readings} readings. When L is not the Kalman gain, a "
            f"false-alarm rate can be computed for at most {MAX_CORRELATED_READINGS}. "
            "Shorten the window, or work with a threshold."
        )
    return residues.window_weights(window)
