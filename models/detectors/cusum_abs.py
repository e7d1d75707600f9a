"""The CUSUM on each residual's magnitude."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..linalg import Array
from ..stats.residuals import ResidualLaw
from ..values import positive
from .base import Label
from .sensorwise import Sensorwise


class Sums:
    """s = max(0, s + increment - bias) for each of a detector's increments, all reset by an alarm."""

    def __init__(self, detector: "AbsoluteCusum", runs: int) -> None:
        self._increments, self._s = detector.increments, detector.increments(np.zeros((runs, 1)))
        self._bias, self._threshold = float(detector.bias), float(detector.threshold)

    def step(self, r: Array) -> Array:
        s = np.maximum(self._s + self._increments(r) - self._bias, 0.0)
        statistic = s.max(axis=1)
        self._s = np.where((statistic < self._threshold)[:, None], s, 0.0)
        return statistic

    def reset(self, runs: NDArray[np.bool_]) -> None:
        self._s[runs] = 0


@dataclass(frozen=True)
class AbsoluteCusum(Sensorwise):
    """s_k = max(0, s_k-1 + |z_k| - bias), from s_-1 = 0, and back to 0 after an alarm."""

    kind: ClassVar[str] = "cusum-abs"
    bias: Fraction

    @staticmethod
    def increments(z: Array) -> Array:
        return np.abs(z)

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

    @classmethod
    def threshold_for(cls, far: float, residues: ResidualLaw, **parameters: Any) -> float:
        raise NotImplementedError

    def false_alarm_rate(self, residues: ResidualLaw) -> float:
        raise NotImplementedError

    def stepper(self, S_inv: Array, runs: int) -> Sums:
        return Sums(self, runs)
