"""A fixed bound on each residual: the Shewhart chart."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..linalg import Array
from ..stats.residuals import ResidualLaw
from .sensorwise import Sensorwise


class Magnitude:
    def step(self, r: Array) -> Array:
        return np.abs(r[:, 0])

    def reset(self, runs: NDArray[np.bool_]) -> None:
        """It has no memory."""


@dataclass(frozen=True)
class Bound(Sensorwise):
    """g_k = |z_k|."""

    kind: ClassVar[str] = "bound"

    @classmethod
    def threshold_for(cls, far: float, residues: ResidualLaw, **parameters: Any) -> float:
        raise NotImplementedError

    def false_alarm_rate(self, residues: ResidualLaw) -> float:
        raise NotImplementedError

    def stepper(self, S_inv: Array, runs: int) -> Magnitude:
        return Magnitude()
