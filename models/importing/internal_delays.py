"""Internal delays. A model has none, so each is either zero or refused."""

import numpy as np

from ..errors import InputError
from ..linalg import Array
from .scopes import Scope, plain_key, shape


def refuse_internal_delays(scope: Scope) -> None:
    for key, value in scope.variables.items():
        if plain_key(key) == "internaldelay" and shape(value) and abs(value).max() != 0:
            other = (
                "" if scope.is_object else " If it is no part of the plant, save the rest alone."
            )
            raise InputError(
                f"{scope.label(key)}: found a time delay inside the plant, which a model cannot "
                f"hold. In MATLAB, turn it into states: absorbDelay(c2d(sys, Ts)).{other}"
            )


def internal_channels(scope: Scope) -> int:
    """How many of the last columns of B and rows of C belong to internal delays.

    That is how an ss object stores them, beside its struct Delay. The matrices that MATLAB shows,
    and that a user saves one by one, have these channels closed already.
    """
    key = scope.find("InternalDelay")
    return max(shape(scope.variables[key]) or (0,)) if key and "Delay" in scope.variables else 0


def closed(
    scope: Scope, count: int, A: Array, B: Array, C: Array, D: Array
) -> tuple[Array, Array, Array, Array]:
    """The plant once the last `count` outputs z feed the last inputs w with no delay.

    From w = z = C2 x + D21 u + D22 w, w = (I - D22)^-1 (C2 x + D21 u).
    """
    whole, n = np.block([[A, B], [C, D]]), len(A)
    loop = np.eye(count) - whole[-count:, -count:]
    try:
        inverse = np.linalg.inv(loop)
        # How far rounding in D22 can move the inverse, whatever the channels' units.
        spread = np.abs(inverse) @ (np.eye(count) + np.abs(D[-count:, -count:]))
        solvable = np.abs(np.linalg.eigvals(spread)).max() < 1e8
    except np.linalg.LinAlgError:
        solvable = False
    if not solvable:
        raise InputError(
            f"{scope.label('InternalDelay')}: with these delays at zero, the plant has an "
            "algebraic loop that is singular, or nearly so. Check the connections that made it."
        )
    w = np.linalg.solve(loop, whole[-count:, :-count])
    whole = whole[:-count, :-count] + whole[:-count, -count:] @ w
    return whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
