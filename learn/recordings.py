"""Recorded runs, and any detector's alarms on them.

With no recovery an alarm changes nothing in the loop, so all detectors can judge the same runs.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..models import Detector, Model, NoiseMode
from ..models.adaptive import Judgement
from ..models.detectors.bank import scaled
from ..models.linalg import Array
from ..models.simulation.arena import Arena
from ..models.simulation.batch import Batch
from ..models.simulation.interpreter import Box
from ..models.simulation.stepper import Flags
from ..models.simulation.variants import undetected

_TOLERANCE = 0.004
"""A matched false-alarm rate is within this share of the one asked for, or within one alarm."""
_MOST_TRIES = 14
_OCTAVES = 10
"""Matching doubles or halves a threshold at most this often."""


class Recording(NamedTuple):
    """Indexed [step][run]."""

    r: Array
    y: Array
    safe: Flags
    preferred: Flags
    """Both say that the state has not left so far, before the step."""
    excursion: Array
    """Before each step, and after the last: above 1 is outside the safe set."""


_undetected = lru_cache(maxsize=4)(undetected)


def unwatched(model: Model, runs: int, rng: np.random.Generator, noise: NoiseMode) -> Arena:
    """An arena that spends no time on detectors."""
    return Arena(_undetected(model), runs, rng, noise=noise, betas=(), max_window=1)


def record(arena: Arena, steps: int, actions: Array | None = None, start: int = 0) -> Recording:
    """`actions` are [step][run][action], and the first of them is played at the step `start`."""
    region = Box(arena.model.preferred or arena.model.safe)
    safe = preferred = np.ones(arena.runs, dtype=bool)
    rows, excursion = [], [arena.excursion()]
    for k in range(steps):
        safe, preferred = safe & ~arena.loop.unsafe(), preferred & ~region.excludes(arena.loop.x)
        step = arena.advance(None if actions is None or k < start else actions[k - start])
        rows.append((step.r, step.y, safe, preferred))
        excursion.append(arena.excursion())
    r, y, inside, near = map(np.array, zip(*rows))
    return Recording(r, y, inside, near, np.array(excursion))


def side_by_side(tables: Sequence[Array]) -> Array:
    """Tables [step][entry] as one, [step][table][entry], with zeros after the shorter ones."""
    joined = np.zeros((max(map(len, tables)), len(tables), tables[0].shape[1]))
    for i, each in enumerate(tables):
        joined[: len(each), i] = each
    return joined


def judged(defended: Model, r: Array, y: Array) -> Judgement:
    """The alarms of all the model's tests, and its policy's choices, each [step][run]."""
    runs, watching = r.shape[1], replace(defended, controller=None)
    batch = Batch(watching, {"xhat": np.zeros((runs, len(defended.states)))}, plant=False)
    u = np.zeros((runs, len(defended.inputs)))
    steps = [batch.advance({"r": now, "y": read, "u": u})[1] for now, read in zip(r, y)]
    return Judgement(*map(np.array, zip(*steps)))


def alarms(defended: Model, r: Array, y: Array) -> Flags:
    """[step][run]. A reading outside its limits is an alarm too."""
    if defended.policy:
        return judged(defended, r, y).alarm
    return ~(_load(defended, defended.detectors, r, y) < 1)


def matched(
    model: Model, detectors: Sequence[Detector], quiet: Recording, warm: int, far: float
) -> tuple[tuple[Detector, ...], Flags]:
    """With the one factor on their thresholds at which these runs alarm at the rate `far`, from
    the step `warm` on; and those alarms. Where no factor gives that rate, the nearest does."""

    def tried(power: float) -> tuple[tuple[Detector, ...], Array]:
        bank = scaled(detectors, Fraction(f"{math.exp(power):.7g}"))
        return bank, _load(model, bank, quiet.r, quiet.y)[warm:]

    bank, load = tried(0.0)
    if not any(hasattr(each, "bias") for each in bank):  # No alarm resets these statistics.
        level = float(np.quantile(np.nan_to_num(load, nan=1e300, posinf=1e300), 1 - far))
        factor = Fraction(f"{np.clip(level * (1 + 1e-6), 2.0**-_OCTAVES, 2.0**_OCTAVES):.8g}")
        return scaled(bank, factor), ~(load < float(factor))
    best, least = (bank, ~(load < 1)), math.inf
    # The secant method, on the logarithms of the factor and the rate, within a bracket.
    power, last, one = 0.0, None, 1 / load.size
    low, high = -_OCTAVES * math.log(2), _OCTAVES * math.log(2)
    for _ in range(_MOST_TRIES):
        raised = ~(load < 1)
        rate = float(raised.mean())
        if abs(rate - far) < least:
            best, least = (bank, raised), abs(rate - far)
        if least <= max(_TOLERANCE * far, one / 2):
            break
        gap = math.log((rate + one) / (far + one))
        low, high = (power, high) if gap > 0 else (low, power)
        if last is None:
            guess = power + gap / 1.5
        else:
            guess = power - gap * (power - last[0]) / (gap - last[1]) if gap != last[1] else power
        last, power = (power, gap), guess if low < guess < high else (low + high) / 2
        bank, load = tried(power)
    return best


def _load(model: Model, detectors: Sequence[Detector], r: Array, y: Array) -> Array:
    """The largest of the statistics, each over its threshold. Infinite off a sensor's scale."""
    shares = (d.over_runs(*d.reading(model.residues, r)) / float(d.threshold) for d in detectors)
    load, readings = np.max(list(shares), axis=0), Box(model.output_limits)
    return np.where(readings.excludes(y), np.inf, load) if readings.bounded else load
