"""One loop's plant: the choice of its order and noise model, and what the log leaves in doubt."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtri

from ..errors import InputError
from ..linalg import Array
from .prediction_error import Data, Estimate
from .process import Process
from .samples import Samples
from .starts import first_guesses, with_second_lag

_MOST_ROWS, _MOST_STRETCHES, _PIECE = 15_000, 100, 2500
_LEAST_ROWS, _SHORTEST = 30, 10
_DRAWS = 20_000
_MARGIN = 1.15
"""The normal law holds for an endless log. On simulated ones of 1,500 rows its 95% ranges held in
nine of ten, and this much more width makes that up."""
_APART = 0.05
"""Step responses that differ by less than this share of their size count as one."""
_CLEARLY = 0.9
"""A second lag counts all the same if it leaves less than this share of the errors' variance."""


@dataclass(frozen=True)
class LoopFit:
    best: Estimate
    """The model that the log favours."""
    order: int
    """Of the plant that is written. It may be simpler than `best`."""
    rivals: tuple[Estimate, ...]
    """Other minima of the same order, which fit about as well."""

    def plant(self, estimate: Estimate) -> Process:
        same = estimate.process.order == self.order
        return estimate.process if same else _first_order_like(estimate.process, estimate.data)

    def draws(self) -> Array:
        """Plants that the log allows, [draw][b, den, delay], by the estimate's normal law."""
        rng, n = np.random.default_rng(0), self.best.process.order + 2
        root = np.linalg.cholesky(covariance(self.best))
        centre = self.plant(self.best).values
        if n > len(centre):  # The simpler plant follows the other, to first order.
            own, data = self.best.process, self.best.data
            steps = 1e-3 * root * np.where(root[-1] < 0, -1, 1)  # No delay may become negative.
            moved = (_first_order_like(own, data, each).values for each in steps.T)
            root = np.column_stack([(each - centre) / 1e-3 for each in moved])
        return centre + rng.standard_normal((_DRAWS, n)) @ root.T


def fit_loop(samples: Samples, order: int | None) -> LoopFit | None:
    """None if a signal never moves in the stretches that are long enough."""
    if (samples := _most_telling(samples)).constant.any():
        return None
    data = Data(samples)
    # A log whose input seldom moves is a step test, and may well begin at rest.
    step_test = (np.diff(data.u) != 0).mean() < 0.05
    rests = (False, True) if step_test else (False,)
    first = [each.refined() for rest in rests for each in first_guesses(data, 1, rest, 3)]
    found = {1: first}
    if order != 1:
        guesses = [*with_second_lag(_best(first)), *first_guesses(data, 2, _best(first).at_rest, 2)]
        found[2] = [each.refined() for each in guesses]
    best = {n: _with_best_noise(group, rests) for n, group in found.items()}
    chosen = best[order] if order else _best(best.values())
    written = chosen.process.order
    if not order and written == 2 and step_test and _first_will_do(best[1], chosen):
        written = 1
    near = chosen.criterion + float(chdtri(chosen.process.order + 2, 0.05))
    rivals = tuple(
        each
        for each in found[chosen.process.order]
        if each.criterion < near and each.at_rest == chosen.at_rest
    )
    return LoopFit(_past_the_dead_time(chosen), written, rivals)


def covariance(estimate: Estimate) -> Array:
    """Of b, den and delay. Where the errors are correlated or uneven, since the model is not quite
    right, it is widened to the sandwich estimate."""
    J = estimate.sensitivities
    scale = np.maximum(np.linalg.norm(J, axis=0), 1e-150)
    inverse = np.linalg.inv((J / scale).T @ (J / scale) + 1e-13 * np.eye(len(scale)))
    plain = estimate.variance * inverse
    scores = J / scale * estimate.errors[:, None] @ inverse
    blocks = np.array([each.sum(axis=0) for each in np.array_split(scores, 30)])
    wider = float(((blocks**2).sum(axis=0) / np.diag(plain)).max())
    # Up to twice is within the scatter of so few blocks.
    return _MARGIN**2 * plain * (wider if wider > 2 else 1) / scale / scale[:, None]


