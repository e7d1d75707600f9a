"""Dead time, taken out of a program's states.

An input that no row sees for d steps can as well be chosen d steps later, and enter where it would
have got to by then. A delay line that only such inputs fill then stays empty, and is dropped. The
first d steps' places hold the last d steps' inputs, which only the objective sees.
"""

from collections.abc import Sequence

import numpy as np

from ....models.model import Array
from ....proofs.kernel.limits import pause
from ..float_system import FloatSystem
from ..settings import LEAST_RETIMED, UNREACHED
from ..solver import Indices
from .chain import Block


def dead_times(floats: FloatSystem, signals: Sequence[int]) -> Indices:
    """For each input, the steps by which it can be put off without these signals' noticing."""
    links, views = floats.update != 0, (floats.watched[signals] != 0).any(axis=0)
    lags, seen = np.zeros(floats.width, dtype=np.intp), views.copy()
    for lag in range(floats.size):
        pause()
        if not (views := links[views[: floats.size]].any(axis=0) & ~seen).any():
            break
        lags[views], seen = lag, seen | views
    return np.where(lags >= LEAST_RETIMED, lags, 0)[floats.size :]


def retimed(opening: Block, block: Block, delays: Indices, own: int) -> tuple[Block, Block]:
    """With each variable put off by its delay. Only the first `own` states may be dropped."""
    rows, moved = block.rows, block.on_variables.copy()
    views, A = np.vsplit(block.on_states, [rows])
    for lag in range(delays.max()):
        pause()
        moved[rows:, delays > lag] = A @ moved[rows:, delays > lag]
    first_rows, start = np.vsplit(opening.on_variables, [opening.rows])
    weights = _weights(views[:, :own], A[:own, :own])
    sources = np.hstack([moved[rows:], start, A[:, own:]])[:own]
    basis = _reached(weights[:, None] * A[:own, :own] / weights, weights[:, None] * sources)
    dropped = own - basis.shape[1]
    if not dropped:
        return opening, block._replace(on_variables=moved)
    into, back = np.eye(len(A))[:, dropped:], np.eye(len(A))[dropped:]
    into[:own, : own - dropped], back[: own - dropped, :own] = (
        basis / weights[:, None],
        basis.T * weights,
    )
    first = np.vstack([first_rows, back @ start])
    return (
        opening._replace(on_states=np.zeros((len(first), 0)), on_variables=first),
        block._replace(
            on_states=np.vstack([views, back @ A]) @ into,
            on_variables=np.vstack([moved[:rows], back @ moved[rows:]]),
        ),
    )


def _weights(views: Array, A: Array) -> Array:
    """How much each state shows in the rows, which takes its unit out."""
    views = views / (np.abs(views).max(axis=1, keepdims=True, initial=0.0) + 1e-300)
    weights = np.zeros(len(A))
    for _ in range(len(A)):
        pause()
        weights, views = np.maximum(weights, np.abs(views).max(axis=0, initial=0.0)), views @ A
    return np.where((weights > 0) & np.isfinite(weights), weights, 1.0)


def _reached(A: Array, sources: Array) -> Array:
    """An orthonormal basis of the states that the sources can reach, by Arnoldi's method."""
    basis, sizes = np.zeros((len(A), 0)), np.linalg.norm(sources, axis=0)
    waiting = list((sources[:, sizes > 0] / sizes[sizes > 0]).T)
    while waiting and basis.shape[1] < len(A):
        pause()
        vector = waiting.pop(0)
        for _ in range(2):
            vector = vector - basis @ (basis.T @ vector)
        if (size := np.linalg.norm(vector)) > UNREACHED:
            basis = np.column_stack([basis, vector / size])
            waiting.append(A @ basis[:, -1])
    return basis
