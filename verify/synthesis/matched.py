"""A filter matched to each limit, and a cap on each residual, with the false alarms shared out.

Let the attacker cause any residuals of Mahalanobis norm tau. The multipliers of the furthest push
split the limit's row into h * z, and a rest that the ranges of the start, the noise and the
injections bound. So a filter with the taps h, at tau sigmas, holds the row to that same push. No
filters at tau sigmas do better, as none of them sees such residuals.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ...models import Detector, Model, NoiseMode
from ...models.detectors.bank import covariance
from ...models.detectors.base import SEED
from ...models.detectors.bound import Bound
from ...models.linalg import Array
from ...models.stats.unions import any_outside
from ...proofs.kernel.exact import ONE
from ...proofs.kernel.loop import Face, Limit
from .pushes import Pushes, require_covariances, share_of, unit_of
from .rates import require_rate
from .realisation import realised

LEAST_SHARE = 1e-3
"""Of the false alarms: what the cap gets, and a filter whose limit has room to spare."""
_TOLERANCE = 0.005
"""A filter with fewer states may let the worst limit go this much further."""
_SPARE_TOLERANCE = 0.25
"""The same for a limit with room to spare."""
_ALIKE = 1e-3
"""Filters whose correlation is this close to 1 are one."""


class Match(NamedTuple):
    """A filter, and the share of its limit that it allows: rest + slope x its level in sigmas."""

    taps: Array
    """[lag][sensor], of norm 1."""
    rest: Array
    slope: Array
    """Both have an entry for each step and each face that the filter serves."""

    def share(self, level: float) -> float:
        return float((self.rest + self.slope * level).max())

    def level(self, share: float) -> float:
        """The highest that keeps to this share, at the steps where the level matters."""
        matters = self.slope > 1e-6 * self.slope.max()
        return float(((share - self.rest[matters]) / self.slope[matters]).min())


def matched_bank(
    model: Model,
    far: float,
    horizon: int,
    *,
    noise: NoiseMode = "none",
    rows: Sequence[Limit] | None = None,
) -> tuple[Detector, ...]:
    """A `filter` for each limit that the residuals bear on, then a `bound` on every sensor.

    Their joint false-alarm rate is `far`, shared so that the worst limit fares best up to the
    horizon. `rows` are limits to match in place of the model's.
    """
    require_covariances(model)
    require_rate(far)
    return _remembered(model, float(far), horizon, noise, None if rows is None else tuple(rows))


@lru_cache(maxsize=16)
def _remembered(
    model: Model, far: float, horizon: int, noise: NoiseMode, rows: tuple[Limit, ...] | None
) -> tuple[Detector, ...]:
    return bank_for(Pushes(model, horizon, noise, rows), far)


def bank_for(pushes: Pushes, far: float) -> tuple[Detector, ...]:
    faces = [face for face in pushes.loop.faces if face in pushes.faces] if pushes.horizon else []
    m = len(pushes.sigma)
    top, cap = _level(far * LEAST_SHARE), _level(far * LEAST_SHARE / m)
    found = {face: _match(pushes, face, _level(far / len(faces))) for face in faces}
    if not (matches := _merged(list(found.values()))):
        return _shared_out(pushes.model, far, [], [])
    if not _picks_every_residual(pushes):  # The best taps then depend on the level.
        share = _balanced(matches, top, lambda levels: 2 * ndtr(-levels).sum() - far)
        again = (
            _match(pushes, face, _levels([first], share, top)[0]) or first
            for face, first in found.items()
            if first
        )
        matches = _merged(list(again))
    share = _balanced(matches, top, lambda levels: 2 * ndtr(-levels).sum() - far)
    filters, kept = [], []
    for match, level in zip(matches, _levels(matches, share, top)):
        spare = (share - match.share(level)) / 2 / (match.slope.max() * level)
        fit = realised(match.taps, level, cap, min(max(spare, _TOLERANCE), _SPARE_TOLERANCE))
        filters.append(fit.filter)
        kept.append(match._replace(slope=match.slope * fit.cost(level, cap) / level))
    return _shared_out(pushes.model, far, filters, kept)


def _level(rate: float) -> float:
    return float(-ndtri(rate / 2))


def _picks_every_residual(pushes: Pushes) -> bool:
    floats = pushes.floats
    roles = [each.role for each in floats.system.inputs]
    return roles.count("residual") == floats.residuals == len(floats.watched)


def _match(pushes: Pushes, face: Face, level: float) -> Match | None:
    """None if no residual bears on the face, or if nothing bounds it."""
    steps, law = pushes.horizon, pushes.model.residues
    found = []
    for phase in pushes.phases:
        program = pushes.program(steps, phase)
        program.keep_likely(law, level)
        found.append((*program.furthest(face), program))
    value, worth, program = max(found, key=lambda each: each[0])
    taps = worth[::-1]
    deviation = _deviation(pushes, taps)
    if not math.isfinite(value) or level * deviation <= 1e-6 * max(abs(value), unit_of(face)):
        return None
    free = pushes.profile(face)[0]
    grown = np.sqrt(np.cumsum([0.0, *(taps**2).sum(axis=1)]))
    # At an early step the rest has had less time, and the filter's threshold is the same.
    rest = free + (value - level * deviation - free[-1]) * grown / grown[-1]
    slope = np.minimum(deviation, 2 * deviation * grown / grown[-1])
    rest = np.array([share_of(face, each) for each in rest])
    return Match(taps / grown[-1], rest, slope / unit_of(face))


def _deviation(pushes: Pushes, taps: Array) -> float:
    """That of the filter's output, with no attack."""
    law, gains = pushes.model.residues, taps / pushes.sigma
    if law.white:
        return float(np.sqrt(np.einsum("ki,ij,kj", gains, law.S, gains)))
    variance, back = 0.0, np.zeros(len(law.F))
    for gain in gains:
        by_v = gain - back @ law.L
        variance += back @ law.W @ back + by_v @ law.V @ by_v
        back = back @ law.F + gain @ law.C
    return math.sqrt(max(variance + back @ law.P @ back, 0.0))


