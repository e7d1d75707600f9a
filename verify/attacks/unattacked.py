"""Does the loop leave its safe set with no attacker at all?

With no injection and the alarms ignored, a linear loop's worst case is a support function. With
the diagram's states s, s+ = F s + G d and p_j = (F')^j c, the most that c . s_k can be is

    max p_k . s_0 + sum over j < k of max p_j . G d.

That needs no solver. With clips or a network, the worst runs of a few linear loops are tried on the
true one, so a run can be missed. Either way a run counts only once it is replayed exactly.
"""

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
from ...proofs.kernel.exact import FREE, NOTHING, ZERO, Matrix, decimal
from ...proofs.kernel.limits import pause
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run
from ..exact_loop import float_network
from .witness import Inputs, confirmed, float_model, shortened

_INSIDE = 1 - 1e-9
"""The share of the noise's ball that a run uses, so that rounding leaves it inside."""
_FAR_OUT = 1e12
"""Stands for the open end of an initial range."""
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
    return replace(loop, detector=None, policy=None, envelope=None, output_limits=free)


def uses_noise(run: Run) -> bool:
    return any(map(any, (*run.process, *run.sensor)))


def honest_exit(loop: Loop, horizon: int) -> Run | None:
    """A run with no injection that leaves the safe set, alarms or not; if it can, with no noise."""
    if not loop.faces:
        return None
    loop = without_alarms(without_attacker(loop))
    with np.errstate(all="ignore"):
        for noisy in (False, True) if loop.noise.mode != "none" else (False,):
            runs = _nonlinear if loop.saturates else _linear
            for run in islice(runs(loop, horizon, noisy), _MOST_TRIES):
                if confirmed(loop, run):
                    return run
    return None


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
        self._F, self._G = np.hsplit(update, [size])
        self._w, self._v = signals["w"][:, size:], signals["v"][:, size:]
        self._ball = np.array([each is None for each in self._ranges])
        self._kappa = float(loop.noise.kappa) * _INSIDE * noisy
        self._low, self._high = np.array([each or NOTHING for each in self._ranges], dtype=float).T
        if not noisy:
            self._low = self._high = np.clip(0.0, self._low, self._high)
        rows = np.array([face.row for face in loop.faces], dtype=float)
        self._rows = np.pad(rows, ((0, 0), (0, size - rows.shape[1])))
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
        """For each step, how far past its limit each face can be, as a share of that limit."""
        # A face and its opposite share their costates.
        signs = np.sign(self._rows[np.arange(len(self._rows)), np.abs(self._rows).argmax(axis=1)])
        p, places = np.unique(self._rows * signs[:, None] + 0.0, axis=0, return_inverse=True)
        places, start = places.ravel(), self.start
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
        p, gains = self._rows[face], np.zeros((step, self._G.shape[1]))
        for k in reversed(range(step)):
            pause()
            gains[k], p = p @ self._G, p @ self._F
        inputs, pull = _best_ends(gains, self._low, self._high), gains[:, self._ball]
        inputs[:, self._ball] = pull * (self._kappa / (np.linalg.norm(pull) or 1.0))
        return self.start.best(p), inputs

    def first_exits(self, model: Model, origins: Array, noises: Array) -> Array:
        """Play the true loop until a run leaves the safe set: that step for those, else inf."""
        starts = self.start.matrix[: 2 * len(self._loop.states)]
        stepper = Stepper(model, *np.hsplit(origins @ starts.T, 2))
        firsts = np.where(stepper.unsafe(), 0, np.inf)
        for k, noise in enumerate(noises.swapaxes(0, 1), 1):
            if np.isfinite(firsts).any():
                break
            pause()
            stepper.step(w=noise @ self._w.T, v=noise @ self._v.T)
            firsts[stepper.unsafe()] = k
        return firsts

    def run(self, origin: Array, noise: Array) -> Run:
        loop, n = self._loop, len(self._loop.states)
        ranges = [*loop.initial, *(loop.initial_error or ())]
        exact = [allowed.clip(decimal(v)) for allowed, v in zip(ranges, origin.tolist())]
        columns = (
            [(allowed or FREE).clip(decimal(v)) if v else ZERO for v in column]
            for allowed, column in zip(self._ranges, noise.T.tolist())
        )
        tables = {
            name: tuple(zip(*islice(columns, len(spans))))
            for name, spans in loop.diagram.inputs.items()
        }
        xhat0 = tuple(x - e for x, e in zip(exact, exact[n:])) or (ZERO,) * n
        return Run(x0=tuple(exact[:n]), xhat0=xhat0, **tables)


def _linear(loop: Loop, horizon: int, noisy: bool) -> Iterator[Run]:
    linear = _Linear(loop, 1.0, noisy)
    for step, excess in enumerate(linear.excesses(horizon)):
        # A run that only touches the limit is safe, and rounding must not use up the tries on it.
        if excess.max() > 1e-12:
            yield linear.run(*linear.worst(int(excess.argmax()), step))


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
        noises = np.array([np.pad(d, ((0, end - len(d)), (0, 0))) for _, d in tries])
        noises = np.nan_to_num(noises, posinf=0.0, neginf=0.0)
        firsts = linears[0].first_exits(model, origins, noises)
        if firsts[best := firsts.argmin()] <= end:
            yield linears[0].run(origins[best], noises[best, : int(firsts[best])])


def _best_ends(worth: Array, low: Array, high: Array) -> Array:
    return np.where(worth > 0, high, np.where(worth < 0, low, np.clip(0.0, low, high)))


def _zeros(steps: int, width: int) -> Matrix:
    return ((ZERO,) * width,) * steps
