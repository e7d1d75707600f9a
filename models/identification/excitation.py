"""Whether a log's inputs move in a way that can show the plant."""

from collections.abc import Iterator

import numpy as np

from ..errors import listed
from ..linalg import Array
from .samples import Samples

_LAGS, _MOST_ROWS = 6, 20_000
_EXACT = 1e-5
"""As a share of an input's spread: a smaller remainder counts as none."""


def faults(samples: Samples) -> Iterator[str]:
    """Each is a reason why the log cannot identify the plant, and what to do."""
    constant = samples.constant[len(samples.outputs) :]
    if still := [name for name, flat in zip(samples.inputs, constant) if flat]:
        yield (
            f"there is no move of {listed(still)} in it. Log a step of each input, with some rows "
            "from before the step"
        )
    if tied := _tied(samples):
        yield (
            f"{listed(tied)} only moves together with other inputs, so their effects cannot be "
            "told apart. Log a move of each input alone"
        )


def feedback_fault(samples: Samples) -> str | None:
    """If a linear controller gives an input from the readings, with nothing left over."""
    m, signals = len(samples.outputs), samples.values.shape[1]
    lags = min(_LAGS, len(samples.values) // (4 * signals) - 1)
    rows = np.flatnonzero(samples.age >= lags)
    # Every row of a window must be as it was logged.
    bridged = np.cumsum(~samples.measured)
    rows = rows[bridged[rows] == bridged[rows - lags]] if lags > 0 else rows[:0]
    if len(rows) < 3 * signals * (lags + 1) or len(rows) == 0:
        return None
    moves = abs(samples.u[rows] - samples.u[rows - 1]) / (samples.u.std(axis=0) + 1e-300)
    rows = rows[np.argsort(-moves.max(axis=1), kind="stable")[:_MOST_ROWS]]
    z, rounding = _scaled(samples)
    windows = z[rows[:, None] - np.arange(lags + 1)].reshape(len(rows), -1)
    places, rounding = np.arange(windows.shape[1]), np.tile(rounding, lags + 1)
    past_inputs = (places % signals >= m) & (places >= signals)
    both = past_inputs | (places % signals < m)
    inputs = places[m:signals]
    closed = _follows(windows, rounding, inputs, both) & ((moves > 0).mean(axis=0) > 0.2)
    closed &= ~_follows(windows, rounding, inputs, past_inputs)
    if not (driven := [name for name, flag in zip(samples.inputs, closed) if flag]):
        return None
    return (
        f"{listed(driven)} follow{'s' * (len(driven) == 1)} from the readings alone, as under "
        "feedback with a fixed set-point, so the log shows the controller and not the plant. Log "
        "some moves of the set-point"
    )


def _tied(samples: Samples) -> list[str]:
    z, rounding = _scaled(samples)
    z, m = z[:: -(-len(z) // _MOST_ROWS)], len(samples.outputs)
    places = np.arange(z.shape[1])
    return [
        name
        for j, name in enumerate(samples.inputs, m)
        if j > m
        and not samples.constant[j]
        and _follows(z, rounding, places[[j]], (places >= m) & (places < j))[0]
    ]


def _scaled(samples: Samples) -> tuple[Array, Array]:
    """With unit variance; and the variance of each signal's rounding. A few levels are exact."""
    scale = np.where(samples.constant, 1, samples.values.std(axis=0))
    z = np.where(samples.constant, 0, samples.values - samples.values.mean(axis=0)) / scale
    levels = np.array([len(np.unique(each[:: -(-len(z) // _MOST_ROWS)])) for each in z.T])
    return z, np.where(levels > 3, samples.resolution / scale, 0) ** 2 / 12


def _follows(z: Array, rounding: Array, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """For each target, whether a regression leaves no more than rounding does, at every row."""
    known = np.column_stack([z[:, sources], np.ones(len(z))])
    weights = np.linalg.lstsq(known, z[:, targets], rcond=1e-10)[0]
    left = z[:, targets] - known @ weights
    noise = np.sqrt(rounding[targets] + rounding[sources] @ weights[:-1] ** 2) + _EXACT
    return (left.std(axis=0) < 1.5 * noise) & (abs(left).max(axis=0) < 6 * noise)