def _merged(matches: Sequence[Match | None]) -> list[Match]:
    kept: list[Match] = []
    for new in filter(None, matches):
        for i, old in enumerate(kept):
            if abs((old.taps * new.taps).sum()) > 1 - _ALIKE:
                rest, slope = np.append(old.rest, new.rest), np.append(old.slope, new.slope)
                kept[i] = Match(old.taps, rest, slope)
                break
        else:
            kept.append(new)
    return kept


def _levels(matches: Sequence[Match], share: float, top: float) -> Array:
    return np.clip([each.level(share) for each in matches], 1e-3, top)


def _balanced(matches: Sequence[Match], top: float, excess: Callable[[Array], float]) -> float:
    """The least share of every limit at which the filters' levels leave no excess of alarms."""
    from scipy.optimize import brentq  # Slow to import.

    low, high = min(each.share(0) for each in matches), max(each.share(top) for each in matches)
    low -= high - low

    def gap(share: float) -> float:
        return excess(_levels(matches, share, top))

    if gap(high) >= 0 or gap(low) <= 0:
        return high if gap(high) >= 0 else low
    return float(brentq(gap, low, high, xtol=1e-5 * (high - low)))  # pyright: ignore


def _shared_out(
    model: Model, far: float, filters: Sequence[Detector], matches: Sequence[Match]
) -> tuple[Detector, ...]:
    from scipy.optimize import brentq  # Slow to import.

    m = len(model.outputs)
    joint = covariance([*filters, *Bound(ONE, None).parts(m)], model.residues)
    deviations = np.sqrt(np.diag(joint))
    top, caps = _level(far * LEAST_SHARE), np.full(m, _level(far * LEAST_SHARE / m))

    def excess(levels: Array) -> float:
        rate, error = any_outside(joint, levels * deviations, SEED)
        return rate + error - far

    levels = caps
    if matches:
        share = _balanced(matches, top, lambda levels: excess(np.append(levels, caps)))
        levels = np.append(_levels(matches, share, top), caps)
    if abs(excess(levels)) > 1e-3 * far or excess(levels) > 0:
        scale = brentq(lambda s: excess(levels * math.exp(s)), -12, 12, xtol=2e-5)
        levels = levels * math.exp(scale + 2e-5)  # pyright: ignore
    thresholds = [rounded_up(each) for each in levels * deviations]
    bank = (replace(each, threshold=value) for each, value in zip(filters, thresholds))
    return (*bank, Bound(thresholds[-1], None))


def rounded_up(value: float, digits: int = 5) -> Fraction:
    unit = Fraction(10) ** (math.floor(math.log10(value)) + 1 - digits)
    return math.ceil(Fraction(value) / unit) * unit
