"""The chi-squared detector's weights, where nothing else is left to choose.

If the attacker picks every residual, the backward pass is the same whatever the weights are, and
the cone program shrinks to: maximise the sum of a_j sqrt(q_j), with each window's sum of q at most
the threshold. Its dual is smooth and banded, so a primal-dual Newton method solves many horizons at
once, side by side in one band matrix. Here j counts back from the last step.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import LinAlgError, solveh_banded

from ...models.model import Array
from ...proofs.kernel.limits import pause
from .settings import NEWTON_GAP, NEWTON_ITERATIONS


def best_weights(
    a: Array, horizons: Sequence[int], window: int, threshold: float
) -> list[Array | None]:
    """For each horizon N, the weights for a[:N]; None where the method did not settle."""
    tops = np.maximum.accumulate(a)[np.array(horizons) - 1]
    tops = np.where(tops > 0, tops, 1.0)
    # Each problem is scaled to a largest a and a threshold of 1, and padded so that none overlap.
    parts = [
        np.pad(np.maximum(a[:n] / top, 1e-9), (0, window - 1)) for n, top in zip(horizons, tops)
    ]
    lengths = np.array([len(each) for each in parts])
    starts, a = np.cumsum(lengths) - lengths, np.concatenate(parts)
    real = np.where(a > 0, 1.0, 0.0)
    padding, squares = 1 - real, a * a

    def total(values: Array) -> Array:
        return np.add.reduceat(values, starts)

    mu, slack = real * (0.6 * a + 1e-3) / np.sqrt(window), np.full(len(a), 0.3)
    settled = np.zeros(len(parts), dtype=bool)
    for _ in range(NEWTON_ITERATIONS):
        pause()
        price = _sums(mu[::-1], window)[::-1] + padding
        q = squares / (4 * price * price)
        used = _sums(q, window)
        upper = total(mu + q * price)
        worst = np.maximum(_sums(np.maximum(used * real - 1, 0)[::-1], window)[::-1], 0)
        gap = upper - total(a * np.sqrt(q / (1 + worst)))
        if (settled := gap <= NEWTON_GAP * upper).all():
            break
        target = np.repeat(np.maximum(0.15 * total(mu * slack), 0.05 * gap) / lengths, lengths)
        inverse = real / (mu + padding)
        band = _band(2 * q / price, real, window)
        band[0] += slack * inverse + padding
        try:
            change = solveh_banded(
                band, (used - 1) * real + target * inverse, lower=True, check_finite=False
            )
        except LinAlgError:
            break
        other = (target - slack * change) * inverse - slack * real
        shrink = np.maximum.reduceat(np.maximum(-change * inverse, -other / slack), starts)
        stride = np.repeat(~settled * 0.97 / np.maximum(shrink, 0.97), lengths)
        mu, slack = mu + stride * change, slack + stride * other
    scales = tops / np.sqrt(threshold)
    return [
        mu[start : start + n] * scale if done else None
        for start, n, scale, done in zip(starts, horizons, scales, settled)
    ]


def best_energies(a: Array, weights: Array, window: int, threshold: float) -> tuple[Array, Array]:
    """The q that the weights price best, shrunk to fit every window; and each step's dual cost."""
    price = _sums(weights[::-1], window)[::-1]
    q = (a / (2 * price)) ** 2
    over = np.maximum(_sums(q, window) / threshold - 1, 0)
    return q / (1 + _sums(over[::-1], window)[::-1]), weights * threshold + q * price


def _sums(values: Array, window: int) -> Array:
    """Entry i is the sum of values[i : i + window]."""
    return np.convolve(values, np.ones(window))[window - 1 :]


def _band(curvature: Array, real: Array, window: int) -> Array:
    """The Hessian's lower band. Windows i and i + d share steps i + d to i + window - 1."""
    count, band = len(real), np.zeros((window, len(real)))
    shared = np.zeros(count)
    for d in reversed(range(window)):
        shared[: count - d] += curvature[d:]
        band[d, : count - d] = (shared * real)[: count - d] * real[d:]
    return band
