"""A model from a python-control or scipy system, or from arrays. Neither library is imported."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, describe
from ..model import Model
from ..size_limits import MAX_SIZE
from ..values import positive
from .build import model_from_dict
from .schema import FORMAT


def model_from_system(
    system: Any,
    *,
    time: str | None = None,
    dt: Any = None,
    name: str = "model",
    states: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    **tables: Any,
) -> Model:
    """Build a model around a state-space system from python-control or scipy, or around arrays.

        x' = A x + B u,    y = C x + D u

    Parameters
    ----------
    system : object or tuple
        Anything that has A, B, C and D; or (A, B, C), or (A, B, C, D).
    time : {"continuous", "discrete"}, optional
        Needed where the system does not say, as with arrays.
    dt : float, optional
        The sample time in seconds. A continuous system is sampled with a zero-order hold.
    name : str
    states, inputs, outputs : sequence of str, optional
        Default: the system's own labels, or else x1, u1, y1 and so on.
    **tables
        The other keys and tables of a model file: `horizon`, `noise`, `controller`, `observer`,
        `detector`, `attack`, `safe`, `initial` and so on.

    Returns
    -------
    Model

    Examples
    --------
    An integrator, with an LQR gain and a Kalman filter:

    >>> from stealthbound.models import model_from_system
    >>> model = model_from_system(
    ...     ([[0]], [[1]], [[1]]), time="continuous", dt=0.5,
    ...     noise={"process": [[0.01]], "sensor": [[0.04]]},
    ...     controller={"Q": [[1]], "R": [[1]]},
    ...     detector={"kind": "chi2", "window": 1, "far": 0.01},
    ...     attack={"y1": [-1, 1]}, safe={"x1": [-5, 5]},
    ... )
    >>> model.B.tolist()
    [[0.5]]
    """
    if "plant" in tables:
        raise InputError("plant: the system is the plant. Give time, dt and names as keywords.")
    if not hasattr(system, "A") and hasattr(system, "to_ss"):
        system = system.to_ss()
    if isinstance(system, tuple | list) and len(system) in (3, 4):
        plant = _matrices(*system)
    elif all(hasattr(system, key) for key in "ABCD"):
        plant = _matrices(*(getattr(system, key) for key in "ABCD"))
    else:
        raise InputError(
            f"system: found {describe(system)}. Give a state-space system, or (A, B, C, D)."
        )
    plant |= _timing(system, time, dt)
    for kind, given in (("state", states), ("input", inputs), ("output", outputs)):
        labels = getattr(system, f"{kind}_labels", None) or []
        if given is not None:
            plant[f"{kind}s"] = given if isinstance(given, str) else list(given)
        elif not all(re.fullmatch(r"[xuy]\[\d+\]", each) for each in labels):
            plant[f"{kind}s"] = list(labels)
    return model_from_dict({"format": FORMAT, "name": name, "plant": plant, **tables}, name)


def _matrices(A: Any, B: Any, C: Any, D: Any = None) -> dict[str, Any]:
    plant: dict[str, Any] = {}
    for key, value in zip("ABCD", (A, B, C, D)):
        if max(getattr(value, "shape", ()), default=0) > MAX_SIZE:
            raise InputError(
                f"plant.{key}: found over {MAX_SIZE} rows or columns. Reduce the plant first."
            )
        if value is None or (key == "D" and np.isscalar(value) and value == 0):
            continue
        if densify := getattr(value, "toarray", None):
            value = densify()
        if isinstance(value, np.ndarray) and value.dtype.kind in "bf":
            value = np.asarray(value, float)  # A single's shortest decimal is another number.
        plant[key] = value
    return plant


def _timing(system: Any, time: str | None, dt: Any) -> dict[str, Any]:
    own, stated = getattr(system, "dt", None), None
    if own is not None:
        stated = "discrete" if own else "continuous"
    elif hasattr(system, "dt") and not hasattr(system, "isctime"):
        stated = "continuous"  # None means this in scipy, but "either" in python-control.
    if time and stated and time != stated:
        raise InputError(f"time: found {describe(time)}, but the system is {stated}. Leave it out.")
    if not (time or stated):
        raise InputError(
            'time: missing, and the system does not say. Add time="continuous" to sample it at dt, '
            'or time="discrete" if it is already sampled.'
        )
    if own and own is not True:
        if dt is not None and float(positive(dt, "dt")) != own:
            raise InputError(
                f"dt: found {describe(dt)}, but the system is already sampled at {own}. "
                "Leave it out, or resample the system first."
            )
        dt = own
    return {"time": time or stated} | ({} if dt is None else {"dt": dt})
