"""Does the loop leave its safe set with no attacker at all?

With no injection and the alarms ignored, a linear loop's worst case is a support function. With
s = (x, xhat), s+ = F s + G d and p_j = (F')^j c, the most that c . s_k can be is

    max p_k . s_0 + sum over j < k of max p_j . G d.

That needs no solver. With clips or a network, the worst runs of a few linear loops are tried on the
true one, so a run can be missed. Either way a run counts only once it is replayed exactly.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...models import Model
from ...models.linalg import Array
from ...models.simulation.stepper import Stepper
from ...proofs.kernel.exact import FREE, NOTHING, ZERO, Matrix, Range, decimal
from ...proofs.kernel.limits import pause
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run
from .witness import Inputs, confirmed, float_model, shortened

_INSIDE = 1 - 1e-9
"""The share of the noise's ball that a run uses, so that rounding leaves it inside."""
_FAR_OUT = 1e12
"""Stands for the open end of an initial range."""
_DECAYED = 1e-13
_MOST_TRIES = 4
_MOST_FACES = 8
_LONGEST_NONLINEAR = 1024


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
        eye = np.eye(len(loop.states))
        matrix = np.vstack([eye, 0 * eye])
        if loop.initial_error is not None:
            matrix = np.block([[eye, 0 * eye], [eye, -eye]])
        ranges = np.array([*loop.initial, *(loop.initial_error or ())], dtype=float)
        return _Start(matrix, *np.nan_to_num(ranges, posinf=_FAR_OUT, neginf=-_FAR_OUT).T)

    def best(self, costates: Array) -> Array:
        worth, idle = costates @ self.matrix, np.clip(0.0, self.low, self.high)
        return np.where(worth > 0, self.high, np.where(worth < 0, self.low, idle))


