"""Several named networks in one safetensors file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from ..errors import InputError, located
from ..network import Layer, Network

_ARRAYS = ("weight", "bias", "low", "high")


def pack(networks: Mapping[str, Network]) -> bytes:
    return save(
        {
            f"{name}.{i}.{key}": np.ascontiguousarray(getattr(layer, key), dtype=float)
            for name, network in networks.items()
            for i, layer in enumerate(network.layers)
            for key in _ARRAYS
        }
    )


def outline(network: Network) -> dict[str, Any]:
    """What the arrays do not say."""
    activations = [layer.activation for layer in network.layers]
    return {"precision": network.precision, "activations": activations}


def unpack(data: bytes, outlines: Mapping[str, Any]) -> dict[str, Network]:
    try:
        arrays = load(data)
    except (SafetensorError, KeyError, ValueError) as error:
        raise InputError(f"not a whole safetensors file ({error}). Restore it.") from None

    def array(key: str) -> Any:
        if key not in arrays or arrays[key].ndim != (2 if key.endswith("weight") else 1):
            raise InputError(f"{key}: missing, or of the wrong shape. Restore the file.")
        return arrays[key].astype(float)

    networks = {}
    for name, shape in outlines.items():
        layers = []
        for i, activation in enumerate(shape["activations"]):
            weight, bias, low, high = (array(f"{name}.{i}.{key}") for key in _ARRAYS)
            layers.append(Layer(weight, bias, low, high, activation))
        with located(name):
            if f"{name}.{len(layers)}.weight" in arrays:
                raise InputError("found more layers than activations. Restore the folder.")
            networks[name] = Network(layers, shape["precision"])
    return networks
