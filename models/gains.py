"""Zero-order hold, LQR and Kalman gains. Where there is no answer, LinAlgError is raised."""

import warnings

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import expm, null_space, solve_discrete_are

from .linalg import (
    EPS,
    MAX_DOUBLINGS,
    Array,
    balance,
    is_definite,
    is_stable,
    lyapunov,
    solve_definite,
    symmetric,
    unit_diagonal,
)


def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """The sampled plant: exp([A B; 0 0] dt) = [Ad Bd; 0 I]."""
    n, p = B.shape
    block, scale = balance(np.block([[A, B], [np.zeros((p, n + p))]]) * dt)
    with np.errstate(all="ignore"):
        held = np.asarray(expm(block))
        # Far below round-off, and each would lengthen every integer of an exact check.
        held[:n, :n][np.abs(held[:n, :n]) < 1e-40] = 0.0
        held = held * scale[:, None] / scale
    if not np.isfinite(held).all():
        raise LinAlgError("the matrix exponential overflows")
    return held[:n, :n].copy(), held[:n, n:].copy()


def lqr(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """K such that u = -K x minimises the sum of x' Q x + u' R u: K = (R + B' X B)^-1 B' X A."""
    return _gain(A, B, R, riccati(A, B, Q, R))


def lqr_with_loads(A: Array, B: Array, Q: Array, R: Array, W: Array) -> Array:
    """The limit of the finite-horizon gain, where no input moves the marginal modes W x.

    The cost is then infinite, but the gain is not: the LQR of the other states, and a feedforward
    from the loads through X12 = (A11 - B1 K1)' (X11 A12 + X12 A22) + Q12.
    """
    moved = null_space(W / np.abs(W).max(axis=1, keepdims=True))
    if not (k := moved.shape[1]):
        return np.zeros_like(B.T)
    T = np.hstack([moved, null_space(moved.T)])
    A, B, Q = T.T @ A @ T, moved.T @ B, symmetric(T.T @ Q @ T)
    X = riccati(A[:k, :k], B, Q[:k, :k], R)
    K = _gain(A[:k, :k], B, R, X)
    left, right = (A[:k, :k] - B @ K).T, A[k:, k:]
    cross = left @ X @ A[:k, k:] + Q[:k, k:]
    for _ in range(MAX_DOUBLINGS):
        cross, left, right = cross + left @ cross @ right, left @ left, right @ right
        if np.abs(left).max() < EPS**2:
            break
    ahead = solve_definite(R + B.T @ X @ B, B.T @ (X @ A[:k, k:] + cross @ A[k:, k:]))
    return np.hstack([K, ahead]) @ T.T


def kalman_filter_gain(A: Array, C: Array, W: Array, V: Array) -> Array:
    """The steady-state M = P C' (C P C' + V)^-1. The predictor gain is L = A M."""
    P = riccati(A.T, C.T, W, V)
    return solve_definite(C @ P @ C.T + V, C @ P).T


def filter_gain_from_predictor(A: Array, L: Array) -> Array:
    """The one M with A M = L."""
    balanced, scale = balance(A)
    singular_values = np.linalg.svd(balanced, compute_uv=False)
    if singular_values[-1] <= 1e-12 * singular_values[0]:
        raise LinAlgError("A is singular")
    return scale[:, None] * np.linalg.solve(balanced, L / scale[:, None])


def riccati(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The stabilising solution of X = A' X A - A' X B (R + B' X B)^-1 B' X A + Q."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        # Each candidate is judged by _refine, so a solver's own doubts add nothing.
        warnings.simplefilter("ignore")
        R, input_scale = unit_diagonal(R)
        B = B / input_scale
        # Doubling is many times quicker, but needs R > 0 and every unstable mode to show in Q.
        for solve in (_doubling, solve_discrete_are):
            try:
                d = _state_scale(A, B, Q)
                problem = (A * d / d[:, None], B / d[:, None], Q * d * d[:, None], R)
                return _refine(*problem, solve(*problem)) / d / d[:, None]
            except (LinAlgError, ValueError):
                continue
    raise LinAlgError("the Riccati equation has no stabilising solution")


def _gain(A: Array, B: Array, R: Array, X: Array) -> Array:
    return solve_definite(R + B.T @ X @ B, B.T @ X @ A)


def _state_scale(A: Array, B: Array, Q: Array) -> Array:
    """Units in which A, B B' and Q are balanced together. The costate's are their inverses."""
    state, costate = np.split(np.log2(balance(np.block([[A, B @ B.T], [Q, A.T]]))[1]), 2)
    return np.exp2(np.round((state - costate) / 2))


def _doubling(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The structure-preserving doubling algorithm: pass j gives the cost of 2^j steps."""
    if not is_definite(R):
        raise LinAlgError("R is singular")
    G, X = B @ solve_definite(R, B.T), Q
    for _ in range(MAX_DOUBLINGS):
        solved = np.linalg.solve(np.eye(len(A)) + G @ X, np.hstack([A, G]))
        solved_A, solved_G = np.hsplit(solved, 2)
        term = A.T @ X @ solved_A
        A, G, X = A @ solved_A, symmetric(G + A @ solved_G @ A.T), symmetric(X + term)
        if not np.isfinite(X).all():
            break
        if (np.abs(np.diag(term)) <= EPS * np.abs(np.diag(X))).all():
            return X
    raise LinAlgError("doubling does not converge")


def _refine(A: Array, B: Array, Q: Array, R: Array, X: Array) -> Array:
    """Newton's method: replace X by the true cost of its gain, which must be stabilising."""
    for _ in range(20):
        K = _gain(A, B, R, X)
        if not is_stable(A - B @ K):
            raise LinAlgError("the solution is not stabilising")
        before, X = X, lyapunov((A - B @ K).T, Q + K.T @ R @ K)
        # Convergence is quadratic, so the error left is about the square of this step.
        if (np.abs(np.diag(X - before)) <= 1e-7 * np.abs(np.diag(X))).all():
            break
    if not is_stable(A - B @ _gain(A, B, R, X)):
        raise LinAlgError("the solution is not stabilising")
    return X
