"""A filter with few states for a given impulse response. Each state slows proofs and runs."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...models.detectors.filter import MAX_TAPS, Filter
from ...models.linalg import Array, is_stable
from ...proofs.kernel.exact import ONE, ZERO, Matrix

_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12)
_LONG_ORDERS = (*_ORDERS, 16, 20, 24, 32)
"""Where there are too many lags for taps."""
_TAPERS = (0.0, 0.03, 0.1, 0.3)
"""The response is let down to zero over this share of its length, as a step takes many states."""
_NEGLIGIBLE = 1e-4
_ROUGH_ORDER = 3


class Fit(NamedTuple):
    filter: Filter
    """With a threshold of 1. Its norm is about 1 too."""
    error: float
    """The sum of the differences from the wanted response, over its lags."""
    norm: float
    response: Array
    """[lag][sensor] over every sensor, up to where it has died away."""

    def cost(self, level: float, cap: float) -> float:
        """The most that the wanted filter gives, if this one is within `level` times its norm and
        every residual is within `cap`."""
        return level * self.norm + cap * self.error


def realised(taps: Array, level: float, cap: float, tolerance: float) -> Fit:
    """The smallest filter whose `cost` is within this share of that of the taps [lag][sensor],
    which have norm 1. If there is none, the one that costs least."""
    enough, tails = level * (1 + tolerance), np.abs(taps).sum(axis=1)[::-1].cumsum()[::-1]
    needed = max(int((cap * tails > level * tolerance / 4).sum()), 1)
    best = _truncated(taps, kept := min(needed, MAX_TAPS))
    orders = [n for n in (_ORDERS if needed == kept else _LONG_ORDERS) if 3 * n < kept]
    for fit in _reduced(taps, orders):
        if fit.cost(level, cap) <= enough:
            return fit
        if needed > kept and fit.cost(level, cap) < best.cost(level, cap):
            best = fit
    return best


def rough(taps: Array) -> Fit:
    """The filter of very few states that is most like the taps."""

    def likeness(fit: Fit) -> float:
        lags = min(len(taps), len(fit.response))
        return float((fit.response[:lags] * taps[:lags]).sum()) / (fit.norm or math.inf)

    fits = [_truncated(taps, _ROUGH_ORDER + 1)]
    fits += _reduced(taps, [n for n in _ORDERS if n <= _ROUGH_ORDER and 3 * n < len(taps)])
    best = max(map(likeness, fits))
    if best <= 0:
        return _truncated(taps, MAX_TAPS)
    return next(fit for fit in fits if likeness(fit) >= 0.999 * best)


def _read(taps: Array) -> tuple[list[int], tuple[int, ...] | None]:
    """The sensors that matter, as columns and as a detector names them."""
    sizes = np.abs(taps).sum(axis=0)
    read = np.flatnonzero(sizes >= _NEGLIGIBLE * sizes.max()).tolist()
    return read, None if len(read) == len(sizes) else tuple(read)


def _truncated(taps: Array, count: int) -> Fit:
    (read, sensors), kept = _read(taps), taps[:count]
    fir = Filter(ONE, None, taps=_rounded(kept[:, read], 6), sensors=sensors)
    return Fit(fir, float(np.abs(taps[count:]).sum()), float(np.linalg.norm(kept)), kept)


def _reduced(taps: Array, orders: list[int]) -> Iterator[Fit]:
    """By Kung's method, from the lowest order up. A Hankel matrix of the taps alone finds a
    response that is rational. One that goes on to zeros gives a balanced truncation."""
    if not orders:
        return
    count, m = taps.shape
    bases = [_leading(taps[1:], count // 2, count - count // 2, orders[-1])]
    for share in _TAPERS:
        fade = np.cos(np.linspace(0, np.pi / 2, int(share * count) + 2)[1:-1]) ** 2
        later = np.vstack([taps[1:], fade[:, None] * taps[-1], np.zeros((1, m))])
        bases.append(_leading(later, len(later), len(later), orders[-1]))
    for order in orders:
        for basis in bases:
            seen = basis[:, :order]
            A = np.asarray(np.linalg.lstsq(seen[:-1], seen[1:], rcond=None)[0], float)
            if fit := _fitted(A, seen[:1], taps):
                yield fit


def _leading(markov: Array, rows: int, columns: int, rank: int) -> Array:
    """The leading left singular vectors of the Hankel matrix, by a seeded randomised method."""
    from scipy.signal import fftconvolve  # Slow to import.

    padded = np.pad(markov, ((0, max(rows + columns - 1 - len(markov), 0)), (0, 0)))
    padded = padded[: rows + columns - 1, :, None]

    def times(x: Array) -> Array:
        """[lag][sensor or 1][vector] gives [lag][sensor][vector]."""
        return fftconvolve(padded, x[::-1], mode="valid", axes=0)

    x = np.random.default_rng(0).standard_normal((columns, markov.shape[1], rank + 6))
    Q = np.linalg.qr(times(x).sum(axis=1))[0]
    Q = np.linalg.qr(times(times(Q[:, None])).sum(axis=1))[0]
    back = times(Q[:, None]).reshape(-1, Q.shape[1])
    return Q @ np.linalg.svd(back.T, full_matrices=False)[0]


def _fitted(A: Array, C: Array, taps: Array) -> Fit | None:
    """With B by least squares. The Schur form has half the entries."""
    from scipy.linalg import schur, solve_discrete_lyapunov  # Slow to import.

    A, turn = (np.asarray(each) for each in schur(A)[:2])
    if not is_stable(A * (1 + 0.05 / len(taps))):
        return None
    seen, power = C @ turn, A
    while len(seen) < 4 * len(taps):
        seen, power = np.vstack([seen, seen @ power]), power @ power
    B = np.linalg.lstsq(seen[: len(taps) - 1], taps[1:], rcond=None)[0]
    error = float(np.abs(seen[: len(taps) - 1] @ B - taps[1:]).sum())
    gramian = solve_discrete_lyapunov(A, B @ B.T)
    norm = float(np.sqrt(abs(seen[0] @ gramian @ seen[0]) + taps[0] @ taps[0]))
    response, (read, sensors) = np.vstack([taps[:1], seen @ B]), _read(taps)
    size = np.sqrt(np.abs(np.diag(gramian)).max()) or 1.0  # The states are then of size 1.
    matrices = A, B[:, read] / size, seen[:1] * size, taps[:1, read]
    F, G, H, J = (_rounded(np.asarray(each, float), 9) for each in matrices)
    return Fit(Filter(ONE, None, A=F, B=G, C=H, D=J, sensors=sensors), error, norm, response)


def _rounded(matrix: Array, digits: int) -> Matrix:
    """To so many digits of its largest entry."""
    if not (largest := float(np.abs(matrix).max())):
        return tuple((ZERO,) * len(row) for row in matrix)
    unit = Fraction(10) ** (int(np.floor(np.log10(largest))) + 1 - digits)
    return tuple(tuple(round(each / float(unit)) * unit for each in row) for row in matrix.tolist())
