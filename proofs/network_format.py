"""Networks, policies and envelopes, as a proof file states them."""

from dataclasses import fields
from typing import Any

from .fields import Field
from .network import RANGES, Layer, Network
from .policy import Envelope, Policy

MOST_UNITS = 20_000
MOST_WINDOW = 10_000
MOST_MEANS = 16


def network_data(network: Network) -> dict[str, Any]:
    layers = [{f.name: getattr(layer, f.name) for f in fields(layer)} for layer in network.layers]
    return {"precision": network.precision, "layers": layers}


def policy_data(policy: Policy) -> dict[str, Any]:
    return vars(policy) | {"network": network_data(policy.network)}


def read_network(data: Field, inputs: int, outputs: tuple[int, ...]) -> Network:
    """`outputs` lists the sizes that are allowed."""
    data.only("precision", "layers")
    layers: list[Layer] = []
    size, units = inputs, 0
    for item in data["layers"].items():
        item.only(*(each.name for each in fields(Layer)))
        weight = item["weight"].matrix(None, size)
        size, units = len(weight), units + len(weight)
        if not size or units > MOST_UNITS:
            item["weight"].fail(f"at least one unit, and at most {MOST_UNITS} in the network")
        activation, limits = (
            item["activation"].choice(["clip", "tanh", "sigmoid"]),
            item["limits"].ranges(size),
        )
        if activation != "clip" and set(limits) != {RANGES[activation]}:
            item["limits"].fail(f"the range of {activation}")
        layers.append(Layer(weight, item["bias"].vector(size), activation, limits))  # pyright: ignore[reportArgumentType]
    if not layers or size not in outputs:
        data["layers"].fail(f"a last layer of {' or '.join(map(str, outputs))} units")
    single = data["precision"].choice(["float32", "float64"]) == "float32"
    return Network(tuple(layers), "float32" if single else "float64")


def read_policy(data: Field, sensors: int) -> Policy:
    data.only(*(each.name for each in fields(Policy)))
    betas = _betas(data["betas"])
    network = read_network(data["network"], sensors * (2 + len(betas)), (1, 2))
    longest = data["max_window"].integer(1, MOST_WINDOW)
    return Policy(network, betas, longest, data["S_inv"].matrix(sensors, sensors))


def read_envelope(data: Field, sensors: int) -> Envelope:
    data.only(*(each.name for each in fields(Envelope)))
    betas = _betas(data["betas"])
    rows = data["rows"].matrix(None, sensors * (1 + len(betas)))
    return Envelope(betas, rows, data["ranges"].ranges(len(rows)))


def _betas(data: Field) -> Any:
    betas = data.vector(None)
    if len(betas) > MOST_MEANS or not all(0 < beta <= 1 for beta in betas):
        data.fail(f"at most {MOST_MEANS} rates, each above 0 and at most 1")
    return betas
