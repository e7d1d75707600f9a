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


class Ranged(NamedTuple):
    value: float
    low: float
    high: float


class Form(NamedTuple):
    """A transfer function in its parameters. The first of them scales it."""

    parameters: dict[str, Ranged]
    den: tuple[str | int, ...]
    formula: str


def transfer_form(nominal: Array, draws: Array, rivals: Sequence[Array], dt: float) -> Form:
    """Each plant is (b, den..., delay) of b e^(-delay s) / den(s), in physical units."""
    plants = np.vstack([nominal, *rivals, draws])
    b, *den, delay = plants.T
    tail, fixed = _tail(len(nominal)), 1 + len(rivals)

    def above(values: Array, level: float) -> bool:
        return bool(np.quantile(values[fixed:], tail) > level and (values[:fixed] > level).all())

    slow = den[-1]
    settles = slow[0] > 0 and above(slow, _SLOWEST * slow[0])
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
    return Form(parameters, bottom, formula)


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
