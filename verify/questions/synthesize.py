"""A bank of detectors made for a loop's limits, written as a model file and certified."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

from ...models import Detector, InputError, Model, parse_model, write_new
from ...models.detectors.kinds import DETECTOR_FLAGS
from ...models.modelfile.editing import with_new_detectors
from ...models.overrides import with_detectors
from ..network_options import NETWORK_OPTIONS
from ..options import Options, Setting, resolve_options
from ..results import Verdict
from ..synthesis.mixed import Banks, search
from ..synthesis.pushes import Pushes
from ..synthesis.rates import require_rate, run_alarm_chance
from .certify import decide
from .floor import Floor, floor
from .furthest import Furthest, furthest
from .trials import DesignResult

_LATE = "the time for the search ran out, so a better bank may exist. Allow a longer --timeout"
_LOOSE = 1.02
"""A bound that was cut short counts as this much of the estimate, against a plain detector."""
_NOMINAL = (
    "the filters and the false-alarm rate are the nominal plant's; the proofs cover the ranges"
)


@dataclass(frozen=True)
class Contender:
    """Detectors at the rate that was asked for, and what they allow."""

    detectors: tuple[Detector, ...]
    far: float
    run_alarm_chance: float
    """Of a false alarm within the horizon."""
    reach: Furthest
    reach_twice: Furthest
    """Up to twice the horizon."""
    model: Path | None = None

    def as_dict(self, outputs: Sequence[str]) -> dict[str, Any]:
        return vars(self) | {
            "detectors": [each.as_dict(outputs) for each in self.detectors],
            "reach": self.reach.as_dict(),
            "reach_twice": self.reach_twice.as_dict(),
            "model": self.model and str(self.model),
        }


@dataclass(frozen=True, kw_only=True)
class SynthesisResult(DesignResult):
    """The answer of `design` with `synthesize`: a `DesignResult`, whose `varied` is `bank`.

    Attributes
    ----------
    verdict, certification
        Those of the designed model, as `certify` gives them.
    designed : Model
        The loop with the bank in place of its detectors.
    model : Path or None
        Its file, if there was a folder `out` to write to.
    asked_far : float
        The rate that was asked for. `far` is the bank's own.
    bank, best_plain : Contender
        The design, and the best tuned plain detector. Each has its `detectors`, `far` and
        `run_alarm_chance`, and its `reach` and `reach_twice`: up to the horizon, and twice that.
    matched : Contender or None
        The matched filters alone, if the bank took in a plain test because that does better.
    included : Detector or None
        That plain test.
    floor : Floor
    varied, threshold, far, detectors, reason, period, fails_at, needless, factor, margin, ranges
        As in `DesignResult`.
    failing_plant, failure
        The same.

    Examples
    --------
    >>> from stealthbound.verify import design
    >>> result = design("ttc", synthesize=True, far=0.01, horizon=2, noise="none")
    >>> result.verdict.value, result.floor.passes
    ('safe', False)
    """

    designed: Model
    model: Path | None
    asked_far: float
    bank: Contender
    best_plain: Contender
    matched: Contender | None
    included: Detector | None
    floor: Floor

    def as_dict(self) -> dict[str, Any]:
        data, outputs = super().as_dict(), self.designed.outputs
        del data["designed"], data["bank"]
        return (data | self.bank.as_dict(outputs)) | {
            "name": self.designed.name,
            "best_plain": self.best_plain.as_dict(outputs),
            "matched": self.matched and self.matched.as_dict(outputs),
            "included": self.included and self.included.as_dict(outputs),
            "floor": self.floor.as_dict(),
        }


def synthesized(model: Model | str | Path, **options: Unpack[Options]) -> SynthesisResult:
    setting, far = _question(model, options)
    budget, horizon = setting.budget, setting.horizon
    budget.report("matching filters", 0, 4)
    pushes = Pushes(setting.model, horizon, setting.noise, kappa=setting.loop().noise.kappa)
    banks = search(pushes, far, budget.share(0.35))

    def part(share: float, detectors: Sequence[Detector], steps: int = horizon) -> Setting:
        model = with_detectors(setting.model, detectors)
        return replace(setting, model=model, horizon=steps, budget=budget.share(share), out=None)

    budget.report("bounding the reach", 1, 4)
    best, plain = banks.best.detectors, banks.plain.detectors
    reach, plain_reach = furthest(part(0.2, best)), furthest(part(0.15, plain))
    # The search leaves out saturation and ranges of parameters, so the proofs have the last word.
    own_share = min(reach.share, _LOOSE * banks.best.share) if reach.reason else reach.share
    if plain_reach.proved and plain_reach.share < own_share:
        best = banks.fallback.detectors
        if best != banks.best.detectors:
            reach = furthest(part(0.2, best))
        if not reach.proved or plain_reach.share < reach.share:
            reach = plain_reach  # The bank has this very test, so the bound is its bound too.
    designed, path = _written(setting, best, far, "synthesized")
    asked = {"noise": setting.noise} | ({} if designed.horizon == horizon else {"horizon": horizon})
    own = replace(setting, model=designed, overrides=asked)
    found = decide(replace(own, budget=budget.share(0.8)))
    budget.report("finding the floor", 2, 4)
    under = floor(replace(own, budget=budget.share(0.5)), far)
    if found.verdict is Verdict.SAFE or found.without_attacker:
        under = replace(under, decisive=False)

    def contender(bank: Sequence[Detector], reach: Furthest, share: float) -> Contender:
        twice = part(share, bank, 2 * horizon)
        chance = run_alarm_chance(twice.model, horizon)
        return Contender(tuple(bank), twice.model.false_alarm_rate, chance, reach, furthest(twice))

    budget.report("bounding twice the horizon", 3, 4)
    bank = replace(contender(best, reach, 0.4), model=path)
    rival, matched = contender(plain, plain_reach, 0.5), None
    if (filters := banks.matched.detectors) != best and filters[1:]:
        matched = contender(filters, furthest(part(0.4, filters)), 0.9)
        matched = replace(matched, model=_written(setting, filters, far, "matched")[1])
    return SynthesisResult(
        found.verdict,
        "bank",
        replace(found, notes=(*found.notes, *_notes(designed, banks))),
        far=bank.far,
        reason=found.reason,
        detectors=designed.detectors,
        designed=designed,
        model=path,
        asked_far=far,
        bank=bank,
        best_plain=rival,
        matched=matched,
        included=None if best == filters else best[-1],
        floor=under,
    )


def _question(model: Model | str | Path, options: Options) -> tuple[Setting, float]:
    far: Any = options.pop("far", None)
    for key in (*DETECTOR_FLAGS, *NETWORK_OPTIONS):
        if (given := options.get(key)) is not None and given is not False:
            raise InputError(
                f"--{key.replace('_', '-')}: does not go with --synthesize, which chooses the "
                "detectors itself, for the model's own controller. Leave it out."
            )
    if options.get("horizon") in ("inf", math.inf):
        raise InputError(
            "--horizon inf: a bank is fitted to its horizon. Give a number of steps, and then try "
            "`certify --horizon inf` on the file that is written."
        )
    setting = resolve_options(model, **options)
    own = setting.model
    require_rate(own, 0.5 if far is None else far)
    if far is None and not 0 < (far := float(f"{own.false_alarm_rate:.6g}")) < 1:
        found = f"its false-alarm rate is {far:g}" if own.detectors else "found none"
        raise InputError(
            f"{own.source}: detector: {found}, so there is no rate to keep. Pass the share of "
            "steps that may have a false alarm, as in --far 0.01."
        )
    if not setting.loop().faces:
        raise InputError(
            f"{own.source}: safe: found no limit, so there is nothing to match a filter to. "
            "Add the range of a state to [safe], or a [[constraint]]."
        )
    return setting, float(far)


def _written(
    setting: Setting, bank: Sequence[Detector], far: float, suffix: str
) -> tuple[Model, Path | None]:
    """The model as its new file gives it."""
    model = with_detectors(setting.model, bank)
    comment = (
        f"From `stealthbound design --synthesize --far {far:g} --noise {setting.noise}`. These "
        f"tests are fitted to the loop and limits above, and to {setting.horizon} steps."
    )
    text = with_new_detectors(replace(model, horizon=setting.horizon or model.horizon), comment)
    path = write_new(setting.out, f"{model.name}-{suffix}.toml", text) if setting.out else None
    return parse_model(text, str(path or model.source)), path


def _notes(model: Model, banks: Banks) -> list[str]:
    return [_LATE] * (not banks.finished) + [_NOMINAL] * bool(model.family)
