"""Does the loop leave its safe set with no attacker at all?

With no injection and the alarms ignored, a linear loop's worst case is a support function. With
the diagram's states s, s+ = F s + G d and p_j = (F')^j c, the most that c . s_k can be is

    max p_k . s_0 + sum over j < k of max p_j . G d.

That needs no solver, but for a small linear program where a load or a set-point has a rate. With
clips or a network, the worst runs of a few linear loops are tried on the true one; and with ranges
of parameters, the nominal plant and the corners. So a run can be missed. Either way a run counts
only once it is replayed exactly.
"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate, islice
from typing import NamedTuple

import numpy as np

from ...models import Model
from ...models.linalg import Array
from ...models.simulation.stepper import Stepper
from ...proofs.kernel.diagram import Apply, Node, Signals, Sum
from ...proofs.kernel.exact import FREE, NOTHING, ZERO, Matrix, Rejected, Vector, decimal
from ...proofs.kernel.limits import pause
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run
from ...proofs.robust.family import at_point
from ..exact_loop import float_network
from ..structure.weak_plants import grid
from .schedule import on_schedule
from .witness import Inputs, confirmed, exact_table, float_model, shortened

_DRIVES = ("disturbance", "setpoint")
_INSIDE = 1 - 1e-9
"""The share of the noise's ball that a run uses, so that rounding leaves it inside."""
_FAR_OUT = 1e12
"""Stands for the open end of a range."""
_DECAYED = 1e-13
"""A costate this far below its peak adds nothing that doubles can hold."""
_MOST_TRIES = 4
"""Runs that are replayed exactly, which is the slow part."""
_MOST_FACES = 8
"""With clips or a network, only the nearest faces get runs, since each must be simulated."""
_LONGEST_NONLINEAR = 1024
"""And those runs are no longer than this, so that a question's time goes to its proof."""


def without_attacker(loop: Loop) -> Loop:
    return replace(
        loop,
        actuator_attack=(NOTHING,) * len(loop.inputs),
        sensor_attack=(NOTHING,) * len(loop.outputs),
    )


def without_alarms(loop: Loop) -> Loop:
    free = (FREE,) * len(loop.outputs)
    return replace(loop, detector=None, bank=(), policy=None, envelope=None, output_limits=free)


def uses_noise(run: Run) -> bool:
    return any(map(any, (*run.process, *run.sensor, *run.input_noise)))


def honest_exit(loop: Loop, horizon: int) -> Run | None:
    """A run with no injection that leaves the safe set, alarms or not; if it can, with no noise."""
    if not loop.faces:
        return None
    loop = without_alarms(without_attacker(loop))
    with np.errstate(all="ignore"):
        for noisy in (False, True) if loop.noise.mode != "none" else (False,):
            found = None
            for point in grid(loop) if loop.family else [()]:
                last = found.steps - 1 if found else horizon
                found = (_exit_at(loop, point, last, noisy) if last >= 0 else None) or found
            if found:
                return found
    return None


def _exit_at(loop: Loop, point: Vector, horizon: int, noisy: bool) -> Run | None:
    try:
        loop = at_point(loop, point) if loop.family else loop
    except Rejected:
        return None
    runs = islice((_nonlinear if loop.saturates else _linear)(loop, horizon, noisy), _MOST_TRIES)
    return next((replace(run, parameters=point) for run in runs if confirmed(loop, run)), None)


def stripped(loop: Loop, attack: Run) -> Run | None:
    """The attack with its injections taken out, if it leaves the safe set all the same."""
    loop = without_alarms(without_attacker(loop))
    run = replace(
        attack,
        sensor_attack=_zeros(attack.steps, len(loop.outputs)),
        actuator_attack=_zeros(attack.steps, len(loop.inputs)),
    )
    unsafe = Inputs.of(loop, run).play(float_model(loop)).unsafe[0]
    run = shortened(run, int(unsafe.argmax()))
    return run if unsafe.any() and confirmed(loop, run) else None


