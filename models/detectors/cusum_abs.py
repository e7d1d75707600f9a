"""The CUSUM on each residual's magnitude."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..linalg import Array
from ..stats.increments import Folded, Increment
from ..stats.residuals import ResidualLaw
from ..values import positive
from . import sampling
from .base import WARM_UP, AlarmRate, Label
from .cusum_run_length import log_run_length_of
from .sensorwise import Sensorwise


class Sums:
    """s = max(0, s + increment - bias), [sum][run][sensor]. An alarm resets its sensor's sums."""

    def __init__(self, detector: "AbsoluteCusum", gains: Array, runs: int) -> None:
        self._increments, self._gains = detector.increments, gains
        self._s = detector.increments(np.zeros((runs, len(gains))))
        self._bias, self._threshold = float(detector.bias), float(detector.threshold)

    def step(self, r: Array) -> Array:
        s = np.maximum(self._s + self._increments(r * self._gains) - self._bias, 0.0)
        statistics = s.max(axis=0)
        self._s = np.where(statistics < self._threshold, s, 0.0)
        return statistics.max(axis=1)

    def reset(self, runs: NDArray[np.bool_]) -> None:
        self._s[:, runs] = 0


@dataclass(frozen=True)
class AbsoluteCusum(Sensorwise):
    """s_k = max(0, s_k-1 + |z_k| - bias), from s_-1 = 0, and back to 0 after an alarm."""

    kind: ClassVar[str] = "cusum-abs"
    no_threshold_advice: ClassVar[str] = (
        "a CUSUM lets each residual stay at its bias for ever: try a smaller bias"
    )
    bias: Fraction

    @staticmethod
    def increments(z: Array) -> Array:
        return np.abs(z)[None]

    @staticmethod
    def laws(shift: float) -> list[Increment]:
        """Those of the increments, for a z of variance 1 and this mean."""
        return [Folded(shift)]

    @classmethod
    def flag_defaults(cls, outputs: int) -> dict[str, Any]:
        return {"bias": Fraction(6, 5)}

    @classmethod
    def read_parameters(cls, given: Mapping[str, Any], label: Label) -> dict[str, Any]:
        if "bias" not in given:
            usual = float(cls.flag_defaults(1)["bias"])
            raise InputError(
                f"{label('bias')}: missing. Give a number above 0, such as {usual:g} sigmas."
            )
        return {"bias": positive(given["bias"], label("bias"))} | super().read_parameters(
            given, label
        )

    def stepper(self, S_inv: Array, runs: int) -> Sums:
        return Sums(self, self.gains(S_inv), runs)

    def over_blocks(self, S_inv: Array) -> Callable[[Array], Array]:
        gains, bias, threshold = self.gains(S_inv), float(self.bias), float(self.threshold)
        last = [[0.0, 0.0] for _ in gains]

        def statistic(r: Array) -> Array:
            # In plain floats, which is many times quicker than numpy on one number at a time.
            increments, found = self.increments(r * gains), []
            for i, (up, down) in enumerate(last):
                found.append(values := [])
                for a, b in zip(increments[0, :, i].tolist(), increments[-1, :, i].tolist()):
                    up, down = max(up + a - bias, 0.0), max(down + b - bias, 0.0)
                    values.append(value := max(up, down))
                    if not value < threshold:
                        up = down = 0.0
                last[i] = [up, down]
            return np.max(found, axis=0)

        return statistic

    def shifted_rate(self, residues: ResidualLaw, offset: Array) -> AlarmRate:
        law = residues.of(self.sensors)
        if not law.white:
            raised = sampling.alarms(self, residues, sampling.quiet(residues) + offset)
            return AlarmRate(*sampling.share(raised[WARM_UP:].sum(axis=0)), "simulation")
        # Each alarm starts the sums afresh. When one of Page's two alarms the other is at 0, so
        # their rates add exactly.
        sigma, shift = self.deviation(residues), (law.whitener @ offset[self.columns]).item()
        levels = float(self.bias) / sigma, float(self.threshold) / sigma
        rate = sum(math.exp(-log_run_length_of(each, *levels)) for each in self.laws(shift))
        return AlarmRate(min(rate, 1.0), None, "integral equation")

    def matched_threshold(
        self, S_inv: Array, r: Array, forced: NDArray[np.bool_], warm: int, far: float
    ) -> float:
        low, high = 1e-9, 1e9
        while high > 1.001 * low:
            middle = math.sqrt(low * high)
            raised = replace(self, threshold=Fraction(middle)).over_runs(S_inv, r) >= middle
            low, high = (middle, high) if (raised | forced)[warm:].mean() > far else (low, middle)
        return high
