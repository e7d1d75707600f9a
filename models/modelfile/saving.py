"""Saving a model as a file that reads back as the same model."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..fileio.files import write_atomically
from ..fileio.toml_text import toml_text
from ..model import Model, Range
from ..values import doubles
from .build import FREE, ZERO
from .load import parse_model
from .operating_point import Point, dot, physical
from .schema import FORMAT

# S follows from the rest, and the others are no part of the loop.
_NOT_COMPARED = ("source", "origin", "typed", "S")


def save_model(model: Model, path: str | Path, overwrite: bool = False) -> Path:
    """Write a model as a model file. The text is read back and compared before it is written.

    Parameters
    ----------
    model : Model
        An unchanged model keeps its file's text, comments included.
    path : str or Path
    overwrite : bool
        Whether an existing file may be replaced.

    Returns
    -------
    Path

    Raises
    ------
    InputError
        If the file exists, or the model holds a network, which a model file cannot.

    Examples
    --------
    >>> from stealthbound.models import load_model, save_model, with_detector
    >>> path = save_model(with_detector(load_model("ttc"), window=3), "mine.toml")
    >>> load_model(path).detector.window
    3
    """
    path, text = Path(path), _text(model)
    if not overwrite:
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            raise InputError(f"{path}: exists. Choose another name, or overwrite=True.") from None
        except OSError as error:
            raise InputError(f"{path}: cannot write there ({error.strerror}).") from None
    try:
        write_atomically(path, text)
    except BaseException:
        if not overwrite:
            path.unlink(missing_ok=True)
        raise
    return path


def _text(model: Model) -> str:
    for key in ("controller", "policy", "envelope"):
        if getattr(model, key) is not None:
            raise InputError(
                f"{model.source}: {key}: a model file cannot hold a network or a shield. "
                "Save the model without it."
            )
    with suppress(InputError, TypeError):
        if not _differences(model, parse_model(model.text)):
            return model.text
    # A derived value is written as its source, such as Q and R, for as long as that still gives it.
    explicit: set[str] = set()
    while True:
        text = toml_text(_tables(model, explicit))
        try:
            changed = _differences(model, parse_model(text, model.source))
        except InputError:
            if explicit >= (every := {"A", "K", "L", "detector"}):
                raise
            explicit |= every
            continue
        if not changed:
            return text
        if explicit.issuperset(changed):
            raise InputError(
                f"{model.source}: {changed[0]}: no model file gives this value together with the "
                "others. Build the changed model with model_from_dict."
            )
        explicit.update(changed)


def _differences(model: Model, other: Model) -> list[str]:
    keys = [each.name for each in fields(model) if each.name not in _NOT_COMPARED]
    return [key for key in keys if not _same(getattr(model, key), getattr(other, key))]


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    if is_dataclass(a) and type(a) is type(b):
        return all(
            _same(getattr(a, f.name), getattr(b, f.name)) for f in fields(a) if f.name != "far"
        )
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, Fraction) and isinstance(b, Fraction):
        # No decimal equals 1/3, so a file has it to 200 digits.
        return a == b or (10**600 % a.denominator > 0 and abs(a - b) * 10**150 <= abs(a))
    return float(b) == a if isinstance(a, float) and isinstance(b, Fraction) else bool(a == b)


def _tables(model: Model, explicit: set[str]) -> dict[str, Any]:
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
    detector: dict[str, Any] = {"kind": "none"}
    if own := model.detector:
        stated = own.far is not None and "detector" not in explicit
        level = {"far": own.far} if stated else {"threshold": own.threshold}
        detector = {"kind": own.kind, **own.parameters, **level}
    return {
        "format": FORMAT,
        "name": model.name,
        "horizon": model.horizon,
        "plant": plant | {"states": model.states, "inputs": model.inputs, "outputs": model.outputs},
        "noise": {
            "process": matrix("W"),
            "sensor": matrix("V"),
            "process_bound": model.process_bound,
            "sensor_bound": model.sensor_bound,
        },
        "controller": controller | {"estimate": "predicted" if model.M is None else "filtered"},
        "observer": observer or None,
        "detector": detector,
        **{key: table for key, table in _limits(model).items() if table},
        "preferred": model.preferred
        and _ranges(model.states, model.preferred, FREE, model.operating_point.get("states")),
    }


def _limits(model: Model) -> dict[str, Any]:
    x, u, y = (model.operating_point.get(kind) for kind in ("states", "inputs", "outputs"))
    states, inputs, outputs, recovery = model.states, model.inputs, model.outputs, model.recovery
    point: dict[str, dict[str, Fraction]] = {}
    for kind, names, values in (("state", states, x), ("input", inputs, u), ("output", outputs, y)):
        for name, value in zip(names, values or ()):
            point.setdefault(name, {})[kind] = value
    return {
        "operating_point": point,
        "units": dict(model.units),
        "attack": _ranges(inputs + outputs, model.actuator_attack + model.sensor_attack, ZERO),
        "authentication": {
            outputs[sensor]: {"steps": steps, "period": period}
            for sensor, steps, period in model.authentication
        },
        "limits": _ranges(inputs, model.input_limits, FREE, u)
        | _ranges(outputs, model.output_limits, FREE, y),
        "safe": _ranges(states, model.safe, FREE, x),
        "constraint": [
            {"name": name, "row": row, "range": physical([ends], x and (dot(row, x),))[0]}
            for name, row, ends in model.constraints
        ],
        "initial": _ranges(states, model.initial, ZERO, x),
        "initial_error": _ranges(states, model.initial_error, ZERO),
        "recovery": recovery
        and recovery._asdict()
        | {
            "inputs": _ranges(inputs, recovery.inputs, FREE, u),
            "start": recovery.start and _ranges(states, recovery.start, None, x),
        },
    }


def _ranges(
    names: Sequence[str], ranges: Iterable[Range], default: Range | None, at: Point | None = None
) -> dict[str, Range]:
    own = [Range(*each) for each in ranges]
    return {
        name: ends for name, each, ends in zip(names, own, physical(own, at)) if each != default
    }
