"""A training run as a folder. docs/run-format.md describes the format."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..adaptive import BETAS, DetectorPolicy
from ..detectors import Detector
from ..errors import InputError, located
from ..fileio import staging
from ..fileio.text import read_text
from ..model import Model, Range
from ..modelfile.load import load_model, parse_model
from ..network import Network
from ..onnx_export import onnx_bytes
from ..overrides import with_detector
from ..simulation.shield import read_shield, shield_tables, with_policy
from ..values import interval, whole_number
from . import weights
from .identity import difference, text_of
from .index import RESTORE, RunIndex, SettingsSection, validate

FORMAT = "stealthbound-run"
VERSION = 2
"""Version 2 adds the detector's shield. A run that has none is written as version 1."""
INDEX = "run.json"
MODEL = "model.toml"
WEIGHTS = "weights.safetensors"
ROLES: tuple[str, ...] = ("attacker", "detector", "controller")
EXPORTS = tuple(f"{role}.onnx" for role in ROLES)


@dataclass(frozen=True, eq=False)
class TrainedRun:
    """The three agents of a training run, with the loop that they were trained on.

    Attributes
    ----------
    model : Model
        The loop as it was trained on: with the overrides, and with the preferred region in use.
    attacker : Network
        The attack policy, which picks the residuals and the actuator injections.
    detector : DetectorPolicy
        The adaptive detector, which picks the threshold and the window at each step.
    controller : Network
        The recovery controller, u = controller(xhat).
    settings : mapping
        `steps` is an episode's length, `noise` the mode, `overrides` keywords of `with_detector`.
    history : sequence of mappings
        The learning curves.
    finished : bool
        Whether training reached its end.
    path : Path or None
        The folder that it was loaded from.
    responder : Network or None
        A second attack policy: the best response to the adaptive detector and its shield.
    attack_record : mapping
        `seed_attacks` has the engine of each seed, and `finishing` what the last stage added.
    shield : tuple of Detector
        The fixed detectors that alarm beside the adaptive one. Empty if it has none.
    defended : Model
        `model` with the adaptive detector and its shield in place of its own detectors.

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.adaptive import DetectorPolicy
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.models.runs import TrainedRun
    >>> attacker, detector, controller = (
    ...     Network([Layer.of(np.ones((1, inputs)), 0)]) for inputs in (13, 2, 2)
    ... )
    >>> policy = DetectorPolicy(detector, betas=(), max_window=5)
    >>> run = TrainedRun(load_model("ttc"), attacker, policy, controller, {}, [], finished=False)
    >>> list(run.networks)
    ['attacker', 'detector', 'controller']
    """

    model: Model
    attacker: Network
    detector: DetectorPolicy
    controller: Network
    settings: Mapping[str, Any]
    history: Sequence[Mapping[str, Any]]
    finished: bool
    path: Path | None = None
    responder: Network | None = None
    attack_record: Mapping[str, Any] = field(default_factory=dict)

    @property
    def shield(self) -> tuple[Detector, ...]:
        return self.detector.shield

    @cached_property
    def defended(self) -> Model:
        return with_policy(self.model, self.detector)

    @property
    def networks(self) -> dict[str, Network]:
        return dict(zip(ROLES, (self.attacker, self.detector.network, self.controller)))


def is_run(path: str | Path) -> bool:
    """Whether a path is a run folder: one that holds run.json. Its content is not checked.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    bool

    Examples
    --------
    >>> from stealthbound.models.runs import is_run
    >>> is_run("no-such-folder")
    False
    """
    return Path(path, INDEX).is_file()


