"""A state-space model in innovation form, with its order chosen on held-out stretches."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, takewhile

import numpy as np

from ..errors import InputError
from ..linalg import Array, spectral_radius, symmetric, unit_diagonal
from ..size_limits import MAX_SIZE
from ..stats.filters import LinearFilter
from . import autoregression as varx
from .autoregression import Predictor
from .samples import Samples
from .subspace import Subspace

FOLDS = 10
_LADDER = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 96, 128, 192, 256)
_MOST_LAGS, _MOST_REGRESSORS = 48, 320
_ROWS_TO_CHOOSE = 2000
"""In each fold, for the choice of the order."""
_ROWS_FOR_LAGS = 10_000
_WORK = 4e10
"""The multiplications allowed for all the held-out residuals."""
_GAIN = 0.004
"""The share of each output's variance that more lags or more states must remove."""
_TRUST = 0.02
"""No combination of residuals is taken to be quieter than this share of its parts."""
_UNLIKE = np.log(2)
"""If unbroken folds leave twice the variance that interleaved ones do, they only extrapolate."""
_BLOCK = 8192


@dataclass(frozen=True)
class StateSpaceFit:
    """In physical units, about the operating point."""

    predictor: Predictor
    point: Array
    """The outputs, then the inputs."""
    S: Array
    lags: int
    squares: list[Array]
    """r' S^-1 r on each fold, for a model and an S that were made without it."""
    refits: list[Predictor]
    """Each without one fold."""
    interleaved: bool
    """The folds took turns, since some part of the log is unlike all the rest."""
    exact: bool
    """Some combination of the residuals is all but zero."""


def fit_state_space(samples: Samples, order: int | None) -> StateSpaceFit:
    data = _Scaled(samples)
    lags, ridge, interleaved = _choose_lags(data, order or 1)
    rows = data.folds(lags, interleaved)
    sums = [varx.moments(data.z, each, lags) for each in rows]
    total = sum(sums[1:], sums[0])
    whole, *parts = (_Estimate(data, total - each, ridge) for each in (0, *sums))
    order = _choose_order(data, whole, parts, rows, order)
    refits = [each.predictor(order) for each in parts]
    allowed = max(_ROWS_TO_CHOOSE, int(_WORK / (12 * FOLDS * len(refits[0].F) ** 2)))
    held = [
        data.residuals(predictor, part.point, fold[:allowed])
        for predictor, part, fold in zip(refits, parts, rows)
    ]
    spread, count = np.sum([r.T @ r for r in held], axis=0), sum(map(len, held))
    others = (data.floored((spread - r.T @ r) / (count - len(r))) for r in held)
    squares = [(np.linalg.solve(S, r.T).T * r).sum(axis=1) for S, r in zip(others, held)]
    y_scale = data.scale[: data.outputs]
    return StateSpaceFit(
        data.physical(whole.predictor(order)),
        data.centre + data.scale * whole.point,
        data.floored(spread / count) * np.outer(y_scale, y_scale),
        lags,
        squares,
        list(map(data.physical, refits)),
        interleaved,
        data.has_exact_relation(spread / count),
    )


class _Scaled:
    """The signals with zero mean and unit variance."""

    def __init__(self, samples: Samples) -> None:
        self.samples, self.outputs = samples, len(samples.outputs)
        values, constant = samples.values, samples.constant
        self.centre = np.where(constant, values[0], values.mean(axis=0))
        # A constant may stray by a thousandth of its size.
        still = np.maximum(1e-3 * np.where(values[0] == 0, 1, abs(values[0])), samples.resolution)
        self.scale = np.where(constant, still, values.std(axis=0))
        self.z = (values - self.centre) / self.scale
        rounding = (samples.resolution / self.scale) ** 2 / 12
        self._least = np.where(constant, 1.0, np.maximum(rounding, 1e-10))[: self.outputs]

    def rows(self, lags: int) -> np.ndarray:
        return np.flatnonzero(self.samples.measured & (self.samples.age >= lags))

    def folds(self, lags: int, interleaved: bool) -> list[np.ndarray]:
        """Best unbroken in time, so that a slow drift counts against the model as in use."""
        rows = self.rows(lags)
        if not interleaved:
            return np.array_split(rows, FOLDS)
        turn = np.arange(len(rows)) // max(1, len(rows) // (25 * FOLDS)) % FOLDS
        return [rows[turn == i] for i in range(FOLDS)]

    def floored(self, S: Array) -> Array:
        """Raised where rounding, or an exact relation between sensors, would leave it too small."""
        unit = np.sqrt(np.maximum(self._least, _TRUST**2 * np.diag(S)))
        values, vectors = np.linalg.eigh(S / unit / unit[:, None])
        return symmetric((vectors * np.maximum(values, 1)) @ vectors.T) * unit * unit[:, None]

    def has_exact_relation(self, S: Array) -> bool:
        live = np.flatnonzero(~self.samples.constant[: self.outputs])
        correlation = unit_diagonal(S[np.ix_(live, live)])[0]
        return bool((np.linalg.eigvalsh(correlation) < _TRUST**2).any())

    def loss(self, S: Array) -> float:
        if not np.isfinite(S).all():
            return np.inf
        return float(np.linalg.slogdet(self.floored(S))[1])

    def physical(self, predictor: Predictor) -> Predictor:
        F, G, C = predictor
        return Predictor(F, G / self.scale, self.scale[: self.outputs, None] * C)

    def residuals(self, predictor: Predictor, point: Array, rows: np.ndarray) -> Array:
        """At these steps. The predictor starts earlier, as if each stretch began at rest."""
        F, G, C = predictor
        start = max(0, int(rows[0]) - max(_memory(F), len(F)))
        cuts = self.samples.starts[(self.samples.starts > start) & (self.samples.starts < rows[-1])]
        ends, found = [start, *cuts.tolist(), int(rows[-1]) + 1], []
        rest = np.linalg.solve(np.eye(len(F)) - F, G)
        for first, last in pairwise(ends):
            states = LinearFilter(F)
            states.last = rest @ (self.z[first] - point)
            for k in range(first, last, _BLOCK):
                z = self.z[k : min(k + _BLOCK, last)] - point
                found.append(z[:, : self.outputs] - states.before(z @ G.T) @ C.T)
        return np.concatenate(found)[rows - start]


