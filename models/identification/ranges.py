"""A fitted plant's parameters under their textbook names, each with a range."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..linalg import Array
from ..size_limits import MAX_DELAY
from .autoregression import Predictor

CONFIDENCE = 0.95
"""That all of a model's ranges hold at once."""
_SLOWEST = 0.25
"""If the slow pole may be under this share of its estimate, gain and time constant are not known
apart, and the plant is written as a leaky integrator."""
_FAST = 0.5
"""A pole's rate, per step."""


class Ranged(NamedTuple):
    value: float
    low: float
    high: float


class Form(NamedTuple):
    """A transfer function in its parameters. The first of them scales it."""

    parameters: dict[str, Ranged]
    den: tuple[str | int, ...]
    formula: str
    too_fast: bool
    """The lag is too short for the log to tell it from dead time."""


def transfer_form(nominal: Array, draws: Array, rivals: Sequence[Array], dt: float) -> Form:
    """Each plant is (b, den..., delay) of b e^(-delay s) / den(s), in physical units."""
    plants = np.vstack([nominal, *rivals, draws])
    b, *den, delay = plants.T
    tail, fixed = _tail(len(nominal)), 1 + len(rivals)

    def above(values: Array, level: float) -> bool:
        return bool(np.quantile(values[fixed:], tail) > level and (values[:fixed] > level).all())

    slow = den[-1]
    settles = slow[0] > 0 and above(slow, _SLOWEST * slow[0])
    if len(den) == 1 and not settles and slow[0] * dt > _FAST:
        return _fast_lag(plants, fixed, tail, dt)
    if len(den) == 1 and settles:
        named, bottom = {"gain": b / slow, "tau": 1 / slow}, ("tau", 1)
        formula = "gain e^(-delay s) / (tau s + 1)"
    elif len(den) == 1:
        named, bottom = {"slope": b, "leak": slow}, (1, "leak")
        formula = "slope e^(-delay s) / (s + leak)"
    elif above(den[0], 0) and above(den[0] ** 2 - 4 * slow, 0):
        fast = (den[0] + np.sqrt(np.maximum(den[0] ** 2 - 4 * slow, 0))) / 2
        if settles:
            named = {"gain": b / slow, "tau1": fast / slow, "tau2": 1 / fast}
            bottom = ("tau1 * tau2", "tau1 + tau2", 1)
            formula = "gain e^(-delay s) / ((tau1 s + 1) (tau2 s + 1))"
        else:
            named = {"slope": b / fast, "leak": slow / fast, "tau": 1 / fast}
            bottom = ("tau", "1 + tau * leak", "leak")
            formula = "slope e^(-delay s) / ((s + leak) (tau s + 1))"
    elif settles:
        tau = 1 / np.sqrt(abs(slow))
        named = {"gain": b / slow, "tau": tau, "zeta": den[0] * tau / 2}
        bottom = ("tau * tau", "2 * zeta * tau", 1)
        formula = "gain e^(-delay s) / (tau^2 s^2 + 2 zeta tau s + 1)"
    else:
        named, bottom = {"b": b, "a1": den[0], "a0": slow}, (1, "a1", "a0")
        formula = "b e^(-delay s) / (s^2 + a1 s + a0)"
    named["delay"] = np.clip(delay, 0, (MAX_DELAY - 1) * dt)
    parameters = {}
    for name, values in named.items():
        ends = [*np.quantile(values[fixed:], [tail, 1 - tail]), *values[:fixed]]
        parameters[name] = rounded(values[0], min(ends), max(ends), dt if name == "delay" else 0)
    return Form(parameters, bottom, formula, False)


def _fast_lag(plants: Array, fixed: int, tail: float, dt: float) -> Form:
    """Only the gain, the pole of the sampled plant, and to a step the sum of lag and dead time are
    known. The first two are near to linear in the data, as b and the rate are not."""
    b, rate, delay = plants.T
    gains, poles = b / rate, np.exp(-rate * dt)
    gains[fixed:] = gains[0] * (1 + b[fixed:] / b[0] - rate[fixed:] / rate[0])
    poles[fixed:] = poles[0] * (1 - (rate[fixed:] - rate[0]) * dt)
    ends = [*np.quantile(gains[fixed:], [tail, 1 - tail]), *gains[:fixed]]
    slowest = max(np.quantile(poles[fixed:], 1 - tail), *poles[:fixed])
    # Where dead time can stand in for the lag, the draws say nothing, and the noise sets the limit.
    slowest = min(slowest, poles[:fixed].max() + 15 * float(np.ptp(ends) / abs(gains[0])))
    longest, late = -dt / math.log(np.clip(slowest, 0.4, 0.9)), (delay + 1 / rate)[:fixed]
    first, last = max(late.min() - longest, 0), min(late.max() + dt, (MAX_DELAY - 1) * dt)
    tau = rounded(1 / rate[0], dt / 50, longest, 0)
    parameters = {
        "gain": rounded(gains[0], min(ends), max(ends), 0),
        "tau": tau._replace(low=min(float(f"{dt / 50:.1g}"), tau.value)),
        "delay": rounded(delay[0], first, last, dt),
    }
    return Form(parameters, ("tau", 1), "gain e^(-delay s) / (tau s + 1)", True)


def input_gains(
    whole: Predictor, refits: Sequence[Predictor], S: Array, steps: int
) -> list[Ranged]:
    """For each input, a factor on its effect. The range is the jackknife's, from how much of the
    fitted step response each refit has."""
    own, *others = (
        _step_responses(each, steps) / np.sqrt(np.diag(S))[:, None] for each in (whole, *refits)
    )
    size = np.maximum((own**2).sum(axis=(0, 1)), 1e-300)
    shares = np.array([(each * own).sum(axis=(0, 1)) / size for each in others])
    spread = np.nan_to_num(shares.std(axis=0), nan=1e3) * math.sqrt(len(refits) - 1)
    widths = np.minimum(-stdtrit(len(refits) - 1, _tail(len(spread))) * spread, 1e3)
    return [rounded(1, 1 - each, 1 + each, 0) for each in widths.tolist()]


def rounded(value: float, low: float, high: float, unit: float) -> Ranged:
    """Outwards, to about a fiftieth of the range's width. Below a thousandth of `unit` is 0."""
    width = max(high - low, 1e-5 * abs(value), 1e-3 * unit, 1e-300)
    places = -math.floor(math.log10(width / 50))
    step = 10.0**-places
    ends = math.floor(low / step) * step, math.ceil(high / step) * step
    return Ranged(
        round(float(value), places + 1) + 0.0, *(round(each, places) + 0.0 for each in ends)
    )


def clear(effect: Ranged) -> bool:
    """Whether its sign is beyond doubt. The best of hundreds of dead times gives mere noise an
    effect of three or four deviations, so the range must keep well away from 0."""
    near = effect.low if effect.value > 0 else effect.high
    return near * effect.value > 0.4 * effect.value**2


def sign_unknown(parameters: Mapping[str, Ranged]) -> list[str]:
    return [name for name, (_, low, high) in parameters.items() if low <= 0 <= high]


def _tail(count: int) -> float:
    """Sidak's share for each end, which holds whatever the correlations of normal estimates."""
    return (1 - CONFIDENCE ** (1 / count)) / 2


def _step_responses(predictor: Predictor, steps: int) -> Array:
    """[step][output][input]."""
    F, G, C = predictor
    A, B = F + G[:, : len(C)] @ C, G[:, len(C) :]
    x, found = B, []
    for _ in range(steps):
        found.append(C @ x)
        x = np.clip(A @ x + B, -1e60, 1e60)
    return np.array(found)
