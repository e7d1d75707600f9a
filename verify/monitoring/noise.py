"""A model's noise covariances and its readings' offset, from clean stretches of a log.

The covariances maximise the Gaussian likelihood of the Kalman filter's innovations. Where the
observer is to stay as it is, they are then moved until its residuals' covariance is the model's.
Both searches take the minorise-maximise step for variance components (Zhou, Hu, Zhou and Lange,
2019), which keeps a covariance positive semidefinite, and zero where it was.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.special import chdtri

from ...models import Model, gains
from ...models.linalg import Array, factor, lyapunov, symmetric
from ...models.stats.filters import LinearFilter
from ...models.stats.residuals import ResidualLaw

_MOST_PASSES = 200
_GAIN = 0.01
"""The search ends when a pass adds less than this to the log-likelihood."""
_LONGEST_TRANSIENT = 400
_LARGE = 30
"""With more states, the likelihood of an observer that stays is not searched."""
_SEEN = 1e-3
"""An offset that leaves less of itself in the residuals is not estimated."""

Stretch = tuple[Array, Array]
"""y and u at consecutive steps, as deviations."""


class Source(NamedTuple):
    """One key of [noise]."""

    key: str
    covariance: Array
    into: Array | None
    """How it enters the state. None for the sensors' noise."""
    floor: Array | float = 0.0
    """The least for each variance, where the covariance is diagonal."""


class _Fit(NamedTuple):
    """The likelihood's slope in W, and in V, is half of what is seen less what is expected."""

    likelihood: float
    seen: tuple[Array, Array]
    expected: tuple[Array, Array]


class _Centred(NamedTuple):
    z: list[Array]
    """Whitened residuals of each stretch, without their mean and their start."""
    offset: Array
    significant: bool


def estimate_noise(
    model: Model,
    sources: Sequence[Source],
    stretches: Sequence[Stretch],
    *,
    fixed: bool,
    shift: bool,
) -> tuple[list[Source], Array]:
    """The new covariances, and the offset to the outputs if `shift` allows one and the log shows
    it. With `fixed`, the observer stays. A LinAlgError says that there is no answer."""
    steps = sum(len(y) for y, _ in stretches)

    def law(sources: Sequence[Source], kalman: bool) -> ResidualLaw:
        W, V = np.zeros_like(model.A) if model.drift is None else model.drift, 0 * model.S_inv
        for _, X, into, _ in sources:
            W, V = (W, V + X) if into is None else (W + into @ X @ into.T, V)
        L = model.A @ gains.kalman_filter_gain(model.A, model.C, W, V) if kalman else model.L
        return ResidualLaw(model.A, model.C, L, symmetric(W), V)

    def innovations(sources: Sequence[Source]) -> _Fit:
        own = law(sources, True)
        return _innovations(own, _centred(model, own, stretches, shift).z)

    noisy = model.V is not None and bool(np.diag(model.V).all())
    if not fixed or (noisy and len(model.A) <= _LARGE):
        try:
            sources = _maximised(sources, innovations, steps)
        except LinAlgError:
            if not fixed:
                raise
    final = law(sources, not fixed)
    z, offset, significant = _centred(model, final, stretches, shift)
    if fixed:
        target = _covariance(final, np.vstack(z))
        free = [each._replace(floor=0.0) for each in sources]
        sources = _maximised(free, lambda each: _matched(law(each, False), target), steps)
    return list(sources), offset * significant


def _centred(model: Model, law: ResidualLaw, stretches: Sequence[Stretch], shift: bool) -> _Centred:
    """The state at the start of each stretch, and one offset for all, are found by least squares.
    Such an offset leaves G times itself in the residuals, and a transient like that of a start."""
    T, F, m = law.whitener, law.F, len(law.C)
    lags, size = [T @ law.C], abs(T @ law.C).max()
    longest = min(_LONGEST_TRANSIENT, max(len(y) for y, _ in stretches))
    while len(lags) < longest and abs(following := lags[-1] @ F).max() > 1e-5 * size:
        lags.append(following)
    bases, parts, drive = dict[int, Array](), [], model.B - law.L @ model.D
    normal, total = np.zeros((m, m)), np.zeros(m)
    for y, u in stretches:
        if (k := min(len(lags), len(y))) not in bases:
            free = np.vstack(lags[:k])
            Q, sizes, _ = np.linalg.svd(free / np.maximum(abs(free).max(axis=0), 1e-300), False)
            bases[k] = Q[:, sizes > 1e-8 * sizes[0]]
        pushes = u @ drive.T + y @ law.L.T
        z = (y - LinearFilter(F).before(pushes) @ law.C.T - u @ model.D.T) @ T.T
        if (
            len(y) > k == _LONGEST_TRANSIENT
        ):  # What is left of a slow start must not look like noise.
            start = np.linalg.lstsq(np.vstack(lags), z[:k].ravel(), rcond=1e-8)[0]
            pulse = np.zeros((len(y), len(start)))
            pulse[0] = start
            z = z - LinearFilter(F).after(pulse) @ lags[0].T
        sums = (Q := bases[k]).reshape(k, m, -1).sum(axis=0)
        normal += len(z) * np.eye(m) - sums @ sums.T
        total += z.sum(axis=0) - sums @ (Q.T @ z[:k].ravel())
        parts.append((z, k))
    G = np.eye(m) - law.C @ np.linalg.solve(np.eye(len(F)) - F, law.L)
    U, sizes, Vt = np.linalg.svd(T @ G @ np.linalg.inv(T))
    seen = (sizes > _SEEN) & shift
    U = U[:, seen]
    along = np.linalg.lstsq(U.T @ normal @ U, U.T @ total, rcond=1e-9)[0]
    for z, k in parts:
        z -= U @ along
        z[:k] -= (bases[k] @ (bases[k].T @ z[:k].ravel())).reshape(k, m)
    centred = [z for z, _ in parts]
    spread = max(float(np.mean(np.vstack(centred) ** 2)), 1e-300)
    significant = seen.any() and along @ U.T @ total > spread * chdtri(seen.sum(), 1e-3)
    offset = np.linalg.solve(T, Vt[seen].T @ (along / sizes[seen]))
    return _Centred(centred, offset.astype(float), bool(significant))


