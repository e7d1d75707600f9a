"""The options that put a network into the loop: its file, its scaling and its shield."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..models import InputError, Model
from ..models.detectors.kinds import DETECTOR_OPTIONS
from ..models.simulation.shield import with_policy
from ..models.values import texts
from .engine import Budget

NETWORK_OPTIONS = ("controller", "detector_policy", "shield")
OWN_SHIELD = "own_shield"
"""The override which says that a proof's fixed detectors came with its policy."""
SCALING_OPTIONS = {"controller": "scaling", "detector_policy": "detector_scaling"}
_OURS = ("run", "arrays")
"""Networks that are in the model's units by definition."""


def with_networks(
    model: Model, given: Mapping[str, Any], budget: Budget
) -> tuple[Model, dict[str, str], list[str]]:
    """Put a neural controller or a learned detector into the loop.

    Parameters
    ----------
    model : Model
    given : mapping
        Of `Options`, it reads `controller`, `detector_policy`, their scalings and `shield`.
    budget : Budget
        The time limit for deriving a shield.

    Returns
    -------
    model : Model
    records : dict
        Where each network came from, for the proof.
    notes : list of str
        What was assumed in reading them.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.verify.engine import Budget
    >>> from stealthbound.verify.setting import with_networks
    >>> gain = Network([Layer.of([[-16.0, -5.5]], [0.0])])
    >>> model, records, notes = with_networks(load_model("ttc"), {"controller": gain}, Budget())
    >>> model.controller.inputs, records
    (2, {'controller': 'given'})
    """
    notes: list[str] = []
    records: dict[str, str] = {}
    for key, option in SCALING_OPTIONS.items():
        if given.get(key) is not None:
            records[key] = _origin(given[key], given.get(option))
        elif given.get(option):
            flag, network = (f"--{each.replace('_', '-')}" for each in (option, key))
            raise InputError(f"{flag}: there is no network to scale. Add {network}.")
    if records:
        from ..models.policies import import_detector_policy, read_controller

        if "controller" in records:
            imported = read_controller(given["controller"], model, given.get("scaling"))
            model = replace(model, controller=imported.network)
            if isinstance(given["controller"], str | Path):
                notes.append(f"{imported.source}: {imported.comparison}")
            if imported.format not in _OURS or given.get("scaling"):
                notes.append(f"{imported.source}: {imported.scaling}")
        if "detector_policy" in records:
            if flags := [key for key in DETECTOR_OPTIONS if key in given and key != "window"]:
                raise InputError(
                    f"--{flags[0]}: the policy takes the fixed detector's place. Leave it out."
                )
            scaling = given.get("detector_scaling")
            policy, imported = import_detector_policy(given["detector_policy"], model, scaling)
            model = with_policy(model, policy)
            if policy.shield:
                records[OWN_SHIELD] = "on"
            if imported.format not in _OURS:
                notes.append(f"{imported.source}: {imported.comparison}")
            if imported.format not in _OURS or scaling:
                notes.append(f"{imported.source}: {imported.scaling}")
    if given.get("shield"):
        if not model.policy:
            raise InputError("--shield: there is no policy to shield. Add --detector-policy.")
        if not model.policy.shield:
            from .policy.shield import with_shield

            model, records["shield"] = with_shield(model, budget), "on"
    return model, records, notes


def _origin(source: Any, scaling: Any) -> str:
    """Where a network came from, in a proof's words. Its weights there include the scaling."""
    name = Path(source).name if isinstance(source, str | Path) else ""
    text = f"from {name}" if name.isprintable() and name else "given"
    names = [Path(each).name for each in texts(scaling or []) if each != "none"]
    scaled = " and ".join(each if each.isprintable() else "a file" for each in names)
    return f"{text} scaled by {scaled}" if scaled else text
