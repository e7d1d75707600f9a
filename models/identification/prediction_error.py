"""The prediction-error method for one loop.

    A(q) y_k = B(q) u_k-d + offset + C(q) / D(q) e_k

The plant gives A and B. C and D are free, which covers noise on the sensor, noise at the input and
a drifting load. A right noise model is what keeps feedback from biasing the plant. The offset and
the unknown state at the start of each stretch enter linearly, and are projected out.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from ..linalg import Array
from ..size_limits import MAX_DELAY
from .process import Process
from .samples import Samples

_STIFFEST = 8.0
"""The bound on a reflection coefficient's atanh, which keeps C and D stable."""
_FASTEST = 20.0
"""In steps: a faster pole cannot be told from none."""
_HUGE, _KINK = 1e8, 1e-3


class Data:
    """One input and one output, as deviations from their first values, scaled to unit variance."""

    def __init__(self, samples: Samples) -> None:
        self.samples, self.origin = samples, samples.values[0]
        self.scale = samples.values.std(axis=0)
        self.y, self.u = ((samples.values - self.origin) / self.scale).T.copy()
        self.parts, self.weights = samples.stretches, samples.measured.astype(float)
        self.longest_delay = min(
            MAX_DELAY - 1, max(each.stop - each.start for each in self.parts) // 3
        )

    @cached_property
    def _batches(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Stretches of like length, to filter at once: [stretch][step], and which steps are not
        padding. The first stretch is alone, since it may begin at rest."""
        starts, stops = np.array([(each.start, each.stop) for each in self.parts]).T
        kinds, found = np.ceil(np.log2(stops - starts)) * (starts > 0), []
        for like in (kinds == kind for kind in np.unique(kinds)):
            steps = starts[like, None] + np.arange((stops - starts)[like].max())
            found.append((np.minimum(steps, stops[like, None] - 1), steps < stops[like, None]))
        return found

    def errors(
        self, process: Process, C: Array, D: Array, weights: Array, at_rest: bool
    ) -> tuple[Array, float]:
        """e at every step, and the offset. Steps of weight 0 play no part in what is projected out.

        The input before a stretch is taken to be its first value. `at_rest` says that the plant was
        at an equilibrium when the log began.
        """
        A, B = process.polynomials()
        columns, transients = np.empty((len(self.y), 2)), max(len(A) + len(D), len(C) + 1) - 2
        for steps, inside in self._batches:
            ahead = np.arange(length := steps.shape[1])
            delayed = self.u[steps[:, np.maximum(ahead - int(process.delay), 0)]]
            # The tiny term keeps a decaying response from becoming subnormal, which is slow.
            sources = np.full((len(steps) + 1, length), 1e-100)
            sources[:-1] += _convolved(self.y[steps], A) - _convolved(delayed, B)
            sources[-1] = _convolved(np.ones((1, length)), A) if at_rest else 1
            filtered = np.asarray(lfilter(D, C, sources))
            both = np.stack(np.broadcast_arrays(filtered[:-1], filtered[-1]), axis=-1)
            if steps[0, 0] or not at_rest:
                modes = np.asarray(lfilter([1], C, np.eye(transients, length) + 1e-100)).T
                both = both - modes @ _each_weighted(modes, both, weights[steps] * inside)
            columns[steps[inside]] = both[inside]
        ((level,),) = _weighted(columns[:, 1:], columns[:, :1], weights)
        return columns[:, 0] - level * columns[:, 1], level * (A.sum() if at_rest else 1)


def _convolved(rows: Array, taps: Array) -> Array:
    found = taps[0] * rows
    for lag, tap in enumerate(taps[1:], 1):
        found[:, lag:] += tap * rows[:, :-lag]
    return found


def _each_weighted(sources: Array, targets: Array, weights: Array) -> Array:
    """For each stretch."""
    if len(targets) == 1:
        return _weighted(sources, targets[0], weights[0])[None]
    w = weights[:, :, None]
    return np.linalg.pinv(w * sources, 1e-11) @ (w * targets)


def _weighted(sources: Array, targets: Array, weights: Array) -> Array:
    w = weights[:, None]
    return np.linalg.lstsq(w * sources, w * targets, rcond=1e-11)[0].astype(float)


@dataclass(frozen=True)
class Estimate:
    data: Data
    weights: Array
    process: Process
    noise: Array
    """The atanh of the reflection coefficients of C, and then of D."""
    drifts: int
    """The order of D. That of C is the plant's and this."""
    at_rest: bool

    def _at(self, values: Array) -> "Estimate":
        size = self.process.order + 2
        return replace(self, process=Process.of(values[:size]), noise=values[size:])

    @cached_property
    def errors(self) -> Array:
        """Weighted."""
        C, D = map(polynomial, np.split(self.noise, [len(self.noise) - self.drifts]))
        found = self.data.errors(self.process, C, D, self.weights, self.at_rest)[0]
        return np.clip(np.nan_to_num(found * self.weights, nan=_HUGE), -_HUGE, _HUGE)

    @property
    def count(self) -> float:
        return float(self.weights.sum())

    @property
    def free(self) -> int:
        """How many numbers were fitted."""
        starts = len(self.data.parts) - self.at_rest
        return (
            self.process.order + 3 + len(self.noise) + starts * (self.process.order + self.drifts)
        )

    @property
    def variance(self) -> float:
        return max(float(self.errors @ self.errors) / max(self.count - self.free, 1), 1e-14)

    @property
    def deviance(self) -> float:
        """-2 log likelihood, but for a constant."""
        return self.count * float(np.log(max(self.errors @ self.errors / self.count, 1e-14)))

    @property
    def criterion(self) -> float:
        """The Bayesian information criterion."""
        return self.deviance + self.free * float(np.log(self.count))

    def refined(self, evaluations: int = 60) -> "Estimate":
        """At the nearest minimum of the errors' squares."""
        found = self._searched(evaluations, 0, self.data.longest_delay)
        # The errors have a kink at each whole step of delay, where the search stalls.
        whole = round(found.process.delay)
        if 0 < whole < self.data.longest_delay and abs(found.process.delay - whole) < _KINK:
            sides = (found._searched(evaluations, low, low + 1) for low in (whole - 1, whole))
            return min(found, *sides, key=lambda each: each.deviance)
        return found

    def _searched(self, evaluations: int, shortest: int, longest: int) -> "Estimate":
        """Between these delays."""
        n, k = self.process.order, len(self.noise)
        low = [-np.inf, *[-0.5] * n, shortest, *[-_STIFFEST] * k]
        high = [np.inf, *_FASTEST ** np.arange(1, n + 1), longest, *[_STIFFEST] * k]
        found = least_squares(
            lambda values: self._at(values).errors,
            np.clip(np.concatenate([self.process.values, self.noise]), low, high),
            bounds=(low, high),
            x_scale="jac",  # pyright: ignore[reportArgumentType]
            ftol=max(1e-3 / self.count, 1e-8),
            xtol=1e-12,
            gtol=None,  # pyright: ignore[reportArgumentType]
            max_nfev=evaluations,
        )
        return self._at(found.x)

    @cached_property
    def sensitivities(self) -> Array:
        """How the errors move with each of the plant's numbers, once the noise's have followed."""
        values, size = np.concatenate([self.process.values, self.noise]), self.process.order + 2
        steps = np.maximum(1e-5 * abs(values), 1e-9)
        steps[size - 1 :] = 1e-5
        J = np.column_stack(
            [(self._at(values + each).errors - self.errors) / each.sum() for each in np.diag(steps)]
        )
        noise = J[:, size:] / np.maximum(np.linalg.norm(J[:, size:], axis=0), 1e-300)
        return J[:, :size] - noise @ np.linalg.lstsq(noise, J[:, :size], rcond=1e-6)[0]

    def with_drift(self, pole: float) -> "Estimate":
        """The same noise, with this pole and a zero near it."""
        C, D = map(polynomial, np.split(self.noise, [len(self.noise) - self.drifts]))
        parts = np.convolve(C, [1, -0.9 * pole]), np.convolve(D, [1, -pole])
        return replace(
            self, noise=np.concatenate([*map(reflections, parts)]), drifts=self.drifts + 1
        )


def polynomial(angles: Array) -> Array:
    """Levinson's recursion, from the atanh of the reflection coefficients."""
    found = np.ones(1)
    for each in np.tanh(angles):
        found = np.append(found, 0)
        found = found + each * found[::-1]
    return found


def reflections(coefficients: Array) -> Array:
    """The inverse of `polynomial`, for a stable one."""
    found, most = [], np.tanh(_STIFFEST)
    while len(coefficients) > 1:
        last = float(np.clip(coefficients[-1], -most, most))
        coefficients = ((coefficients - last * coefficients[::-1]) / (1 - last**2))[:-1]
        found.append(last)
    return np.arctanh(found[::-1])
