"""Is every mode that matters stable? If not, which mode is it, and in which states?"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import eig

from ..linalg import Array, balance, is_stable
from .modes import uncontrollable

CIRCLE = 1e-7
"""How near the unit circle a mode counts as on it. A double pole is found this well."""
_MOST_NAMES = 5
_TRAPEZOID = 0.02
"""How closely the trapezoidal rule must give an integral that was sampled with its plant."""


def unstable_mode(
    closed: Array, names: Sequence[str], A: Array | None = None, B: Array | None = None
) -> str | None:
    """The worst mode of the closed loop that is not stable, in words.

    With the plant's A and B, a mode on the unit circle that no command can move does not count: it
    is a load, or a drift, which only an outside signal drives.
    """
    if is_stable(closed):
        return None
    if not np.isfinite(closed).all():
        return "its numbers overflow"
    outside = [] if A is None or B is None else _marginal(uncontrollable(A, B)[1])
    values, left, right = eig(balance(closed)[0], left=True)  # pyright: ignore[reportAssignmentType]
    for i in np.argsort(-np.abs(values), kind="stable"):
        if abs(z := complex(values[i])) < 1 - 1e-12:
            return None
        if match := [each for each in outside if abs(each - z) < CIRCLE]:
            outside.remove(match[0])
            continue
        # Participation factors do not depend on the units.
        shares = np.abs(left[:, i] * right[:, i])
        shares = shares if shares.max() > 1e-9 else np.abs(right[:, i])
        taking_part = [
            names[int(j)] for j in np.argsort(-shares) if shares[j] >= 0.2 * shares.max()
        ]
        place = f"{z.real:.6g}" + (f" +- {abs(z.imag):.6g}i" if abs(z.imag) > 1e-12 else "")
        return (
            f"it has a pole of size {abs(z):.6g}, at z = {place}, in "
            f"{', '.join(taking_part[:_MOST_NAMES])}"
        )
    return None


def _marginal(F: Array) -> list[complex]:
    return [complex(z) for z in np.linalg.eigvals(F) if abs(abs(z) - 1) < CIRCLE]


def integrators(
    A: Array, B: Array, C: Array, D: Array, continuous: bool
) -> Iterator[tuple[int, list[int]]]:
    """Each state that only adds up other outputs, with those outputs. The matrices are as typed.

    That is how a textbook augments a plant for integral action, though a position does it too. A
    discrete sum may take this step's output, the next one's, or something between the two.
    """
    change = np.hstack([A if continuous else A - np.eye(len(A)), B])
    for i in np.flatnonzero(~change[:, : len(A)].any(axis=0) & A.any(axis=1)).tolist():
        if not (change[i, : len(A)].any() and len(others := np.flatnonzero(C[:, i] == 0))):
            continue
        now = np.hstack([C, D])[others]
        rules = [(now, 1e-9)]
        if not continuous:
            step = C[others] @ change
            rules += [(now + step, 1e-9), (now + step / 2, _TRAPEZOID)]
        for rows, tolerance in rules:
            weights = np.linalg.lstsq(rows.T, change[i], rcond=None)[0]
            parts = np.abs(weights) * np.abs(rows).max(axis=1)
            if np.abs(weights @ rows - change[i]).max() <= tolerance * np.abs(change[i]).max():
                yield i, others[parts > tolerance * parts.max()].tolist()
                break


def integrator_advice(state: str, outputs: Sequence[str]) -> str:
    listed = ", ".join(f'"{name}"' for name in outputs)
    return (
        f"If {state} is the controller's integral of {', '.join(outputs)}, it does not belong in "
        "the plant: a real controller adds up the forged reading, not the true value. Take it out "
        f"of [plant], and add integrate = [{listed}] and Ki to [controller], or write the "
        "controller as [[controller.pid]] with measures, drives, kp and ti"
    )
