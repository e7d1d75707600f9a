"""What every kind of detector provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ...proofs.kernel.blocks import ResidualTest
from ...proofs.kernel.exact import axes
from ..errors import InputError
from ..linalg import Array
from ..stats.residuals import ResidualLaw

Label = Callable[[str], str]
"""Gives the name by which messages call a setting: a key of the file, or a flag."""
Method = Literal[
    "chi-squared",
    "weighted chi-squared",
    "normal",
    "integral equation",
    "independent tests",
    "simulation",
]
Parameters = dict[str, Any]

FILE_ONLY = {"file_only": True}
"""Marks a kind's field that is no number: no flag sets it, and its rule does not take it."""
SEED = 0
"""Simulated rates are seeded, so the same loop always gives the same figures."""
WARM_UP = 256
"""Simulated steps that are not counted, in which a statistic forgets its start."""
# A rate at one step then has a standard error of at most 0.005.
_RUNS = 10_000


def squared_distance(r: Array, S_inv: Array) -> Array:
    """q = r' S^-1 r, the squared Mahalanobis distance, along the last axis."""
    return ((r @ S_inv) * r).sum(axis=-1)


class AlarmRate(NamedTuple):
    """A long-run share of steps with an alarm."""

    value: float
    error: float | None
    """Its standard error, if it was simulated."""
    method: Method


class RateOutOfRange(InputError):
    """No threshold has the false-alarm rate asked for. The message gives the possible range."""


class Statistic(Protocol):
    """A detector's test statistic g_k and its memory, for a batch of runs.

    `Detector.stepper` returns one. Any object with these two methods will do.

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models import ChiSquared
    >>> statistic = ChiSquared(12, None, window=2).stepper(np.eye(1), runs=1)
    >>> [statistic.step(np.array([[r]])).item() for r in (1.0, 2.0, 3.0)]
    [1.0, 5.0, 13.0]
    """

    def step(self, r: Array) -> Array:
        """Take this step's residuals, [run][output], and give each run's statistic."""
        ...

    def reset(self, runs: NDArray[np.bool_]) -> None:
        """Make the marked runs forget their past."""
        ...


