"""The cumulative-sum detector."""

import math
from collections.abc import Callable, Mapping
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
from . import cusum_run_length, cusum_sampling
from .base import Detector, Label, Method, Parameters, RateOutOfRange, squared_distance
from .cusum_run_length import log_run_length

DEFAULT_BIAS_PER_OUTPUT = Fraction(3, 2)


class CumulativeSum:
    def __init__(self, S_inv: Array, bias: float, threshold: float, runs: int) -> None:
        self._S_inv = S_inv
        self._bias = bias
        self._threshold = threshold
        self._s = np.zeros(runs)

    def step(self, r: Array) -> Array:
        s = np.maximum(self._s + squared_distance(r, self._S_inv) - self._bias, 0.0)
        self._s = np.where(s < self._threshold, s, 0.0)
        return s

    def reset(self, runs: NDArray[np.bool_]) -> None:
        self._s[runs] = 0


@dataclass(frozen=True)
class Cusum(Detector):
    """Page's cumulative sum (CUSUM) detector: s_k = max(0, s_k-1 + q_k - bias).

    Here q_k = r_k' S^-1 r_k. The sum starts at 0, and goes back to 0 after an alarm.

    Parameters
    ----------
    threshold : Fraction
        It alarms when the statistic reaches this.
    far : Fraction or None
        The false-alarm rate that the threshold was derived from, if it was.
    bias : Fraction
        The drift that is taken off at each step. With no attack, q averages 1 for each output.

    Examples
    --------
    >>> from stealthbound.models import load_model, with_detector
    >>> model = with_detector(load_model("ttc"), detector="cusum", bias=1.46, threshold=10)
    >>> round(1 / model.false_alarm_rate)  # steps between false alarms
    261
    """

    kind: ClassVar[str] = "cusum"
    has_run_length: ClassVar[bool] = True
    no_threshold_advice: ClassVar[str] = (
        "cusum lets q stay at its bias for ever: try a smaller --bias"
    )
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
            return cusum_run_length.threshold_for(far, outputs, bias)
        if far < (least := cusum_sampling.LEAST_RATE):
            possible = f"from {least:g} to below {most:.6g}"
            raise RateOutOfRange(
                "When L is not the Kalman gain, the rate of cusum is found by simulation, which "
                f"covers rates {possible if least < most else f'from {least:g} up'}. "
                "Ask for one of those, or give a threshold."
            )
        return cusum_sampling.threshold_for(far, residues, bias)

    def false_alarm_rate(self, residues: ResidualLaw) -> float:
        residues = residues.of(self.sensors)
        bias, threshold = float(self.bias), float(self.threshold)
        if residues.white:
            # Each alarm starts the sum afresh, so the gaps between alarms are run lengths.
            return math.exp(-log_run_length(len(residues.S), bias, threshold))
        return cusum_sampling.alarm_rate(residues, bias, threshold).value

    def stepper(self, S_inv: Array, runs: int) -> CumulativeSum:
        return CumulativeSum(S_inv, float(self.bias), float(self.threshold), runs)

    def over_blocks(self, S_inv: Array) -> Callable[[Array], Array]:
        bias, threshold, last = float(self.bias), float(self.threshold), 0.0

        def statistic(r: Array) -> Array:
            nonlocal last
            sums = []
            for q in squared_distance(r, S_inv).tolist():
                sums.append(last := max(last + q - bias, 0.0))
                if not last < threshold:
                    last = 0.0
            return np.array(sums)

        return statistic

    def matched_threshold(
        self, S_inv: Array, r: Array, forced: NDArray[np.bool_], warm: int, far: float
    ) -> float:
        changes = squared_distance(r, S_inv) - float(self.bias)
        return cusum_sampling.matched_threshold(changes, forced, warm, far)

    def rate_method(self, residues: ResidualLaw) -> Method:
        residues = residues.of(self.sensors)
        return "integral equation" if residues.white else "simulation"

    def false_alarm_error(self, residues: ResidualLaw) -> float | None:
        residues = residues.of(self.sensors)
        if residues.white:
            return None
        return cusum_sampling.alarm_rate(residues, float(self.bias), float(self.threshold)).error

    def run_length(self, residues: ResidualLaw, scale: float) -> float | None:
        residues = residues.of(self.sensors)
        scaled = float(self.bias) / scale**2, float(self.threshold) / scale**2
        if not residues.white:
            return cusum_sampling.run_length(residues, *scaled)
        logarithm = log_run_length(len(residues.S), *scaled)
        return math.exp(logarithm) if logarithm < 709 else None  # Beyond it, exp overflows.

    def steady_rate(self, residues: ResidualLaw, noncentrality: float) -> float:
        residues = residues.of(self.sensors)
        bias, threshold = float(self.bias), float(self.threshold)
        if residues.white:
            return math.exp(-log_run_length(len(residues.S), bias, threshold, noncentrality))
        _, axes = np.linalg.eigh(residues.mean_covariance(0.0))
        offsets = axes.T * math.sqrt(noncentrality)
        return min(cusum_sampling.alarm_rate(residues, bias, threshold, d).value for d in offsets)

    @classmethod
    def candidates(cls, outputs: int, own: Parameters) -> list[Parameters]:
        return [{"bias": own.get("bias", 1.2 * outputs)}]