class _Start(NamedTuple):
    """s_0 = matrix origin, where the origin is x_0 and then x_0 - xhat_0."""

    matrix: Array
    low: Array
    high: Array

    @staticmethod
    def of(loop: Loop) -> "_Start":
        eye = np.eye(n := len(loop.states))
        matrix = np.vstack([eye, 0 * eye])
        if loop.initial_error is not None:
            matrix = np.block([[eye, 0 * eye], [eye, -eye]])
        others = sum(state.size for state in loop.diagram.states.values()) - 2 * n
        matrix = np.pad(matrix, ((0, others), (0, 0)))
        ranges = np.array([*loop.initial, *(loop.initial_error or ())], dtype=float)
        return _Start(matrix, *np.nan_to_num(ranges, posinf=_FAR_OUT, neginf=-_FAR_OUT).T)

    def best(self, costates: Array) -> Array:
        return _best_ends(costates @ self.matrix, self.low, self.high)


class _Linear:
    """The loop with no clip, its command times `share`, and each network's slopes in its place.

    Each signal is a matrix, on the states and then the inputs. An injection must be zero.
    """

    def __init__(self, loop: Loop, share: float, noisy: bool) -> None:
        self._loop, self.start, self._share = loop, _Start.of(loop), share
        diagram, size = loop.diagram, len(self.start.matrix)
        self._ranges = [each for ranges in diagram.inputs.values() for each in ranges]
        sizes = {name: state.size for name, state in diagram.states.items()}
        sizes |= {name: len(ranges) for name, ranges in diagram.inputs.items()}
        *edges, width = accumulate(sizes.values())
        known = dict(zip(sizes, np.split(np.eye(width), edges)))
        signals = Signals(diagram.program(lambda *key: partial(self._signal, *key)), known)
        update = np.vstack([signals[state.next] for state in diagram.states.values()])
        self._F, self._G = map(np.ascontiguousarray, np.hsplit(update, [size]))
        roles = np.array([name for name, ranges in diagram.inputs.items() for _ in ranges])
        self._w = self._G[: len(loop.states)] * np.isin(roles, ("process", "input_noise"))
        self._v = signals["v"][:, size:]
        self._drives = {name: np.flatnonzero(roles == name) for name in _DRIVES if name in sizes}
        self.rates = {
            int(self._drives[name][channel]): float(most)
            for name, channel, most in loop.rates
            if name in _DRIVES
        }
        self._ball = np.array([each is None for each in self._ranges])
        self._kappa = float(loop.noise.kappa) * _INSIDE * noisy
        ends = np.array([each or NOTHING for each in self._ranges], dtype=float).T
        ends = np.nan_to_num(ends, posinf=_FAR_OUT, neginf=-_FAR_OUT)
        self._low, self._high = np.where(np.isin(roles, _DRIVES) | noisy, ends, np.clip(0.0, *ends))
        rows = np.array([face.row for face in loop.faces], dtype=float)
        self._rows = np.pad(rows, ((0, 0), (0, size - rows.shape[1])))
        self._costates: dict[int, list[Array]] = {}
        self._levels = np.array([face.level for face in loop.faces], dtype=float)

    def _signal(self, name: str, node: Node, *parts: Array) -> Array:
        match node:
            case Sum(terms=terms):
                value = np.add.reduce(
                    [
                        float(factor) * (part if matrix is None else np.array(matrix, float) @ part)
                        for (_, matrix, factor), part in zip(terms, parts)
                    ]
                )
            case Apply(network=exact):
                network, sizes = float_network(exact), np.array(self._loop.initial, dtype=float)
                steps = np.resize(1e-3 * np.clip(np.abs(sizes).max(axis=1), 1, 1e3), exact.inputs)
                rise = network(np.diag(steps)) - network(-np.diag(steps))
                value = rise.T / (2 * steps) @ parts[0]
            case _:
                value = np.vstack(parts)
        return self._share * value if name == "command" else value

    def excesses(self, horizon: int) -> Iterator[Array]:
        """For each step, how far past its limit each face can be, as a share of that limit. Rates
        are left out."""
        # A face and its opposite share their costates.
        signs = np.sign(self._rows[np.arange(len(self._rows)), np.abs(self._rows).argmax(axis=1)])
        p, places = np.unique(self._rows * signs[:, None] + 0.0, axis=0, return_inverse=True)
        places, start = places.ravel(), self.start
        # With no injection, a loop that starts at rest and has no input stays there.
        if not (self._kappa or np.any([*start.low, *start.high, *self._low, *self._high])):
            p = np.zeros_like(p)
        middle, radius = (start.high + start.low) / 2, (start.high - start.low) / 2
        (squares, sums, drift), peak = np.zeros((3, len(p))), np.zeros_like(p)
        for _ in range(horizon + 1):
            pause()
            worth = p @ start.matrix
            spread = np.abs(worth) @ radius + sums + self._kappa * np.sqrt(squares)
            values = signs * (worth @ middle + drift)[places] + spread[places]
            yield (values - self._levels) / np.where(self._levels, np.abs(self._levels), 1.0)
            peak = np.maximum(peak, np.abs(p))
            if (np.abs(p) <= _DECAYED * peak).all() or not np.isfinite(p).all():
                return
            gains, p = p @ self._G, p @ self._F
            squares = squares + (gains[:, self._ball] ** 2).sum(axis=1)
            sums = sums + np.abs(gains) @ (self._high - self._low) / 2
            drift = drift + gains @ (self._high + self._low) / 2

    def worst(self, face: int, step: int) -> tuple[Array, Array]:
        """The origin, and the inputs [step][entry], that go furthest towards the face."""
        return self._worst(face, step)[:2]

    def crosses(self, face: int, step: int) -> bool:
        level = self._levels[face]
        return self._worst(face, step)[2] > level + 1e-12 * (abs(level) or 1)

    def _worst(self, face: int, step: int) -> tuple[Array, Array, float]:
        p, gains = self._rows[face], np.zeros((step, self._G.shape[1]))
        if step:
            later = self._costates.setdefault(face, [p])
            while len(later) <= step:
                pause()
                later.append(later[-1] @ self._F)
            p, gains = later[step], np.array(later[step - 1 :: -1]) @ self._G
        inputs, pull = _best_ends(gains, self._low, self._high), gains[:, self._ball]
        inputs[:, self._ball] = pull * (self._kappa / (np.linalg.norm(pull) or 1.0))
        for j, most in self.rates.items():
            inputs[:, j] = _best_ramps(gains[:, j], self._low[j], self._high[j], most)
        origin = self.start.best(p)
        return origin, inputs, p @ self.start.matrix @ origin + (gains * inputs).sum()

    def extended(self, inputs: Array, steps: int) -> Array:
        """With no more noise, and the loads and set-points where they are."""
        later = np.clip(0.0, self._low, self._high)
        for columns in self._drives.values() if len(inputs) else ():
            later[columns] = inputs[-1, columns]
        return np.vstack([inputs, np.tile(later, (steps - len(inputs), 1))])

    def first_exits(self, model: Model, origins: Array, noises: Array) -> Array:
        """Play the true loop until a run leaves the safe set: that step for those, else inf."""
        starts = self.start.matrix[: 2 * len(self._loop.states)]
        stepper = Stepper(model, *np.hsplit(origins @ starts.T, 2))
        firsts = np.where(stepper.unsafe(), 0, np.inf)
        for k, noise in enumerate(noises.swapaxes(0, 1), 1):
            if np.isfinite(firsts).any():
                break
            pause()
            drives = {name: noise[:, columns] for name, columns in self._drives.items()}
            stepper.step(w=noise @ self._w.T, v=noise @ self._v.T, inputs=drives)
            firsts[stepper.unsafe()] = k
        return firsts

    def run(self, origin: Array, noise: Array) -> Run:
        loop, n = self._loop, len(self._loop.states)
        ranges = [*loop.initial, *(loop.initial_error or ())]
        exact = [allowed.clip(decimal(v)) for allowed, v in zip(ranges, origin.tolist())]
        inputs = loop.diagram.inputs
        parts = np.hsplit(noise, list(accumulate(map(len, inputs.values()))))
        tables = {
            name: on_schedule(loop, name, exact_table(part, spans))
            for (name, spans), part in zip(inputs.items(), parts)
        }
        xhat0 = tuple(x - e for x, e in zip(exact, exact[n:])) or (ZERO,) * n
        return Run(x0=tuple(exact[:n]), xhat0=xhat0, parameters=(), **tables)


