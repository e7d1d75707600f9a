"""Why no controller can be sure to recover, where a linear program shows it.

Each test is a necessary condition, on the nominal plant and in doubles. To pass them all is no
promise that a controller exists.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from ..models import Model, Range
from ..models.linalg import Array
from ..models.simulation.interpreter import Box
from ..models.simulation.outside import resting
from ..models.simulation.stepper import Flags
from ..proofs.kernel.exact import FREE, ZERO
from .alarm_starts import starts_at, true_state
from .recoveries import Failovers, Recoveries, Takeovers
from .rehearsal import Gauge
from .tuned_gain import region_sizes

_MARGIN = 1.01
"""For the solver's tolerance."""
_HIDDEN = 0.5
"""Under Gaussian noise, no test tells two runs apart more than 60% of the time if their whitened
readings differ by this norm."""
_MOST_STARTS = 8
_MOST_STEPS = 500
"""A longer recovery is not examined."""
_INFEASIBLE = 2


class Obstacle(NamedTuple):
    kind: str
    reason: str
    remedy: str

    def __str__(self) -> str:
        return f"no controller can be sure to recover: {self.reason}. {self.remedy}."


def recovery_obstacle(recoveries: Recoveries) -> Obstacle | None:
    if recoveries.length > _MOST_STEPS:
        return None
    with np.errstate(all="ignore"):
        guard = _Guard(recoveries)
        return _unseen_push(guard) or _lost_estimate(guard) or _out_of_reach(guard)


def remedy(recoveries: Recoveries) -> str:
    """What to change where the recovery fails, and no one cause is known."""
    return _Guard(recoveries).securing("raise recovery.length, or widen [preferred]")


class _Guard:
    """What either guard leaves to the attacker, for each step of the recovery."""

    def __init__(self, recoveries: Recoveries) -> None:
        self.recoveries, self.model = recoveries, (model := recoveries.model)
        self.length = length = recoveries.length
        forged, pushes = Box(model.sensor_attack), Box(model.actuator_attack)
        self.trusted: Flags = np.tile((forged.low == 0) & (forged.high == 0), (length, 1))
        self.pushes = np.tile([pushes.low, pushes.high], (length, 1, 1))
        """[step][low, high][input]."""
        self.commands = recoveries.inputs
        restrained = {each[:2] for each in (*model.rates, *model.durations)}
        for j, least in enumerate(pushes.clip(0 * pushes.low)):
            if ("actuator_attack", j) in restrained:
                self.pushes[:, :, j] = least
        self.forges_freely = not (
            model.authentication
            or any(name == "sensor_attack" for name, _ in restrained)
            or any(any(each) and each != FREE for each in model.sensor_attack)
        )
        if isinstance(recoveries, Failovers):
            failover = recoveries.failover
            self.trusted = np.array([failover.trusted(model, k) for k in range(length)])
            self.pushes[failover.latency :, :, list(failover.actuators)] = 0
            self.commands = Box(failover.limits)

    def applied(self, pushes: Array) -> tuple[Array, Array]:
        """The least and the most input that the plant can be given against these pushes."""
        limits = Box(self.model.input_limits)
        return limits.clip(self.commands.low + pushes), limits.clip(self.commands.high + pushes)

    def securing(self, otherwise: str) -> str:
        model = self.model
        held = [*zip(model.outputs, ~self.trusted[-1]), *zip(model.inputs, self.pushes[-1].any(0))]
        if not (names := [name for name, is_held in held if is_held]):
            return otherwise[0].upper() + otherwise[1:]
        stated = (model.recovery and model.recovery.secures) or ()
        listed = ", ".join(f'"{name}"' for name in (*stated, *names))
        return f"Set secures = [{listed}] in [recovery], if an alarm can do that; or {otherwise}"


def _responses(model: Model, way_in: Array, steps: int) -> Array:
    """[step][state][earlier step, entry]: how an input moves x at steps 0..steps."""
    width = way_in.shape[1]
    found = np.zeros((steps + 1, len(model.A), steps * width))
    for k in range(steps):
        found[k + 1] = model.A @ found[k]
        found[k + 1, :, k * width : (k + 1) * width] = way_in
    return found


def _coasting(model: Model, x: Array, steps: int) -> Array:
    found = [x]
    for _ in range(steps):
        found.append(model.A @ found[-1])
    return np.array(found)


