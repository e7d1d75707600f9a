"""Runs as CSV, and reading an attack back from any of the forms that we write it in."""

import csv
import io
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...models import InputError, Model, Simulation
from ...models.errors import suggest
from ...models.fileio.text import read_text
from ...models.logs.columns import read_columns, read_header
from ...models.logs.names import find
from ...models.simulation.outside import OUTSIDE, names_of, origin_of, resting
from ...models.simulation.variants import parameter_values, plant_at
from ...proofs import ProofFormatError, loads
from .witness import Inputs

_OFFSETS: dict[str, Any] = {"x": "states", "xhat": "states", "u": "inputs", "y": "outputs"}


def _columns(model: Model) -> dict[str, list[str]]:
    """The headers of each signal. The prefix also keeps a name from being read as a formula."""
    signals = {
        "sensor_attack": ("ay", model.outputs),
        "actuator_attack": ("au", model.inputs),
        "w": ("w", model.states),
        "v": ("v", model.outputs),
        "disturbance": ("d", model.disturbances),
        "setpoint": ("setpoint", names_of(model, "setpoint")),
        "parameters": ("parameter", parameter_values(model, {})),
        "x": ("x", model.states[: model.declared]),
        "xhat": ("xhat", model.states[: model.declared]),
        "u": ("u", model.inputs),
        "y": ("y", model.outputs),
        "r": ("r", model.outputs),
    }
    return {key: [f"{tag}_{name}" for name in names] for key, (tag, names) in signals.items()}


def first_run(model: Model, played: Simulation, signal: str) -> np.ndarray:
    """One signal of a simulation's first run, in physical units. Of the states, those declared."""
    kind, values = _OFFSETS.get(signal), getattr(played, signal)[0]
    if signal in OUTSIDE:
        return values + origin_of(model, signal)
    values = values + (model.offset(kind) if kind else 0)
    return values[:, : model.declared] if kind == "states" else values


def true_outputs(model: Model, played: Simulation) -> dict[str, np.ndarray]:
    """In the first run: the physical outputs, with no noise or attack, that the state settles."""
    direct = np.hstack([model.D, *([] if model.F is None else [model.F])])
    with np.errstate(over="ignore", invalid="ignore"):
        return {
            name: played.x[0][:, row != 0] @ row[row != 0] + origin
            for name, row, origin, at_once in zip(
                model.outputs, model.C, model.offset("outputs"), direct
            )
            if not at_once.any()
        }


def attack_csv(
    model: Model, inputs: Inputs, played: Simulation, more: Mapping[str, Any] | None = None
) -> str:
    """A row for each step of the simulation's first run. The last row has only the states and the
    true outputs. A state that is not declared has no column, but for any noise that enters it.

    `more` has further columns, each with a value for each step.
    """
    headers = {key: names for key, names in _columns(model).items() if names}
    headers |= {"statistic": ["statistic"], "alarm": ["alarm"]}
    noisy = np.asarray(inputs.w.any(axis=0))
    noisy[: model.declared] = True
    headers["w"] = [name for name, shown in zip(headers["w"], noisy) if shown]
    point = [*map(float, parameter_values(model, inputs.parameters).values())]
    own = {key: getattr(inputs, key) for key in ("sensor_attack", "actuator_attack", "v")}
    own |= {"w": inputs.w[:, noisy], "parameters": np.tile(point, (inputs.step + 1, 1))}
    tables = [own[key] if key in own else first_run(model, played, key) for key in headers]
    limited = {each.name for each in model.constraints if each.name in model.outputs}
    if model.declared is not None or model.compensator or limited:
        for name, values in true_outputs(model, played).items():
            headers[f"true_{name}"] = [_with_unit(f"true_{name}", model.units.get(name))]
            tables.append(values)
    for key, column in (more or {}).items():
        headers[key] = [key]
        tables.append(np.array(column) + 0)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    titles = (_titled(model, key, name) for key, names in headers.items() for name in names)
    writer.writerow(["step", "time", *titles])
    for k in range(inputs.step + 1):
        row: list[Any] = [k, float(k * model.dt)]
        for table, names in zip(tables, headers.values()):
            row += np.atleast_1d(table[k]).tolist() if k < len(table) else [""] * len(names)
        writer.writerow(row)
    return text.getvalue()


def _titled(model: Model, signal: str, header: str) -> str:
    named = signal in _columns(model) and signal != "parameters"
    return _with_unit(header, model.units.get(header.partition("_")[2]) if named else None)


def _with_unit(header: str, unit: str | None) -> str:
    return f"{header} [{unit}]" if unit else header


def read_attack(path: str | Path, model: Model, index: int = 1) -> Inputs:
    """From an attack's proof file, its CSV, or the output of `attack --json`.

    `index` picks one of several, counting from 1.
    """
    try:
        text = read_text(Path(path))
        data = (
            _from_json(text, model, index) if text.lstrip()[:1] == "{" else _from_csv(text, model)
        )
        return _fitted(data, model)
    except (InputError, ProofFormatError) as error:
        raise InputError(f"{path}: {error}") from None


def _from_json(text: str, model: Model, index: int) -> dict[str, Any]:
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not whole, valid JSON ({error}). Make the file again.") from None
    if "format" in data:
        proof = loads(text)
        if proof.run is None:
            raise InputError("found a certificate, which holds no run. Give an attack's file.")
        inputs, offsets = Inputs.of(proof.loop, proof.run), proof.loop.offsets("states")
        starts = {
            key: getattr(inputs, key) + np.array(offsets, dtype=float) for key in ("x0", "xhat0")
        }
        for key in OUTSIDE:
            table = getattr(inputs, key)
            if table is not None and table.shape[1] == len(origin := origin_of(model, key)):
                starts[key] = table + origin
        return vars(inputs) | starts
    attacks = data.get("attacks", [data])
    if not isinstance(attacks, list) or not all(isinstance(each, dict) for each in attacks):
        raise InputError("attacks: wanted a list of objects, as `attack --json` prints.")
    if index > len(attacks):
        raise InputError(f"attacks: found {len(attacks)}, so there is no number {index}.")
    return attacks[index - 1]


