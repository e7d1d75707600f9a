"""The best bank that is found: the matched filters, with a plain test where that does better."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...models import Detector, InputError
from ...models.detectors.bank import covariance, factor_for, scaled
from ...models.detectors.bound import Bound
from ...models.detectors.filter import Filter
from ...models.stats.residuals import ResidualLaw
from ...models.values import doubles
from ...proofs.kernel.exact import ONE
from ..engine import Budget, OutOfTime
from .matched import bank_for
from .plain import Scored, tuned
from .pushes import Pushes
from .rates import level_for, rounded_up
from .realisation import rough
from .thresholds import at_rate

_RESERVE = 1e-4
"""The share of the false alarms that the plain detector leaves, so that filters can join it."""
_SHARES = (0.03, 0.3)
"""Those that the filters are tried with, beside a plain test."""
_RIVAL = 1.1
"""A plain test that is within this factor of the filters may be worth a share."""
_GAIN = 1e-3
"""A bank with more in it must lower the worst share of a limit by this much of it."""


class Banks(NamedTuple):
    best: Scored
    matched: Scored
    """The filters and the cap alone."""
    plain: Scored
    fallback: Scored
    """The plain detector as it is, and small filters beside it. So it is never worse."""
    finished: bool
    """False if the time ran out."""


def search(pushes: Pushes, far: float, budget: Budget) -> Banks:
    """Where tests of two sorts share the rate, their own rates add up to it."""
    law, cap = pushes.model.residues, Bound(ONE, None)
    matched, late = Scored(math.inf, _apart([cap], law, far)), True
    pushes.budget = budget.share(0.6)
    with suppress(OutOfTime):
        matched = Scored(math.inf, bank_for(pushes, far))
        matched, late = matched._replace(share=pushes.worst(matched.detectors)), False
    pushes.budget = budget.share(0.8)
    plain = tuned(pushes, far * (1 - _RESERVE))
    late |= pushes.budget.spent
    small = _apart(list(map(_simplified, matched.detectors)), law, far * _RESERVE)
    fallback = Scored(plain.share, (*small, *plain.detectors))
    best, pushes.budget = min(matched, fallback, key=lambda each: each.share), budget
    if plain.share <= _RIVAL * matched.share and math.isfinite(plain.share):
        with suppress(OutOfTime):
            for bank in _mixtures(pushes, far, matched.detectors, small, plain.detectors[0]):
                needed = best.share - _GAIN * abs(best.share)
                if pushes.worst(bank(True), needed, quick=True) < needed and (exact := bank(False)):
                    share = pushes.worst(exact, needed)
                    best = Scored(share, exact) if share < needed else best
    return Banks(best, matched, plain, fallback, not (late or budget.spent))


class _Mixture(NamedTuple):
    filters: Sequence[Detector]
    plain: Detector
    law: ResidualLaw
    rate: float

    def __call__(self, roughly: bool) -> tuple[Detector, ...]:
        """Empty if the plain test cannot have its rate."""
        found = at_rate(self.plain, self.law, self.rate, roughly)
        return (*self.filters, found) if found else ()


def _mixtures(
    pushes: Pushes,
    far: float,
    matched: Sequence[Detector],
    small: Sequence[Detector],
    plain: Detector,
) -> Iterator[_Mixture]:
    law, forged = pushes.model.residues, pushes.model.sensor_attack
    held = tuple(i for i, allowed in enumerate(forged) if any(allowed))
    plains = [plain]
    if 0 < len(held) < len(forged):
        plains.append(replace(plain, sensors=held))
        yield _Mixture(small, plains[-1], law, far * (1 - _RESERVE))
    for share in _SHARES:
        with suppress(InputError):
            bank = scaled(matched, factor_for(far * share, matched, law) * Fraction(1001, 1000))
            bank = [replace(each, threshold=rounded_up(each.threshold)) for each in bank]
            yield from (_Mixture(bank, each, law, far * (1 - share)) for each in plains)


def _simplified(detector: Detector) -> Detector:
    if not (isinstance(detector, Filter) and detector.taps):
        return detector
    small, own = rough(doubles(detector.taps)).filter, detector.sensors
    if own and small.sensors:
        return replace(small, sensors=tuple(own[i] for i in small.sensors))
    return replace(small, sensors=own or small.sensors)


def _apart(tests: Sequence[Detector], law: ResidualLaw, rate: float) -> tuple[Detector, ...]:
    """Filters and caps at one level in sigmas, at which their own rates add up to this."""
    parts = [each.parts(len(law.S)) for each in tests]
    level = level_for(rate / sum(map(len, parts)))
    deviations = (np.sqrt(covariance(each, law).max()) for each in parts)
    return tuple(replace(t, threshold=rounded_up(level * d)) for t, d in zip(tests, deviations))
