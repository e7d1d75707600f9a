"""A controller that was designed elsewhere, as a [controller] table at the loop's sample time."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..linalg import Array
from ..values import doubles
from .expressions import Parameters
from .realisation import realise
from .schema import PlantTable

PID_RULE = "its integral by forward Euler and its derivative by backward Euler"


def controller_table(system: dict[str, Any], dt: float | None) -> tuple[dict[str, Any], str | None]:
    """The table, and how a continuous controller was discretised.

    `system` has the keys of a [plant] table: time, and num and den or A, B, C and D.
    """
    continuous = system["time"] == "continuous"
    if continuous and (pid := _ideal_pid(system)):
        return {"pid": [pid]}, f"as a PID, {PID_RULE}"
    A, B, C, D = _state_space(system)
    if not C.any():
        return {"D": D}, None
    if not continuous:
        return {"A": A, "B": B, "C": C, "D": D}, None
    if dt is None:
        raise InputError("controller: is continuous, and there is no sample time. Give dt.")
    # s = (2 / dt) (z - 1) / (z + 1)
    behind = np.eye(len(A)) - A * dt / 2
    try:
        into, out = np.linalg.solve(behind, B * dt), np.linalg.solve(behind.T, C.T).T
    except np.linalg.LinAlgError:
        raise InputError("controller: has a pole at 2 / dt. Discretise it first.") from None
    A = np.linalg.solve(behind, np.eye(len(A)) + A * dt / 2)
    return {"A": A, "B": into, "C": out, "D": D + C @ into / 2}, "by Tustin's method"


def _state_space(system: dict[str, Any]) -> tuple[Array, Array, Array, Array]:
    if "A" not in system and "D" in system:
        D = np.atleast_2d(np.array(system["D"], float))
        return np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D
    try:
        real = realise(PlantTable(**system), Parameters({}))
    except InputError as error:
        raise InputError(str(error).replace("plant", "controller")) from None
    B, D = np.zeros((len(real.A), real.inputs)), np.zeros((len(real.C), real.inputs))
    for route in real.routes:
        B[:, route.input] += np.array(route.column, float)
        D[:, route.input] += np.array(route.direct, float)
    return np.array(real.A, float), B, doubles(real.C), D


def _ideal_pid(system: dict[str, Any]) -> dict[str, float] | None:
    """kp + ki / s + kd s, which is improper, and so has no matrices."""
    if "num" not in system or len(system["num"]) > 1 or len(system["num"][0]) > 1:
        return None
    num, den = (np.trim_zeros(np.array(system[key][0][0], float), "f") for key in ("num", "den"))
    if len(den) not in (1, 2) or len(num) != len(den) + 1 or den[1:].any():
        return None
    kd, kp, ki = [*(num / den[0]).tolist(), 0.0][:3]
    return {"kp": kp, "ki": ki, "kd": kd}
