"""What false alarms buy: the worst stealthy reach at several false-alarm rates."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from ...models import InputError
from ..options import Setting
from .reach import ReachResult, bound_states

RATES = (1e-4, 1e-3, 1e-2, 1e-1)


class Point(NamedTuple):
    far: float
    reach: ReachResult


def tradeoff(setting: Setting) -> list[Point]:
    """The detectors with only their thresholds changed, within one time limit. Nothing is written.

    A rate that the detector cannot have, or that there was no time for, is left out.
    """
    points: list[Point] = []
    model = setting.model
    if model.detector is None or model.policy or model.S is None:
        return points
    for done, far in enumerate(RATES):
        if setting.budget.spent:
            break
        setting.budget.report("trying false-alarm rates", done, len(RATES))
        with suppress(InputError):
            trial = replace(setting.changed(far=far), out=None, smtlib=False)
            if (reach := bound_states(trial, peaks=True)).complete:
                points.append(Point(far, reach))
    return points
