"""The most lenient detector, rarest authentication or widest ranges that are still proved safe."""

import math
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Unpack

from ...models import InputError, Model
from ...models.detectors import KINDS
from ...models.overrides import with_margin
from ..options import Options, Setting, resolve_options
from ..results import Evidence, Verdict
from ..structure.analysis import growth_within
from .caveats import Unattacked, find_unattacked, find_weak_plants, written
from .certify import CertifyResult
from .margin import largest_margin
from .trials import DesignResult as DesignResult
from .trials import Trials, short

PRECISION = Fraction(1002, 1000)
"""The search ends when an unsafe threshold is within this ratio of a safe one."""
# Thresholds are tried up to this factor either side of the model's: far past any in practical use.
_RANGE = 10**9
# A proof covers every phase of the period, so its cost grows with the period.
_LONGEST_PERIOD = 1024


def design(
    model: Model | str | Path,
    *,
    period: bool = False,
    margin: bool = False,
    synthesize: bool = False,
    **options: Unpack[Options],
) -> DesignResult:
    """The largest threshold that is proved safe, with the false-alarm rate that it costs.

    The thresholds of several detectors are all multiplied by one factor.

    Parameters
    ----------
    model : Model, str or Path
        A model, its file, or a bundled name.
    period : bool
        Keep the detector, and find the longest safe period for the authenticated sensors.
    margin : bool
        Keep the detector, and find the largest factor by which the parameters' ranges can be
        widened about their nominal values. Below 1, they must be narrowed.
    synthesize : bool
        Make a bank of filters for the limits, at the false-alarm rate `far` (by default, that of
        the model's detector). It is written to `out` as a model file, and certified.
    **options
        The horizon, the noise, the detector and the search: see `Options`.

    Returns
    -------
    DesignResult
        With `synthesize`, a `SynthesisResult`.

    Examples
    --------
    >>> from stealthbound.verify import design
    >>> result = design("ttc", horizon=1, noise="none")
    >>> result.verdict.value, result.needless  # too few steps for any attack
    ('safe', True)
    """
    modes = {"--period": period, "--margin": margin, "--synthesize": synthesize}
    if len(asked := [flag for flag, given in modes.items() if given]) > 1:
        raise InputError(f"{', '.join(asked[:2])}: found both. Ask for one at a time.")
    if synthesize:
        from .synthesize import synthesized  # Its statistics are slow to import.

        return synthesized(model, **options)
    setting = resolve_options(model, **options)
    if margin:
        return _widest_ranges(setting)
    _require_something_to_design(setting.model, period)
    unattacked = written(setting, find_unattacked(setting, setting.loop()))
    if period:
        result = _longest_period(setting)
    else:
        result = _no_threshold(setting, unattacked) if unattacked else _largest_threshold(setting)
    return _with_caveats(result, setting, unattacked)


def _with_caveats(
    result: DesignResult, setting: Setting, unattacked: Unattacked | None
) -> DesignResult:
    """Whether a plant alarms with no attacker depends on the thresholds that were chosen."""
    if result.detectors or (result.needless and result.varied != "period"):
        first, *others = result.detectors or [None]
        model = replace(setting.model, detector=first, more_detectors=tuple(others))
        setting = replace(setting, model=model)
    found = replace(
        result.certification,
        without_attacker=unattacked,
        weak_plants=find_weak_plants(setting),
        doubts=setting.model.doubts,
    )
    return replace(result, certification=found)


def _widest_ranges(setting: Setting) -> DesignResult:
    with_margin(setting.model, 1)  # It refuses a model with no ranges.
    result = largest_margin(setting)
    # The caveats are about the ranges that were proved, and not the file's.
    proved = setting.changed(margin=result.margin or 0)
    unattacked = written(proved, find_unattacked(proved, proved.loop()))
    return _with_caveats(result, proved, unattacked)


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
        model=setting.model,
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


