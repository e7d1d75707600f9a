"""The self-test's vectors for the guard, recorded from `Guard` in a loop with the nominal plant."""

from copy import deepcopy
from typing import NamedTuple, get_args

import numpy as np

from ...models.guard import Guard, Mode
from ...models.linalg import Array
from ...models.model import Model
from ...models.simulation.interpreter import Box, initial_states, is_direct
from ...models.simulation.supervisor import TAKE_BACK, home_of
from .excitation import residual_factor
from .tables import Real

MODES: tuple[str, ...] = get_args(Mode)
_TOLERANCES = {np.float64: 1e-7, np.float32: 1e-3}
"""Of a command, as a share of the largest that its input has in the episode."""
_NUDGES = {np.float64: 1e-13, np.float32: 5e-7}
_STEPS = 64


class Episode(NamedTuple):
    """Physical values, by step."""

    start: Array
    y: Array
    u: Array
    alarms: np.ndarray
    modes: np.ndarray
    """After the step, as places in MODES."""
    tolerance: Array
    """For each input."""


def record_guard(guard: Guard, model: Model, real: Real) -> list[Episode]:
    """A forged reading in the usual start; and a lost one outside the preferred region, from where
    the plant has to be recovered."""
    region, home = Box(model.preferred or ()), home_of(model)
    edge = np.where(np.isfinite(region.high), region.high, region.low)
    far = np.where(np.isfinite(edge), home + (TAKE_BACK + 0.2) * (edge - home), home)
    usual = initial_states(model.diagram, {})["xhat"]
    with np.errstate(all="ignore"):
        return [
            _episode(guard, model, real, usual, forged=12, lost=20),
            _episode(guard, model, real, far, forged=6, lost=0),
        ]


def _episode(guard: Guard, model: Model, real: Real, x: Array, forged: int, lost: int) -> Episode:
    """A replay has no plant to correct it, so a controller that is unstable on its own lets any
    rounding grow. A twin with nudged readings shows how long the episode can be repeated."""
    rng, G, direct = np.random.default_rng(0), residual_factor(model), is_direct(model.diagram)
    states, inputs, outputs = map(model.offset, ("states", "inputs", "outputs"))
    start, rows = x + states, []
    twin = deepcopy(guard, {id(guard.run): guard.run, id(model): model})

    def nudged(values: Array) -> Array:
        return values * (1 + _NUDGES[real] * rng.choice([-1, 1], len(values)))

    guard.reset(start)
    twin.reset(nudged(x) + states)
    for k in range(_STEPS):
        y = model.C @ x + G @ rng.standard_normal(G.shape[1]) * (100 if k == forged else 0.3)
        if not direct:
            y += model.D @ (guard.next_input() - inputs)
        if k == lost:
            y[0] = np.nan
        (alarm, u), (other, near) = guard.step(y + outputs), twin.step(nudged(y) + outputs)
        if (alarm, guard.mode) != (other, twin.mode) or not np.abs([*u, *x]).max() < 1e15:
            break
        rows.append((y + outputs, u, alarm, MODES.index(guard.mode), abs(u - near)))
        x = model.A @ x + model.B @ (u - inputs)
    if not rows:
        none = np.zeros(0)
        return Episode(start, none, none, none, none, np.zeros(len(inputs)))
    y, u, alarms, modes, gaps = map(np.array, zip(*rows))
    tolerance = _TOLERANCES[real] * np.abs(u - inputs).max(axis=0) + 1e-14 * np.abs(inputs)
    astray = (gaps > tolerance / 30).any(axis=1)
    steps = int(astray.argmax()) if astray.any() else len(rows)
    return Episode(start, y[:steps], u[:steps], alarms[:steps], modes[:steps], tolerance)