def _gap(
    guard: _Guard, last: Array, readings: Array, trusted: Flags, **program: object
) -> str | None:
    """How two runs that the trusted sensors cannot tell apart end further apart than the region is
    wide. `last` and `readings` give their difference from the program's variables."""
    model, region = guard.model, guard.recoveries.region
    if guard.recoveries.noise == "bounded":
        slack = 2 * np.array(model.sensor_bound or 0, dtype=float) + np.zeros(len(model.outputs))
    else:
        inverse = np.linalg.pinv(np.atleast_2d(model.residues.V), hermitian=True)
        singular = np.linalg.matrix_rank(inverse) < len(inverse)
        own = np.abs(inverse).sum(axis=1) * max(trusted.sum(), 1)
        slack = np.zeros(len(own)) if singular else _HIDDEN / np.sqrt(own)
    slack = np.broadcast_to(slack, trusted.shape)[trusted]
    unit = np.where(slack > 0, slack, 1e-6 * np.abs(readings[trusted]).max(axis=1, initial=1e-100))
    rows, room = readings[trusted] / unit[:, None], slack / unit
    if not (np.isfinite(rows).all() and np.isfinite(last).all()):
        return None
    for name, row, width in zip(model.states, last, region.high - region.low):
        if width < np.inf and (size := np.abs(row).max()):
            found = linprog(-row / size, np.vstack([rows, -rows]), np.tile(room, 2), **program)  # pyright: ignore[reportArgumentType]
            if found.success and (gap := -found.fun * size) > _MARGIN * width:
                return (
                    f"two runs that look the same to the guard end {gap:.3g} apart in {name} after "
                    f"{guard.length} steps, and the preferred region is {width:.3g} wide"
                )
    return None


def _unseen_push(guard: _Guard) -> Obstacle | None:
    model, length = guard.model, guard.length
    lows, highs = guard.applied(guard.pushes)
    # At an end of the command's range, saturation may take a part of the push away.
    spreads = [np.ptp(each, axis=1) for each in (lows, highs, guard.pushes)]
    spread = np.fmin.reduce(spreads).ravel()
    if not spread.any():
        return None
    x = _responses(model, model.B, length)
    direct = np.kron(np.eye(length), model.D).reshape(length, len(model.C), -1)
    gap = _gap(
        guard, x[-1] * spread, (model.C @ x[:-1] + direct) * spread, guard.trusted, bounds=(-1, 1)
    )
    if not gap:
        return None
    names = [name for name, on in zip(model.inputs, spread.reshape(length, -1).any(axis=0)) if on]
    seen = "sees it in time" if guard.trusted.any() else "is left to see it"
    return Obstacle(
        "unseen-push",
        f"the attack on {', '.join(names)} goes on after the alarm and no trusted sensor {seen}, "
        f"so {gap}",
        guard.securing("widen [preferred]"),
    )


def _lost_estimate(guard: _Guard) -> Obstacle | None:
    """Two stealthy runs with one estimate, in different states."""
    model, recoveries, trusted, starts = guard.model, guard.recoveries, guard.trusted, []
    cause, remedy = "a stealthy attack misleads the estimate before the alarm", "widen [preferred]"
    if isinstance(recoveries, Failovers):
        starts = recoveries.starts[-1:]
    elif isinstance(recoveries, Takeovers) and guard.forges_freely:
        step, age = recoveries.takeover, recoveries.case.age
        if step > recoveries.case.alarm_step:  # only a long attack displaces it, so try the longest
            step = max(step, min(model.horizon or 0, _MOST_STEPS))
        if age < step <= _MOST_STEPS:
            starts = starts_at(_at_rest(model), model.detectors, [step - age])
            trusted = np.tile(trusted[0], (age + guard.length, 1))
            cause = (
                f"when an attack has lasted {step} steps, the estimate of {age} steps "
                "before is already misled"
            )
            remedy = f"raise recovery.age to {step}"
    for each in starts:
        n, ones = len(model.states), np.ones((1, len(each.points)))
        known = np.delete(each.points, np.s_[n : 2 * n], axis=1).T
        known = known / np.maximum(np.abs(known).max(axis=1, keepdims=True), 1e-100)
        same = np.block([[ones, 0 * ones], [0 * ones, ones], [known, -known]])
        x = true_state(each.points, model).T
        x = _coasting(model, np.hstack([x, -x]), len(trusted))
        sums = np.append([1, 1], np.zeros(len(known)))
        if gap := _gap(guard, x[-1], model.C @ x[:-1], trusted, A_eq=same, b_eq=sums):
            reason = f"{cause}. No trusted sensor corrects it and the plant does not forget: {gap}"
            return Obstacle("lost-estimate", reason, guard.securing(remedy))
    return None


