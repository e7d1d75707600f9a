"""A model as the tables of a model file."""

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np

from ...proofs.kernel.exact import FREE, NOTHING
from ..errors import InputError
from ..fileio.toml_tables import read_tables
from ..model import Constraint, Model, Range
from ..values import doubles, items_of
from .operating_point import Point, dot, physical
from .schema import FORMAT
from .spelling import respell

_DYNAMICS = ("parameters", "plant", "noise", "controller", "observer")
_BEYOND_MATRICES = ("declared", "compensator", "input_noise", "family", "E")


def model_tables(model: Model, explicit: set[str]) -> dict[str, Any]:
    """`explicit` names the fields to write as they are, and not as what they were derived from."""
    stated = not model.controlled or any(getattr(model, k) is not None for k in _BEYOND_MATRICES)
    return {
        "format": FORMAT,
        "name": model.name,
        "horizon": model.horizon,
        "warnings": respell(read_tables(model.text)[0]).get("warnings") if model.doubts else None,
        **(_stated_dynamics if stated else _dynamics)(model, explicit),
        "detector": detector_tables(model, bool(explicit & {"detector", "more_detectors"})),
        **{key: table for key, table in _limits(model).items() if table},
        "preferred": model.preferred and _preferred(model, model.preferred),
    }


def _stated_dynamics(model: Model, explicit: set[str]) -> dict[str, Any]:
    """The file's own tables: the sampled matrices do not give back a delay, a range or a PID."""
    data = respell(read_tables(model.text)[0]) if model.origin else {}
    if "plant" not in data:
        raise InputError(
            f"{model.source}: was not read from a model file, and its matrices alone do not give "
            "one. Build it with model_from_dict."
        )
    tables = {key: data.get(key) for key in _DYNAMICS}
    if "K" in explicit and model.K.any():
        controller = tables["controller"] = dict(tables["controller"] or {})
        controller |= {"K": model.K, "Q": None, "R": None}
    if "L" in explicit and model.M is None:
        tables["observer"] = {"L": model.L}
    return tables


def detector_tables(model: Model, by_threshold: bool) -> Any:
    tables = [
        {
            "kind": each.kind,
            "sensors": each.sensors and [model.outputs[i] for i in each.sensors],
            **{
                key: value
                for key, value in each.settings.items()
                if items_of(value) != [] and (key, value) != ("scale", "sigma")
            },
            **(
                {"threshold": each.threshold}
                if by_threshold or each.far is None
                else {"far": each.far}
            ),
        }
        for each in model.detectors
    ]
    if tables and model.measured_far:
        tables[0]["measured_far"] = model.measured_far
    return tables if len(tables) > 1 else next(iter(tables), {"kind": "none"})


def _dynamics(model: Model, explicit: set[str]) -> dict[str, Any]:
    typed = model.typed

    def matrix(key: str) -> Any:
        value = getattr(model, key)
        return typed[key] if key in typed and np.array_equal(doubles(typed[key]), value) else value

    plant = {"time": "discrete", "dt": model.dt} | {key: matrix(key) for key in "ABCD"}
    if "A_continuous" in typed and not explicit & {"A", "B"}:
        plant |= {"time": "continuous", "A": typed["A_continuous"], "B": typed["B_continuous"]}
    lqr = "Q" in typed and "K" not in explicit
    controller = {"Q": typed["Q"], "R": typed["R"]} if lqr else {"K": matrix("K")}
    observer: dict[str, Any] = {}
    if "filter_gain" in typed and not explicit & {"L", "M"}:
        observer = {"L": typed["filter_gain"], "form": "filter"}
    elif "L" in typed or explicit & {"L", "M"}:
        from_M = model.M is not None and np.array_equal(model.A @ model.M, model.L)
        observer = {"L": matrix("M"), "form": "filter"} if from_M else {"L": matrix("L")}
    return {
        "plant": plant | {"states": model.states, "inputs": model.inputs, "outputs": model.outputs},
        "noise": {
            "process": matrix("W"),
            "sensor": matrix("V"),
            "process_bound": model.process_bound,
            "sensor_bound": model.sensor_bound,
        },
        "controller": controller | {"estimate": "predicted" if model.M is None else "filtered"},
        "observer": observer or None,
    }


