"""How large each variable of the cone program is likely to be, step by step.

An interior-point solver is accurate only on variables of about one. Units far apart, and states
that grow with the horizon, both break that. The sizes come from a Kalman filter that treats each
input as noise as large as its range, and each watched signal as a measurement of zero that is as
accurate as its range is wide. A change of units changes them in proportion.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...models.model import Array
from ...proofs.kernel.limits import pause
from .float_system import FloatSystem, size_of
from .settings import MOST_LAGS, SAMPLED_RUNS, UNLIMITED_SPREAD, VAST_RANGE


@dataclass(frozen=True)
class Scales:
    origin: Array
    steps: Array
    """[step][s, d], for steps 0..N. A zero says that the variable is always zero."""

    def around(self, origin: Array, path: Array) -> "Scales":
        """The sizes that a solution really has, for a second try."""
        seen = np.maximum.accumulate(np.abs(path), axis=0)
        later = np.vstack([seen[1:], seen[-1:]])
        return Scales(
            np.maximum(np.abs(origin), 1e-3 * self.origin),
            np.maximum(later, 1e-4 * self.steps[: len(path)]),
        )


class Estimator:
    """Computes the scales as far as they are asked for.

    `wary` counts a signal with a one-sided limit as a measurement too. That is nearer the truth
    where the limit stops a growing oscillation.
    """

    def __init__(self, floats: FloatSystem, wary: bool = False) -> None:
        self._floats, self.wary = floats, wary
        feed = floats.update[:, floats.size :], floats.watched[:, floats.size :]
        self._inputs = _sizes(floats, floats.input_ranges, floats.gaussian, *feed)
        none = np.zeros(len(floats.origin_ranges), dtype=bool)
        unseen = np.zeros((len(floats.watched), len(none)))
        self._origin = _sizes(floats, floats.origin_ranges, none, floats.start, unseen)
        self._covariance = (floats.start * self._origin**2) @ floats.start.T
        self._states = np.sqrt(np.diag(self._covariance))
        self._peak = self._states
        self._rows: list[Array] = []
        direct = np.abs(feed[1]) @ np.minimum(self._inputs, floats.residual_sizes)
        guessed = wary & np.isinf(floats.signal_sizes) & (direct > 0)
        self._measurements = list(
            zip(floats.watched, np.where(guessed, 3 * direct, floats.signal_sizes))
        )
        for gate in floats.system.gates:  # a clip's result is about its argument
            gap = floats.watched[gate.signal] - np.eye(1, floats.width, floats.size + gate.input)[0]
            self._measurements.append((gap, 0.1 * self._inputs[gate.input]))

    @property
    def sizes(self) -> tuple[Array, Array]:
        """Those of the origin and of the inputs, which need no filter."""
        return self._origin, np.minimum(self._inputs, self._floats.residual_sizes)

    def through(self, step: int) -> Scales:
        while len(self._rows) <= step:
            pause()
            self._advance()
        return Scales(self._origin, np.array(self._rows[: step + 1]))

    def _advance(self) -> None:
        floats, size = self._floats, self._floats.size
        joint = np.diag(np.concatenate([np.zeros(size), self._inputs**2]))
        joint[:size, :size] = self._covariance
        for row, width in self._measurements:
            pause()
            shared = joint @ row
            variance = float(row @ shared)
            if np.isfinite(width) and variance > 0:
                joint -= np.outer(shared, shared / (variance + max(width**2, 1e-6 * variance)))
        inputs = np.maximum(np.sqrt(np.abs(np.diag(joint)[size:])), 1e-3 * self._inputs)
        self._rows.append(np.concatenate([self._states, inputs]))
        self._covariance = floats.update @ joint @ floats.update.T
        self._covariance = (self._covariance + self._covariance.T) / 2
        # The floors keep a state that cancels, or dies away, from getting a size near zero.
        states = np.sqrt(np.abs(np.diag(self._covariance)))
        states = np.maximum(states, 1e-4 * np.abs(floats.update) @ self._rows[-1])
        self._peak = np.maximum(self._peak, states)
        self._states = np.maximum(states, 1e-12 * self._peak)


class Sampler(Estimator):
    """For a network, whose gates no filter describes: the sizes that some hard runs reach."""

    def __init__(self, floats: FloatSystem, horizon: int) -> None:
        super().__init__(floats, wary=True)
        rng, size, runs = np.random.default_rng(0), floats.size, SAMPLED_RUNS
        inputs = np.minimum(self._inputs, floats.residual_sizes)
        # Half the runs push one way throughout, and half at random.
        signs = rng.choice([-1.0, 1.0], (horizon + 1, runs, len(inputs)))
        signs[:, ::2] = signs[0, ::2]
        signs[..., floats.gaussian] /= np.sqrt(horizon + 1)
        path = np.zeros((horizon + 1, runs, floats.width))
        path[..., size:] = np.clip(signs * inputs, *floats.input_ranges.T)
        origin = rng.uniform(-2, 2, (runs, len(self._origin))).clip(-1, 1) * self._origin
        path = floats.follow(np.clip(origin, *floats.origin_ranges.T), path)
        sizes = np.abs(path).max(axis=1)
        for gate in floats.system.gates:
            largest = np.abs(path @ floats.watched[gate.signal]).max(axis=1)
            most = max(abs(float(end)) for end in gate.limits)
            sizes[:, size + gate.input] = np.minimum(np.where(largest > 0, largest, 1.0), most)
        # What no sampled run moved may still be moved by another.
        for now, later in pairwise(sizes):
            pause()
            moved = np.abs(floats.update) @ now
            later[:size] = np.where(later[:size] > 1e-9 * moved, later[:size], 1e-3 * moved)
        self._rows = list(sizes)


def _sizes(floats: FloatSystem, ranges: Array, gaussian: Array, moved: Array, seen: Array) -> Array:
    """Each variable's range, or for an open or vast one, what it takes for it to be noticed.

    `moved` is its effect on the next state, `seen` its direct effect on the watched signals.
    """
    sizes = np.where(gaussian, floats.kappa, size_of(ranges))
    if not sizes.any():
        return sizes
    loop, size = floats.system.loop, floats.size
    widths = np.where(floats.signal_sizes > 0, floats.signal_sizes, np.inf)[:, None]
    faces = np.array([floats.objective(face.row) for face in loop.faces]).reshape(-1, size)
    levels = np.array([abs(float(face.level)) or np.inf for face in loop.faces])[:, None]
    noticed = np.max(np.abs(seen) / widths, axis=0, initial=0.0)
    harmful = np.zeros_like(noticed)
    for _ in range(min(size, MOST_LAGS) + 1):
        pause()
        effect = np.abs(floats.watched[:, :size] @ moved) / widths
        noticed = np.maximum(noticed, np.max(effect, axis=0, initial=0.0))
        harmful = np.maximum(harmful, np.max(np.abs(faces @ moved) / levels, axis=0, initial=0.0))
        moved = floats.update[:, :size] @ moved
    with np.errstate(divide="ignore"):
        natural = np.where(
            noticed > 0, UNLIMITED_SPREAD / noticed, np.where(harmful > 0, 1 / harmful, 1.0)
        )
    floor = np.abs(np.clip(0.0, ranges[:, 0], ranges[:, 1]))
    vast = np.isinf(sizes) | ((noticed > 0) & (sizes > VAST_RANGE * natural))
    return np.where(vast, np.maximum(natural, floor), sizes)
