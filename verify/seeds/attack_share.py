"""How close an attacker's policy comes to the proved worst case."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from ...models import Model
from ...models.linalg import Array
from ...models.simulation.arena import Arena
from ...models.simulation.interpreter import Box
from ...models.simulation.stepper import Flags
from ...models.simulation.variants import nominal_plant
from ...proofs.kernel.exact import NOTHING
from ...proofs.kernel.limits import pause
from ..engine import Budget, OutOfTime
from .scripts import worst_excursion

Attacker = Callable[[Array], Array]
"""From `Arena.attacker_view` to the actions."""
_STARTS = 1024


def attack_share(
    model: Model,
    attacker: Attacker,
    rng: np.random.Generator,
    steps: int,
    budget: Budget | None = None,
) -> float | None:
    """Its best noise-free stealthy excursion over the proved worst. None if that has no bound, or
    the budget runs out. With ranges of parameters, both are for the nominal plant."""
    calm = calm_arena(model, rng, steps)
    try:
        with (budget or Budget()).searching():
            best = float(play(calm, attacker, steps)[1].max())
            worst = worst_excursion(model, steps, budget)
            pause()  # a bound that was cut short is no measure
    except OutOfTime:
        return None
    return best / worst if 0 < worst < math.inf else None


def calm_arena(model: Model, rng: np.random.Generator, steps: int) -> Arena:
    """Runs of the nominal plant with no noise, from all over the initial set."""
    arena = Arena(nominal_plant(model), _STARTS, rng, steps=steps, noise="none")
    start_at_corners(arena)
    return arena


@np.errstate(all="ignore")  # an overflow, or a learned threshold of zero, is an alarm
def play(
    arena: Arena, attacker: Attacker, steps: int, measure: Callable[[Array], Array] | None = None
) -> tuple[Flags, Array]:
    """Which runs leave the safe set before any alarm, and how far out each gets before one, by
    this measure of the state or else by `Arena.excursion`."""
    measure, quiet = measure or arena.excursion, np.ones(arena.runs, dtype=bool)
    success, peak = arena.loop.unsafe(), measure(arena.loop.x)
    for _ in range(steps):
        pause()
        arena.advance(attacker(arena.attacker_view()))
        quiet &= ~arena.judge().alarm
        success |= quiet & arena.loop.unsafe()
        peak = np.where(quiet, np.fmax(peak, measure(arena.loop.x)), peak)
    return success, peak


def start_at_corners(arena: Arena) -> None:
    """Move up to half of the runs to corners of the initial set: to all, if there are few."""
    model, x, n = arena.model, arena.loop.x, len(arena.model.states)
    errors = model.initial_error or (NOTHING,) * n
    box, starts = Box([*model.initial, *errors]), np.hstack([x, x - arena.loop.xhat])
    wide = np.flatnonzero(box.low < box.high)
    if 2 ** len(wide) <= arena.runs // 2:
        upper = np.array(list(product((False, True), repeat=len(wide))), dtype=bool)
    else:
        upper = arena.rng.random((arena.runs // 2, len(wide))) < 0.5
    ends = np.where(upper, box.high[wide], box.low[wide])
    starts[: len(ends), wide] = np.where(np.isfinite(ends), ends, starts[: len(ends), wide])
    starts[-1] = box.clip(np.zeros(2 * n))
    xhat0 = starts[:, :n] - starts[:, n:] if model.initial_error else None
    arena.reset(np.ones(arena.runs, dtype=bool), starts[:, :n], xhat0)
