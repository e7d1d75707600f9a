"""The most lenient detector, or the rarest authentication, that is still proved safe."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, Unpack

from ...models import InputError, Model, write_new
from ...models.detectors import KINDS
from ...proofs import dumps
from ...proofs.kernel.claims import Safe
from ...proofs.kernel.loop import Loop
from ..display import Displayed
from ..options import Options, Setting, resolve_options
from ..results import Evidence, Verdict
from ..structure.analysis import growth_within
from .caveats import Unattacked, find_unattacked, written
from .certify import CertifyResult, decide

PRECISION = Fraction(1002, 1000)
"""The search ends when an unsafe threshold is within this ratio of a safe one."""
# Thresholds are tried up to this factor either side of the model's: far past any in practical use.
_RANGE = 10**9
# A proof covers every phase of the period, so its cost grows with the period.
_LONGEST_PERIOD = 1024


@dataclass(frozen=True)
class DesignResult(Displayed):
    """The most lenient threshold, or the longest authentication period, that is proved safe.

    Attributes
    ----------
    verdict : Verdict
        `safe`: a design was proved. `unsafe`: even the strictest one has an attack, or the loop
        leaves its safe set with no attacker, which no threshold mends.
    varied : str
        `threshold` or `period`.
    certification : CertifyResult
        The proof for the design; or the attack on the strictest one.
    threshold, far, period : float, float, int, or None
        The design, and its false-alarm rate.
    fails_at : float or None
        The nearest more lenient value at which an attack was found.
    needless : bool
        The loop is safe with no detector, or with no authentication.
    reason : str or None
        Why there is no design, or why a more lenient one may be safe too.

    Examples
    --------
    >>> from stealthbound.verify import design
    >>> design("ttc", horizon=1, noise="none").varied
    'threshold'
    """

    verdict: Verdict
    varied: str
    certification: CertifyResult
    threshold: float | None = None
    far: float | None = None
    period: int | None = None
    fails_at: float | None = None
    needless: bool = False
    reason: str | None = None

    @property
    def proof(self) -> Path | None:
        return self.certification.proof

    def as_dict(self) -> dict[str, Any]:
        own = {key: value for key, value in vars(self).items() if key != "certification"}
        return self.certification.as_dict() | own | {"headline": self.headline}


def design(
    model: Model | str | Path, *, period: bool = False, **options: Unpack[Options]
) -> DesignResult:
    """The largest threshold that is proved safe, with the false-alarm rate that it costs.

    Parameters
    ----------
    model : Model, str or Path
        A model, its file, or a bundled name.
    period : bool
        Keep the detector, and find the longest safe period for the authenticated sensors.
    **options
        The horizon, the noise, the detector and the search: see `Options`.

    Returns
    -------
    DesignResult

    Examples
    --------
    >>> from stealthbound.verify import design
    >>> result = design("ttc", horizon=1, noise="none")
    >>> result.verdict.value, result.needless  # too few steps for any attack
    ('safe', True)
    """
    setting = resolve_options(model, **options)
    _require_something_to_design(setting.model, period)
    unattacked = written(setting, find_unattacked(setting, setting.loop()))
    if period:
        result = _longest_period(setting)
    else:
        result = _no_threshold(setting, unattacked) if unattacked else _largest_threshold(setting)
    return replace(result, certification=replace(result.certification, without_attacker=unattacked))


def _require_something_to_design(model: Model, period: bool) -> None:
    if period and not model.authentication:
        raise InputError(
            f"{model.source}: authentication: missing, so there is no period to design. Add it, or "
            f"pass --authenticate {model.outputs[0]}=2/10, for 2 authentic steps in a row."
        )
    if not period and model.detector is None:
        raise InputError(
            f"{model.source}: detector: found none, so there is no threshold to design. "
            f"Pass one, such as --detector {next(iter(KINDS))} --far 0.05."
        )


def _no_threshold(setting: Setting, unattacked: Unattacked) -> DesignResult:
    """A threshold that is proved safe here would only be one that alarms on honest runs."""
    found = CertifyResult(
        verdict=Verdict.UNSAFE,
        statement=unattacked.statement,
        engine=setting.engine_name,
        evidence=Evidence.REPLAY,
        proof=unattacked.proof,
        notes=setting.notes,
        safe_through=-1,
        attack_step=unattacked.step,
        closest=unattacked.crossing,
    )
    reason = (
        "the initial set is not inside the safe set"
        if unattacked.cause == "start"
        else "a detector does not move the plant, so a threshold could only seem to work by "
        "alarming on honest runs"
    )
    return DesignResult(Verdict.UNSAFE, "threshold", found, reason=reason)


class _Trials:
    """Certifies one design after another, within one time limit, and writes nothing."""

    def __init__(self, setting: Setting, changed: Callable[[Any], Setting]) -> None:
        self._setting, self._changed = setting, changed
        self.results: dict[Any, CertifyResult] = {}

    @cached_property
    def _loop(self) -> Loop:
        return self._setting.loop()

    def safe(self, value: Any) -> bool:
        if value not in self.results and self.results and self._setting.budget.spent:
            self.results[value] = CertifyResult(
                verdict=Verdict.UNKNOWN,
                statement=self._setting.statement(self._loop, Safe()),
                engine=self._setting.engine_name,
                reason=self._setting.budget.late,
                safe_through=-1,
            )
        if value not in self.results:
            self._setting.budget.report("trying designs", len(self.results), len(self.results) + 1)
            trial = replace(self._changed(value), out=None)
            self.results[value] = decide(trial, explain=False)
        return self.results[value].verdict is Verdict.SAFE

    def written(self, value: Any) -> CertifyResult:
        result = self.results[value]
        out, proof = self._setting.out, result.statement
        if not (out and (proof.certificate or proof.run)):
            return result
        suffix = "design" if result.verdict is Verdict.SAFE else "attack"
        name = f"{proof.loop.name}-{suffix}.json"
        return replace(result, proof=write_new(out, name, dumps(proof)))

    def failing_above(self, value: Any) -> Any:
        unsafe = (v for v, r in self.results.items() if v and r.verdict is Verdict.UNSAFE)
        return min((v for v in unsafe if v > value), default=None)

    def doubt(self) -> str | None:
        return next((r.reason for r in self.results.values() if r.verdict is Verdict.UNKNOWN), None)


def _largest_threshold(setting: Setting) -> DesignResult:
    model = setting.model
    assert model.detector

    def changed(threshold: Fraction | None) -> Setting:
        return setting.changed(**({"threshold": threshold} if threshold else {"detector": "none"}))

    trials, start = _Trials(setting, changed), _short(float(model.detector.threshold))
    low = high = start
    if trials.safe(start):
        if trials.safe(None):
            return DesignResult(
                Verdict.SAFE, "threshold", trials.written(None), far=0.0, needless=True
            )
        while trials.safe(high) and high < start * _RANGE:
            low, high = high, 4 * high
    elif trials.safe(least := start / _RANGE):
        while not trials.safe(low) and low > least:
            low, high = max(low / 4, least), low
    else:
        result = trials.written(least)
        if result.verdict is Verdict.UNKNOWN and trials.results[start].verdict is Verdict.UNKNOWN:
            result = trials.results[start]  # the steps proved so far mean more at the model's own
        reason = _why_no_threshold(setting, result) if result.statement.run else result.reason
        return DesignResult(result.verdict, "threshold", result, reason=reason)
    while high > low * PRECISION and not setting.budget.spent:
        middle = _short(math.sqrt(low * high))
        low, high = (middle, high) if trials.safe(middle) else (low, middle)
    if trials.results[high].verdict is Verdict.UNKNOWN:
        trials.safe(_short(float(high * PRECISION)))
    fails_at = trials.failing_above(low)
    untried = setting.budget.late if setting.budget.spent else "none larger was tried"
    doubt = trials.doubt() or untried
    sharp = fails_at is not None and fails_at <= low * Fraction(1005, 1000)
    return DesignResult(
        Verdict.SAFE,
        "threshold",
        trials.written(low),
        threshold=float(low),
        far=changed(low).model.false_alarm_rate,
        fails_at=fails_at and float(fails_at),
        reason=None if sharp else f"a larger threshold may be safe too: {doubt}",
    )


def _why_no_threshold(setting: Setting, result: CertifyResult) -> str:
    detector = result.statement.loop.detector
    assert detector
    threshold, step = float(detector.threshold), result.attack_step
    opening = f"even a threshold of {threshold:.2g} allows an attack at step {step}"
    if result.attack_step == 0:
        return f"{opening}: the initial set is not inside the safe set"
    if result.covert:
        return f"{opening}: the attacker holds every sensor, and can hide what it does to an input"
    if advice := KINDS[detector.kind].no_threshold_advice:
        return f"{opening}, and {advice}"
    cause = growth_within(setting.model, setting.budget)
    return (
        f"{opening}: with the residual held near zero, the start, the noise and unseen injections "
        "are enough" + (f"; {cause}" if cause else "")
    )


def _longest_period(setting: Setting) -> DesignResult:
    model = setting.model

    def changed(period: int) -> Setting:
        texts = [f"{model.outputs[a.sensor]}={a.steps}/{period}" for a in model.authentication]
        return setting.changed(authenticate=texts)

    trials = _Trials(setting, changed)
    low = shortest = max(each.steps for each in model.authentication)
    # From here on, some phase has no authentic step within the horizon.
    endless = math.inf if setting.forever else setting.horizon + shortest
    longest = int(min(endless, max(shortest, _LONGEST_PERIOD ** (1 / len(model.authentication)))))
    if not trials.safe(low):
        result = trials.written(low)
        reason = "there is an attack even if these sensors are always authentic"
        return DesignResult(result.verdict, "period", result, reason=result.reason or reason)
    high = low
    while low < longest and trials.safe(high := min(2 * low, longest)):
        low = high
    while high > low + 1:
        middle = (low + high) // 2
        low, high = (middle, high) if trials.safe(middle) else (low, middle)
    # A longer period is not always worse: it may sample an oscillation at better moments.
    while ahead := [p for p in range(low + 2, min(low + 4, longest + 1)) if trials.safe(p)]:
        low = ahead[-1]
    fails_at, needless = trials.failing_above(low), low >= endless
    detector, doubt = model.detector, trials.doubt() or "none was tried"
    return DesignResult(
        Verdict.SAFE,
        "period",
        trials.written(low),
        threshold=float(detector.threshold) if detector else None,
        far=model.false_alarm_rate,
        period=low,
        fails_at=fails_at,
        needless=needless,
        reason=None if needless or fails_at == low + 1 else f"a longer period may be safe: {doubt}",
    )


def _short(value: float) -> Fraction:
    return Fraction(f"{value:.5g}")
