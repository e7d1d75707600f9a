"""Linear algebra whose accuracy does not depend on the units of the states."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array = NDArray[np.float64]

EPS = float(np.finfo(np.float64).eps)
# Each doubling squares the decay, so this many outlast any pole that a double can tell from 1.
MAX_DOUBLINGS = 64


def symmetric(X: Array) -> Array:
    return (X + X.T) / 2


def balance(A: Array) -> tuple[Array, Array]:
    """T^-1 A T with rows and columns of like size, and the diagonal of T, in powers of two."""
    # With ones on the diagonal, LAPACK also shrinks the large entries of a triangular matrix,
    # such as a chain of integrators, where it would otherwise skip the empty rows and columns.
    pattern = np.abs(np.asarray_chkfinite(A))
    np.fill_diagonal(pattern, 1.0)
    scale = lapack.dgebal(pattern, scale=1, permute=0)[3]  # pyright: ignore[reportAttributeAccessIssue]
    return A * scale / scale[:, None], scale


def spectral_radius(A: Array) -> float:
    if not np.isfinite(A).all():
        return np.inf
    return float(np.abs(np.linalg.eigvals(balance(A)[0])).max())


def is_stable(A: Array) -> bool:
    """Whether every pole is inside the unit circle, by more than rounding could account for."""
    return spectral_radius(A) < 1 - 1e-12


def unit_diagonal(X: Array) -> tuple[Array, Array]:
    """X_ij / (d_i d_j) and d, where d_i^2 = X_ii. A zero on the diagonal stays."""
    diagonal = np.diag(X)
    d = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return X / d / d[:, None], d


def is_definite(X: Array) -> bool:
    """Whether a symmetric matrix is positive definite, with room enough to invert it."""
    return bool(np.isfinite(X).all() and np.linalg.eigvalsh(unit_diagonal(X)[0])[0] > 1e-13)


def solve_definite(X: Array, Y: Array) -> Array:
    """X^-1 Y for a positive definite X."""
    unit, d = unit_diagonal(X)
    return np.linalg.solve(unit, Y / d[:, None]) / d[:, None]


def factor(X: Array) -> Array:
    """G with G G' = X, for a positive semidefinite X. It has one column for each unit of rank."""
    unit, d = unit_diagonal(X)
    values, vectors = np.linalg.eigh(unit)
    kept = values > 8 * len(X) * EPS * values[-1]
    columns = vectors[:, kept] * np.sqrt(values[kept])
    columns[np.diag(X) == 0] = 0
    # An eigenvector's sign is arbitrary; a seeded simulation should not depend on it.
    leading = columns[np.abs(columns).argmax(axis=0), np.arange(columns.shape[1])]
    return d[:, None] * columns * np.sign(leading)


def lyapunov(F: Array, Q: Array) -> Array:
    """P = F P F' + Q, for a stable F and a positive semidefinite Q.

    Sums the series Q + F Q F' + ... by doubling. That takes only products and sums, which a change
    of units by powers of two passes through unchanged, and it keeps an exact zero exact.
    """
    P = Q
    for _ in range(MAX_DOUBLINGS):
        term = F @ P @ F.T
        P = symmetric(P + term)
        if (np.abs(np.diag(term)) <= EPS * np.abs(np.diag(P))).all():
            break
        F = F @ F
    return P