def _linear(loop: Loop, horizon: int, noisy: bool) -> Iterator[Run]:
    linear = _Linear(loop, 1.0, noisy)
    if linear.rates:
        yield from _with_rates(linear, horizon)
        return
    for step, excess in enumerate(linear.excesses(horizon)):
        # A run that only touches the limit is safe, and rounding must not use up the tries on it.
        if excess.max() > 1e-12:
            yield linear.run(*linear.worst(int(excess.argmax()), step))


def _with_rates(linear: _Linear, horizon: int) -> Iterator[Run]:
    """Of the steps at which a face could be crossed but for the rates, a few are tried."""
    table, exits = np.array(list(linear.excesses(horizon))), []
    for face in np.argsort(-table.max(axis=0))[:_MOST_FACES].tolist():
        steps, crosses = (
            np.flatnonzero(table[:, face] > 1e-12).tolist(),
            partial(linear.crosses, face),
        )
        ends = sorted({min(4**power, len(steps)) - 1 for power in range(len(steps).bit_length())})
        if (end := next((i for i in ends if crosses(steps[i])), None)) is not None:
            exits.append((steps[bisect_left(steps, True, hi=end, key=crosses)], face))
    return (linear.run(*linear.worst(face, step)) for step, face in sorted(exits))


def _best_ramps(worth: Array, low: float, high: float, rate: float) -> Array:
    """The signal in the range, and within the rate, that has the most worth."""
    if len(worth) < 2 or not rate or not (worth.any() and np.isfinite(worth).all()):
        return np.full(len(worth), _best_ends(worth.sum(), np.array(low), np.array(high)))
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import eye

    changes = eye(len(worth) - 1, len(worth), 1) - eye(len(worth) - 1, len(worth))
    limits, box = LinearConstraint(changes, -1, 1), Bounds(low / rate, high / rate)
    best = milp(-worth / np.abs(worth).max(), constraints=limits, bounds=box).x
    return _best_ramps(worth, low, high, 0.0) if best is None else rate * best


