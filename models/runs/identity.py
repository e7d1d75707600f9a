"""The model of a training run: which loops are the same, and the text that gives one back."""

from collections.abc import Iterator, Mapping
from hashlib import sha256
from typing import Any

import numpy as np

from ...proofs.kernel.diagram import Clip, Diagram, Sum, Within
from ..detectors import Detector
from ..errors import InputError
from ..fileio.toml_tables import read_tables
from ..fileio.toml_text import toml_text
from ..model import Model, Recovery
from ..modelfile.load import parse_model
from ..modelfile.operating_point import physical
from ..modelfile.spelling import respell
from ..overrides import with_detector
from ..simulation.variants import bare_loop

_FIELDS = {
    "x_next from x": "plant.A",
    "x_next from ua": "plant.B",
    "x_next from disturbance": "plant.B",
    "parameters": "parameters",
    "measured from x": "plant.C",
    "measured from ua": "plant.D",
    "noise.process": "noise.process",
    "noise.sensor": "noise.sensor",
    "command from estimate": "controller.K",
    "feedback from estimate": "controller.K",
    **dict.fromkeys(("command from error", "command from xc"), "controller"),
    **dict.fromkeys((f"xc_next from {each}" for each in ("xc", "error", "windup")), "controller"),
    "estimate from r": "controller.estimate",
    "correction from r": "observer.L",
    "actuator_attack": "attack",
    "sensor_attack": "attack",
    "authentication": "authentication",
    "ua from pushed": "limits",
    "reading": "limits",
}
"""The model file's names for parts of the loop. They are compared first and in this order, so that
a message names a cause before what is derived from it. Any other part goes by its own name."""


def difference(trained: Model, other: Model) -> str | None:
    """The first field in which the loops differ, beyond the rounding of derived numbers.

    Names, the horizon, the initial set and the fixed detector may differ.
    """
    ours, theirs = _numbers(trained), _numbers(other)
    if other.preferred is None:
        ours["preferred"] = None
    for key in {**_FIELDS, **ours, **theirs}:
        pair = ours.get(key), theirs.get(key)
        a, b = (np.array([] if each is None else each, float) for each in pair)
        floor = 1e-13 * np.abs(a[np.isfinite(a)]).max(initial=0)
        if a.shape != b.shape or not np.allclose(a, b, rtol=1e-8, atol=floor):
            return _FIELDS.get(key, key)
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
    detectors = [_detector_table(model, each) for each in model.detectors] or [{"kind": "none"}]
    attack: dict[str, Any] = {}
    for signal, names in (("actuator_attack", model.inputs), ("sensor_attack", model.outputs)):
        for i, (name, ends) in enumerate(zip(names, getattr(model, signal))):
            more = {
                key: value
                for key, limits in (("rate", model.rates), ("steps", model.durations))
                for *channel, value in limits
                if channel == [signal, i]
            }
            if any(ends):
                attack[name] = {"range": ends, **more} if more else ends
    states = model.states[: model.declared]
    initial = physical(model.initial, model.operating_point.get("states"))
    return {
        "detector": detectors if len(detectors) > 1 else detectors[0],
        "attack": attack,
        "authentication": {
            model.outputs[sensor]: {"steps": steps, "period": period}
            for sensor, steps, period in model.authentication
        },
        "initial": dict(zip(states, initial))
        | ({} if model.initial_error else {"estimate": "zero"}),
        "initial_error": dict(zip(states, model.initial_error or ())),
    }


def _detector_table(model: Model, own: Detector) -> dict[str, Any]:
    level = {"threshold": own.threshold} if own.far is None else {"far": own.far}
    sensors = {"sensors": [model.outputs[i] for i in own.sensors]} if own.sensors else {}
    return {"kind": own.kind, **sensors, **own.settings, **level}


def _parts(diagram: Diagram) -> Iterator[tuple[str, Any]]:
    """The numbers on each edge, each input's ranges, and each limit that raises an alarm."""
    for name, node in diagram.signals.items():
        for i, source in enumerate(node.sources):
            numbers = node.limits if isinstance(node, Clip) else [i]
            if isinstance(node, Sum):
                _, matrix, factor = node.terms[i]
                numbers = factor * np.array([1] if matrix is None else matrix)
            yield f"{name} from {source}" + "'" * node.sources[:i].count(source), numbers
    yield from diagram.inputs.items()
    yield from ((name, rule.ranges) for name, _, rule in diagram.tests if isinstance(rule, Within))


def _numbers(model: Model) -> dict[str, Any]:
    recovery = model.recovery or Recovery(model.input_limits)
    bare = bare_loop(model)
    family, noise = model.family, model.input_noise
    form = sha256(repr((family.A, family.paths)).encode()).digest() if family else b""
    return {
        **dict(_parts(bare.diagram)),
        "noise.process": model.W,
        "noise.sensor": model.V,
        "authentication": sorted(model.authentication),
        "parameters": family and [*(end for each in family.box for end in each), *form],
        "noise.input": noise and noise.covariance,
        "noise.input_bound": noise and noise.bound,
        "disturbance.drift": model.drift,
        **{
            f"{_FIELDS.get(name, name)}.{key} ({name} {channel + 1})": [value]
            for key, limits in (("rate", model.rates), ("steps", model.durations))
            for name, channel, value in limits
            if any(getattr(model, name)[channel])
        },
        "safe": model.safe,
        "constraint": [(*each.row, *each.range) for each in model.constraints],
        "preferred": model.preferred,
        "recovery.inputs": recovery.inputs,
        "recovery.age": recovery.age,
        "recovery.length": recovery.length,
        "recovery.secures": None
        if recovery.secures is None
        else [
            recovery.latency,
            *(int(e in recovery.secures) for e in (*model.outputs, *model.inputs)),
        ],
    }
