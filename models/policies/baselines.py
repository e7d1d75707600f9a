"""The actor in a stable-baselines3 DDPG or TD3 zip."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..binary import parsing
from ..errors import InputError, describe, located
from ..linalg import Array
from .archive import Archive
from .circuit import ACTIVATIONS, Circuit, Units
from .imported import Imported
from .state_dict import StateDict

_EXPORT = "Export its actor to ONNX."
_HIDDEN: dict[str, Callable[[Circuit, Units], Units]] = {
    name: ACTIVATIONS[name.lower()] for name in ("ReLU", "ReLU6", "Hardtanh", "Tanh", "Sigmoid")
} | {"LeakyReLU": lambda circuit, x: circuit.leaky(x, np.float32(0.01))}
_COMPARISON = (
    "Not compared with the original: loading it would run the code in its pickles. The action "
    "bounds are those printed in the zip, to 8 decimals. Assumed: observations were not "
    "normalised outside the policy, as by VecNormalize."
)


def read_baselines(path: Path, content: bytes) -> Imported:
    with parsing("zip file"):
        archive = Archive(content)
        if not {"data", "policy.pth"} <= set(archive.names):
            saved = any(name.endswith("/data.pkl") for name in archive.names)
            found = "a torch checkpoint" if saved else "a zip without `data` and `policy.pth`"
            raise InputError(
                f"found {found}. Give the zip that stable-baselines3 saved, or export to ONNX."
            )
        data = json.loads(archive.read("data"))
        with located("policy.pth"):
            tensors = StateDict(archive.read("policy.pth"))
        activation, names = _activation(data), _layers(data, tensors)
        circuit = Circuit(tensors[f"{names[0]}.weight"].shape[1])
        x = circuit.input
        for name in names:
            with located(name):
                x = circuit.dense(x, tensors[f"{name}.weight"], tensors[f"{name}.bias"])
            x = _HIDDEN["Tanh" if name == names[-1] else activation](circuit, x)
        low, high = (_bound(data["action_space"], end, x.size) for end in ("low", "high"))
        if (low != -1).any() or (high != 1).any():
            x = circuit.each(x, (high - low) / 2, (high + low) / 2)
        single = tensors.single(f"{names[0]}.weight")
        network = circuit.network(x, "float32" if single else "float64")
    metadata = {"activation": activation, "low": str(low.tolist()), "high": str(high.tolist())}
    return Imported(network, str(path), "stable-baselines3", metadata, _COMPARISON)


def _layers(data: Any, tensors: StateDict) -> list[str]:
    """The names of the actor's dense layers, which must be all that it has."""
    module = data["policy_class"].get("__module__")
    if module != "stable_baselines3.td3.policies":
        raise InputError(
            f"found a policy from {str(module)[:80]}. Only DDPG and TD3 are read. {_EXPORT}"
        )
    extractor = data["policy_kwargs"].get("features_extractor_class")
    if extractor and not extractor.endswith(".torch_layers.FlattenExtractor'>"):
        raise InputError(f"found the features extractor {extractor[:80]}. {_EXPORT}")
    for space in ("observation_space", "action_space"):
        if not (kind := data[space][":type:"]).endswith(".Box'>"):
            raise InputError(f"{space}: wanted a Box, found {kind[:80]}. {_EXPORT}")
    if data["observation_space"].get("dtype") == "uint8":
        raise InputError(f"observation_space: found bytes, which may be rescaled. {_EXPORT}")
    found = {name for name in tensors.names if name.startswith("actor.")}
    names = [f"actor.mu.{2 * i}" for i in range(max(len(found) // 2, 1))]
    if odd := found ^ {f"{name}.{part}" for name in names for part in ("weight", "bias")}:
        raise InputError(f"the actor is not a plain list of layers, at {min(odd)}. {_EXPORT}")
    return names


def _activation(data: Any) -> str:
    if (stated := data["policy_kwargs"].get("activation_fn")) is None:
        return "ReLU"
    found = re.fullmatch(r"<class 'torch\.nn\.modules\.activation\.(\w+)'>", stated)
    if not found or found[1] not in _HIDDEN:
        raise InputError(
            f"found the unsupported activation {found[1] if found else stated[:80]}. "
            f"Train with one of: {', '.join(_HIDDEN)}."
        )
    return found[1]


def _bound(space: Any, end: str, size: int) -> Array:
    """From numpy's print of the array, which stands beside the space's pickle."""
    text = str(space.get(end))
    kind = np.float64 if space.get("dtype") == "float64" else np.float32
    try:
        values = np.array(re.sub(r"[\[\],]", " ", text).split(), dtype=float).astype(kind)
    except ValueError:
        values = np.empty(0)
    if values.size != size or not np.isfinite(values).all():
        raise InputError(
            f"action_space.{end}: wanted {size} finite numbers, found {describe(text)}. {_EXPORT}"
        )
    return values.astype(float)
