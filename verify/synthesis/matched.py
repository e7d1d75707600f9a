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
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ...models import Detector, Model, NoiseMode
from ...models.detectors.bank import covariance
from ...models.detectors.base import SEED
from ...models.detectors.bound import Bound
from ...models.linalg import Array
from ...models.stats.unions import any_outside
from ...proofs.kernel.exact import ONE
from ...proofs.kernel.loop import Face, Limit
from .holds import Likely, Silent
from .pushes import Pushes, share_of, unit_of
from .rates import level_for, require_rate, rounded_up
from .realisation import Fit, realised, rough

LEAST_SHARE = 1e-3
"""Of the false alarms: what the cap gets, and a filter whose limit has room to spare."""
_TOLERANCE = 0.005
"""A filter with fewer states may let the worst limit go this much further."""
_SPARE_TOLERANCE = 0.25
"""The same for a limit with room to spare."""
_EARLY_ROUNDS, _EARLY_EXCESS = 3, 1.03
_ALIKE = 1e-3
"""Filters whose correlation is this close to 1 are one."""


class Match(NamedTuple):
    """A filter, and the share of its limit that it allows: rest + slope x its level in sigmas."""

    taps: Array
    """[lag][sensor], of norm 1."""
    rest: Array
    slope: Array
    """Both have an entry for each step and each face that the filter serves."""
    faces: tuple[Face, ...]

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
    require_rate(model, far)
    return _remembered(model, float(far), horizon, noise, None if rows is None else tuple(rows))


@lru_cache(maxsize=16)
def _remembered(
    model: Model, far: float, horizon: int, noise: NoiseMode, rows: tuple[Limit, ...] | None
) -> tuple[Detector, ...]:
    return bank_for(Pushes(model, horizon, noise, rows), far)


def bank_for(pushes: Pushes, far: float) -> tuple[Detector, ...]:
    faces = pushes.faces if pushes.horizon else []
    top, excess = level_for(far * LEAST_SHARE), partial(_excess_apart, far)
    first = level_for(far / max(len(faces), 1))
    matches = _merged([_match(pushes, face, first) for face in faces])
    if not matches:
        return _shared_out(pushes.model, far, [], [])
    levels = _levels(matches, _balanced(matches, top, excess), top)
    if not _picks_every_residual(pushes):  # The best taps then depend on the level.
        again: list[Match | None] = []
        for each, level in zip(matches, levels):
            moved = 1.05 * level < first or 1.05 * first < level < top
            again += [_match(pushes, face, level) for face in each.faces] if moved else [each]
        matches = _merged(again) or matches
    bank = _built(pushes, far, matches)
    # A slow signal may jump only at step 0, and a timed attack cannot wait. An early step can then
    # be the worst, and needs a filter of its own.
    for _ in range(_EARLY_ROUNDS if pushes.loop.rates or pushes.loop.durations else 0):
        enough, hold = (
            _EARLY_EXCESS * _balanced(matches, top, excess),
            partial(Silent, bank, pushes.S),
        )
        found = ((face, pushes.early(face, hold)) for face in faces)
        share, face, step = max((share_of(f, each.value), f, each.step) for f, each in found)
        if share <= enough or not (step and (match := _match(pushes, face, first, step))):
            break
        bank = _built(pushes, far, matches := _merged([*matches, match]))
    return bank


def _excess_apart(far: float, levels: Array) -> float:
    return 2 * ndtr(-levels).sum() - far


def _built(pushes: Pushes, far: float, matches: Sequence[Match]) -> tuple[Detector, ...]:
    top, cap = level_for(far * LEAST_SHARE), level_for(far * LEAST_SHARE / len(pushes.S))
    levels = _levels(matches, share := _balanced(matches, top, partial(_excess_apart, far)), top)
    spare = [i for i, level in enumerate(levels) if level == top]

    def fit(i: int) -> Fit:
        room = (share - matches[i].share(top)) / 2 / (matches[i].slope.max() * top)
        tolerance = min(max(room, _TOLERANCE), _SPARE_TOLERANCE)
        return realised(matches[i].taps, levels[i], cap, tolerance)

    # A limit with room to spare is often held by the other filters, and a rough one will do.
    fits = [rough(each.taps) if i in spare else fit(i) for i, each in enumerate(matches)]
    for i in spare:
        bank: list[Detector] = [
            replace(each.filter, threshold=Fraction(level * pushes.deviation(each.response)))
            for each, level in zip(fits, levels)
        ]
        bank.append(Bound(Fraction(cap), None))
        enough = max(matches[i].share(top) + 1e-3, (matches[i].share(top) + 4 * share) / 5)
        if any(pushes.share(face, bank, enough) > enough for face in matches[i].faces):
            fits[i] = fit(i)
        else:
            fits[i] = fits[i]._replace(error=0.0, norm=1.0)
    costs = (each.cost(level, cap) / level for each, level in zip(fits, levels))
    matches = [each._replace(slope=each.slope * cost) for each, cost in zip(matches, costs)]
    return _shared_out(pushes.model, far, [each.filter for each in fits], matches)


def _picks_every_residual(pushes: Pushes) -> bool:
    floats = pushes.floats
    roles = [each.role for each in floats.system.inputs]
    return roles.count("residual") == floats.residuals == len(floats.watched)


def _match(pushes: Pushes, face: Face, level: float, step: int | None = None) -> Match | None:
    """None if no residual bears on the face, or if nothing bounds it."""
    law = pushes.model.residues
    value, step, _, solution = pushes.last(
        face, partial(Likely, law, pushes.sigma, level), step=step
    )
    if solution is None:
        return None
    taps = solution.multipliers[::-1, : len(pushes.S)]
    deviation = pushes.deviation(taps)
    if level * deviation <= 1e-4 * max(abs(value), unit_of(face)):
        return None
    free = pushes.profile(face)[0][: step + 1]
    grown = np.sqrt(np.cumsum([0.0, *(taps**2).sum(axis=1)]))
    # At an early step the rest has had less time, and the filter's threshold is the same.
    rest = free + (value - level * deviation - free[-1]) * grown / grown[-1]
    slope = np.minimum(deviation, 2 * deviation * grown / grown[-1])
    rest = np.array([share_of(face, each) for each in rest])
    return Match(taps / grown[-1], rest, slope / unit_of(face), (face,))


def _merged(matches: Sequence[Match | None]) -> list[Match]:
    kept: list[Match] = []
    for new in filter(None, matches):
        for i, old in enumerate(kept):
            lags = min(len(old.taps), len(new.taps))
            if abs((old.taps[:lags] * new.taps[:lags]).sum()) > 1 - _ALIKE:
                rest, slope = np.append(old.rest, new.rest), np.append(old.slope, new.slope)
                kept[i] = Match(old.taps, rest, slope, old.faces + new.faces)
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
    top, caps = level_for(far * LEAST_SHARE), np.full(m, level_for(far * LEAST_SHARE / m))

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
