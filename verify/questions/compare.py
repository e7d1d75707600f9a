"""Detectors side by side, at one false-alarm rate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from ...models import InputError, Model
from ...models.detectors import KINDS, Detector
from ..display import Displayed
from ..options import Options, resolve_options
from ..results import finite
from .caveats import find_unattacked, written
from .certify import CertifyResult, decide
from .reach import ReachResult, bound_states


@dataclass(frozen=True)
class Candidate:
    detector: Detector
    certification: CertifyResult
    reach: ReachResult
    more_detectors: tuple[Detector, ...] = ()
    """Those beside `detector`, where the candidate is the model's own bank."""

    @property
    def detectors(self) -> tuple[Detector, ...]:
        return (self.detector, *self.more_detectors)

    @property
    def worst_outputs(self) -> dict[str, float]:
        """As `worst`, for the true outputs, of a loop with states that were not declared."""
        loop = self.reach.statement.loop
        if loop.declared is None:
            return {}
        offsets = dict(zip(loop.outputs, map(float, loop.offsets("outputs"))))
        return {
            name: float(max(upper.max() - offsets[name], offsets[name] - lower.min()))
            for name, (lower, upper) in self.reach.outputs.items()
        }

    @property
    def worst(self) -> list[float]:
        """A proved bound on each state's distance from the operating point, over all steps."""
        lower, upper = self.reach.deviations
        return np.maximum(upper.max(axis=0), -lower.min(axis=0)).tolist()

    @property
    def safe_seconds(self) -> float:
        """No stealthy attack leaves the safe set before this time."""
        result = self.certification
        if result.verdict == "safe":
            return result.horizon * float(result.statement.loop.dt)
        return float((result.safe_through + 1) * result.statement.loop.dt)

    def as_dict(self) -> dict[str, Any]:
        result = self.certification
        parameters = () if self.more_detectors else self.detector.parameters.items()
        outputs = self.worst_outputs
        return {
            "kind": "bank" if self.more_detectors else self.detector.kind,
            **{key: value if isinstance(value, int) else float(value) for key, value in parameters},
            "threshold": float(self.detector.threshold),
            "detectors": [each.as_dict(result.statement.loop.outputs) for each in self.detectors],
            "far": float(self.detector.far or 0),
            "worst": finite(self.worst),
            "worst_outputs": dict(zip(outputs, finite(outputs.values()))),
            "verdict": result.verdict,
            "reason": result.reason or self.reach.reason,
            "every_run_alarms_by": result.every_run_alarms_by,
            "safe_through": result.safe_through,
            "first_unsafe_step": result.first_unsafe_step,
            "safe_seconds": finite([self.safe_seconds])[0],
            "proof": result.proof and str(result.proof),
            "reach_proof": self.reach.proof and str(self.reach.proof),
        }


@dataclass(frozen=True)
class CompareResult(Displayed):
    """Detectors with the same false-alarm rate, ranked.

    Attributes
    ----------
    far : float
        That rate.
    candidates : tuple of Candidate
        Each has a `detector`, its `certification` and its stealthy `reach`. The one that is safe
        for longest comes first.
    skipped : tuple of str
        Why some detector cannot have this false-alarm rate, or was not tried.

    Examples
    --------
    >>> from stealthbound.verify import compare
    >>> result = compare("ttc", horizon=1, far=0.05)
    >>> result.far, result.skipped
    (0.05, ())
    """

    far: float
    candidates: tuple[Candidate, ...]
    skipped: tuple[str, ...]

    def as_dict(self) -> dict[str, Any]:
        """The top-level fields are those of the best candidate."""
        return self.candidates[0].certification.as_dict() | {
            "headline": self.headline,
            "far": self.far,
            "comparison": [each.as_dict() | {"far": self.far} for each in self.candidates],
            "skipped": list(self.skipped),
        }


def compare(model: Model | str | Path, **options: Unpack[Options]) -> CompareResult:
    """Rank detectors at one false-alarm rate by how long each keeps the loop provably safe.

    The detectors that work sensor by sensor take part if the model has one of them, or a filter.
    The model's own take part too, where they are several or no flags would give them.

    Parameters
    ----------
    model : Model, str or Path
        A model, its file, or a bundled name.
    **options
        See `Options`. `far` is the rate to compare at; by default, that of the model's detector.

    Returns
    -------
    CompareResult

    Examples
    --------
    >>> from stealthbound.verify import compare
    >>> compare("ttc", horizon=1, far=0.05).candidates[0].certification.verdict.value
    'safe'
    """
    far = options.pop("far", None)
    setting = resolve_options(model, **options)
    if far is None and setting.model.detector is None:
        raise InputError(f"{setting.model.source}: detector: found none. Pass --far to compare at.")
    if setting.model.S is None:
        raise InputError(
            f"{setting.model.source}: noise: detectors are compared at one false-alarm rate, which "
            "needs the covariances process (or input) and sensor. Add them to [noise]."
        )
    far = far if far is not None else float(f"{setting.model.false_alarm_rate:.6g}")
    candidates: list[Candidate] = []
    skipped: list[str] = []
    unattacked = written(setting, find_unattacked(setting, setting.loop()))
    choices = list(_choices(setting.model))
    for done, choice in enumerate(choices):
        if candidates and setting.budget.spent:
            skipped.append(f"{setting.budget.late} before {len(choices) - done} more were tried")
            break
        try:
            trial = setting.changed(far=far, **choice)
        except InputError as error:
            if not done:  # The first can have any rate, so the fault is in the question.
                raise
            skipped.append(str(error))
            continue
        first, *others = trial.model.detectors
        certified = replace(decide(trial, explain=False), without_attacker=unattacked)
        reach = bound_states(trial, peaks=True)
        candidates.append(Candidate(first, certified, reach, tuple(others)))
    candidates.sort(key=_rank)
    return CompareResult(far, tuple(candidates), tuple(skipped))


def _rank(candidate: Candidate) -> tuple[float, float]:
    worst = [*candidate.worst, *candidate.worst_outputs.values()]
    return -candidate.safe_seconds, sum(np.log1p(np.maximum(worst, 0.0)))


def _choices(model: Model) -> Iterator[dict[str, Any]]:
    """Options that give each candidate. The model's own detectors need none but the rate."""
    own = model.detector if model.detector and model.detector.set_by_flags else None
    own = None if model.more_detectors else own
    scalar, choices = any(each.scalar for each in model.detectors), []
    for name, kind in KINDS.items():
        parameters = own.parameters if own and own.kind == name else {}
        tried = kind.candidates(len(model.outputs), parameters) if scalar or not kind.scalar else []
        choices += ({"detector": name, **each} for each in tried)
    # Early, so that a time limit does not leave out the one that the others are measured against.
    yield from (choices[0], *[{}] * bool(model.detectors and not own), *choices[1:])
