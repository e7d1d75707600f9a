"""A network as lists of weights and biases in a MATLAB file."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, describe, located, suggest
from ..fileio.matlab import read_variables
from ..linalg import Array
from .circuit import ACTIVATIONS, Circuit
from .imported import Imported, Training

_WEIGHTS, _BIASES = ("w", "ws", "weights", "weight"), ("b", "bs", "biases", "bias")
_ACTIVATIONS = ("act_fcns", "activation_fcns", "activations", "activation", "act", "acts")
_SCALING = re.compile(r"scal[ei]|offset|mean|std|normali[sz]|gain|^[xy]m(in|ax)$", re.IGNORECASE)
_SYNONYMS = {
    "purelin": "linear",
    "identity": "linear",
    "poslin": "relu",
    "tansig": "tanh",
    "logsig": "sigmoid",
    "satlins": "hardtanh",
}


def read_weight_lists(path: Path) -> Imported:
    variables = _holder(read_variables(path))
    used: set[str] = set()
    weights, biases, stated = (_list(variables, k, used) for k in (_WEIGHTS, _BIASES, _ACTIVATIONS))
    if not weights or len(weights) != len(biases):
        raise InputError(
            f"found {len(weights)} weight matrices and {len(biases)} bias vectors among its "
            f"variables ({', '.join(list(variables)[:12]) or 'none'}). Save the layers as the "
            "cell arrays W and b, with one entry for each layer."
        )
    weights = [_numbers(each, f"weights {i}") for i, each in enumerate(weights, 1)]
    biases = [_numbers(each, f"biases {i}") for i, each in enumerate(biases, 1)]
    notes = ["Not compared with the original: the file holds only weights."]
    if not _fit(weights, biases) and _fit([each.T for each in weights], biases):
        weights = [each.T for each in weights]
        notes.append("The matrices fit only as inputs x outputs, and were transposed.")
    elif _fit([each.T for each in weights], biases) and any(each.size > 1 for each in weights):
        notes.append("Assumed: the square matrices are outputs x inputs.")
    circuit = Circuit(weights[0].shape[1])
    x = circuit.input
    for i, name in enumerate(_activations(stated, len(weights), notes)):
        with located(f"layer {i + 1}"):
            if not _fit([weights[i]], [biases[i]]):
                raise InputError(
                    f"found {weights[i].shape} weights and {biases[i].shape} biases. "
                    "Give a bias for each row."
                )
            x = ACTIVATIONS[name](circuit, circuit.dense(x, weights[i], biases[i]))
    if unused := [name for name in variables if name not in used]:
        notes.append(f"Ignored, with any scaling that they hold: {', '.join(unused[:12])}.")
    training = Training(unapplied=tuple(filter(_SCALING.search, unused)))
    return Imported(circuit.network(x, "float64"), str(path), "mat", {}, " ".join(notes), training)


def _holder(variables: dict[str, Any]) -> dict[str, Any]:
    """The variables, with the fields of the one struct among them that has the weights."""
    holders = [k for k, v in variables.items() if isinstance(v, dict) and _list(v, _WEIGHTS, set())]
    if _list(variables, _WEIGHTS, set()) or not holders:
        return variables
    if len(holders) > 1:
        raise InputError(f"found several networks ({', '.join(holders)}). Save one to a file.")
    return {k: v for k, v in variables.items() if k != holders[0]} | variables[holders[0]]


def _list(variables: dict[str, Any], names: tuple[str, ...], used: set[str]) -> list[Any]:
    """A cell array under one of the names, or else numbered variables such as W1, W2."""
    for name in names:
        if key := next((key for key in variables if key.lower() == name), None):
            used.add(key)
            return variables[key] if isinstance(variables[key], list) else [variables[key]]
        numbered = (re.fullmatch(rf"{name}_?(\d+)", key, re.IGNORECASE) for key in variables)
        if keys := [key for _, key in sorted((int(m[1]), m[0]) for m in numbered if m)]:
            used.update(keys)
            return [variables[key] for key in keys]
    return []


def _numbers(value: Any, name: str) -> Array:
    if not (isinstance(value, np.ndarray) and value.dtype == float and value.ndim <= 2):
        raise InputError(f"{name}: found {describe(value)}. Give a matrix of real numbers.")
    return np.atleast_2d(value)


def _fit(weights: list[Array], biases: list[Array]) -> bool:
    return all(b.size == len(w) == max(b.shape) for w, b in zip(weights, biases)) and all(
        len(before) == after.shape[1] for before, after in pairwise(weights)
    )


def _activations(stated: list[Any], layers: int, notes: list[str]) -> list[str]:
    names = []
    for each in stated:
        word = each.strip().lower() if isinstance(each, str) else describe(each)
        if (name := _SYNONYMS.get(word, word)) not in ACTIVATIONS:
            known = [*ACTIVATIONS, *_SYNONYMS]
            raise InputError(f"found the unsupported activation {word!r}. {suggest(word, known)}")
        names.append(name)
    if len(names) == layers:
        return names
    if len(names) == layers - 1:
        notes.append("Assumed: a linear output.")
        return [*names, "linear"]
    if len(names) > 1:
        raise InputError(f"found {len(names)} activations for {layers} layers. Give one for each.")
    hidden = names[0] if names else "relu"
    notes.append(f"Assumed: {hidden.replace('relu', 'ReLU')} hidden layers and a linear output.")
    return [hidden] * (layers - 1) + ["linear"]
