"""Choosing a file's reader, and fitting its network to a model."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..adaptive import BETAS, MAX_WINDOW, DetectorPolicy, seen_filters
from ..errors import InputError, describe, located
from ..fileio.binary import read_bytes
from ..fileio.matlab import is_matlab
from ..model import Model
from ..network import Network
from ..runs.folder import is_run, load_run
from ..simulation.shield import read_shield
from ..values import whole_number
from .baselines import read_baselines
from .imported import Imported
from .onnx_file import read_onnx
from .scaling_choice import Sources, with_scaling
from .weight_lists import read_weight_lists

_FORMATS = "Give an ONNX file, a stable-baselines3 zip, or a .mat file of weights."
_OTHERS = {
    # A pickle opens with this byte and its protocol's number.
    **{bytes([0x80, n]): "a Python pickle, which is never opened" for n in range(2, 6)},
    b"\x89HDF": "an HDF5 or Keras file",
}


def read_network(path: str | Path) -> Imported:
    """The feed-forward network in an ONNX file, a stable-baselines3 zip or a .mat file.

    Parameters
    ----------
    path : str or Path
        The format is told from the content. FILE#NAME chooses among an ONNX file's outputs.

    Returns
    -------
    Imported

    Examples
    --------
    >>> from scipy.io import savemat
    >>> from stealthbound.models.policies import read_network
    >>> savemat("gain.mat", {"W1": [[-16.0, -5.7]], "b1": [[0.0]], "act_fcns": "linear"})
    >>> read_network("gain.mat").network.inputs
    2
    """
    path, output = Path(path), None
    if not os.path.exists(path) and os.path.isfile((parts := str(path).partition("#"))[0]):
        path, output = Path(parts[0]), parts[2]
    with located(str(path)):
        if is_run(path):
            raise InputError("found a run, which has three networks. Give one of its ONNX files.")
        data = read_bytes(path)
        if output is not None and (data.startswith(b"PK") or is_matlab(data)):
            raise InputError(f"#{output}: only an ONNX file has outputs to choose. Leave it out.")
        if data.startswith(b"PK"):
            return read_baselines(path, data)
        if is_matlab(data):
            return read_weight_lists(path)
        for start, name in _OTHERS.items():
            if data.startswith(start):
                raise InputError(f"found {name}. Export the network to ONNX.")
        # ONNX has no signature, but its writers put field 1, the format's version, first.
        if data.startswith(b"\x08") or path.suffix.lower() == ".onnx":
            return read_onnx(path, data, output)
        raise InputError(f"found no network in a known format. {_FORMATS}")


def read_controller(
    controller: str | Path | Network | Imported, model: Model, scaling: Sources = None
) -> Imported:
    """A neural controller u = f(xhat), checked against the model's sizes.

    Parameters
    ----------
    controller : str, Path, Network or Imported
        A network, its file, or a training run's folder.
    model : Model
    scaling : str, Path or a list of them, optional
        What stood between the network and the plant in training. It is folded into the network.

    Returns
    -------
    Imported

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.models.policies import read_controller
    >>> gain = Network([Layer.of([[-16.0, -5.7]])])
    >>> read_controller(gain, load_model("ttc")).network.outputs
    1
    """
    if isinstance(controller, Imported):
        found = controller
    elif isinstance(controller, Network):
        found = Imported(controller, "the controller", "arrays", {}, "Given as arrays.")
    elif is_run(controller):
        network = load_run(controller).controller
        found = Imported(network, str(controller), "run", {}, "These are the run's own weights.")
    else:
        found = read_network(controller)
    network, n, p = found.network, len(model.states), len(model.inputs)
    with located(found.source):
        _check_role(found, "controller")
        if (network.inputs, network.outputs) != (n, p):
            raise InputError(
                f"a controller of {model.name} takes its {n} states and gives its {p} inputs, but "
                f"this network takes {network.inputs} and gives {network.outputs}. "
                "Use a network that was trained on this model, exported with a batch of 1."
            )
    return with_scaling(found, model, "controller", scaling)


def read_detector_policy(
    policy: str | Path | DetectorPolicy | Network | Imported, model: Model, scaling: Sources = None
) -> DetectorPolicy:
    """An adaptive detector for the model. What its file does not state is inferred from its sizes.

    Parameters
    ----------
    policy : str, Path, DetectorPolicy, Network or Imported
        A network from r, y and running means of r to a threshold and perhaps a window; its file;
        or a training run's folder.
    model : Model
    scaling : str, Path or a list of them, optional
        What stood between the network and the plant in training. It is folded into the network.

    Returns
    -------
    DetectorPolicy

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.models.policies import read_detector_policy
    >>> constant = Network([Layer.of([[0, 0]], bias=12)])
    >>> read_detector_policy(constant, load_model("ttc")).max_window  # the model's own window
    5
    """
    return import_detector_policy(policy, model, scaling)[0]


def import_detector_policy(
    policy: str | Path | DetectorPolicy | Network | Imported, model: Model, scaling: Sources = None
) -> tuple[DetectorPolicy, Imported]:
    """As `read_detector_policy`, and how its network was read.

    Parameters
    ----------
    policy, model, scaling
        As for `read_detector_policy`.

    Returns
    -------
    DetectorPolicy, Imported

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.models.policies import import_detector_policy
    >>> import_detector_policy(Network([Layer.of([[0, 0]], 12)]), load_model("ttc"))[1].format
    'arrays'
    """
    if isinstance(policy, Imported):
        found = policy
    elif not isinstance(policy, str | Path):
        network = policy if isinstance(policy, Network) else policy.network
        found = Imported(network, "the detector policy", "arrays", {}, "Given as arrays.")
    elif is_run(policy):
        source, policy = str(policy), load_run(policy).detector
        found = Imported(policy.network, source, "run", {}, "These are the run's own weights.")
    else:
        found = read_network(policy)
    with located(found.source):
        _check_role(found, "detector")
        if not isinstance(policy, DetectorPolicy):
            keys = ("betas", "max_window", "shield")
            stated = {key: _json(key, found.metadata.get(key)) for key in keys}
            if (record := found.training.record) and stated["betas"] is None:
                stated["betas"] = record.get("betas")
            policy = _policy(found.network, model, **stated)
        network, m, means = policy.network, len(model.outputs), len(policy.betas)
        if policy.filters and not policy.shield:
            raise InputError(f"it sees {policy.filters} filters, and has no shield. Give it one.")
        if network.inputs != (wanted := (2 + means) * m + policy.filters):
            filters = f" and {policy.filters} filters" * bool(policy.filters)
            raise InputError(
                f"with {means} running means{filters}, a detector of {model.name} takes {wanted} "
                f"inputs, but this one takes {network.inputs}. Use one trained on this model."
            )
        for each in policy.shield:
            if max(each.sensors or [0]) >= m:
                raise InputError(
                    f"its shield reads more sensors than the {m} of {model.name}. "
                    "Use one trained on this model."
                )
            each.require_fit(m, "shield.{}".format)
        if network.outputs > 2:
            raise InputError(
                f"found {network.outputs} outputs. A detector gives a threshold, or a threshold "
                "and a window. Check that this is the detector's network."
            )
    found = with_scaling(found, model, "detector", scaling, policy.betas)
    return (policy if found.network is network else replace(policy, network=found.network)), found


def _policy(
    network: Network, model: Model, betas: Any, max_window: Any, shield: Any
) -> DetectorPolicy:
    m = len(model.outputs)
    with located("metadata"):
        shield = read_shield(shield, model)
    if betas is None:
        betas = {2 * m: [], (2 + len(BETAS)) * m: list(BETAS)}.get(
            network.inputs - len(seen_filters(shield))
        )
        if betas is None:
            raise InputError(
                f"found {network.inputs} inputs. A detector of {model.name} takes {2 * m} (r, y) "
                f"or {(2 + len(BETAS)) * m} (also the running means of r at {list(BETAS)}). "
                "For other means, list them as `betas` in the ONNX metadata."
            )
    if not (isinstance(betas, list) and all(type(b) in (int, float) and 0 < b <= 1 for b in betas)):
        raise InputError(
            f"metadata betas: found {describe(betas)}. Give a list of numbers in (0, 1]."
        )
    if max_window is None:
        fixed = model.detector.window_length if model.detector else 1
        max_window = fixed if network.outputs == 1 else MAX_WINDOW
    longest = whole_number(max_window, "metadata max_window", most=10_000)
    return DetectorPolicy(network, tuple(map(float, betas)), longest, shield)


def _json(key: str, text: str | None) -> Any:
    try:
        return None if text is None else json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(f"metadata {key}: found {describe(text)}. Write it as JSON.") from None


def _check_role(found: Imported, wanted: str) -> None:
    role = found.metadata.get("role")
    if role in ("attacker", "detector", "controller") and role != wanted:
        raise InputError(f"found a run's {role}, not its {wanted}. Give {wanted}.onnx.")
