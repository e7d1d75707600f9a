"""What every kind of detector provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..linalg import Array
from ..stats.residuals import ResidualLaw

Label = Callable[[str], str]
"""Gives the name by which messages call a setting: a key of the file, or a flag."""


class RateOutOfRange(InputError):
    """No threshold has the false-alarm rate asked for. The message gives the possible range."""


class Statistic(Protocol):
    """A detector's memory, for a batch of runs."""

    def step(self, r: Array) -> Array:
        """Take this step's residuals, [run][output], and give each run's statistic."""
        ...

    def reset(self, runs: NDArray[np.bool_]) -> None:
        """Make the marked runs forget their past."""
        ...


@dataclass(frozen=True)
class Detector(ABC):
    """Alarms when its statistic reaches the threshold. Further fields are its parameters."""

    kind: ClassVar[str]
    threshold: Fraction
    far: Fraction | None
    """The false-alarm rate that the threshold was derived from, if it was."""

    @classmethod
    def parameter_names(cls) -> list[str]:
        return [each.name for each in fields(cls) if each.name not in ("threshold", "far")]

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.parameter_names()}

    @classmethod
    def flag_defaults(cls, outputs: int) -> dict[str, Any]:
        """The parameters to use when a flag chooses this kind and gives none."""
        return {}

    @classmethod
    @abstractmethod
    def read_parameters(cls, given: Mapping[str, Any], label: Label) -> dict[str, Any]:
        """Validate the kind's own parameters, and fill in the defaults."""

    @classmethod
    @abstractmethod
    def threshold_for(cls, far: float, residues: ResidualLaw, **parameters: Any) -> float:
        """The threshold that has this false-alarm rate."""

    @abstractmethod
    def false_alarm_rate(self, residues: ResidualLaw) -> float:
        """The long-run share of steps with an alarm when there is no attack."""

    def is_chi_squared(self, residues: ResidualLaw) -> bool:
        """Whether the statistic follows a chi-squared law in the long run."""
        return False

    @abstractmethod
    def stepper(self, S_inv: Array, runs: int) -> Statistic:
        """The statistic of a batch of runs, before their first step."""