def _limits(model: Model) -> dict[str, Any]:
    x, u, y = (model.operating_point.get(kind) for kind in ("states", "inputs", "outputs"))
    states, inputs, outputs = model.states[: model.declared], model.inputs, model.outputs
    recovery, d = model.recovery, model.disturbance_point or None
    point: dict[str, dict[str, Fraction]] = {}
    groups = (("state", states, x), ("input", inputs, u), ("output", outputs, y))
    for kind, names, values in (*groups, ("input", model.disturbances, d)):
        for name, value in zip(names, values or ()):
            point.setdefault(name, {})[kind] = value
    limits = [
        {
            "name": name,
            "row": row[: len(states)],
            "range": physical([ends], x and (dot(row, x),))[0],
        }
        for name, row, ends in model.constraints
    ]
    on_outputs = len(list(takewhile(partial(_limits_an_output, model), model.constraints)))
    return {
        "operating_point": point,
        "units": dict(model.units),
        "attack": _lines(model, "actuator_attack", inputs, NOTHING)
        | _lines(model, "sensor_attack", outputs, NOTHING),
        "disturbance": _disturbances(model),
        "setpoint": _lines(model, "setpoint", outputs, NOTHING, y),
        "authentication": {
            outputs[sensor]: {"steps": steps, "period": period}
            for sensor, steps, period in model.authentication
        },
        "limits": _ranges(inputs, model.input_limits, FREE, u)
        | _ranges(outputs, model.output_limits, FREE, y),
        "safe": _ranges(states, model.safe, FREE, x)
        | {each["name"]: each["range"] for each in limits[:on_outputs]},
        "constraint": limits[on_outputs:],
        "initial": _ranges(states, model.initial, NOTHING, x)
        | ({"estimate": "zero"} if model.initial_error is None else {}),
        "initial_error": _ranges(states, model.initial_error or (), NOTHING),
        "recovery": recovery
        and recovery._asdict()
        | {
            "inputs": _ranges(inputs, recovery.inputs, FREE, u),
            "error": recovery.error and recovery.error[: len(states) or None],
            "start": recovery.start and _ranges(states, recovery.start, None, x),
            "latency": None if recovery.secures is None else recovery.latency,
        },
    }


def _limits_an_output(model: Model, limit: Constraint) -> bool:
    if limit.name not in model.outputs or limit.name in model.states[: model.declared]:
        return False
    return np.array_equal(doubles((limit.row,))[0], model.C[model.outputs.index(limit.name)])


def _preferred(model: Model, box: Sequence[Range]) -> dict[str, Range]:
    """A state that the file did not name is limited through the output that reads it alone."""
    x, named = model.operating_point.get("states"), model.states[: model.declared]
    table = _ranges(named, box, FREE, x)
    for name, row in zip(model.outputs, model.typed.get("C", ())):
        read = [j for j, entry in enumerate(row) if entry]
        if len(read) == 1 and (j := read[0]) >= len(named) and box[j] != FREE:
            table[name] = Range(*sorted(row[j] * end for end in physical(box, x)[j]))
    return table


def _lines(
    model: Model, signal: str, names: Sequence[str], default: Range | None, at: Point | None = None
) -> dict[str, dict[str, Any] | Range]:
    lines: dict[str, Any] = _ranges(names, getattr(model, signal), default, at)
    extras: dict[str, dict[str, Any]] = {}
    for key, limits in (("rate", model.rates), ("steps", model.durations)):
        for _, index, value in (each for each in limits if each[0] == signal):
            extras.setdefault(names[index], {})[key] = value
    return lines | {name: {"range": lines[name], **each} for name, each in extras.items()}


def _disturbances(model: Model) -> dict[str, Any]:
    lines = _lines(model, "disturbance", model.disturbances, None, model.disturbance_point or None)
    stated = {} if model.drift is None else respell(read_tables(model.text)[0])["disturbance"]
    for name, line in lines.items():
        if isinstance(own := stated.get(name), Mapping) and "drift" in own:
            lines[name] = (line if isinstance(line, dict) else {"range": line}) | {
                "drift": own["drift"]
            }
    return lines


def _ranges(
    names: Sequence[str], ranges: Iterable[Range], default: Range | None, at: Point | None = None
) -> dict[str, Range]:
    own = [Range(*each) for each in ranges]
    return {
        name: ends for name, each, ends in zip(names, own, physical(own, at)) if each != default
    }
