"""The cumulative-sum detector."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from ..errors import InputError
from ..linalg import Array
from ..stats.residuals import ResidualLaw
from ..values import positive
from . import cusum_sampling, run_length
from .base import Detector, Label, RateOutOfRange

DEFAULT_BIAS_PER_OUTPUT = Fraction(3, 2)


class CumulativeSum:
    def __init__(self, S_inv: Array, bias: float, threshold: float, runs: int) -> None:
        self._S_inv = S_inv
        self._bias = bias
        self._threshold = threshold
        self._s = np.zeros(runs)

    def step(self, r: Array) -> Array:
        s = np.maximum(self._s + ((r @ self._S_inv) * r).sum(axis=1) - self._bias, 0.0)
        self._s = np.where(s < self._threshold, s, 0.0)
        return s

    def reset(self, runs: NDArray[np.bool_]) -> None:
        self._s[runs] = 0


@dataclass(frozen=True)
class Cusum(Detector):
    """s_k = max(0, s_k-1 + q_k - bias), from s_-1 = 0, and back to 0 after an alarm."""

    kind: ClassVar[str] = "cusum"
    bias: Fraction

    @classmethod
    def flag_defaults(cls, outputs: int) -> dict[str, Any]:
        return {"bias": DEFAULT_BIAS_PER_OUTPUT * outputs}

    @classmethod
    def read_parameters(cls, given: Mapping[str, Any], label: Label) -> dict[str, Any]:
        if "bias" not in given:
            raise InputError(
                f"{label('bias')}: missing. Give a number above 0, such as 1.5 for each output."
            )
        return {"bias": positive(given["bias"], label("bias"))}

    @classmethod
    def threshold_for(cls, far: float, residues: ResidualLaw, **parameters: Any) -> float:
        bias, outputs = float(parameters["bias"]), len(residues.S)
        # As the threshold falls to 0, the alarms become the steps at which q exceeds the bias.
        most = float(chdtrc(outputs, bias))
        if far >= most:
            raise RateOutOfRange(
                f"With a bias of {bias:g}, the possible rates are above 0 and below {most:.6g}. "
                "Ask for one of those, or lower the bias."
            )
        if residues.white:
            return run_length.threshold_for(far, outputs, bias)
        if far < (least := cusum_sampling.LEAST_RATE):
            possible = f"from {least:g} to below {most:.6g}"
            raise RateOutOfRange(
                "When L is not the Kalman gain, the rate of cusum is found by simulation, which "
                f"covers rates {possible if least < most else f'from {least:g} up'}. "
                "Ask for one of those, or give a threshold."
            )
        return cusum_sampling.threshold_for(far, residues, bias)

    def false_alarm_rate(self, residues: ResidualLaw) -> float:
        bias, threshold = float(self.bias), float(self.threshold)
        if residues.white:
            # Each alarm starts the sum afresh, so the gaps between alarms are run lengths.
            return math.exp(-run_length.log_run_length(len(residues.S), bias, threshold))
        return cusum_sampling.alarm_rate(residues, bias, threshold).value

    def stepper(self, S_inv: Array, runs: int) -> CumulativeSum:
        return CumulativeSum(S_inv, float(self.bias), float(self.threshold), runs)