def _largest_threshold(setting: Setting) -> DesignResult:
    model = setting.model
    assert model.detector

    several = bool(model.more_detectors)
    varied, option = ("factor", "threshold_factor") if several else ("threshold", "threshold")

    def changed(value: Fraction | None) -> Setting:
        return setting.changed(**({option: value} if value else {"detector": "none"}))

    trials = Trials(setting, changed)
    start = short(1 if several else float(model.detector.threshold))
    low = high = start
    if trials.safe(start):
        if trials.safe(None):
            return DesignResult(Verdict.SAFE, varied, trials.written(None), far=0.0, needless=True)
        while trials.safe(high) and high < start * _RANGE:
            low, high = high, 4 * high
    elif trials.safe(least := start / _RANGE):
        while not trials.safe(low) and low > least:
            low, high = max(low / 4, least), low
    else:
        result = trials.written(least)
        if result.verdict is Verdict.UNKNOWN and trials.results[start].verdict is Verdict.UNKNOWN:
            result = trials.results[start]  # the steps proved so far mean more at the model's own
        reason = (
            _why_no_threshold(setting, result, least) if result.statement.run else result.reason
        )
        return DesignResult(result.verdict, varied, result, reason=reason)
    while high > low * PRECISION and not setting.budget.spent:
        middle = short(math.sqrt(low * high))
        low, high = (middle, high) if trials.safe(middle) else (low, middle)
    if trials.results[high].verdict is Verdict.UNKNOWN:
        trials.safe(short(float(high * PRECISION)))
    fails_at = trials.failing_above(low)
    untried = setting.budget.late if setting.budget.spent else "none larger was tried"
    doubt = trials.doubt() or untried
    sharp = fails_at is not None and fails_at <= low * Fraction(1005, 1000)
    designed = changed(low).model
    return DesignResult(
        Verdict.SAFE,
        varied,
        trials.written(low),
        threshold=float(designed.detectors[0].threshold),
        far=_false_alarm_rate(designed),
        factor=float(low) if several else None,
        detectors=designed.detectors,
        fails_at=fails_at and float(fails_at),
        reason=None if sharp else f"a larger {varied} may be safe too: {doubt}",
    )


def _why_no_threshold(setting: Setting, result: CertifyResult, least: Fraction) -> str:
    model, detectors = setting.model, setting.model.detectors
    tried = "a factor of {:.2g} on every threshold" if detectors[1:] else "a threshold of {:.2g}"
    opening = f"even {tried.format(float(least))} allows an attack at step {result.attack_step}"
    if result.attack_step == 0:
        return f"{opening}: the initial set is not inside the safe set"
    if result.covert:
        return f"{opening}: the attacker holds every sensor, and can hide what it does to an input"
    watched = {i for each in detectors for i in each.sensors or range(len(model.outputs))}
    held = (i for i, allowed in enumerate(model.sensor_attack) if any(allowed))
    if unwatched := [model.outputs[i] for i in held if i not in watched]:
        return (
            f"{opening}, and no detector reads {' or '.join(unwatched)}, which the attacker holds"
        )
    for advice in filter(None, (each.no_threshold_advice for each in detectors)):
        return f"{opening}, and {advice}"
    cause = growth_within(setting.model, setting.budget)
    return (
        f"{opening}: with the residual held near zero, the start, the noise and unseen injections "
        "are enough" + (f"; {cause}" if cause else "")
    )


def _false_alarm_rate(model: Model) -> float | None:
    return None if model.detectors and model.S is None else model.false_alarm_rate


def _longest_period(setting: Setting) -> DesignResult:
    model = setting.model

    def changed(period: int) -> Setting:
        texts = [f"{model.outputs[a.sensor]}={a.steps}/{period}" for a in model.authentication]
        return setting.changed(authenticate=texts)

    trials = Trials(setting, changed)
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
        far=_false_alarm_rate(model),
        detectors=model.detectors,
        period=low,
        fails_at=fails_at,
        needless=needless,
        reason=None if needless or fails_at == low + 1 else f"a longer period may be safe: {doubt}",
    )