def save_run(folder: str | Path, run: TrainedRun) -> None:
    """Create or update the folder. If this is killed, it loads as the old run or as the new.

    Parameters
    ----------
    folder : str or Path
    run : TrainedRun
        A finished run is also exported to ONNX, which needs the extra `onnx`.

    Returns
    -------
    None

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.adaptive import DetectorPolicy
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.models.runs import TrainedRun, is_run, save_run
    >>> attacker, detector, controller = (
    ...     Network([Layer.of(np.ones((1, inputs)), 0)]) for inputs in (13, 2, 2)
    ... )
    >>> policy = DetectorPolicy(detector, betas=(), max_window=5)
    >>> run = TrainedRun(load_model("ttc"), attacker, policy, controller, {}, [], finished=False)
    >>> save_run("run", run)
    >>> is_run("run")
    True
    """
    model, settings = run.model, _plain(run.settings)
    validate(SettingsSection, settings, "settings")
    _check_sizes(run)
    files = {
        MODEL: text_of(model, settings.get("overrides") or {}).encode(),
        WEIGHTS: weights.pack(_stored(run)),
    }
    detector = _plain({"betas": run.detector.betas, "max_window": run.detector.max_window})
    detector |= {"shield": shield_tables(run.shield, model)} if run.shield else {}
    if run.finished:
        for role, network in run.networks.items():
            own = detector if role == "detector" else {}
            metadata = {"role": role, "model": model.name}
            metadata |= {key: json.dumps(value) for key, value in own.items()}
            files[f"{role}.onnx"] = onnx_bytes(network, metadata)
    index = {
        "format": FORMAT,
        "version": VERSION if run.shield else 1,
        "name": model.name,
        "finished": bool(run.finished),
        "settings": settings,
        "detector": detector,
        "preferred": _plain(model.preferred),
        "networks": {role: weights.outline(each) for role, each in _stored(run).items()},
        "files": {name: staging.digest(data) for name, data in files.items()},
        "history": _plain(run.history),
    }
    index |= {"attack_record": _plain(run.attack_record)} if run.attack_record else {}
    text = json.dumps(index, indent=1, allow_nan=False) + "\n"
    stale = EXPORTS if is_run(folder) and not run.finished else ()
    staging.commit(Path(folder), files, (INDEX, text), stale)


def load_run(folder: str | Path, model: Model | str | Path | None = None) -> TrainedRun:
    """The run in a folder. Each file must have the SHA-256 that run.json gives for it.

    Parameters
    ----------
    folder : str or Path
        A folder that `train` or `save_run` wrote.
    model : Model, str or Path, optional
        If given, the run must have been trained on this loop.

    Returns
    -------
    TrainedRun

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.adaptive import DetectorPolicy
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.models.runs import TrainedRun, load_run, save_run
    >>> attacker, detector, controller = (
    ...     Network([Layer.of(np.ones((1, inputs)), 0)]) for inputs in (13, 2, 2)
    ... )
    >>> policy = DetectorPolicy(detector, betas=(), max_window=5)
    >>> run = TrainedRun(load_model("ttc"), attacker, policy, controller, {}, [], finished=False)
    >>> save_run("run", run)
    >>> load_run("run", "ttc").detector.max_window
    5
    """
    folder = Path(folder)
    if not is_run(folder):
        found = f"has no {INDEX}" if folder.is_dir() else "is not a folder"
        raise InputError(f"{folder}: {found}. Give a folder that `stealthbound train` wrote.")
    index = _read_index(folder)
    while True:
        try:
            run = _load(folder, index)
            break
        except InputError:
            # Training may have saved again while the files were being read.
            seen, index = index, _read_index(folder)
            if index["files"] == seen["files"]:
                raise
    if model is not None:
        require_same_loop(run, load_model(model))
    return run


def require_same_loop(run: TrainedRun, model: Model) -> None:
    """Raise InputError, naming the field that differs, unless the run was trained on this loop.

    Parameters
    ----------
    run : TrainedRun
    model : Model
        Its detector's threshold may differ from the run's; its plant and gains may not.

    Returns
    -------
    None

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.adaptive import DetectorPolicy
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.models.runs import TrainedRun, require_same_loop
    >>> attacker, detector, controller = (
    ...     Network([Layer.of(np.ones((1, inputs)), 0)]) for inputs in (13, 2, 2)
    ... )
    >>> policy = DetectorPolicy(detector, betas=(), max_window=5)
    >>> run = TrainedRun(load_model("ttc"), attacker, policy, controller, {}, [], finished=False)
    >>> require_same_loop(run, load_model("esp"))
    Traceback (most recent call last):
    stealthbound.models.errors.InputError: the run: trained on another loop: plant.A differs ...
    """
    if differing := difference(run.model, model):
        own = f"Use {run.path / MODEL}" if run.path else "Use the run's own model"
        raise InputError(
            f"{run.path or 'the run'}: trained on another loop: {differing} differs between its "
            f"model, {run.model.name}, and {model.source}. {own}, or train on this one."
        )


