"""The actor in a stable-baselines3 zip, as `predict(deterministic=True)` runs it."""

import json
import re
from collections.abc import Callable
from itertools import count, takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, located
from ..fileio.binary import parsing
from ..linalg import Array
from .archive import Archive
from .baselines_data import EXPORT, setting, training
from .circuit import ACTIVATIONS, Circuit, Units
from .imported import Imported
from .pickles import numbers
from .state_dict import StateDict

_HIDDEN: dict[str, Callable[[Circuit, Units], Units]] = {
    name: ACTIVATIONS[name.lower()] for name in ("ReLU", "ReLU6", "Hardtanh", "Tanh", "Sigmoid")
} | {
    "LeakyReLU": lambda circuit, x: circuit.leaky(x, np.float32(0.01)),
    "Identity": ACTIVATIONS["linear"],
}
_ON_POLICY = "stable_baselines3.common.policies"
_COMPARISON = (
    "Not compared with the original: loading it would run the code in its pickles. This is its "
    "deterministic action, with the exact action bounds."
)


class _Actor(NamedTuple):
    layers: list[str]
    """The names of its dense layers. All but the last are followed by the activation."""
    activation: str
    """The algorithm's default."""
    unused: str
    """A pattern for the tensors that the deterministic action does not depend on."""
    squashed: bool = True
    """Whether tanh takes it into the action bounds. Otherwise it is clipped to them."""
    mean_limit: float = np.inf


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
        if (module := data["policy_class"].get("__module__")) not in _ACTORS:
            raise InputError(
                f"found a policy from {str(module)[:80]}. Only the MlpPolicy of A2C, DDPG, PPO, "
                f"SAC and TD3 is read. {EXPORT}"
            )
        trained = training(path, data, module == _ON_POLICY)
        actor = _ACTORS[module](data, tensors.names)
        _check_plain(data, actor, tensors.names)
        activation = _activation(data, actor.activation)
        circuit = Circuit(tensors[f"{actor.layers[0]}.weight"].shape[1])
        x = circuit.input
        for name in actor.layers:
            with located(name):
                x = circuit.dense(x, tensors[f"{name}.weight"], tensors[f"{name}.bias"])
            if name != actor.layers[-1]:
                x = _HIDDEN[activation](circuit, x)
        assert trained.actions
        low, high = trained.actions
        single = tensors.single(f"{actor.layers[0]}.weight")
        x = _action(circuit, x, actor, low, high)
        network = circuit.network(x, "float32" if single else "float64")
    metadata = {"activation": activation, "low": str(low.tolist()), "high": str(high.tolist())}
    return Imported(network, str(path), "stable-baselines3", metadata, _COMPARISON, trained)


def _action(circuit: Circuit, mean: Units, actor: _Actor, low: Array, high: Array) -> Units:
    if low.size != mean.size or (actor.squashed and not np.isfinite([low, high]).all()):
        raise InputError(
            f"action_space: wanted {mean.size} finite ranges, found {low[:8]} to {high[:8]}. "
            "Save the policy again."
        )
    if not actor.squashed:
        return circuit.each(mean, low=low, high=high)
    if np.isfinite(actor.mean_limit):
        mean = circuit.each(mean, low=-actor.mean_limit, high=actor.mean_limit)
    x = ACTIVATIONS["tanh"](circuit, mean)
    if (low == -1).all() and (high == 1).all():
        return x
    return circuit.each(x, (high - low) / 2, (high + low) / 2)


def _sequence(prefix: str, names: list[str]) -> list[str]:
    layers = (f"{prefix}.{i}" for i in count(0, 2))
    return list(takewhile(lambda layer: f"{layer}.weight" in names, layers))


def _option(data: Any, key: str, default: float) -> float:
    return float(numbers(setting(data, "policy_kwargs").get(key, default)))


def _td3(_: Any, names: list[str]) -> _Actor:
    return _Actor(_sequence("actor.mu", names) or ["actor.mu.0"], "ReLU", "actor_target|critic")


def _sac(data: Any, names: list[str]) -> _Actor:
    hidden, unused = _sequence("actor.latent_pi", names), r"critic|actor\.(log_std|sde_features)"
    if "actor.mu.0.weight" not in names:
        return _Actor([*hidden, "actor.mu"], "ReLU", unused)
    # With gSDE the mean is clipped before it is squashed.
    limit = float(np.float32(_option(data, "clip_mean", 2.0)))
    return _Actor([*hidden, "actor.mu.0"], "ReLU", unused, mean_limit=limit)


def _actor_critic(data: Any, names: list[str]) -> _Actor:
    squashed = bool(_option(data, "squash_output", False))
    if squashed and not data.get("use_sde"):
        raise InputError(
            f"found squash_output without gSDE, which stable-baselines3 no longer loads. {EXPORT}"
        )
    # Before version 1.8 the actor could share its first layers with the critic.
    parts = (_sequence(f"mlp_extractor.{part}", names) for part in ("shared_net", "policy_net"))
    unused = r"log_std|(mlp_extractor\.)?value_net|sde_features"
    return _Actor(
        [*(name for part in parts for name in part), "action_net"], "Tanh", unused, squashed
    )


_ACTORS: dict[str, Callable[[Any, list[str]], _Actor]] = {
    "stable_baselines3.td3.policies": _td3,
    "stable_baselines3.sac.policies": _sac,
    _ON_POLICY: _actor_critic,
}


def _check_plain(data: Any, actor: _Actor, names: list[str]) -> None:
    """The dense layers must be all that the action depends on."""
    extractor = data["policy_kwargs"].get("features_extractor_class")
    if (
        extractor
        and extractor != "<class 'stable_baselines3.common.torch_layers.FlattenExtractor'>"
    ):
        raise InputError(f"found the features extractor {extractor[:200]}. {EXPORT}")
    found = {name for name in names if not re.match(actor.unused, name)}
    if odd := found ^ {f"{name}.{part}" for name in actor.layers for part in ("weight", "bias")}:
        raise InputError(f"the actor is not a plain list of layers, at {min(odd)}. {EXPORT}")


def _activation(data: Any, default: str) -> str:
    if (stated := data["policy_kwargs"].get("activation_fn")) is None:
        return default
    found = re.fullmatch(r"<class 'torch\.nn\.modules\.(?:activation|linear)\.(\w+)'>", stated)
    if not found or found[1] not in _HIDDEN:
        raise InputError(
            f"found the unsupported activation {found[1] if found else stated[:80]}. "
            f"Train with one of: {', '.join(_HIDDEN)}."
        )
    return found[1]
