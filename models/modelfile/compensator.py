"""The parts of [controller] that act on the error: PID loops, integral action, or any matrices."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from ...proofs.kernel.blocks import Compensator
from ..errors import InputError, describe, suggest
from ..linalg import Array
from ..size_limits import check_size
from ..values import ExactMatrix, items_of, matrix, number, positive
from .schema import ControllerTable, PidTable
from .shapes import as_rows

ZERO, ONE = Fraction(0), Fraction(1)


class _State(NamedTuple):
    """One state of a compensator: its pole, and its ways in and out, by channel."""

    name: str
    pole: Fraction
    from_error: Mapping[int, Fraction]
    to_command: Mapping[int, Fraction]
    from_windup: Mapping[int, Fraction] = {}


def read_compensator(
    table: ControllerTable,
    inputs: Sequence[str],
    outputs: Sequence[str],
    dt: Fraction,
    Ki: Array | None = None,
) -> tuple[Compensator | None, tuple[str, ...]]:
    """The compensator, and a name for each of its states. `Ki` is a designed integral gain."""
    p, m = len(inputs), len(outputs)
    if matrices := [key for key in "ABCD" if getattr(table, key) is not None]:
        for key in ("pid", "integrate", "Ki", "K", "Q", "R"):
            if getattr(table, key) is not None:
                raise InputError(
                    f"controller.{key}: found together with {matrices[0]}. Give the controller in "
                    "one form."
                )
        return _matrices(table, p, m)
    if table.pid == []:
        raise InputError("controller.pid: is empty. Add a [[controller.pid]], or remove it.")
    check_size(len(table.pid or ()), "controller.pid", "loops")
    states = _integrators(table, table.Ki if Ki is None else Ki, outputs, p, dt)
    direct = [[ZERO] * m for _ in inputs]
    for number_, pid in enumerate(table.pid or (), 1):
        field = f"controller.pid[{number_}]"
        i = _place(pid.measures, outputs, f"{field}.measures", "an output")
        j = _place(pid.drives, inputs, f"{field}.drives", "a commanded input")
        gain, own = _pid(pid, field, i, j, dt)
        direct[j][i] += gain
        states += [each._replace(name=f"{each.name} of the PID on {outputs[i]}") for each in own]
    if not (states or table.pid):
        return None, ()

    def rows(entries: Sequence[Mapping[int, Fraction]], width: int) -> ExactMatrix:
        return tuple(tuple(each.get(j, ZERO) for j in range(width)) for each in entries)

    return Compensator(
        A=rows([{i: each.pole} for i, each in enumerate(states)], len(states)),
        B=rows([each.from_error for each in states], m),
        C=tuple(tuple(each.to_command.get(j, ZERO) for each in states) for j in range(p)),
        D=tuple(map(tuple, direct)),
        E=rows([each.from_windup for each in states], p),
    ), tuple(each.name for each in states)


def _pid(pid: PidTable, field: str, i: int, j: int, dt: Fraction) -> tuple[Fraction, list[_State]]:
    """c_k = kp e_k + i_k + d_k, where d_k = (tf d_k-1 + kd (e_k - e_k-1)) / (tf + dt) and
    i_k+1 = i_k + ki dt e_k + (dt / tt) (u_k - c_k). Gives the gain on e_k, and the states."""
    for gain, time in (("ki", "ti"), ("kd", "td")):
        if getattr(pid, gain) is not None and getattr(pid, time) is not None:
            raise InputError(
                f"{field}.{gain}: found together with {time}. Give one: each decides the other."
            )
    kp = number(pid.kp, f"{field}.kp")
    ki = ZERO if pid.ki is None else number(pid.ki, f"{field}.ki")
    # An infinite integral time is the usual way to switch the integral off.
    if pid.ti is not None and not (items_of(pid.ti) is None and pid.ti == math.inf):
        ki = kp / positive(pid.ti, f"{field}.ti")
    kd = ZERO if pid.kd is None else number(pid.kd, f"{field}.kd")
    if pid.td is not None:
        kd = kp * _time(pid.td, f"{field}.td")
    tf, states = _time(pid.tf, f"{field}.tf"), []
    tracking = ZERO if pid.tt is None else dt / positive(pid.tt, f"{field}.tt")
    if tracking >= 2:
        raise InputError(
            f"{field}.tt: found {describe(pid.tt)}, at which the back-calculation itself is "
            f"unstable. Give one above half of dt = {float(dt):g}."
        )
    if tracking and not ki:
        raise InputError(
            f"{field}.tt: there is no integral to hold back. Add ki or ti, or remove it."
        )
    if ki:
        states.append(_State("the integral", ONE, {i: ki * dt}, {j: ONE}, {j: tracking}))
    # d_k = slope e_k + s_k, so that s_k+1 = pole d_k - slope e_k.
    slope, pole = kd / (tf + dt), tf / (tf + dt)
    if kd:
        states.append(_State("the derivative", pole, {i: (pole - 1) * slope}, {j: ONE}))
    return kp + slope, states


def integrated(table: ControllerTable, outputs: Sequence[str]) -> list[int]:
    """The outputs that `integrate` names."""
    if table.integrate is None:
        return []
    names = items_of(table.integrate) or [table.integrate]
    places = [_place(name, outputs, "controller.integrate", "an output") for name in names]
    if len(set(places)) < len(places):
        raise InputError("controller.integrate: names an output twice. Give each once.")
    return places


def _integrators(
    table: ControllerTable, gain: object, outputs: Sequence[str], p: int, dt: Fraction
) -> list[_State]:
    places = integrated(table, outputs)
    if not places and gain is None:
        return []
    if not places or gain is None:
        raise InputError(
            f"controller.{'Ki' if places else 'integrate'}: missing. Integral action needs "
            "integrate, a list of outputs, and Ki, for u = -K xhat + Ki xi. Q and R can design "
            "both gains."
        )
    Ki = _matrix(gain, "controller.Ki", (p, len(places)), ("inputs", "integrated outputs"))
    return [
        _State(f"the integral of {outputs[i]}", ONE, {i: dt}, dict(enumerate(column)))
        for i, column in zip(places, zip(*Ki))
    ]


def _matrices(table: ControllerTable, p: int, m: int) -> tuple[Compensator, tuple[str, ...]]:
    D = ((ZERO,) * m,) * p
    if table.D is not None and not (items_of(table.D) is None and table.D == 0):
        D = _matrix(table.D, "controller.D", (p, m), ("commanded inputs", "outputs"))
    missing = [key for key in "ABC" if getattr(table, key) is None]
    if len(missing) == 3:
        return Compensator((), (), ((),) * p, D, ()), ()
    if missing:
        raise InputError(f"controller.{missing[0]}: missing. Give A, B and C together, or D alone.")
    A = _matrix(table.A, "controller.A", (None, None), ("controller states",) * 2)
    size = len(A)
    if size != len(A[0]):
        raise InputError(
            f"controller.A: wanted a square matrix, found {size} x {len(A[0])}. Check it."
        )
    B = _matrix(table.B, "controller.B", (size, m), ("controller states", "outputs"))
    C = _matrix(table.C, "controller.C", (p, size), ("commanded inputs", "controller states"))
    names = tuple(f"controller state {i + 1}" for i in range(size))
    return Compensator(A, B, C, D, ((ZERO,) * p,) * size), names


def _matrix(
    value: object, field: str, shape: tuple[int | None, int | None], meaning: Any
) -> ExactMatrix:
    return matrix(as_rows(value, field, shape, meaning), field, shape, " x ".join(meaning))


def _time(value: object, field: str) -> Fraction:
    if (time := number(value, field)) < 0:
        raise InputError(f"{field}: found {describe(value)}. Give a time of 0 or more.")
    return time


def _place(name: object, names: Sequence[str], field: str, what: str) -> int:
    if name is None and len(names) == 1:
        return 0
    if not isinstance(name, str) or name not in names:
        found = "missing" if name is None else f"found {describe(name)}, which is not {what}"
        raise InputError(
            f"{field}: {found}. {suggest(name if isinstance(name, str) else '', names)}"
        )
    return names.index(name)
