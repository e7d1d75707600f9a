"""A model from a python-control or scipy system, or from arrays. Neither library is imported."""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import InputError, describe, printable
from ..model import Model
from ..size_limits import MAX_SIZE
from ..values import positive
from .build import model_from_dict
from .controllers import controller_table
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
    delay: Any = None,
    output_delay: Any = None,
    **tables: Any,
) -> Model:
    """Build a model around a system from python-control or scipy, or around arrays.

        x' = A x + B u,    y = C x + D u,    or    y = (num / den) u

    Parameters
    ----------
    system : object or tuple
        Anything that has A, B, C and D, or num and den; or (A, B, C), (A, B, C, D) or (num, den).
        A transfer function has no states to name, unless `states`, K or Q asks for them: it then
        gets those of its library's `to_ss`.
    time : {"continuous", "discrete"}, optional
        Needed where the system does not say, as with arrays.
    dt : float, optional
        The sample time in seconds. A continuous system is sampled with a zero-order hold.
    name : str
    states, inputs, outputs : sequence of str, optional
        Default: the system's own labels, or else x1, u1, y1 and so on.
    delay, output_delay : float or array_like, optional
        Dead time in the unit of `dt`, as in a model file.
    **tables
        The other keys and tables of a model file: `horizon`, `noise`, `controller`, `observer`,
        `detector`, `attack`, `safe`, `initial` and so on. `controller` may also be a system, from
        setpoint - y to u. A continuous one is discretised by Tustin's method, and a note says so.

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
    controller = tables.get("controller")
    gains = isinstance(controller, Mapping) and {"K", "Q"} & {str(k).upper() for k in controller}
    if (gains or states is not None) and not hasattr(system, "A") and hasattr(system, "to_ss"):
        # Without Slycot, python-control cannot do it for several inputs or outputs.
        with suppress(NotImplementedError):
            system = system.to_ss()
    plant = _dynamics(system, "system") | _timing(system, time, dt)
    plant |= {k: v for k, v in (("delay", delay), ("output_delay", output_delay)) if v is not None}
    if controller is not None and not isinstance(controller, Mapping):
        tables["controller"] = _controller(controller, plant, name)
    for kind, given in (("state", states), ("input", inputs), ("output", outputs)):
        labels = getattr(system, f"{kind}_labels", None) or []
        if given is not None:
            plant[f"{kind}s"] = given if isinstance(given, str) else list(given)
        elif not all(re.fullmatch(r"[xuy]\[\d+\]", each) for each in labels):
            plant[f"{kind}s"] = list(labels)
    return model_from_dict({"format": FORMAT, "name": name, "plant": plant, **tables}, name)


def _dynamics(system: Any, field: str) -> dict[str, Any]:
    parts = list(system) if isinstance(system, tuple | list) else []
    if len(parts) in (3, 4):
        return _matrices(*parts)
    if len(parts) == 2:
        return {"num": parts[0], "den": parts[1]}
    return _attributes(system, field)


def _attributes(system: Any, field: str) -> dict[str, Any]:
    if all(hasattr(system, key) for key in "ABCD"):
        return _matrices(*(getattr(system, key) for key in "ABCD"))
    if not hasattr(system, "num") and hasattr(system, "gain") and hasattr(system, "to_tf"):
        system = system.to_tf()
    if not (hasattr(system, "num") and hasattr(system, "den")):
        raise InputError(
            f"{field}: found {describe(system)}. Give a state-space system, a transfer function, "
            "(A, B, C, D) or (num, den)."
        )
    return {"num": _nested(system.num), "den": _nested(system.den)}


def _nested(polynomials: Any) -> list[list[list[Any]]]:
    """[output][input], as python-control has them. scipy's have one input."""
    if isinstance(polynomials, np.ndarray) and polynomials.dtype != object:
        polynomials = [[row] for row in np.atleast_2d(polynomials)]
    return [[np.asarray(each).tolist() for each in row] for row in polynomials]


def _controller(system: Any, plant: dict[str, Any], name: str) -> dict[str, Any]:
    """A plant with no sample time takes a discrete controller's."""
    dynamics = _dynamics(system, "controller")
    if "A" in dynamics and not np.size(dynamics["A"]):
        return {"D": dynamics.get("D", 0)}
    # python-control gives a plain gain no kind of time.
    entries = (e for key in ("num", "den") for row in dynamics.get(key, ()) for e in row)
    static = hasattr(system, "num") and "num" in dynamics and all(len(e) == 1 for e in entries)
    try:
        timing = {"time": "discrete"} if static else _timing(system, None, None)
    except InputError:
        raise InputError(
            "controller: does not say whether it is continuous or discrete. Give a system that "
            "does, or the [controller] table as a dict."
        ) from None
    if "dt" in timing:
        dt = float(positive(plant.setdefault("dt", timing["dt"]), "dt"))
        if not math.isclose(dt, float(timing["dt"]), rel_tol=1e-9):
            raise InputError(
                f"controller: is sampled at {timing['dt']}, and the plant at {dt}. A loop has one "
                "sample time: resample one of them."
            )
    dt = float(positive(plant["dt"], "dt")) if "dt" in plant else None
    table, how = controller_table(dynamics | {"time": timing["time"]}, dt)
    if how:
        note = "note: %s: the continuous controller is discretised %s."
        logging.getLogger("stealthbound").warning(note, printable(name), how)
    return table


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
