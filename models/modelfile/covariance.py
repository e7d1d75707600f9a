"""Validation of covariances and cost weights."""

import numpy as np

from ..errors import InputError
from ..linalg import Array, symmetric, unit_diagonal

# Applies after scaling to a unit diagonal, so that a state in small units cannot hide a fault.
ROUND_OFF = 1e-8
ROUNDING = 5e-6
"""The most by which rounding to six digits changes a number, as a share of it."""


def mended(X: Array, field: str) -> tuple[Array, str | None]:
    """As `semidefinite`, but a fault that rounding to six digits explains is mended, with a note.

    The diagonal grows until the result is above every matrix that rounds to X, so it has at least
    the noise that was meant in every direction.
    """
    try:
        return semidefinite(X, field), None
    except InputError as error:
        fault = error
    size = np.sqrt(np.maximum(np.diag(X), 0))
    if (np.abs(X - X.T) > 2 * ROUNDING * np.outer(size, size)).any():
        raise fault
    with np.errstate(all="ignore"):
        # By Gershgorin, a symmetric error is below the diagonal matrix of its rows' absolute sums.
        d = unit_diagonal(X)[1]
        doubt = (ROUNDING * np.abs(X) + np.abs(X - X.T) / 2) / d / d[:, None]
        growth = np.minimum(doubt.sum(axis=1), 4 * ROUNDING * len(X))
    try:
        X = semidefinite(symmetric(X) + np.diag(growth * np.diag(X)), field)
    except InputError:
        raise fault from None
    return X, (
        f"{field}: symmetric and positive semidefinite only to within rounding, so its diagonal "
        f"was raised by up to {100 * growth.max():.2g}%. Give all of its digits to avoid this"
    )


def semidefinite(X: Array, field: str) -> Array:
    """X made exactly symmetric, if it is symmetric and positive semidefinite up to round-off."""
    diagonal = np.diag(X)
    if diagonal.min() < 0:
        i = int(diagonal.argmin())
        raise InputError(
            f"{field}: not positive semidefinite: diagonal entry {i + 1} is {diagonal[i]:g}. "
            "Make it 0 or more."
        )
    allowed = np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    for i, j in np.argwhere(np.abs(X - X.T) > ROUND_OFF * allowed)[:1]:
        raise InputError(
            f"{field}: not symmetric: row {i + 1}, column {j + 1} is {X[i, j]:.12g}, but row "
            f"{j + 1}, column {i + 1} is {X[j, i]:.12g}. Make them equal."
        )
    X = symmetric(X)
    advice = "Check the entries off the diagonal; a singular matrix needs six digits or more."
    for i, j in np.argwhere(np.abs(X) > (1 + ROUND_OFF) * allowed)[:1]:
        raise InputError(
            f"{field}: indefinite, not positive semidefinite: row {i + 1}, column {j + 1} is "
            f"{X[i, j]:.12g}, but the diagonal limits its size to {allowed[i, j]:.12g}. {advice}"
        )
    if (least := np.linalg.eigvalsh(unit_diagonal(X)[0])[0]) < -ROUND_OFF:
        raise InputError(
            f"{field}: indefinite, not positive semidefinite: scaled to a unit diagonal, it has "
            f"the eigenvalue {least:.3g}. {advice}"
        )
    return X
