"""Plants within the parameters' ranges on which the loop does not work, attack or no attack.

A claim over the ranges holds for such a plant too, but only because it alarms, or because the
horizon is short. This is float analysis on a grid: it can miss a plant, and never gives a verdict.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np

from ...models import Model, Stepper
from ...models.linalg import Array
from ...models.simulation.interpreter import matrix
from ...proofs.kernel.exact import Range, Rejected, Vector
from ...proofs.kernel.limits import pause
from ...proofs.kernel.loop import Loop
from ...proofs.robust.family import at_point
from ..attacks.witness import float_model
from ..engine import Budget, OutOfTime

_POINTS = {1: 9, 2: 5, 3: 3}
"""Along each range, by the number of ranges. With more, only the corners are tried."""
_UNSTABLE = 1 + 1e-7
"""Above what rounding makes of a marginal mode."""
_LONGEST = 500
_SHARE_OF_TIME = 0.15


@dataclass(frozen=True)
class WeakPlants:
    """The worst plants found. Each is given by its parameters."""

    unstable: Mapping[str, float] | None = None
    radius: float | None = None
    """The spectral radius of that plant's closed loop, with no clip."""
    alarming: Mapping[str, float] | None = None
    """With no attacker and no noise, an allowed start, load or set-point raises an alarm."""
    alarm_step: int | None = None

    def as_dict(self) -> dict[str, Any]:
        return dict(vars(self))


def grid(loop: Loop, points: int = 2) -> list[Vector]:
    """The nominal plant, the corners, and then the rest of a grid with so many points a side."""
    assert loop.family
    box = loop.family.box
    nominal = tuple(each.range.clip(each.value) for each in loop.family.parameters)

    def spread(count: int) -> Iterator[Vector]:
        shares = [Fraction(i, count - 1) for i in range(count)]
        return product(*([Fraction(low + (high - low) * s) for s in shares] for low, high in box))

    return list(dict.fromkeys([nominal, *spread(2), *spread(points)]))


def named(loop: Loop, point: Vector) -> dict[str, float]:
    parameters = loop.family.parameters if loop.family else ()
    return {each.name: float(value) for each, value in zip(parameters, point)}


def weak_plants(loop: Loop, horizon: int | None, budget: Budget) -> WeakPlants | None:
    """What is found in a share of the time that is left. No horizon stands for all time."""
    if not loop.family:
        return None
    found, steps = WeakPlants(), _LONGEST if horizon is None else min(horizon, _LONGEST)
    with suppress(OutOfTime), budget.share(_SHARE_OF_TIME).searching(), np.errstate(all="ignore"):
        for point in grid(loop, _POINTS.get(len(loop.family.box), 2)):
            pause()
            with suppress(Rejected):
                model = float_model(at_point(loop, point))
                if (radius := _radius(model)) > (found.radius or _UNSTABLE):
                    found = replace(found, unstable=named(loop, point), radius=radius)
                if (step := _first_alarm(model, steps)) is not None:
                    found, steps = (
                        replace(found, alarming=named(loop, point), alarm_step=step),
                        step,
                    )
    return None if found == WeakPlants() else found


def _radius(model: Model) -> float:
    states = {name: each.next for name, each in model.diagram.states.items()}
    closed = matrix(model.diagram, list(states), list(states.values()))
    return float(np.abs(np.linalg.eigvals(closed)).max())


def _first_alarm(model: Model, steps: int) -> int | None:
    """Over runs in which the start, the loads and the set-points go to the ends of their ranges:
    one at a time, or all at once; and stay there, or cross to the other end half way."""
    n = len(model.states)
    groups = {"x": model.initial, "error": model.initial_error or ()}
    groups |= {"disturbance": model.disturbance, "setpoint": model.setpoint}
    ranges = [each for group in groups.values() for each in group]
    first, other = _extremes(ranges)
    if not first.any():
        return None
    edges = np.cumsum([len(group) for group in groups.values()])[:-1]
    now, later = (
        dict(zip(groups, np.hsplit(np.vstack([first, each]), edges))) for each in (first, other)
    )
    x0 = now["x"]
    stepper = Stepper(model, x0, x0 - now["error"] if now["error"].size else np.zeros((len(x0), n)))
    inputs = {name: now[name] for name in ("disturbance", "setpoint") if groups[name]}
    rates = {name: np.full(len(groups[name]), np.inf) for name in inputs}
    for name, channel, most in (each for each in model.rates if each.input in inputs):
        rates[name][channel] = most
    for k in range(steps):
        pause()
        if stepper.step(inputs=inputs).alarm.any():
            return k
        if 2 * k >= steps:
            inputs = {
                name: np.clip(later[name], value - rates[name], value + rates[name])
                for name, value in inputs.items()
            }
    return None


def _extremes(ranges: Sequence[Range]) -> tuple[Array, Array]:
    """[run][entry], and the same with the ends exchanged. An open end is left alone."""
    ends = np.array(ranges, dtype=float).T
    rest = np.clip(0.0, *ends)
    moved = np.eye(len(ranges), dtype=bool)[ends[0] < ends[1]]
    moved = np.vstack([moved, np.ones(len(ranges), dtype=bool)])
    low, high = (np.where(moved & np.isfinite(end), end, rest) for end in ends)
    return np.vstack([low, high]), np.vstack([high, low])