def _from_csv(text: str, model: Model) -> dict[str, Any]:
    columns = _columns(model)
    signals, starts = ("sensor_attack", "actuator_attack", "w", "v"), ("x", "xhat")
    further = (*OUTSIDE, "parameters")
    known = ["step", *(name for key in (*signals, *starts, *further) for name in columns[key])]
    lines, found = read_columns(text, known)
    wanted = [*columns["sensor_attack"], *columns["actuator_attack"]]
    if not (injected := [found[name] for name in wanted if name in found]):
        raise InputError(f"found no column of injections. Name one of: {', '.join(wanted)}.")
    for header in read_header(text, known):
        ours = any(find([header], [name], name) is not None for name in wanted)
        if header.casefold().startswith(("ay_", "au_")) and not ours:
            raise InputError(
                f"column {header[:40]!r}: no channel of {model.name}. {suggest(header, wanted)}"
            )
        for key, tag in zip(further, ("d_", "setpoint_", "parameter_")):
            ours = any(find([header], [name], name) is not None for name in columns[key])
            # A table for a loop with no disturbance may use d_ for columns of its own.
            if header.casefold().startswith(tag) and not ours and (columns[key] or tag != "d_"):
                advice = suggest(header, columns[key]) if columns[key] else "Remove the column."
                raise InputError(f"column {header[:40]!r}: {model.name} has none such. {advice}")
    for row in np.flatnonzero(np.abs(np.diff(found.get("step", [])) - 1) > 0):
        raise InputError(
            f"line {lines[row + 1]}, step: found {found['step'][row + 1]:g} after "
            f"{found['step'][row]:g}. Give a row for every step, in order."
        )
    steps = len(lines) - (bool(lines) and all(np.isnan(each[-1]) for each in injected))

    def table(key: str, rows: int, default: Any = 0.0) -> np.ndarray:
        values = np.zeros((rows, len(columns[key]))) + default
        for i, name in enumerate(columns[key]):
            if name in found:
                values[:, i] = found[name][:rows]
        for row, i in np.argwhere(np.isnan(values)):
            raise InputError(f"line {lines[row]}, {columns[key][i]}: missing. Give a number.")
        return values

    data: dict[str, Any] = {key: table(key, steps) for key in signals}
    for key in starts:
        if lines and any(name in found for name in columns[key]):
            origin = model.offset("states")[: model.declared]
            data[f"{key}0"] = table(key, 1, data.get("x0", origin))[0]
    for key in OUTSIDE:
        if columns[key]:
            data[key] = table(key, steps, origin_of(model, key) + resting(model, key))
    data["parameters"] = {
        name.partition("_")[2]: float(found[name][0])
        for name in columns["parameters"]
        if lines and name in found
    }
    return data


def _fitted(data: dict[str, Any], model: Model) -> Inputs:
    """The arrays in the model's shapes. What is left out is at rest, and xhat0 is x0 unless the
    model starts its estimate at zero. The states that are not declared may be left out."""
    n, p, m = len(model.states), len(model.inputs), len(model.outputs)
    tables = [data[key] for key in ("sensor_attack", "actuator_attack") if key in data]
    if not tables or not hasattr(tables[0], "__len__"):
        raise InputError("sensor_attack: missing. Give a list with a row for each step.")
    steps = len(tables[0])

    def array(key: str, *shape: int, default: Any = 0.0) -> np.ndarray:
        if data.get(key) is None:
            return np.zeros(shape) + default
        try:
            values = np.array(data[key], dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{key}: wanted numbers, in rows of equal length.") from None
        if key in ("x0", "xhat0", "w") and values.shape == (*shape[:-1], model.declared):
            declared, values = values, np.zeros(shape) + default
            values[..., : model.declared] = declared
        if values.shape != shape and (values.size or math.prod(shape)):
            raise InputError(
                f"{key}: wanted the shape {shape} for {model.name}, found {values.shape}. "
                "Give an attack that was made for this model."
            )
        if not np.isfinite(values).all():
            raise InputError(f"{key}: found NaN or inf. Give finite numbers.")
        return values.reshape(shape)

    offsets = model.offset("states")
    x0 = array("x0", n, default=offsets)
    outside: dict[str, Any] = {}
    for key in OUTSIDE:
        if width := len(names_of(model, key)):
            origin = origin_of(model, key)
            outside[key] = array(key, steps, width, default=origin + resting(model, key)) - origin
        elif (table := data.get(key)) is not None and _has_entries(table):
            raise InputError(f"{key}: {model.name} has none. Give an attack that was made for it.")
    if not isinstance(given := data.get("parameters") or {}, dict):
        raise InputError('parameters: wanted values by name, such as {"gain": 0.7}.')
    point = parameter_values(model, given) if given else {}
    return Inputs(
        **outside,
        parameters={name: float(value) for name, value in point.items()},
        plant=plant_at(model, point) if point else None,
        x0=x0 - offsets,
        xhat0=array("xhat0", n, default=x0 if model.initial_error else offsets) - offsets,
        sensor_attack=array("sensor_attack", steps, m),
        actuator_attack=array("actuator_attack", steps, p),
        w=array("w", steps, n),
        v=array("v", steps, m),
    )


def _has_entries(table: Any) -> bool:
    return any(map(_has_entries, table)) if isinstance(table, list | np.ndarray) else table != {}
