"""From what the user says of a network's scaling, and what its file shows, to the whole map."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from ..adaptive import BETAS
from ..errors import InputError, describe, located
from ..fileio.binary import parsing
from ..linalg import Array
from ..model import Model
from ..simulation.arena import Space, Spaces
from ..simulation.environment_scale import VIEW_LIMIT
from ..simulation.interpreter import Box
from .imported import Imported, Training
from .scaling import Scaling, Stage, folded, standardised
from .scaling_files import is_statistics, read_offsets, read_statistics

Role = Literal["controller", "detector"]
Sources = str | Path | Sequence[str | Path] | None
"""Each is none, env, physical, a file of VecNormalize, or a TOML file of offsets and scales."""

FLAGS = {"controller": "--scaling", "detector": "--detector-scaling"}
_WORDS = ("none", "env", "physical")
_UNSCALED = {
    "controller": "it takes the estimate, and gives the input, in the model's units",
    "detector": "it takes r, y and the means, and gives the threshold, in the model's units",
}


def listed(sources: Sources) -> list[str | Path]:
    return [sources] if isinstance(sources, str | Path) else list(sources or ())


def with_scaling(
    found: Imported, model: Model, role: Role, sources: Sources, betas: tuple[float, ...] = BETAS
) -> Imported:
    """With the scaling folded in. Refuses if the file shows signs of one that is not given."""
    flag, network = FLAGS[role], found.network
    with located(flag):
        given = _by_kind(listed(sources))
        # From the plant inwards, as environments are wrapped.
        scalings = []
        if "physical" in given:
            scalings.append(_physical(model, role))
        if "env" in given:
            scalings.append(_environment(found, model, role, betas))
        if "offsets" in given:
            scalings.append(read_offsets(Path(given["offsets"]), network.inputs, network.outputs))
        if "statistics" in given:
            scalings.append(read_statistics(Path(given["statistics"]), network.inputs))
    with located(found.source):
        if not given.keys() & {"none", "offsets"}:
            for doubt in _doubts(found.training, model, role, set(given)):
                others = "nothing else was" if given else "nothing was"
                raise InputError(f"{doubt}, or {flag} none if {others} scaled.")
        if not scalings:
            return found if found.scaling else replace(found, scaling=_unscaled(model, role, given))
        network = folded(network, scalings)
    names = ", then ".join(each.name for each in scalings)
    text = f"Scaling folded into the network, from the plant inwards: {names}."
    return replace(found, network=network, training=Training(), scaling=text)


def _by_kind(sources: list[str | Path]) -> dict[str, str | Path]:
    given: dict[str, str | Path] = {}
    for each in sources:
        if isinstance(each, str) and each in _WORDS:
            kind = each
        elif not (isinstance(each, str | Path) and Path(each).exists()):
            raise InputError(
                f"found {describe(str(each))}, which is no file. Give none, env, physical, the "
                "file that VecNormalize saved, or a TOML file of offsets and scales."
            )
        else:
            kind = "statistics" if is_statistics(Path(each)) else "offsets"
        if kind in given:
            raise InputError(f"found {given[kind]} and {each}, of one kind. Give one of them.")
        given[kind] = each
    if {"env", "physical"} <= given.keys():
        raise InputError("found env and physical. make_env works in deviations, so give env alone.")
    return given


def _unscaled(model: Model, role: Role, given: dict[str, str | Path]) -> str:
    text = f"No scaling was applied: {_UNSCALED[role]}"
    if _has_point(model):
        text += ", as deviations from the operating point"
    if given:
        return f"{text}."
    return f"{text}. If it was trained on scaled or normalised values, add {FLAGS[role]}."


def _doubts(training: Training, model: Model, role: Role, given: set[str]) -> Iterator[str]:
    """Each sign of a scaling that is not among those given, with what to add."""
    flag = FLAGS[role]
    if "env" not in given and (training.record or _our_spaces(training)):
        yield (
            "it has the spaces of make_env, which scales both observations and actions. "
            f"Add {flag} env if it was trained there, {flag} FILE for a scaling of your own"
        )
    if "statistics" not in given and training.normalised:
        yield (
            f"it seems to have been trained under VecNormalize: {training.normalised}. "
            f"Add {flag} FILE, with the file that VecNormalize saved"
        )
    if training.unapplied:
        yield (
            f"its variables {', '.join(training.unapplied[:8])} look like a scaling, and the file "
            f"does not say how they act. Add {flag} FILE, with the offsets and scales in TOML"
        )
    if role != "controller" or "env" in given:
        return
    limits = Box(model.input_limits)
    widest = np.abs([limits.low, limits.high])
    if _spans(training.actions, 1) and (np.isfinite(widest) & (widest > 1)).any():
        yield (
            f"its actions run from -1 to 1, and the [limits] of {model.name} are wider, as when "
            f"actions are rescaled outside the network. Add {flag} FILE with that offset and scale"
        )
    points = model.offset("states"), model.offset("inputs")
    for space, point in zip((training.observations, training.actions), points):
        if "physical" not in given and _holds(space, point) and not _holds(space, 0 * point):
            yield (
                f"its spaces hold the operating point of {model.name} but not 0, and the loop "
                f"works in deviations. Add {flag} physical if it was trained on physical values"
            )


def _holds(space: tuple[Array, Array] | None, point: Array) -> bool:
    return space is not None and bool(((space[0] <= point) & (point <= space[1])).all())


def _spans(space: tuple[Array, Array] | None, end: float) -> bool:
    return space is not None and bool((space[0] == -end).all() and (space[1] == end).all())


def _our_spaces(training: Training) -> bool:
    return _spans(training.observations, VIEW_LIMIT) and _spans(training.actions, 1)


def _has_point(model: Model) -> bool:
    return any(any(each) for each in model.operating_point.values())


def _physical(model: Model, role: Role) -> Scaling:
    if role != "controller":
        raise InputError("physical: applies to a controller. Give the offsets in a TOML file.")
    if not _has_point(model):
        raise InputError(f"physical: {model.name} has no [operating_point]. Leave it out.")
    x, u = model.offset("states"), model.offset("inputs")
    return Scaling("the operating point", [Stage(shift=x)], [Stage(shift=-u)])


def _environment(found: Imported, model: Model, role: Role, betas: tuple[float, ...]) -> Scaling:
    training, network = found.training, found.network
    if found.format == "run" or "role" in found.metadata:
        raise InputError(f"env: {found.source} is a run's, in the model's units. Leave it out.")
    if training.observations and not _our_spaces(training):
        raise InputError(
            f"env: {found.source} does not have the spaces of make_env. Write its offsets and "
            "scales in a TOML file, and give that."
        )
    with located("env"), parsing("record of make_env's scaling"):
        if record := training.record:
            if record["role"] != role:
                raise InputError(
                    f"{found.source} was not trained as the {role}. Give one that was."
                )
            space = Space(*(_plain(record[key]) for key in Space._fields))
            origin = "as its file records it"
        else:
            space = Space(*map(_portable, getattr(Spaces.of(model, 1, betas), role)))
            origin = f"as {model.name} gives it now, which must be the model that it was trained on"
    if (len(space.view), len(space.low)) != (network.inputs, network.outputs):
        raise InputError(
            f"env: make_env gives a {role} {len(space.view)} values and takes {len(space.low)}, "
            f"but {found.source} takes {network.inputs} and gives {network.outputs}. Leave it out."
        )
    low, high = space.low, space.high
    return Scaling(
        f'that of make_env("{role}"), {origin} (observations divided by {_shown(space.view)}; '
        f"actions from {_shown(low)} to {_shown(high)})",
        standardised(0.0, space.view, -VIEW_LIMIT, VIEW_LIMIT),
        [Stage(low=-1.0, high=1.0), Stage((high - low) / 2, (high + low) / 2)],
    )


def _plain(values: list[float]) -> Array:
    return np.array([float(each) for each in values])


def _portable(values: Array) -> Array:
    """To 12 digits. Some are derived, and `check` must find the same weights on any machine."""
    return np.array([float(f"{each:.12g}") for each in values])


def _shown(values: Array) -> str:
    return ", ".join(f"{each:g}" for each in values[:8]) + ", ..." * (len(values) > 8)
