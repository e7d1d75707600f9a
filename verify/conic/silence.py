"""Each detector's no-alarm set, as cones."""

from collections.abc import Callable

import numpy as np

from ...models.model import Array
from ...proofs.detectors import Detector
from .solver import Cones, Indices

Reader = Callable[[Array], tuple[Array, Array]]
"""From the duals: the whitened residues' multipliers [step][sensor], and the detector's weights."""


def keep_silent(
    cones: Cones, detector: Detector, columns: Indices, whitened: Array, margin: float
) -> Reader:
    """No alarm, where step k's whitened residue is `whitened` times the variables columns[k]."""
    threshold = float(detector.threshold) * (1 - margin)
    steps, window = len(columns), min(detector.window, len(columns))
    typical = threshold / window
    q, read_residues = _energies(cones, columns, whitened, typical)
    back = np.arange(steps)[:, None] - np.arange(window)
    windows = cones.add("<=", q[np.maximum(back, 0)], (back >= 0).astype(float), threshold)
    return lambda duals: (read_residues(duals), duals[windows])


def _energies(
    cones: Cones, columns: Indices, whitened: Array, typical: float
) -> tuple[Indices, Callable[[Array], Array]]:
    """Variables q_k >= |whitened residue|^2, as |(q - 1, 2 residue)| <= q + 1 in typical units."""
    steps, sensors = len(columns), len(whitened)
    q = cones.variables(np.full(steps, typical))
    factor = 2 / np.sqrt(typical)
    block = np.zeros((2 + sensors, 1 + columns.shape[1]))
    block[:2, 0] = -1 / typical
    block[2:, 1:] = -factor * whitened
    side = np.concatenate([[1.0, -1.0], np.zeros(sensors)])
    rows = cones.add(2 + sensors, np.column_stack([q, columns])[:, None, :], block, side)
    return q, lambda duals: -factor * duals[rows[:, 2:]]
