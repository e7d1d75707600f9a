"""Each detector's no-alarm set, as cones."""

from collections.abc import Callable

import numpy as np

from ...models.model import Array
from ...proofs.kernel.rules import ChiSquaredRule, CusumRule, MewmaRule, Rule
from .solver import Cones, Indices

Reader = Callable[[Array], tuple[Array, Array]]
"""From the duals: the whitened residuals' multipliers [step][sensor], and the weights."""


def keep_silent(
    cones: Cones, detector: Rule, columns: Indices, whitened: Array, margin: float
) -> Reader:
    """No alarm, where step k's whitened residual is `whitened` times the variables columns[k]."""
    threshold = float(detector.threshold) * (1 - margin)
    match detector:
        case ChiSquaredRule(window=window):
            return _windows(cones, columns, whitened, threshold, min(window, len(columns)))
        case CusumRule(bias=bias):
            return _cumulative(cones, columns, whitened, threshold, float(bias) * (1 - margin))
        case MewmaRule(beta=beta):
            radius = np.sqrt(float(detector.largest_mean) * (1 - margin))
            return _running_mean(cones, columns, whitened, radius, float(beta))
    raise NotImplementedError(detector.kind)


def _windows(
    cones: Cones, columns: Indices, whitened: Array, threshold: float, window: int
) -> Reader:
    q, read_residues = _energies(cones, columns, whitened, threshold / window)
    back = np.arange(len(q))[:, None] - np.arange(window)
    rows = cones.add("<=", q[np.maximum(back, 0)], (back >= 0).astype(float), threshold)
    return lambda duals: (read_residues(duals), duals[rows])


def _cumulative(
    cones: Cones, columns: Indices, whitened: Array, threshold: float, bias: float
) -> Reader:
    """Any s with 0 <= s_k <= threshold and s_k >= s_k-1 + q_k - bias lies above the statistic."""
    q, read_residues = _energies(cones, columns, whitened, bias + threshold / len(columns))
    s = cones.variables(np.full(len(q), threshold))
    values = np.tile([1.0, -1.0, 1.0], (len(q), 1))
    values[0, 2] = 0
    rows = cones.add("<=", np.column_stack([q, s, np.roll(s, 1)]), values, bias)
    cones.add("<=", s[:, None], np.ones(1), threshold)
    cones.add("<=", s[:, None], -np.ones(1), 0.0)
    return lambda duals: (read_residues(duals), duals[rows])


def _running_mean(
    cones: Cones, columns: Indices, whitened: Array, radius: float, beta: float
) -> Reader:
    steps, sensors = len(columns), len(whitened)
    f = cones.variables(np.full((steps, sensors), radius))
    spread = np.broadcast_to(columns[:, None], (steps, *whitened.shape))
    terms = np.concatenate([f[..., None], np.roll(f, 1, axis=0)[..., None], spread], axis=2)
    block = np.column_stack([np.ones(sensors), np.full(sensors, beta - 1), -beta * whitened])
    values = np.tile(block, (steps, 1, 1))
    values[0, :, 1] = 0
    rows = cones.add("=", terms, values, 0.0)
    ball = np.concatenate([[0.0], np.full(sensors, -1 / radius)])
    cones.add(1 + sensors, np.column_stack([f[:, 0], f])[..., None], ball[:, None], ball == 0)
    return lambda duals: (-beta * duals[rows], np.zeros(0))


def _energies(
    cones: Cones, columns: Indices, whitened: Array, typical: float
) -> tuple[Indices, Callable[[Array], Array]]:
    """Each q_k >= |whitened residual|^2, as |(q - 1, 2 residual)| <= q + 1 in typical units."""
    steps, sensors = len(columns), len(whitened)
    q = cones.variables(np.full(steps, typical))
    factor = 2 / np.sqrt(typical)
    block = np.zeros((2 + sensors, 1 + columns.shape[1]))
    block[:2, 0] = -1 / typical
    block[2:, 1:] = -factor * whitened
    side = np.concatenate([[1.0, -1.0], np.zeros(sensors)])
    rows = cones.add(2 + sensors, np.column_stack([q, columns])[:, None, :], block, side)
    return q, lambda duals: -factor * duals[rows[:, 2:]]
