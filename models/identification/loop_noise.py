"""The noise that a model file can state for one loop, and the residuals of its Kalman filter."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from .. import gains
from ..linalg import Array
from .prediction_error import Estimate
from .process import Process
from .single_loop import LoopFit

_FOLDS, _BLOCKS = 5, 50
_RATIOS = (-5.0, 3.0)
"""Powers of ten: the variance that one step's input noise adds to the output, at its peak, over
the sensor's. The floor keeps the observer from ignoring its readings."""
_DRIFTS = (-10.0, 0.0)
"""The same for one step of a drifting load."""
_QUIETEST = 1e-8
"""The least variance of the sensor's noise, for an output of unit variance."""


class LoopNoise(NamedTuple):
    """Variances at one step, in the scaled units of its data."""

    input: float
    drift: float
    """Of a load at the input that moves as a random walk. 0 if the log shows none."""
    sensor: float
    S: float
    residuals: Array
    level: float
    """The output at rest if the log starts at rest, and otherwise the equation's offset."""
    load_gain: float
    """How much of each residual the observer adds to its estimate of the load."""


def loop_noise(process: Process, estimate: Estimate, drifts: bool | None = None) -> LoopNoise:
    """By maximum likelihood, with at least the sensor noise that its rounding makes. Unless
    `drifts` says, a load is added where the information criterion favours one."""
    data, weights = estimate.data, estimate.weights
    impulse = np.eye(1, min(len(data.y), 200))[0]
    unit = float(abs(process._replace(delay=0.0).response(impulse)).max()) ** -2

    def at(ratio: float, drift: float = 0.0, sensor: float | None = None) -> LoopNoise:
        C, S, gain = _innovations(process, ratio, drift)
        D = np.array([1.0, -1.0] if drift else [1.0])
        r, level = data.errors(process, C, D, weights, estimate.at_rest)
        sensor = sensor or float(weights @ r**2 / weights.sum()) / S
        return LoopNoise(ratio * sensor, drift * sensor, sensor, S * sensor, r, level, gain)

    best: Any = minimize_scalar(
        lambda power: at(unit * 10**power).S, bounds=_RATIOS, options={"xatol": 0.02}
    )
    found = still = at(unit * 10**best.x)
    if drifts or (drifts is None and estimate.drifts):
        first = np.array([max(best.x - 0.5, _RATIOS[0]), min(best.x - 3, -1)])
        best = minimize(
            lambda powers: estimate.count * np.log(at(*unit * 10**powers).S),
            first,
            method="Nelder-Mead",
            bounds=(_RATIOS, _DRIFTS),
            options={"initial_simplex": first + np.eye(3, 2, -1) / 2, "xatol": 0.1, "fatol": 0.1},
        )
        # The load at the start of each further stretch is one more number that was fitted.
        penalty = np.log(estimate.count) + 2 * (len(data.parts) - 1)
        if drifts or best.fun < estimate.count * np.log(still.S) - penalty:
            found = at(*unit * 10**best.x)
    least = max((data.samples.resolution[0] / data.scale[0]) ** 2 / 12, _QUIETEST)
    if found.sensor < least:
        found = at(max(found.input / least, unit * 10 ** _RATIOS[0]), found.drift / least, least)
    # A load absorbs any offset, so that of the model without one says where the plant balances.
    return found._replace(level=still.level) if found.drift else found


def held_out_residuals(fit: LoopFit, drifts: bool) -> Array:
    """Each from a plant and a noise that were fitted without it. The folds take turns in short
    blocks, since the whole of a step test's information may lie in one fifth of it."""
    best, samples = fit.best, fit.best.data.samples
    length = max(len(best.weights) // _BLOCKS, 4)
    # The start of each stretch fixes its unknown state, so it is always fitted and never scored.
    scored = (best.weights > 0) & (
        samples.age >= min(length, 20) + int(best.process.delay) * (not best.at_rest)
    )
    if scored.sum() < best.count / 3:
        scored = (best.weights > 0) & (samples.age >= 4)
    fold, found = np.arange(len(scored)) // length % _FOLDS, np.zeros(len(scored))
    for held in (scored & (fold == i) for i in range(_FOLDS)):
        refit = replace(best, weights=best.weights * ~held).refined(12)
        found[held] = loop_noise(fit.plant(refit), refit, drifts).residuals[held]
    return found[scored]


def _innovations(process: Process, ratio: float, drift: float) -> tuple[Array, float, float]:
    """The Kalman predictor's characteristic polynomial, its residual's variance and its gain on the
    load, for unit noise on the sensor. A whole step of delay changes none of them."""
    own, newer, older = process.matrices()
    n, size = len(own), len(own) + 1 + bool(drift)
    A, W, column = np.zeros((size, size)), np.zeros((size, size)), np.append(newer, 1)
    A[:n, : n + 1], W[: n + 1, : n + 1] = (
        np.column_stack([own, older]),
        ratio * np.outer(column, column),
    )
    if drift:
        A[:n, -1], A[-1, -1], W[-1, -1] = newer + older, 1, drift
    C = np.eye(1, size)
    P = gains.riccati(A.T, C.T, W, np.ones((1, 1)))
    L = A @ P[:, :1] / (S := float(P[0, 0]) + 1)
    return np.poly(A - L @ C).real[:-1].astype(float), S, float(L[-1, 0]) * bool(drift)