def _expected(law: ResidualLaw, M: Array) -> tuple[Array, Array]:
    """The slopes of tr(M S) in W and in V, with the gain held."""
    N = lyapunov(law.F.T, law.C.T @ M @ law.C)
    return N, M + law.L.T @ N @ law.L


def _innovations(law: ResidualLaw, parts: Sequence[Array]) -> _Fit:
    """The slopes come from the disturbance smoother (Koopman and Shephard, 1992)."""
    T, z = law.whitener, np.vstack(parts)
    back = np.vstack([LinearFilter(law.F.T).before(p[::-1] @ T @ law.C)[::-1] for p in parts])
    errors = z @ T - back @ law.L
    likelihood = np.linalg.slogdet(T)[1] - (z**2).sum() / len(z) / 2
    seen = back.T @ back / len(z), errors.T @ errors / len(z)
    return _Fit(float(likelihood), seen, _expected(law, T.T @ T))


def _matched(law: ResidualLaw, target: Array) -> _Fit:
    """The likelihood of residuals with this covariance, taken one at a time."""
    M = law.whitener.T @ law.whitener
    likelihood = np.linalg.slogdet(law.whitener)[1] - (M * target).sum() / 2
    return _Fit(float(likelihood), _expected(law, M @ target @ M), _expected(law, M))


def _covariance(law: ResidualLaw, z: Array) -> Array:
    """That of the residuals. With many sensors and few rows, some directions are quiet by chance,
    or because a pump stood still, so none falls far below the usual one."""
    (n, m), colour = z.shape, np.linalg.inv(law.whitener)
    ratios, axes = np.linalg.eigh(z.T @ z / n)
    if not (usual := min(float(np.median(ratios)), 1.0)) > 1e-18:
        raise LinAlgError
    ratios = np.maximum(ratios, usual * m**2 / (m**2 + n))
    return symmetric(colour @ (axes * ratios) @ axes.T @ colour.T)


def _maximised(
    sources: Sequence[Source], measure: Callable[[Sequence[Source]], _Fit], steps: int
) -> Sequence[Source]:
    """The step is lengthened for as long as that pays, and shortened when it does not."""
    sources = [_moved(each, None, 0) for each in sources]
    best, length, slow = measure(sources), 2.0, 0
    for _ in range(_MOST_PASSES):
        try:
            trial = [_moved(each, best, length) for each in sources]
            fit = measure(trial)
            gain = (fit.likelihood - best.likelihood) * steps
        except LinAlgError:
            trial, fit, gain = sources, best, -math.inf
        if gain > 0:
            sources, best, length = trial, fit, min(1.5 * length, 16)
        else:
            length /= 3
        slow = 0 if gain > _GAIN else slow + 1
        if slow > 5:
            break
    return sources


def _moved(source: Source, fit: _Fit | None, length: float) -> Source:
    """With X = G G', the next X is G Y G', where Y (G' expected G) Y = G' seen G."""
    X, into = source.covariance, source.into
    diagonal = not (X - np.diag(np.diag(X))).any()
    if fit and X.any():
        seen, expected = (
            pair[1] if into is None else into.T @ pair[0] @ into
            for pair in (fit.seen, fit.expected)
        )
        if diagonal:
            felt = np.diag(expected) > 0
            ratios = np.where(felt, np.diag(seen), 1) / np.where(felt, np.diag(expected), 1)
            X = np.diag(np.diag(X) * _limited(np.maximum(ratios, 0) ** (length / 2)))
        else:
            G = factor(X)
            seen, expected = G.T @ seen @ G, G.T @ expected @ G
            ridge = 1e-9 * np.trace(expected) * np.eye(len(expected))  # For what no sensor feels.
            root, inverse = (_power(expected + ridge, each) for each in (0.5, -0.5))
            Y = inverse @ _power(root @ (seen + ridge) @ root, 0.5) @ inverse
            values, axes = np.linalg.eigh(symmetric(Y))
            X = symmetric(G @ (axes * _limited(abs(values) ** length)) @ axes.T @ G.T)
    if diagonal:
        X = np.diag(np.maximum(np.diag(X), source.floor))
    return source._replace(covariance=X)


def _limited(factors: np.ndarray) -> Array:
    """One step must not lose a source for good."""
    return np.clip(factors, 1e-2, 1e4)


def _power(X: Array, exponent: float) -> Array:
    values, axes = np.linalg.eigh(symmetric(X))
    return (axes * np.maximum(values, 1e-300) ** exponent) @ axes.T
