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
        "x": ("x", model.states),
        "xhat": ("xhat", model.states),
        "u": ("u", model.inputs),
        "y": ("y", model.outputs),
        "r": ("r", model.outputs),
    }
    return {key: [f"{tag}_{name}" for name in names] for key, (tag, names) in signals.items()}


def first_run(model: Model, played: Simulation, signal: str) -> np.ndarray:
    """One signal of a simulation's first run, in physical units."""
    kind = _OFFSETS.get(signal)
    return getattr(played, signal)[0] + (model.offset(kind) if kind else 0)


def attack_csv(
    model: Model, inputs: Inputs, played: Simulation, more: Mapping[str, Any] | None = None
) -> str:
    """A row for each step of the simulation's first run. The last row has only the states.

    `more` has further columns, each with a value for each step.
    """
    headers = _columns(model) | {"statistic": ["statistic"], "alarm": ["alarm"]}
    tables = [
        getattr(inputs, key) if hasattr(inputs, key) else first_run(model, played, key)
        for key in headers
    ]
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
    unit = model.units.get(header.partition("_")[2]) if signal in _columns(model) else None
    return f"{header} [{unit}]" if unit else header


def read_attack(path: str | Path, model: Model, index: int = 1) -> Inputs:
    """From an attack's proof file, its CSV, or the output of `attack --json`.

    `index` picks one of several, counting from 1.
    """
    try:
        text = read_text(Path(path))
        data = _from_json(text, index) if text.lstrip()[:1] == "{" else _from_csv(text, model)
        return _fitted(data, model)
    except (InputError, ProofFormatError) as error:
        raise InputError(f"{path}: {error}") from None


def _from_json(text: str, index: int) -> dict[str, Any]:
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
    known = ["step", *(name for key in signals + starts for name in columns[key])]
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
            data[f"{key}0"] = table(key, 1, data.get("x0", model.offset("states")))[0]
    return data


def _fitted(data: dict[str, Any], model: Model) -> Inputs:
    """The arrays in the model's shapes. What is left out is zero, and xhat0 is x0."""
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
    return Inputs(
        x0=x0 - offsets,
        xhat0=array("xhat0", n, default=x0) - offsets,
        sensor_attack=array("sensor_attack", steps, m),
        actuator_attack=array("actuator_attack", steps, p),
        w=array("w", steps, n),
        v=array("v", steps, m),
    )
