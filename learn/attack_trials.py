"""How well an attacker does against the model's own detector, and against a learned one."""

from dataclasses import dataclass

import numpy as np

from ..models import Model, NoiseMode
from ..models.linalg import Array
from ..models.runs import TrainedRun
from ..models.simulation.arena import Arena, Spaces
from ..models.simulation.interpreter import Box
from ..models.simulation.variants import nominal_plant, undisturbed
from ..models.stats.rates import Rate
from ..verify.exact_loop import exact_loop
from ..verify.seeds.attack_share import Attacker, attack_share, calm_arena, play
from ..verify.seeds.scripts import push_from_rest, quickest, soonest
from ..verify.synthesis.pushes import unit_of

_LEVELS = 2000
"""Sizes of constant attack tried at once: a fine grid, so that the baseline is a fair one."""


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
    return least if found.safe_through == least - 1 else None, _allowed(least)


def training_deadline(model: Model, steps: int) -> int:
    """As `deadline`, from a search that no clock limits, so that training is the same anywhere."""
    first = soonest(model, steps)
    return _allowed(len(first.actions)) if first else steps


def _allowed(least: int) -> int:
    return max(13 * least // 10, least + 9)


def share_against_learned(
    run: TrainedRun, found: float | None, rng: np.random.Generator, steps: int
) -> float | None:
    """The furthest noise-free push of the run's responder that its learned detector and shield let
    through, over `found`, the excursion of the audit's. A run with no responder plays its attacker.
    """
    if found is None or found <= 0:
        return None
    faces = exact_loop(nominal_plant(run.model)).faces
    rows, levels = (np.array(each, dtype=float) for each in zip(*((f.row, f.level) for f in faces)))
    units = np.array([unit_of(face) for face in faces])

    def measure(x: Array) -> Array:
        """The audit's, which differs from the arena's at a limit of zero."""
        return 1 + ((x @ rows.T - levels) / units).max(axis=1)

    arena = calm_arena(run.defended, rng, steps)
    _, peaks = play(arena, run.responder or run.attacker, steps, measure)
    return float(peaks.max()) / found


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
    success, _ = play(noisy, attacker, deadline(model, steps)[1])
    return AttackScore(Rate.of(success), attack_share(model, attacker, rng, steps))


def constant_attacker(model: Model, steps: int) -> Attacker:
    """The strongest constant action that is stealthy from rest, the way that the solver pushes."""
    spaces, allowed = Spaces.of(model, steps), deadline(model, steps)[1]
    space, script = spaces.attacker, push_from_rest(model, allowed)
    signs = np.ones(len(space.high)) if script is None else script.actions.sum(axis=0)
    full, action = np.where(signs < 0, space.low, space.high), np.zeros(len(space.high))
    on_sensor = np.arange(len(full)) < len(spaces.sensors)
    for channels in (on_sensor, ~on_sensor):
        tried = action + np.linspace(0, 1, _LEVELS)[:, None] * full * channels
        arena = Arena(
            undisturbed(model), _LEVELS, np.random.default_rng(0), steps=steps, noise="none"
        )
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
    xhat0 = x0 - Box(model.initial_error).clip(origin) if model.initial_error else origin
    arena.reset(np.ones(arena.runs, dtype=bool), x0, xhat0)
