"""A fixed bound on each residual: the Shewhart chart."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from ..linalg import Array
from ..stats.increments import Folded
from ..stats.residuals import ResidualLaw
from .base import AlarmRate
from .sensorwise import Sensorwise


class Magnitude:
    def __init__(self, gains: Array) -> None:
        self._gains = gains

    def step(self, r: Array) -> Array:
        return np.abs(r * self._gains).max(axis=-1)

    def reset(self, runs: NDArray[np.bool_]) -> None:
        """It has no memory."""


@dataclass(frozen=True)
class Bound(Sensorwise):
    """g_k = |z_k|."""

    kind: ClassVar[str] = "bound"

    def stepper(self, S_inv: Array, runs: int) -> Magnitude:
        return Magnitude(self.gains(S_inv))

    def over_blocks(self, S_inv: Array) -> Callable[[Array], Array]:
        return self.stepper(S_inv, 1).step

    def over_runs(self, S_inv: Array, r: Array) -> Array:
        return self.stepper(S_inv, r.shape[1]).step(r)

    def shifted_rate(self, residues: ResidualLaw, offset: Array) -> AlarmRate:
        if not (deviation := self.deviation(residues)):
            return AlarmRate(0.0, None, "normal")
        mean = 0.0
        if offset.any():
            A, B, C, D = self.realisation(residues.S)
            mean = ((D + C @ np.linalg.solve(np.eye(len(A)) - A, B)) @ offset).item()
        rate = Folded(mean / deviation).tail(np.array(float(self.threshold) / deviation))
        return AlarmRate(float(rate), None, "normal")
