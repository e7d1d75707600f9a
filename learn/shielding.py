"""The bank of matched filters that a detector starts from, and keeps as its shield."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from ..models import Detector, Model
from ..models.adaptive import seen_filters
from ..models.detectors.bank import covariance
from ..models.linalg import Array
from ..models.simulation.arena import Arena
from ..models.simulation.shield import read_shield, shield_tables
from ..verify.exact_loop import exact_loop
from ..verify.synthesis import matched_bank
from .settings import HEADROOM, Settings

EASING = 1.07
"""The shield's thresholds over those of the bank that has all the false alarms. The worst push is
concave in them, so it grows by this factor at most. The network gets the alarms that are saved."""
_ROOM = 0.95
"""A model's own bank is kept if it takes no more than this share of the false alarms."""
_SPARE = 0.13
"""The share of the false alarms for the limits that have room to spare, before the easing."""
_MOST_LIMITS = 8
"""Each filter may add a state for each step, so with more limits those stay loosely held."""
_ALIKE = 0.98
"""Filters whose outputs are this well correlated serve the same limit."""
_LONGEST_SETTLING = 500
_LENGTH = 500
"""Steps of each attack-free run, after its warm-up."""


def shield_for(model: Model, settings: Settings, rng: np.random.Generator) -> tuple[Detector, ...]:
    """The model's own bank of filters if it leaves room, or else one matched to its limits."""
    far = HEADROOM * settings.target_far
    own = model.detectors
    if seen_filters(own):
        known = is_nominal(model)
        rate = model.false_alarm_rate if known else _rate(_shares(model, own, settings, rng))
        if rate <= _ROOM * far:
            return _as_stored(own, model)
    horizon = matched_horizon(model, settings)
    bank = _for_every_limit(matched_bank(model, far, horizon), model, _SPARE * far, horizon)
    factors = np.ones(len(bank))
    if not is_nominal(model):
        factors = _factors(_shares(model, bank, settings, rng), far)
    raised = (
        replace(each, threshold=Fraction(f"{EASING * factor * float(each.threshold):.6g}"))
        for each, factor in zip(bank, factors)
    )
    return _as_stored(tuple(raised), model)


def matched_horizon(model: Model, settings: Settings) -> int:
    """The model's, which its audit covers, unless the episodes have been cut shorter."""
    if not model.horizon or settings.steps < min(model.horizon, Settings.steps):
        return settings.steps
    return model.horizon


def is_nominal(model: Model) -> bool:
    """Whether noise alone drives the attack-free residuals, so that their law is known."""
    return not (model.disturbance or model.family or model.plant)


def settling(shield: tuple[Detector, ...]) -> int:
    """The steps after which its statistics have forgotten that they began at rest."""
    fading = (3 / (1 - each.forgetting_factor) for each in shield)
    return int(min(max(*fading, *(each.window_length for each in shield)), _LONGEST_SETTLING))


def _for_every_limit(
    bank: tuple[Detector, ...], model: Model, far: float, horizon: int
) -> tuple[Detector, ...]:
    """With a close filter for each limit that has room to spare, at about this joint rate.

    A bank holds such a limit only loosely. The network would hold it far better, but the proof
    could not show that.
    """
    limits, law = exact_loop(model).safe, model.residues
    if not 1 < len(limits) <= _MOST_LIMITS:
        return bank
    rate, filters = far / (len(limits) - 1), seen_filters(bank)
    kept: list[Detector] = [each for each in filters if each.false_alarm_rate(law) > rate]
    for limit in limits:
        for new in seen_filters(matched_bank(model, rate, horizon, rows=[limit])):
            joint = covariance([*kept, new], law)
            if (joint[-1, :-1] ** 2 < _ALIKE**2 * joint[-1, -1] * np.diag(joint)[:-1]).all():
                kept.append(new)
    return (*kept, *(each for each in bank if each not in filters))


def _as_stored(shield: tuple[Detector, ...], model: Model) -> tuple[Detector, ...]:
    """As a run folder gives it back, so that a resumed run has the very same one."""
    return read_shield(shield_tables(shield, model), model)


def _shares(
    model: Model, bank: tuple[Detector, ...], settings: Settings, rng: np.random.Generator
) -> Array:
    """[step][detector]: each statistic over its threshold, under the model's loads and ranges."""
    runs = max(settings.calibration // 2 // _LENGTH, 10)
    arena, kept = Arena(model, runs, rng, noise=settings.noise, shield=bank), []
    assert arena.shield
    for k in range(-settling(bank), _LENGTH):
        arena.advance()
        kept += [arena.shield.shares] * (k >= 0)
    counts = [len(each.tests(model.S, len(model.outputs))) for each in bank]
    return np.maximum.reduceat(np.concatenate(kept), np.cumsum([0, *counts[:-1]]), axis=1)


def _rate(shares: Array) -> float:
    return float((shares >= 1).any(axis=1).mean())


def _factors(shares: Array, far: float) -> Array:
    """On the thresholds, to bring the joint rate down to `far`. Only the busiest are raised."""
    ranked = -np.sort(-shares, axis=0)

    def allowing(count: int) -> Array:
        return np.maximum(ranked[count] * (1 + 1e-9), 1)

    low, high = 0, int(far * len(shares)) + 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if _rate(shares / allowing(middle)) <= far else (low, middle)
    return allowing(low)
