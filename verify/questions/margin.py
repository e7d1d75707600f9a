"""How far the parameters' ranges can be widened before the proof fails."""

from dataclasses import replace
from fractions import Fraction

from ...models import InputError
from ...models.overrides import with_margin
from ..options import Setting
from ..results import Verdict
from .trials import DesignResult, Trials, short

PRECISION = Fraction(101, 100)
"""The search ends when a factor that fails is within this ratio of one that is proved."""
WIDEST, NARROWEST = Fraction(1024), Fraction(1, 1024)
# Near the boundary a proof needs ever more cells, and one such trial must not end the search.
_SHARE_OF_TIME = 1 / 4


def largest_margin(setting: Setting) -> DesignResult:
    """Doubles or halves the factor, and then bisects. A box holds all the narrower ones."""
    trials = Trials(setting, lambda factor: setting.changed(margin=factor), _SHARE_OF_TIME)
    refusals: dict[Fraction, str] = {}

    def proved(factor: Fraction) -> bool:
        try:
            with_margin(setting.model, factor)
        except InputError as error:
            refusals[factor] = str(error).removeprefix("margin: ").rstrip(".")
            return False
        return trials.safe(factor)

    low = high = Fraction(1)
    if proved(low):
        while low < WIDEST and proved(high := 2 * low):
            low = high
    elif proved(Fraction(0)):
        while not proved(low := high / 2 if high > NARROWEST else Fraction(0)):
            if setting.budget.spent:
                low = Fraction(0)
                break
            high = low
    else:
        found = trials.written(Fraction(0))
        reason = "there is an attack even on the nominal plant" if found.statement.run else None
        return DesignResult(found.verdict, "margin", found, reason=reason or found.reason)
    while low and high > low * PRECISION and not setting.budget.spent:
        middle = short(float(low + high) / 2, 4)
        low, high = (middle, high) if proved(middle) else (low, middle)

    if high in refusals:
        reason = f"wider ranges cannot be tried: {refusals[high]}"
    elif high == low:
        reason = "no wider ranges were tried"
    elif (verdict := trials.results[high].verdict) is Verdict.UNKNOWN or setting.budget.spent:
        doubt = trials.results[high].reason if verdict is Verdict.UNKNOWN else setting.budget.late
        reason = f"wider ranges may be safe too; at a factor of {float(high):g}, {doubt}"
    else:
        reason = None
    family = with_margin(setting.model, low).family
    assert family
    result = DesignResult(
        Verdict.SAFE,
        "margin",
        trials.written(low),
        margin=float(low),
        ranges={name: (float(a), float(b)) for name, _, (a, b) in family.parameters},
        reason=reason,
    )
    if (fails_at := trials.failing_above(low)) is None:
        return result
    failure = trials.written(fails_at)
    assert failure.statement.run
    plant = zip(family.parameters, failure.statement.run.parameters)
    return replace(
        result,
        fails_at=float(fails_at),
        failing_plant={each.name: float(value) for each, value in plant},
        failure=failure,
    )