def _nonlinear(loop: Loop, horizon: int, noisy: bool) -> Iterator[Run]:
    """A clip lowers the loop's gain, so the worst runs at lower gains are tried too."""
    model, horizon = float_model(loop), min(horizon, _LONGEST_NONLINEAR)
    ends = sorted({min(2**power, horizon) for power in range(horizon.bit_length() + 1)})
    linears = [_Linear(loop, share, noisy) for share in (1.0, 0.5, 0.0)]
    tables = [np.nan_to_num(list(each.excesses(horizon)), nan=-np.inf) for each in linears]
    for end in ends:
        tries = [
            linear.worst(face, step)
            for linear, table in zip(linears, tables)
            for face in np.argsort(-table[: end + 1].max(axis=0))[:_MOST_FACES].tolist()
            for step in {end, int(table[: end + 1, face].argmax())}
        ]
        origins = np.array([origin for origin, _ in tries])
        noises = np.array([linears[0].extended(d, end) for _, d in tries])
        noises = np.nan_to_num(noises, posinf=0.0, neginf=0.0)
        firsts = linears[0].first_exits(model, origins, noises)
        if firsts[best := firsts.argmin()] <= end:
            yield linears[0].run(origins[best], noises[best, : int(firsts[best])])


def _best_ends(worth: Array, low: Array, high: Array) -> Array:
    return np.where(worth > 0, high, np.where(worth < 0, low, np.clip(0.0, low, high)))


def _zeros(steps: int, width: int) -> Matrix:
    return ((ZERO,) * width,) * steps