@dataclass(frozen=True)
class Detector(ABC):
    """A residual detector: it alarms at step k if its statistic g_k >= threshold.

    A kind is a frozen dataclass whose further fields are its parameters. It must define `kind` and
    the four abstract methods. All others have defaults, which a kind may replace by better ones.

    Attributes
    ----------
    kind : str
        Its name in a model file.
    threshold : Fraction
        The level of the statistic that raises an alarm.
    far : Fraction or None
        The false-alarm rate that the threshold was derived from, if it was.
    parameters : dict
        The kind's own numbers, by name.
    sensors : tuple of int, or None
        The outputs whose residuals it reads. None for all.
    S_inv : ndarray or None
        Its weight, where that does not follow from the model's S.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> detector = load_model("ttc").detector
    >>> detector.kind, detector.parameters, float(detector.threshold)
    ('chi2', {'window': 5}, 12.0)
    """

    kind: ClassVar[str]
    has_run_length: ClassVar[bool] = False
    """Whether the kind defines `run_length`."""
    no_threshold_advice: ClassVar[str] = ""
    """Why a tiny threshold may still allow attacks, if that lies in the kind, and what to try."""
    threshold: Fraction
    far: Fraction | None
    sensors: tuple[int, ...] | None = field(default=None, kw_only=True, repr=False)
    """The outputs whose residuals it reads. None for all."""
    S_inv: Array | None = field(default=None, kw_only=True, repr=False, compare=False)
    """Its weight, where that does not follow from the model's S."""
    scalar: ClassVar[bool] = False
    """Each of its tests reads one signal as it is, and not weighed by S^-1."""
    by_sensor: ClassVar[bool] = False
    """It is one test for each sensor, so a file may give its numbers as lists by sensor."""

    @classmethod
    def needs_covariance(cls, parameters: Mapping[str, Any]) -> bool:
        return True

    @property
    def rule_kind(self) -> str:
        return self.kind

    @property
    def rule_parameters(self) -> dict[str, Any]:
        """Those that its rule in a proof takes."""
        return self.parameters

    @property
    def set_by_flags(self) -> bool:
        """Whether --detector and its parameters' flags give this very detector."""
        defaults = (
            getattr(self, each.name) == each.default for each in fields(self) if each.metadata
        )
        return self.sensors is None and all(defaults)

    def require_fit(self, outputs: int, label: Label) -> None:  # noqa: B027
        """Refuse parameters that do not suit its number of sensors."""

    @property
    def columns(self) -> list[int] | slice:
        """Picks its sensors from the outputs."""
        return slice(None) if self.sensors is None else list(self.sensors)

    def parts(self, outputs: int) -> "list[Detector]":
        """Itself, as detectors that are one test each."""
        return [self]

    def realisation(self, S: Array) -> tuple[Array, Array, Array, Array]:
        """A, B, C and D, in doubles, from the whole residual to what its tests read."""
        D = np.eye(len(S))[self.columns]
        return np.zeros((0, 0)), np.zeros((0, len(S))), np.zeros((len(D), 0)), D

    def reading(self, residues: ResidualLaw, r: Array) -> tuple[Array, Array]:
        """What `over_runs` takes, from runs of the whole residual, [step][run][output]."""
        T = residues.of(self.sensors).whitener
        return T.T @ T, r[..., self.columns]

    @property
    def reads_whole_residual(self) -> bool:
        return self.sensors is None and not self.scalar

    def tests(self, S: Array | None, outputs: int) -> list[ResidualTest]:
        """Its blocks in the loop's diagram."""
        picks = axes(outputs)
        return [ResidualTest(self, tuple(picks[i] for i in self.sensors or range(outputs)))]

    @classmethod
    def parameter_names(cls) -> list[str]:
        return [
            each.name
            for each in fields(cls)
            if each.name not in ("threshold", "far", "sensors", "S_inv") and not each.metadata
        ]

    @classmethod
    def file_only_names(cls) -> list[str]:
        return [each.name for each in fields(cls) if each.metadata]

    @property
    def settings(self) -> dict[str, Any]:
        """Its `parameters`, and the kind's keys that only a file gives."""
        given = {name: getattr(self, name) for name in self.file_only_names()}
        return self.parameters | {name: value for name, value in given.items() if value}

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.parameter_names()}

    def as_dict(self, outputs: Sequence[str]) -> dict[str, Any]:
        """As a table of a model file, with its threshold and its sensors written out."""
        plain = {
            key: value if isinstance(value, str | int) else np.array(value, float).tolist()
            for key, value in self.settings.items()
        }
        sensors = [outputs[i] for i in self.sensors or range(len(outputs))]
        return {"kind": self.kind, "sensors": sensors, **plain, "threshold": float(self.threshold)}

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

    def threshold_at(self, far: float, residues: ResidualLaw) -> float:
        """The threshold that gives it this rate, with its other settings as they are."""
        return self.threshold_for(far, residues.of(self.sensors), **self.parameters)

    def own_rate(self, residues: ResidualLaw) -> AlarmRate:
        """Its false-alarm rate, and how that was found."""
        law = residues.of(self.sensors)
        return AlarmRate(
            self.false_alarm_rate(law), self.false_alarm_error(law), self.rate_method(law)
        )

    def is_chi_squared(self, residues: ResidualLaw) -> bool:
        """Whether the statistic follows a chi-squared law in the long run."""
        return False

    @abstractmethod
    def stepper(self, S_inv: Array, runs: int) -> Statistic:
        """The statistic of a batch of runs, before their first step."""

    # Its memory, and its statistic over a recording.

    @property
    def window_length(self) -> int:
        """How many steps the statistic sums over. 1 if it has no window."""
        return 1

    @property
    def forgetting_factor(self) -> float:
        """The share of the statistic's past that is left after a step, where that fades."""
        return 0.0

    @property
    def correlation_time(self) -> float:
        """About how many steps in a row count as one independent trial, with white residuals."""
        return float(self.window_length)

    def over_blocks(self, S_inv: Array) -> Callable[[Array], Array]:
        """A function from one run's next residuals, [step][output], to the statistic at each."""
        statistic = self.stepper(S_inv, 1)
        return lambda r: np.array([statistic.step(each[None])[0] for each in r])

    def over_runs(self, S_inv: Array, r: Array) -> Array:
        """The statistic, [step][run], of whole runs of residuals, [step][run][output]."""
        statistic = self.stepper(S_inv, r.shape[1])
        return np.array([statistic.step(each) for each in r])

    def matched_threshold(
        self, S_inv: Array, r: Array, forced: NDArray[np.bool_], warm: int, far: float
    ) -> float:
        """The threshold at which these runs alarm at the rate `far`, from the step `warm` on.

        The `forced` steps alarm anyway. The default suits a statistic that no alarm resets.
        """
        values = self.over_runs(S_inv, r)[warm:]
        level = np.quantile(np.where(forced[warm:], values.max(), values), 1 - far)
        return max(float(level) * (1 + 1e-12), 1e-12)

    # Its rates. An offset to the residuals begins after a long spell with no attack.

    def rate_method(self, residues: ResidualLaw) -> Method:
        """How the long-run rates are found."""
        return "chi-squared" if self.is_chi_squared(residues) else "weighted chi-squared"

    def stepwise_method(self, residues: ResidualLaw) -> Method:
        """How `stepwise_rates` are found."""
        return "simulation"

    def false_alarm_error(self, residues: ResidualLaw) -> float | None:
        """The standard error of `false_alarm_rate`, if that is simulated."""
        return None

    def run_length(self, residues: ResidualLaw, scale: float) -> float | None:
        """The average run length (ARL) to the first alarm, with residuals `scale` times as large.
        None if it cannot be computed."""
        return None

    @property
    def steady_gain(self) -> float:
        """The statistic's non-centrality under a constant offset d, over d' S^-1 d."""
        return 1

    def steady_rate(self, residues: ResidualLaw, noncentrality: float) -> float:
        """The long-run detection rate under a constant offset that gives the statistic this
        non-centrality: the least over the principal directions of the residuals' average."""
        if self.sensors:
            return replace(self, sensors=None).steady_rate(residues.of(self.sensors), noncentrality)
        _, axes = np.linalg.eigh(residues.mean_covariance(0.0))
        size, warm = math.sqrt(noncentrality / self.steady_gain), WARM_UP + self.window_length
        offsets = np.linalg.solve(residues.whitener, size * axes).T
        rates = (self.stepwise_rates(residues, np.tile(d, (2 * warm, 1)))[1] for d in offsets)
        return min(float(each[warm:].mean()) for each in rates)

    def stepwise_rates(self, residues: ResidualLaw, offsets: Array) -> tuple[Array, Array]:
        """The non-centrality and the chance of an alarm at each step, under these offsets to the
        residuals, [step][output]."""
        residues, offsets = residues.of(self.sensors), offsets[:, self.columns]
        T, warm = residues.whitener, WARM_UP + self.window_length - 1
        statistic, colour = self.stepper(T.T @ T, _RUNS), np.linalg.inv(T).T
        chances = [
            (statistic.step(z @ colour + d) >= float(self.threshold)).mean()
            for d, z in zip(np.pad(offsets, ((warm, 0), (0, 0))), residues.draws(_RUNS, SEED))
        ]
        return ((offsets @ T.T) ** 2).sum(axis=1), np.array(chances[warm:])

    # The settings that are tried beside other detectors. Proving them takes a rule in proofs/.

    @classmethod
    def candidates(cls, outputs: int, own: Parameters) -> list[Parameters]:
        """Those that `compare` ranks. `own` are the model's, if its detector is of this kind."""
        return []