class _Estimate:
    """The models of every order from one set of moments. The order None is the regression."""

    def __init__(self, data: _Scaled, sums: Array, ridge: float) -> None:
        self._data, self._count = data, sums[-1, -1]
        self._signals = signals = data.z.shape[1]
        self.point = varx.operating_point(sums, signals, data.outputs, ridge)
        self._sums = varx.about(sums, self.point, (len(sums) - 1) // signals - 1)
        self._H = varx.Regression(self._sums, self._count, signals, data.outputs).coefficients(
            ridge
        )

    @cached_property
    def subspace(self) -> Subspace:
        S = self._data.floored(varx.errors(self._sums, self._H) / self._count)
        whitener = np.linalg.inv(np.linalg.cholesky(S)).astype(float)
        return Subspace(self._sums / self._count, self._H, whitener)

    def predictor(self, order: int | None) -> Predictor:
        if order is None:
            return varx.observer_form(self._H, self._signals)
        return self.subspace.predictor(order)


def _choose_lags(data: _Scaled, order: int) -> tuple[int, float, bool]:
    """With the ridge, and whether the folds must take turns."""
    signals, rows = data.z.shape[1], len(data.rows(1))
    if rows < (least := max(40, 3 * signals)):
        raise InputError(
            f"found {rows:,} whole rows that follow another, and {signals} signals need {least} at "
            "the least. Give a longer log, or fewer columns with --outputs or --ignore."
        )
    most = min(_MOST_LAGS, min(_MOST_REGRESSORS, rows // 2) // signals, max(rows // 12, 1))
    ladder = [1, *takewhile(lambda p: p <= most and len(data.rows(p)) > 0.7 * rows, _LADDER[1:])]
    if (needed := -(-order // data.outputs)) > ladder[-1]:
        raise InputError(
            f"--order: found {order}, and this log allows {ladder[-1] * data.outputs} at most. "
            "Give a lower one, or a longer log."
        )

    def scores(tried: list[int], interleaved: bool) -> dict[int, tuple[float, float]]:
        folds = [
            varx.moments(data.z, each[:: -(-len(each) // _ROWS_FOR_LAGS)], tried[-1])
            for each in data.folds(tried[-1], interleaved)
        ]
        return {p: varx.cross_validated(folds, signals, data.outputs, p, data.loss) for p in tried}

    apart, mixed = (scores([1], each)[1][0] for each in (False, True))
    interleaved = apart > mixed + _UNLIKE * data.outputs
    # A dead time shows only at its own lag, so the search does not stop at the first minimum.
    found = scores([each for each in ladder if each >= needed], interleaved)
    enough = min(loss for loss, _ in found.values()) + _GAIN * data.outputs / 4
    return next(
        (lags, ridge, interleaved) for lags, (loss, ridge) in found.items() if loss <= enough
    )


def _choose_order(
    data: _Scaled,
    whole: _Estimate,
    parts: Sequence[_Estimate],
    rows: Sequence[np.ndarray],
    stated: int | None,
) -> int | None:
    """The fewest states that predict held-out rows about as well as any number does."""

    def loss(order: int | None) -> float:
        predictors = [each.predictor(order) for each in (whole, *parts)]
        if order and max(spectral_radius(each.F) for each in predictors) > 0.9995:
            return np.inf
        held = np.concatenate(
            [
                data.residuals(predictor, part.point, fold[:_ROWS_TO_CHOOSE])
                for predictor, part, fold in zip(predictors[1:], parts, rows)
            ]
        )
        return data.loss(held.T @ held / len(held))

    most = min(MAX_SIZE - data.outputs, *(each.subspace.most for each in (whole, *parts)))
    if stated:
        if stated > most or not np.isfinite(loss(stated)):
            raise InputError(
                f"--order: found {stated}, and the log gives no stable predictor of that order. "
                "Give a lower one, or leave it out."
            )
        return stated
    losses = dict(_until_flat(loss, most, _GAIN * data.outputs))
    enough = min(losses.values()) + _GAIN * data.outputs
    return next(order for order, each in losses.items() if each <= enough)


def _until_flat(
    loss: Callable[[int | None], float], most: int, gain: float
) -> Iterator[tuple[int | None, float]]:
    """Orders with their losses, until three more have not helped; and last the regression."""
    full, best, idle = loss(None), np.inf, 0
    for order in takewhile(lambda each: each <= most, _LADDER):
        yield order, (found := loss(order))
        idle, best = (idle + 1) * (found > best - gain / 2), min(best, found)
        if idle >= 2 and best <= full + gain:
            break
    yield None, full


def _memory(F: Array) -> int:
    """The steps in which a state falls to a millionth."""
    return int(np.log(1e-6) / np.log(np.clip(spectral_radius(F), 0.1, 0.9995)))
