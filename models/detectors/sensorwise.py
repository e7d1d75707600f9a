"""What the detectors share that watch one signal: a sensor's residual, or a filter of several."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ...proofs.kernel.blocks import ResidualTest
from ...proofs.kernel.exact import ONE, ZERO, Vector, decimal
from ..errors import InputError, describe, suggest
from ..linalg import Array
from .base import Detector, Label

SCALES = ("sigma", "physical")


@dataclass(frozen=True)
class Sensorwise(Detector):
    """Works on each of its sensors apart, on z = r / sigma, or with a physical `scale` on r."""

    scalar: ClassVar[bool] = True
    scale: str = field(default="sigma", kw_only=True)

    @classmethod
    def read_parameters(cls, given: Mapping[str, Any], label: Label) -> dict[str, Any]:
        if (scale := given.get("scale", "sigma")) not in SCALES:
            raise InputError(
                f"{label('scale')}: found {describe(scale)}. {suggest(str(scale), SCALES)}"
            )
        return {"scale": scale}

    @classmethod
    def needs_covariance(cls, parameters: Mapping[str, Any]) -> bool:
        return parameters["scale"] == "sigma"

    @property
    def rule_parameters(self) -> dict[str, Any]:
        return {key: value for key, value in self.parameters.items() if key != "scale"}

    def rows(self, S: Array | None, outputs: int) -> list[Vector]:
        """For each of its sensors, the row that gives z from r."""
        sensors = range(outputs) if self.sensors is None else self.sensors
        plain = self.scale == "physical" or S is None
        gains = [ONE if plain else decimal(1 / np.sqrt(S[i, i])) for i in sensors]  # pyright: ignore[reportOptionalSubscript]
        return [
            tuple(g if j == i else ZERO for j in range(outputs)) for i, g in zip(sensors, gains)
        ]

    def tests(self, S: Array | None, outputs: int) -> list[ResidualTest]:
        return [ResidualTest(self, (row,)) for row in self.rows(S, outputs)]
