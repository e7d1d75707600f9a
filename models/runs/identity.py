"""The model of a training run: which loops are the same, and the text that gives one back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..fileio.toml_tables import read_tables
from ..fileio.toml_text import toml_text
from ..model import Model, Recovery
from ..modelfile.load import parse_model
from ..modelfile.operating_point import physical
from ..modelfile.spelling import respell
from ..overrides import with_detector


def difference(trained: Model, other: Model) -> str | None:
    """The first field in which the loops differ, beyond the rounding of derived numbers.

    Names, the horizon, the initial set and the fixed detector may differ.
    """
    ours, theirs = _numbers(trained), _numbers(other)
    if other.preferred is None:
        del ours["preferred"]
    for field, value in ours.items():
        a, b = (np.array([] if each is None else each, float) for each in (value, theirs[field]))
        floor = 1e-13 * np.abs(a[np.isfinite(a)]).max(initial=0)
        if a.shape != b.shape or not np.allclose(a, b, rtol=1e-8, atol=floor):
            return field
    return None


def text_of(model: Model, overrides: Mapping[str, Any]) -> str:
    """The model's own text, with any table rewritten that Python code has changed since."""
    stated = with_detector(parse_model(model.text, model.source), **overrides)
    ours, theirs = _changeable(model), _changeable(stated)
    changed = {key: table for key, table in ours.items() if table != theirs[key]}
    text = model.text
    if changed:
        text = toml_text(respell(read_tables(text)[0]) | changed)
        stated = parse_model(text, model.source)
    moved = model.operating_point != stated.operating_point
    if field := "operating_point" if moved else difference(model, stated):
        raise InputError(
            f"{model.source}: {field}: changed since the model was read, so its file cannot be "
            "saved with the run. Build the changed model with model_from_dict."
        )
    return text


def _changeable(model: Model) -> dict[str, Any]:
    detector: dict[str, Any] = {"kind": "none"}
    if own := model.detector:
        level = {"threshold": own.threshold} if own.far is None else {"far": own.far}
        detector = {"kind": own.kind, **own.parameters, **level}
    channels = zip(model.inputs + model.outputs, model.actuator_attack + model.sensor_attack)
    return {
        "detector": detector,
        "attack": {name: ends for name, ends in channels if any(ends)},
        "authentication": {
            model.outputs[sensor]: {"steps": steps, "period": period}
            for sensor, steps, period in model.authentication
        },
        "initial": dict(
            zip(model.states, physical(model.initial, model.operating_point.get("states")))
        ),
        "initial_error": dict(zip(model.states, model.initial_error)),
    }


def _numbers(model: Model) -> dict[str, Any]:
    recovery = model.recovery or Recovery(model.input_limits)
    return {
        **{f"plant.{key}": getattr(model, key) for key in "ABCD"},
        "noise.process": model.W,
        "noise.sensor": model.V,
        "controller.K": model.K,
        "controller.estimate": model.M,
        "observer.L": model.L,
        "attack": model.actuator_attack + model.sensor_attack,
        "authentication": sorted(model.authentication),
        "limits": model.input_limits + model.output_limits,
        "safe": model.safe,
        "constraint": [(*each.row, *each.range) for each in model.constraints],
        "preferred": model.preferred,
        "recovery.inputs": recovery.inputs,
        "recovery.age": recovery.age,
        "recovery.length": recovery.length,
    }