def _at_rest(model: Model) -> Model:
    def least(ranges: tuple[Range, ...]) -> tuple[Range, ...]:
        return tuple(Range(each.clip(ZERO), each.clip(ZERO)) for each in ranges)

    error = model.initial_error and least(model.initial_error)
    return replace(model, initial=least(model.initial), initial_error=error)


def _out_of_reach(guard: _Guard) -> Obstacle | None:
    """Even a controller that knows the state and the attack has no inputs that would do."""
    model, length, reach = guard.model, guard.length, _Reach(guard)
    lows, highs = guard.pushes.transpose(1, 0, 2)
    least = np.clip(0, lows, highs)
    sides = product(*((False, True)[: 1 + on] for on in (lows < highs).any(axis=0).tolist()))
    corners = [np.where(each, highs, lows) for each in islice(sides, _MOST_STARTS)]
    corners = corners if len(corners) > 1 else []
    for x in _hardest_starts(guard):
        place = ", ".join(f"{name} = {e:.3g}" for name, e in zip(model.states[: model.declared], x))
        start = f"from {place}, which a stealthy attack reaches, no inputs within their limits"
        within = f"return to the preferred region within {length} steps"
        if not reach.returns(x, least, safely=True):
            wider = "widen recovery.inputs and [limits], or tighten the detector"
            if reach.returns(x, least, safely=False):
                return Obstacle(
                    "leaves", f"{start} {within} and stay in the safe set", f"W{wider[1:]}"
                )
            return Obstacle("late", f"{start} {within}", f"Raise recovery.length, {wider}")
        for pushes in corners:
            if not reach.returns(x, pushes, safely=True):
                return Obstacle(
                    "overpowered",
                    f"{start} {within}, safely, against a steady full push on the actuators",
                    guard.securing("widen recovery.inputs, or raise recovery.length"),
                )
    return None


def _hardest_starts(guard: _Guard) -> Iterator[Array]:
    model, recoveries = guard.model, guard.recoveries
    x = np.zeros((0, len(model.states)))
    if isinstance(recoveries, Takeovers):
        x = recoveries.attack[1][None]
    elif isinstance(recoveries, Failovers) and recoveries.starts:
        points = np.vstack([each.points for each in recoveries.starts])
        x = true_state(points, model)
    x = x[recoveries.region.excludes(x) & Gauge.safe(model).holds(x.T)]
    coasted = np.abs(_coasting(model, x.T, guard.length) / region_sizes(model)[:, None])
    yield from x[np.argsort(-coasted.max(axis=1).sum(axis=0), kind="stable")[:_MOST_STARTS]]


class _Reach:
    def __init__(self, guard: _Guard) -> None:
        self._guard, model = guard, guard.model
        inputs = guard.recoveries.inputs
        self._sizes = np.tile(np.maximum(inputs.high - inputs.low, 1e-100), guard.length)
        self._moved = _responses(model, model.B, guard.length) * self._sizes
        self._loaded = np.zeros(self._moved.shape[:2])
        if model.disturbance and model.E is not None:
            load = model.E @ resting(model, "disturbance")
            self._loaded = _responses(model, load[:, None], guard.length).sum(axis=2)
        self._target = Gauge.of(model, model.preferred or ())
        self._safe = Gauge.safe(model)

    def returns(self, x: Array, pushes: Array, safely: bool) -> bool:
        """False only if the solver finds that no inputs do, at any step."""
        guard = self._guard
        free = _coasting(guard.model, x, guard.length) + self._loaded
        if not (np.isfinite(free).all() and np.isfinite(self._moved).all()):
            return True
        bounds = np.column_stack([each.ravel() / self._sizes for each in guard.applied(pushes)])

        def within(gauge: Gauge, k: int) -> tuple[Array, Array]:
            return gauge.rows @ self._moved[k], _MARGIN - gauge(free[k, :, None])[:, 0]

        kept = [within(self._safe, k) for k in range(1, guard.length + 1) if safely]
        for k in range(guard.length, 0, -1):
            rows, room = map(np.concatenate, zip(within(self._target, k), *kept[:k]))
            if linprog(0 * self._sizes, rows, room, bounds=bounds).status != _INFEASIBLE:
                return True
        return False
