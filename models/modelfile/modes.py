"""Uncontrollable and unobservable modes that do not decay, and a realisation without them."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, schur

from ..linalg import Array

_LASTING = 1 - 1e-4
"""Rounding spreads a triple pole at 1 by less than this leaves."""
_NEGLIGIBLE = 1e-9


class StateSpace(NamedTuple):
    A: Array
    B: Array
    C: Array

    @property
    def dual(self) -> "StateSpace":
        return StateSpace(self.A.T, self.C.T, self.B.T)


def uncontrollable(A: Array, B: Array) -> tuple[Array, Array]:
    """W and F with W A = F W and W B = 0: the lasting combinations W x that no input moves."""
    d = _reach(A, B)
    A, B = A * d / d[:, None], _unit_columns(B / d[:, None])
    try:
        T, U, count = schur(A.T, sort=lambda re, im=0: abs(re + 1j * im) > _LASTING)  # pyright: ignore[reportAssignmentType]
    except (np.linalg.LinAlgError, ValueError):
        return np.zeros((0, len(A))), np.zeros((0, 0))
    F, U = T[:count, :count].T, U[:, :count]
    # The staircase form: each pass takes what is newly reached out of the rest.
    rest, reached = np.eye(count), U.T @ B
    while rest.size and reached.size:
        directions, sizes, _ = np.linalg.svd(rest.T @ reached)
        rank = int((sizes > _NEGLIGIBLE).sum())
        reached, rest = F @ rest @ directions[:, :rank], rest @ directions[:, rank:]
    return (U @ rest).T / d, rest.T @ F @ rest


def _unit_columns(X: Array) -> Array:
    sizes = np.abs(X).max(axis=0)
    return X / np.where(sizes > 0, sizes, 1)


def _reach(A: Array, B: Array) -> Array:
    """How far the inputs move each state at first: units in which no state is tiny."""
    push = np.abs(_unit_columns(B)).max(axis=1)
    while (new := (push == 0) & ((further := (np.abs(A) * push).max(axis=1)) > 0)).any():
        push = np.where(new, further, push)
    return np.where(push > 0, push, 1.0)


def without_hidden_modes(system: StateSpace, own: int) -> tuple[StateSpace, list[int], np.ndarray]:
    """The same response from rest, with the states that are kept and the poles that are dropped.

    Entries of a transfer matrix that share an integrator each get a copy of it, and the copies'
    difference is a mode that no observer or controller can make stable. Only states among the first
    `own` are dropped.
    """
    seen, first, unseen = _controllable_part(system.dual, own)
    small, second, unmoved = _controllable_part(seen.dual, own - len(unseen))
    if len(small.A) == len(system.A) or not _same_response(system, small):
        return system, list(range(len(system.A))), np.zeros(0)
    return small, [first[i] for i in second], np.concatenate([unseen, unmoved])


def _controllable_part(system: StateSpace, own: int) -> tuple[StateSpace, list[int], np.ndarray]:
    """From rest W x = 0, which gives some of the states in terms of the others."""
    (A, B, C), n = system, len(system.A)
    W, F = uncontrollable(A, B)
    if not 0 < len(W) < own:
        return system, list(range(n)), np.zeros(0)
    d = _reach(A, B)
    W = W * d
    dropped = qr(W[:, :own], pivoting=True)[-1][: len(W)]
    kept = [i for i in range(n) if i not in dropped]
    embedding = np.eye(n)[:, kept]
    embedding[dropped] = -np.linalg.lstsq(W[:, dropped], W[:, kept], rcond=None)[0]
    embedding[np.abs(embedding) < 1e-13] = 0
    embedding = embedding * d[:, None] / d[kept]
    return StateSpace(A[kept] @ embedding, B[kept], C @ embedding), kept, np.linalg.eigvals(F)


def _same_response(one: StateSpace, other: StateSpace) -> bool:
    """Whether each entry's Markov parameters agree, as far as it takes to settle them all."""
    growth = max(1.0, np.abs(np.linalg.eigvals(one.A)).max())
    x, z = one.B, other.B
    size, gap = np.zeros((2, len(one.C), x.shape[1]))
    for _ in range(2 * len(one.A)):
        size = np.maximum(size, np.abs(one.C @ x))
        gap = np.maximum(gap, np.abs(one.C @ x - other.C @ z))
        x, z = one.A @ x / growth, other.A @ z / growth
    # An entry that is zero is judged beside the others in its row and its column.
    beside = np.minimum(size.max(axis=0), size.max(axis=1, keepdims=True))
    return bool((gap <= _NEGLIGIBLE * np.where(size > 0, size, beside)).all())