class _Linear:
    """The loop with u = -K estimate, and neither clips nor injections. D drops out."""

    def __init__(self, loop: Loop, K: Array, noisy: bool) -> None:
        self._loop, self.start = loop, _Start.of(loop)
        A, B, C, L = (np.array(getattr(loop, name), dtype=float) for name in "ABCL")
        direct = 0 * L if loop.M is None else -B @ K @ np.array(loop.M, dtype=float)
        self._F = np.block(
            [
                [A + direct @ C, -B @ K - direct @ C],
                [(direct + L) @ C, A - B @ K - (direct + L) @ C],
            ]
        )
        noise, self._ball = loop.noise, loop.noise.mode == "gaussian"
        self._w = np.array(noise.G, dtype=float) if self._ball else np.eye(len(A))
        self._v = np.array(noise.H, dtype=float) if self._ball else np.eye(len(C))
        self._G = np.block([[self._w, direct @ self._v], [0 * self._w, (direct + L) @ self._v]])
        self._split = self._w.shape[1]
        self._kappa = float(noise.kappa) * _INSIDE * noisy
        self._bounds = np.zeros(self._G.shape[1])
        if noisy and noise.mode == "bounded":
            self._bounds = np.array([*noise.process_bound, *noise.sensor_bound], dtype=float)
        rows = np.array([face.row for face in loop.faces], dtype=float)
        self._rows = np.hstack([rows, 0 * rows])
        self._levels = np.array([face.level for face in loop.faces], dtype=float)

    def excesses(self, horizon: int) -> Iterator[Array]:
        """For each step, how far past its limit each face can be, as a share of that limit."""
        # A face and its opposite share their costates.
        signs = np.sign(self._rows[np.arange(len(self._rows)), np.abs(self._rows).argmax(axis=1)])
        p, places = np.unique(self._rows * signs[:, None] + 0.0, axis=0, return_inverse=True)
        places, start = places.ravel(), self.start
        middle, radius = (start.high + start.low) / 2, (start.high - start.low) / 2
        squares, sums, peak = np.zeros(len(p)), np.zeros(len(p)), np.zeros_like(p)
        for _ in range(horizon + 1):
            pause()
            worth = p @ start.matrix
            spread = np.abs(worth) @ radius + sums + self._kappa * np.sqrt(squares)
            values = signs * (worth @ middle)[places] + spread[places]
            yield (values - self._levels) / np.where(self._levels, np.abs(self._levels), 1.0)
            peak = np.maximum(peak, np.abs(p))
            if (np.abs(p) <= _DECAYED * peak).all() or not np.isfinite(p).all():
                return
            gains, p = p @ self._G, p @ self._F
            squares, sums = squares + (gains**2).sum(axis=1), sums + np.abs(gains) @ self._bounds

    def worst(self, face: int, step: int) -> tuple[Array, Array]:
        """The origin, and the noise [step][entry], that go furthest towards the face."""
        p, gains = self._rows[face], np.zeros((step, self._G.shape[1]))
        for k in reversed(range(step)):
            pause()
            gains[k], p = p @ self._G, p @ self._F
        if self._ball:
            return self.start.best(p), gains * (self._kappa / (np.linalg.norm(gains) or 1.0))
        return self.start.best(p), np.sign(gains) * self._bounds

    def first_exits(self, model: Model, origins: Array, noises: Array) -> Array:
        """Play the true loop until a run leaves the safe set: that step for those, else inf."""
        stepper = Stepper(model, *np.hsplit(origins @ self.start.matrix.T, 2))
        firsts = np.where(stepper.unsafe(), 0, np.inf)
        for k, noise in enumerate(noises.swapaxes(0, 1), 1):
            if np.isfinite(firsts).any():
                break
            pause()
            w, v = np.hsplit(noise, [self._split])
            stepper.step(w=w @ self._w.T, v=v @ self._v.T)
            firsts[stepper.unsafe()] = k
        return firsts

    def run(self, origin: Array, noise: Array) -> Run:
        loop, n = self._loop, len(self._loop.states)
        ranges = [*loop.initial, *(loop.initial_error or ())]
        exact = [allowed.clip(decimal(v)) for allowed, v in zip(ranges, origin.tolist())]
        table = [[decimal(v) if v else ZERO for v in row] for row in noise.tolist()]
        if loop.noise.mode == "bounded":
            limits = [Range(-b, b) for b in (*loop.noise.process_bound, *loop.noise.sensor_bound)]
            table = [list(map(Range.clip, limits, row)) for row in table]
        return Run(
            x0=tuple(exact[:n]),
            xhat0=tuple(x - e for x, e in zip(exact, exact[n:])) or (ZERO,) * n,
            sensor_attack=_zeros(len(table), len(loop.outputs)),
            actuator_attack=_zeros(len(table), len(loop.inputs)),
            process=tuple(tuple(row[: self._split]) for row in table),
            sensor=tuple(tuple(row[self._split :]) for row in table),
        )


def _linear(loop: Loop, horizon: int, noisy: bool) -> Iterator[Run]:
    linear = _Linear(loop, np.array(loop.K, dtype=float), noisy)
    for step, excess in enumerate(linear.excesses(horizon)):
        # A run that only touches the limit is safe, and rounding must not use up the tries on it.
        if excess.max() > 1e-12:
            yield linear.run(*linear.worst(int(excess.argmax()), step))


def _nonlinear(loop: Loop, horizon: int, noisy: bool) -> Iterator[Run]:
    """A clip lowers the loop's gain, so the worst runs at lower gains are tried too."""
    model, horizon = float_model(loop), min(horizon, _LONGEST_NONLINEAR)
    K = model.K
    if network := model.controller:
        nudges = np.diag(1e-3 * np.clip(np.abs(np.array(model.initial, float)).max(axis=1), 1, 1e3))
        K = ((network(-nudges) - network(nudges)) / (2 * nudges.diagonal()[:, None])).T
    ends = sorted({min(2**power, horizon) for power in range(horizon.bit_length() + 1)})
    linears = [_Linear(loop, share * K, noisy) for share in (1.0, 0.5, 0.0)]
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


def _zeros(steps: int, width: int) -> Matrix:
    return ((ZERO,) * width,) * steps
