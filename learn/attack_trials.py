"""How well an attacker does against the model's own detector."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..models import Model, NoiseMode
from ..models.arena import Arena, Spaces
from ..models.linalg import Array
from ..models.stepper import Box, Flags
from ..verify.scripts import push_from_rest, quickest, worst_excursion
from .rates import Rate

Attacker = Callable[[Array], Array]
"""From `Arena.attacker_view` to the actions."""
_STARTS = 1024
_LEVELS = 2000


@dataclass(frozen=True)
class AttackScore:
    success: Rate
    """The share of episodes that leave the safe set by the deadline, with no alarm before."""
    share: float | None
    """The best noise-free stealthy excursion over the proved worst. None if that has no bound."""


def deadline(model: Model, steps: int) -> tuple[int | None, int]:
    """The proved least step of a noise-free attack, if any, and the steps that an attacker gets."""
    found = quickest(model, steps)
    if found.run is None:
        return None, steps
    least = found.run.steps
    return least if found.safe_through == least - 1 else None, max(13 * least // 10, least + 9)


def score_attacker(
    model: Model,
    attacker: Attacker,
    rng: np.random.Generator,
    *,
    episodes: int,
    steps: int,
    noise: NoiseMode,
) -> AttackScore:
    noisy = Arena(model, episodes, rng, steps=steps, noise=noise)
    success, _ = _play(noisy, attacker, deadline(model, steps)[1])
    calm = Arena(model, _STARTS, rng, steps=steps, noise="none")
    _start_at_corners(calm)
    best, worst = float(_play(calm, attacker, steps)[1].max()), worst_excursion(model, steps)
    return AttackScore(Rate.of(success), best / worst if 0 < worst < math.inf else None)


def constant_attacker(model: Model, steps: int) -> Attacker:
    """The strongest constant action that is stealthy from rest, the way that the solver pushes."""
    spaces, allowed = Spaces.of(model, steps), deadline(model, steps)[1]
    space, script = spaces.attacker, push_from_rest(model, allowed)
    signs = np.ones(len(space.high)) if script is None else script.actions.sum(axis=0)
    full, action = np.where(signs < 0, space.low, space.high), np.zeros(len(space.high))
    on_sensor = np.arange(len(full)) < len(spaces.sensors)
    for channels in (on_sensor, ~on_sensor):
        tried = action + np.linspace(0, 1, _LEVELS)[:, None] * full * channels
        arena = Arena(model, _LEVELS, np.random.default_rng(0), steps=steps, noise="none")
        start_at_rest(arena)
        quiet, out = np.ones(_LEVELS, dtype=bool), np.zeros(_LEVELS, dtype=bool)
        for _ in range(allowed):
            quiet &= out | ~arena.advance(tried).alarm
            out |= arena.loop.unsafe()
        action = tried[np.flatnonzero(quiet).max(initial=0)]
    return lambda view: np.tile(action, (len(view), 1))


def start_at_rest(arena: Arena) -> None:
    """Start every run at the point of the initial set that is nearest the origin."""
    model, origin = arena.model, np.zeros(len(arena.model.states))
    x0 = Box(model.initial).clip(origin)
    arena.reset(np.ones(arena.runs, dtype=bool), x0, x0 - Box(model.initial_error).clip(origin))


def _play(arena: Arena, attacker: Attacker, steps: int) -> tuple[Flags, Array]:
    """Which runs leave the safe set before any alarm, and how far out each gets before one."""
    quiet, success, peak = np.ones(arena.runs, dtype=bool), arena.loop.unsafe(), arena.excursion()
    for _ in range(steps):
        arena.advance(attacker(arena.attacker_view()))
        quiet &= ~arena.judge().alarm
        success |= quiet & arena.loop.unsafe()
        peak = np.where(quiet, np.fmax(peak, arena.excursion()), peak)
    return success, peak


def _start_at_corners(arena: Arena) -> None:
    """Move up to half of the runs to corners of the initial set: to all, if there are few."""
    model, x, n = arena.model, arena.loop.x, len(arena.model.states)
    box, starts = Box([*model.initial, *model.initial_error]), np.hstack([x, x - arena.loop.xhat])
    wide = np.flatnonzero(box.low < box.high)
    if 2 ** len(wide) <= arena.runs // 2:
        upper = np.array(list(product((False, True), repeat=len(wide))), dtype=bool)
    else:
        upper = arena.rng.random((arena.runs // 2, len(wide))) < 0.5
    ends = np.where(upper, box.high[wide], box.low[wide])
    starts[: len(ends), wide] = np.where(np.isfinite(ends), ends, starts[: len(ends), wide])
    starts[-1] = box.clip(np.zeros(2 * n))
    arena.reset(np.ones(arena.runs, dtype=bool), starts[:, :n], starts[:, :n] - starts[:, n:])
