"""A controller that is a system of its own: a pid, pidstd, tf, zpk or ss object."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, located, suggest
from ..modelfile.closed_loop import require_well_posed
from ..modelfile.compensator import read_compensator
from ..modelfile.controllers import PID_RULE, controller_table
from ..modelfile.plant import Plant
from ..modelfile.schema import FORMAT, validate
from .dead_time import delay_keys
from .draft import Draft
from .plant import read_plant
from .scopes import PIDS, Scope, scopes
from .search import FoundPlant, systems
from .timing import read_time, to_seconds, unit_length

# The share of this step's value in each of MATLAB's discrete integrators.
_FORMULAS = {"F": 0.0, "B": 1.0, "T": 0.5}


def find_controller(variables: Mapping[str, Any], name: str) -> FoundPlant:
    known = {each.name: each for each in (*systems(variables)[0], *_pids(variables))}
    for each in scopes(variables):
        if each.kind == "ss" and each.find("D") and not each.find("A"):
            known[each.path] = _bare(each)
    if name not in known:
        raise InputError(f"--controller: {name} is no system in the file. {suggest(name, known)}")
    return known[name]


def _pids(variables: Mapping[str, Any]) -> list[FoundPlant]:
    return [_bare(each) for each in scopes(variables) if each.kind in PIDS]


def _bare(scope: Scope) -> FoundPlant:
    """A system with no matrix A."""
    key = scope.find("Ts")
    time = "discrete" if key and scope.matrix(key, 1, 1).item() else "continuous"
    return FoundPlant(scope, "", "", None, None, time, (0, 1, 1))


def only_pid(draft: Draft, variables: Mapping[str, Any]) -> FoundPlant | None:
    """A PID can be nothing but a controller, so the only one is taken unless there is a gain K."""
    pids = _pids(variables) if draft.K is None else []
    if len(pids) > 1:
        names = ", ".join(each.name for each in pids[:12])
        draft.doubts.append(f"It has the PIDs {names}. Add --controller NAME, or --no-gains.")
    elif pids:
        draft.assumed.append(f"{pids[0].name}, the only PID in the file, is the controller")
    return pids[0] if len(pids) == 1 else None


def read_controller(draft: Draft, found: FoundPlant, feedback: str | None) -> None:
    """`draft` is in seconds by now."""
    scope, name = found.scope, found.name
    if delay_keys(dict(scope.variables)):
        raise InputError(f"{name}: found a time delay in the controller. Move it to the plant.")
    empty = np.zeros((0, 0))
    own = read_plant(found, "solve") if found.A else Draft(found, empty, empty, None, None)
    read_time(own, None)
    if own.time is None:
        raise InputError(
            f"{name}: does not say whether it is continuous or discrete. Save Ts beside it, with 0 "
            "for continuous."
        )
    to_seconds(own)
    _share_sample_time(draft, own)
    with located(name):
        if scope.kind in PIDS:
            table, how = _pid(own, draft.dt or 1)
        else:
            table, how = controller_table(_system(own), draft.dt)
    draft.controller = _negated(table) if feedback == "positive" else table
    draft.used |= own.used
    draft.found.append(f"the {own.time} controller {name}")
    sign = "u = +C y (--feedback positive), so it is written negated"
    usual = "u = C (setpoint - y), as in feedback(G * C, 1)"
    draft.assumed.append(f"{name} acts as C in {sign if feedback == 'positive' else usual}")
    if how:
        draft.assumed.append(f"{name} is discretised {how}")
    _check(draft, name, feedback)


def _share_sample_time(draft: Draft, own: Draft) -> None:
    name = own.plant.name
    if own.time == "continuous":
        if not draft.dt and (own.plant.scope.kind not in PIDS or draft.time == "discrete"):
            raise InputError(f"{name}: is continuous, and needs a sample time. Add --dt T.")
    elif own.dt and not draft.dt:
        if draft.time == "discrete":
            raise InputError(f"{name}: has a sample time, and the plant has none. Add --dt T.")
        draft.dt = own.dt
        draft.assumed.append(f"dt = {own.dt!r}, the sample time of {name}")
    elif own.dt and draft.dt and not math.isclose(own.dt, draft.dt, rel_tol=1e-9):
        raise InputError(
            f"{name}: is sampled every {own.dt!r} s, and the plant every {draft.dt!r} s. "
            "A loop has one sample time: resample one of them."
        )


def _system(own: Draft) -> dict[str, Any]:
    scope = own.plant.scope
    if own.transfer:
        return {"time": own.time, "num": own.transfer[0], "den": own.transfer[1]}
    if not own.plant.A:
        return {"time": own.time, "D": scope.matrix(scope.find("D") or "")}
    return {"time": own.time, "A": own.A, "B": own.B, "C": own.C, "D": own.D}


def _pid(own: Draft, dt: float) -> tuple[dict[str, Any], str | None]:
    scope, length = own.plant.scope, float(unit_length(own.unit))

    def value(name: str, may_be_infinite: bool = False) -> float:
        if not (key := scope.find(name)):
            raise InputError(f"has no {name}. Save it again from MATLAB.")
        if may_be_infinite and np.all(scope.variables[key] == np.inf):
            return math.inf
        if (found := scope.matrix(key, 1, 1).item()) <= 0 and may_be_infinite:
            raise InputError(f"{name}: found {found!r}. Give a number above 0.")
        return found

    kp = value("Kp")
    if scope.kind == "pid":
        ki, kd, tf = value("Ki"), value("Kd"), value("Tf")
    else:
        ki, kd, tf = kp / value("Ti", True), kp * value("Td"), value("Td") / value("N", True)
    ki, kd, tf = ki / length, kd * length, tf * length
    if own.time == "continuous":
        return {"pid": [{"kp": kp, "ki": ki, "kd": kd, "tf": tf}]}, f"with {PID_RULE}"
    # 1 / s stands for dt / (z - 1) + share dt. A model's PID has the shares 0 and 1.
    shares = [_share(scope, "iformula"), _share(scope, "dformula")]
    kp, tf = kp + shares[0] * ki * dt, tf + (shares[1] - 1) * dt if kd else 0.0
    if tf >= 0:
        return {"pid": [{"kp": kp, "ki": ki, "kd": kd, "tf": tf}]}, None
    if tf + dt <= 0:
        raise InputError(
            "its derivative needs the next error. Give it a filter, or another formula."
        )
    # The filter's pole is negative, which no time constant gives.
    pole, slope, first = tf / (tf + dt), kd / (tf + dt), int(not ki)
    A, B = np.diag([1, pole][first:]), np.array([[ki * dt], [(pole - 1) * slope]][first:])
    return {"A": A, "B": B, "C": np.ones((1, len(A))), "D": np.array([[kp + slope]])}, None


def _share(scope: Scope, name: str) -> float:
    letter = "".join(scope.texts(name)[:1])[:1].upper()
    if letter not in _FORMULAS:
        raise InputError("does not say how it integrates and differentiates. Save tf(C) instead.")
    return _FORMULAS[letter]


def _negated(table: dict[str, Any]) -> dict[str, Any]:
    if "pid" in table:
        return {"pid": [{k: v if k == "tf" else 0.0 - v for k, v in table["pid"][0].items()}]}
    return {key: 0.0 - value if key in "CD" else value for key, value in table.items()}


def _check(draft: Draft, name: str, feedback: str | None) -> None:
    """The sizes must fit, and the loop must be one that a model file accepts."""
    table, (_, p, m) = draft.controller or {}, draft.plant.sizes
    if "D" in table and m and table["D"].shape != (p, m):
        raise InputError(
            f"{name}: is {' x '.join(map(str, table['D'].shape))}, and the plant needs {p} x {m} "
            "(its inputs x its outputs). Give it a row for each input and a column for each output."
        )
    if not m or ("pid" in table and (p, m) != (1, 1)) or not (draft.dt or draft.time == "discrete"):
        return
    if not (fault := _fault(draft)):
        return
    other = "negative" if feedback == "positive" else "positive"
    works = not _fault(replace(draft, controller=_negated(table)))
    advice = f"It is stable with --feedback {other}." if works else "--no-gains leaves it out."
    draft.doubts.append(f"With {name} as the {fault} {advice}")


def _fault(draft: Draft) -> str | None:
    tables = {"plant": draft.plant_table(), "controller": draft.controller, "detector": {}}
    file = validate({"format": FORMAT} | tables)
    plant = Plant(file)
    assert file.controller
    try:
        compensator, names = read_compensator(
            file.controller, plant.inputs, plant.outputs, plant.dt
        )
        assert compensator
        require_well_posed(plant, np.zeros_like(plant.B.T), compensator, names)
    except InputError as error:
        return str(error)
    return None