def unexplained(estimate: Estimate) -> float:
    """The share of the errors' variance that past inputs still explain, beyond chance."""
    data, e = estimate.data, estimate.errors
    reach = min(2 * int(estimate.process.delay) + 30, len(e) // 5)
    lags = np.unique(np.geomspace(1, reach, 16).astype(int))
    past = np.column_stack([np.pad(data.u, (lag, 0), "edge")[: len(e)] for lag in lags])
    past = (past - past.mean(axis=0)) * estimate.weights[:, None]
    explained = past @ np.linalg.lstsq(past, e, rcond=None)[0]
    chance = float(chdtri(len(lags), 1e-3)) * estimate.variance
    return max(float(explained @ explained) - chance, 0) / (estimate.variance * estimate.count)


def _most_telling(samples: Samples) -> Samples:
    """Of a long or much broken log, the stretches in which the input moves most."""
    parts = [each for each in samples.stretches if each.stop - each.start >= _SHORTEST]
    if len(samples.values) > _MOST_ROWS:
        parts = [
            slice(start, min(start + _PIECE, each.stop))
            for each in parts
            for start in range(each.start, each.stop - _SHORTEST + 1, _PIECE)
        ]
    parts.sort(key=lambda each: -float(samples.u[each].var()) * (each.stop - each.start))
    rows = np.cumsum([each.stop - each.start for each in parts[:_MOST_STRETCHES]])
    kept = sorted(parts[: int((rows <= _MOST_ROWS).sum())], key=lambda each: each.start)
    if (count := sum(int(samples.measured[each].sum()) for each in kept)) < _LEAST_ROWS:
        raise InputError(
            f"found {count} whole rows in unbroken stretches, and a fit needs {_LEAST_ROWS} at the "
            "least. Give a longer log."
        )
    return samples.only(kept)


def _best(estimates: Iterable[Estimate]) -> Estimate:
    return min(estimates, key=lambda each: each.criterion)


def _with_best_noise(group: list[Estimate], rests: tuple[bool, ...]) -> Estimate:
    """Adds its trials to the group."""
    plain = _best(group)
    group += [plain.with_drift(pole).refined() for pole in (0.99, 0.6)]
    if (best := _best(group)).drifts:
        group.append(best.with_drift(0.9).refined())
    best = _best(group)
    group += [replace(best, at_rest=rest).refined() for rest in rests if rest != best.at_rest]
    # Each whole step of delay may hold a minimum of its own.
    best = _best(group)
    for delay in (best.process.delay - 1, best.process.delay + 1):
        if delay > 0:
            group.append(replace(best, process=best.process._replace(delay=delay)).refined(20))
    return _best(group)


def _past_the_dead_time(estimate: Estimate) -> Estimate:
    """Without the steps that inputs from before the log still drive."""
    samples, skipped = estimate.data.samples, int(estimate.process.delay) + 2
    known = samples.age >= skipped
    known[: estimate.data.parts[0].stop] |= estimate.at_rest
    weights = estimate.weights * known
    if known.all() or weights.sum() < estimate.count / 2:
        return estimate
    return replace(estimate, weights=weights).refined()


def _first_will_do(first: Estimate, second: Estimate) -> bool:
    """Whether a step test's second lag is small enough to count as dead time, as is the custom."""
    if second.variance < _CLEARLY * first.variance or min(second.process.den) <= 0:
        return False
    step = np.ones(len(second.data.y))
    own, simpler = (
        each.response(step)
        for each in (second.process, _first_order_like(second.process, second.data))
    )
    return bool(abs(own - simpler).max() < _APART * abs(own).max())


def _first_order_like(process: Process, data: Data, change: Array | float = 0.0) -> Process:
    """The one whose step response is nearest, until that has settled or for as long as the log.
    `change` is added to the plant's numbers, and leaves that length as it is."""
    b, (a1, a0), delay = process
    step = np.ones(int(min(len(data.y), delay + 10 + 6 * a1 / max(a0, 1e-12))))
    target = Process.of(process.values + change).response(step)
    found = least_squares(
        lambda values: Process.of(values).response(step) - target,
        np.maximum([b / a1, a0 / a1, delay + 1 / a1], [-np.inf, 0, 0]),
        bounds=([-np.inf, -1e-3, 0], np.inf),
        x_scale="jac",  # pyright: ignore[reportArgumentType]
        ftol=1e-12,
        xtol=1e-12,
        gtol=None,  # pyright: ignore[reportArgumentType]
    )
    return Process.of(found.x)
