"""Signals from outside the loop: random disturbances and set-points, and the attacks' limits."""

import numpy as np

from ..adaptive import Flags
from ..errors import InputError
from ..linalg import Array
from ..model import Model
from .interpreter import Box

OUTSIDE = ("disturbance", "setpoint")
_DWELL = 30
"""A signal takes a new level once in this many steps, on average."""
_OPEN = 100
"""An open end of a range stands for as far as its rate takes a signal in this many steps."""


def names_of(model: Model, signal: str) -> tuple[str, ...]:
    """The entries of `disturbance` or `setpoint`. Empty if the model has none."""
    return model.disturbances if signal == "disturbance" else model.outputs * bool(model.setpoint)


def origin_of(model: Model, signal: str) -> Array:
    """Add this to a disturbance or a set-point to get its physical value."""
    if signal == "setpoint":
        return model.offset("outputs")
    return np.zeros(len(model.disturbances)) + np.array(model.disturbance_point or 0, float)


def resting(model: Model, signal: str) -> Array:
    """The point of its range that is nearest zero."""
    ranges = getattr(model, signal)
    return Box(ranges).clip(np.zeros(len(ranges)))


def _rates(model: Model, signal: str) -> Array:
    most = np.full(len(getattr(model, signal)), np.inf)
    for name, channel, rate in model.rates:
        if name == signal:
            most[channel] = float(rate)
    return most


class Wander:
    """A disturbance or a set-point for a batch of runs. It starts anywhere in its range, and now
    and then moves to another level, as quickly as its rate allows."""

    def __init__(self, model: Model, signal: str, runs: int) -> None:
        box, rest = Box(getattr(model, signal)), resting(model, signal)
        self._rate = _rates(model, signal)
        span = _OPEN * np.where(self._rate > 0, self._rate, np.inf)
        self._low = np.where(np.isinf(box.low), rest - span, box.low)
        self._high = np.where(np.isinf(box.high), rest + span, box.high)
        for i in np.flatnonzero(np.isinf(self._high - self._low)):
            raise InputError(
                f"{model.source}: {signal}.{names_of(model, signal)[i]}: found an open range, "
                "from which no value can be drawn. Give both ends, or a rate above 0."
            )
        self._now = self._level = np.tile(rest, (runs, 1))

    def reset(self, runs: Flags, rng: np.random.Generator) -> None:
        start = rng.uniform(self._low, self._high, self._now.shape)
        self._now = np.where(runs[:, None], start, self._now)
        self._level = np.where(runs[:, None], start, self._level)

    def step(self, rng: np.random.Generator) -> Array:
        """This step's values, [run][entry]."""
        now, moves = self._now, rng.random(self._now.shape) < 1 / _DWELL
        self._level = np.where(moves, rng.uniform(self._low, self._high, now.shape), self._level)
        self._now = np.clip(self._level, now - self._rate, now + self._rate)
        return now


def draw_signal(
    model: Model, signal: str, rng: np.random.Generator, runs: int, steps: int
) -> Array:
    """Whole runs of a `Wander`, [run][step][entry]."""
    wander = Wander(model, signal, runs)
    wander.reset(np.ones(runs, dtype=bool), rng)
    values = np.empty((runs, steps, len(getattr(model, signal))))
    for k in range(steps):
        values[:, k] = wander.step(rng)
    return values


class Restraint:
    """Holds `sensor_attack` or `actuator_attack` to its rates and durations, for a batch of runs.
    Both count from the first step at which a run is attacked."""

    def __init__(self, model: Model, signal: str, runs: int) -> None:
        self.rate = _rates(model, signal)
        self._steps = np.full(len(self.rate), np.inf)
        for name, channel, steps in model.durations:
            if name == signal:
                self._steps[channel] = steps
        self._binds = bool(np.isfinite([self.rate, self._steps]).any())
        self._last, self._age = np.zeros((runs, len(self.rate))), np.zeros((runs, 1))

    def reset(self, runs: Flags) -> None:
        self._age[runs] = 0

    def __call__(self, wanted: Array, attacked: Flags | None) -> Array:
        """The nearest injection that is allowed. Call it once in a step."""
        if not self._binds:
            return wanted
        slowed = np.clip(wanted, self._last - self.rate, self._last + self.rate)
        self._last = np.where(self._age < self._steps, np.where(self._age, slowed, wanted), 0.0)
        self._age += 1 if attacked is None else attacked[:, None]
        return self._last