def _load(folder: Path, index: dict[str, Any]) -> TrainedRun:
    def content(name: str) -> bytes:
        data = staging.fetch(folder, name, index["files"][name])
        # The exports are for other programs, and may have been moved there.
        if data is None and name not in EXPORTS:
            raise InputError(f"{folder / name}: missing. {RESTORE}")
        return data or b""

    files = {name: content(name) for name in index["files"]}
    model = parse_model(files[MODEL].decode(errors="replace"), str(folder / MODEL))
    with located(str(folder / INDEX)):
        with located("settings.overrides"):
            model = with_detector(model, **index["settings"].get("overrides") or {})
        model = replace(model, name=index["name"], preferred=_region(index["preferred"], model))
        with located("detector"):
            shield = read_shield(index["detector"].get("shield"), model)
    with located(str(folder / WEIGHTS)):
        outlines = {k: v for k, v in index["networks"].items() if k in (*ROLES, "responder") and v}
        networks = weights.unpack(files[WEIGHTS], outlines)
        betas, longest = tuple(index["detector"]["betas"]), index["detector"]["max_window"]
        run = TrainedRun(
            model=model,
            attacker=networks["attacker"],
            detector=DetectorPolicy(networks["detector"], betas, longest, shield),
            controller=networks["controller"],
            settings=index["settings"],
            history=index["history"],
            finished=index["finished"],
            path=folder,
            responder=networks.get("responder"),
            attack_record=index.get("attack_record") or {},
        )
        _check_sizes(run)
    return run


def _read_index(folder: Path) -> dict[str, Any]:
    with located(str(folder / INDEX)):
        text = read_text(folder / INDEX)
        try:
            index = json.loads(text, parse_constant=_refuse)
        except (ValueError, RecursionError) as error:
            raise InputError(f"not whole, valid JSON ({error}). {RESTORE}") from None
        if not isinstance(index, dict) or index.get("format") != FORMAT:
            raise InputError(
                f"format: wanted '{FORMAT}'. Give a folder that `stealthbound train` wrote."
            )
        if (version := whole_number(index.get("version"), "version")) > VERSION:
            raise InputError(
                f"version: found {version}, which is newer than the version {VERSION} that this "
                "release reads. Upgrade stealthbound."
            )
        validate(RunIndex, index)
    return index


def _refuse(constant: str) -> None:
    raise ValueError(f"found {constant}")


def _stored(run: TrainedRun) -> dict[str, Network]:
    return run.networks | ({"responder": run.responder} if run.responder else {})


def _check_sizes(run: TrainedRun) -> None:
    model = run.model
    n, p, m = len(model.states), len(model.inputs), len(model.outputs)
    held = sum(any(ends) for ends in model.sensor_attack + model.actuator_attack)
    seen = (2 + len(run.detector.betas)) * m + run.detector.filters
    wanted = {
        "attacker": (2 * n + p + (2 + len(BETAS)) * m + 4, max(held, 1)),
        "detector": (seen, min(run.detector.network.outputs, 2)),
        "controller": (n, p),
    }
    wanted["responder"] = wanted["attacker"]
    for role, network in _stored(run).items():
        if (network.inputs, network.outputs) != wanted[role]:
            raise InputError(
                f"{role}: wanted {wanted[role][0]} inputs and {wanted[role][1]} outputs for "
                f"{model.name}, found {network.inputs} and {network.outputs}. "
                "Use weights that were trained on this model."
            )


def _region(found: list[Any] | None, model: Model) -> tuple[Range, ...] | None:
    if found is None or found == _plain(model.preferred):
        return model.preferred
    if len(found) != len(model.states) or not all(
        isinstance(each, list) and len(each) == 2 for each in found
    ):
        raise InputError(f"preferred: wanted a range for each state. {RESTORE}")
    ends = ([-math.inf if a is None else a, math.inf if b is None else b] for a, b in found)
    return tuple(Range(*interval(each, "preferred")) for each in ends)


def _plain(value: Any) -> Any:
    """As JSON holds it. NaN and the infinities become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float | Fraction | Decimal):
        return float(value) if math.isfinite(value) else None
    return str(value) if isinstance(value, Path) else value
