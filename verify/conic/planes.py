"""A network that is kept whole, as rows of a cone program."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...models.model import Array
from ...proofs.gates.whole import HULLS, WholeSystem
from ...proofs.kernel.system import Facts
from ...proofs.networks.fixed import UNIT
from .float_system import FloatSystem


def hull_rows(floats: FloatSystem, facts: Facts, steps: int) -> tuple[Array, Array]:
    """Rows [step][row][z, c] and their ranges: the planes, and then each output alone."""
    system = floats.system
    assert isinstance(system, WholeSystem)
    n, p = len(floats.estimate), len(floats.results)
    rows = np.zeros((steps, system.planes + p, n + p))
    sides = np.tile([-np.inf, np.inf], (*rows.shape[:2], 1))
    rows[:, -p:, n:] = np.eye(p)
    hulls: Mapping[int, Any] = facts.get(HULLS, {})
    for k in range(steps):
        hull = hulls.get(k, system.unknown)
        if hull.rows:
            rows[k, : len(hull.rows)], sides[k, : len(hull.rows)] = hull.rows, hull.spans
        sides[k, -p:] = [each or (-np.inf, np.inf) for each in hull.box[n:]]
    return rows, sides / UNIT


def tangent_rows(floats: FloatSystem, path: Array) -> tuple[Array, Array]:
    """The same, for the network as if it were linear about this path."""
    z, p = path @ floats.watched[floats.estimate].T, len(floats.results)
    nudges = 1e-5 * np.abs(z).max(axis=0, initial=0.0) + 1e-9
    rise = floats.network(z[:, None] + np.diag(nudges)) - floats.network(
        z[:, None] - np.diag(nudges)
    )
    slopes = rise.transpose(0, 2, 1) / (2 * nudges)
    offsets = floats.network(z) - np.einsum("kji,ki->kj", slopes, z)
    rows = np.concatenate([-slopes, np.tile(np.eye(p), (len(z), 1, 1))], axis=2)
    return rows, np.stack([offsets, offsets], axis=2)


def add_prices(floats: FloatSystem, rows: Array, prices: Array, multipliers: Array) -> None:
    """From the rows' duals, fill in the multipliers of the network's signals."""
    worth = np.abs(prices) * np.abs(rows[..., len(floats.estimate) :]).sum(axis=2)
    # The solver gives a row that does not bind a tiny price, which only lengthens the file.
    prices = np.where(worth > 1e-7 * worth.max(axis=1, keepdims=True, initial=0.0), prices, 0.0)
    multipliers[:, floats.estimate] = np.einsum("kr,kri->ki", prices, rows)[
        :, : len(floats.estimate)
    ]
    if prices.shape[1] > len(floats.prices):
        multipliers[:, floats.prices] = prices[:, : len(floats.prices)]
