"""Page's two-sided CUSUM on each residual."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np

from ..linalg import Array
from ..stats.increments import Increment, Normal
from .cusum_abs import AbsoluteCusum


@dataclass(frozen=True)
class PageCusum(AbsoluteCusum):
    """The greater of max(0, s + z_k - bias) and the same sum on -z_k. An alarm resets both."""

    kind: ClassVar[str] = "cusum-signed"

    @staticmethod
    def increments(z: Array) -> Array:
        return np.stack([z, -z])

    @staticmethod
    def laws(shift: float) -> list[Increment]:
        return [Normal(shift), Normal(-shift)]

    @classmethod
    def flag_defaults(cls, outputs: int) -> dict[str, Any]:
        return {"bias": Fraction(1, 2)}
