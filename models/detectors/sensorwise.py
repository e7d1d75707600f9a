"""What the detectors share that watch one signal: a sensor's residual, or a filter of several."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np

from ...proofs.kernel.blocks import ResidualTest
from ...proofs.kernel.exact import ONE, ZERO, Vector, decimal
from ..errors import InputError, describe, suggest
from ..linalg import Array, solve_definite
from ..stats.residuals import ResidualLaw
from . import bank, sampling
from .base import FILE_ONLY, AlarmRate, Detector, Label, Method, Parameters

SCALES = ("sigma", "physical")


@dataclass(frozen=True)
class Sensorwise(Detector):
    """Works on each of its sensors apart, on z = r / sigma, or with a physical `scale` on r.

    Its false-alarm rate is the share of steps at which the test of any sensor alarms.
    """

    scalar: ClassVar[bool] = True
    by_sensor: ClassVar[bool] = True
    scale: str = field(default="sigma", kw_only=True, metadata=FILE_ONLY)

    @classmethod
    def read_parameters(cls, given: Mapping[str, Any], label: Label) -> dict[str, Any]:
        if not isinstance(scale := given.get("scale", "sigma"), str) or scale not in SCALES:
            raise InputError(
                f"{label('scale')}: found {describe(scale)}. {suggest(str(scale), SCALES)}"
            )
        return {"scale": scale}

    @classmethod
    def needs_covariance(cls, parameters: Mapping[str, Any]) -> bool:
        return parameters["scale"] == "sigma"

    @classmethod
    def candidates(cls, outputs: int, own: Parameters) -> list[Parameters]:
        return [cls.flag_defaults(outputs) | own]

    # Its signals.

    def indices(self, outputs: int) -> tuple[int, ...]:
        return self.sensors or tuple(range(outputs))

    def rows(self, S: Array | None, outputs: int) -> list[Vector]:
        """For each of its sensors, the row that gives z from r."""
        plain = self.scale == "physical"
        gains = {
            i: ONE if plain or S is None else decimal(1 / np.sqrt(S[i, i]))
            for i in self.indices(outputs)
        }
        return [tuple(g if j == i else ZERO for j in range(outputs)) for i, g in gains.items()]

    def tests(self, S: Array | None, outputs: int) -> list[ResidualTest]:
        return [ResidualTest(self, (row,)) for row in self.rows(S, outputs)]

    def parts(self, outputs: int) -> list[Detector]:
        return [replace(self, sensors=(i,)) for i in self.indices(outputs)]

    def realisation(self, S: Array) -> tuple[Array, Array, Array, Array]:
        A, B, C, _ = super().realisation(S)
        return A, B, C, np.array(self.rows(S, len(S)), float)

    def reading(self, residues: ResidualLaw, r: Array) -> tuple[Array, Array]:
        z = r @ self.realisation(residues.S)[3].T
        return np.eye(z.shape[-1]), z

    def gains(self, S_inv: Array) -> Array:
        """From signals of this inverse covariance to their z. In a diagram, S_inv is 1."""
        if self.scale == "physical":
            return np.ones(len(S_inv))
        return 1 / np.sqrt(np.diag(solve_definite(S_inv, np.eye(len(S_inv)))))

    def deviation(self, residues: ResidualLaw) -> float:
        """The standard deviation of the signal that it tests; of several, the largest."""
        variances = np.diag(bank.covariance(self.parts(len(residues.S)), residues))
        return math.sqrt(max(variances.max(), 0.0))

    # Its rates.

    @abstractmethod
    def shifted_rate(self, residues: ResidualLaw, offset: Array) -> AlarmRate:
        """The long-run rate of a detector that is one test, with this offset added to r."""

    def own_rate(self, residues: ResidualLaw) -> AlarmRate:
        if len(self.parts(len(residues.S))) > 1:
            return bank.joint_rate([self], residues)
        return self.shifted_rate(residues, np.zeros(len(residues.S)))

    @classmethod
    def threshold_for(cls, far: float, residues: ResidualLaw, **parameters: Any) -> float:
        return cls(ONE, None, **parameters).threshold_at(far, residues)

    def threshold_at(self, far: float, residues: ResidualLaw) -> float:
        start = Fraction(10) ** round(math.log10(self.deviation(residues) or 1))
        return float(start * bank.factor_for(far, [replace(self, threshold=start)], residues))

    def false_alarm_rate(self, residues: ResidualLaw) -> float:
        return self.own_rate(residues).value

    def false_alarm_error(self, residues: ResidualLaw) -> float | None:
        return self.own_rate(residues).error

    def rate_method(self, residues: ResidualLaw) -> Method:
        return self.own_rate(residues).method

    def steady_rate(self, residues: ResidualLaw, noncentrality: float) -> float:
        first, *others = self.indices(len(residues.S))
        if others:
            raise InputError(
                f"--noncentrality: does not say which sensor is offset, and {self.kind} reads "
                f"{1 + len(others)}. Give the injection with --attack, or one name in `sensors`."
            )
        offset = np.zeros(len(residues.S))
        offset[first] = math.sqrt(noncentrality * residues.S[first, first])
        return self.shifted_rate(residues, offset).value

    def stepwise_rates(self, residues: ResidualLaw, offsets: Array) -> tuple[Array, Array]:
        shifts = offsets[:, self.columns] @ residues.of(self.sensors).whitener.T
        return (shifts**2).sum(axis=1), sampling.stepwise_rates([self], residues, offsets)
