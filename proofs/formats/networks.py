"""Reading networks, policies, envelopes and covers."""

from dataclasses import fields

from ..kernel.blocks import ResidualTest
from ..kernel.exact import Vector
from ..kernel.loop import Loop
from ..networks.cover import LEAF, MOST_CUTS, MOST_ROWS, Cover
from ..networks.network import RANGES, ExactLayer, ExactNetwork
from ..networks.policy import Envelope, Policy
from .fields import Field

MOST_UNITS = 20_000
MOST_WINDOW = 10_000
MOST_MEANS = 16


def read_network(data: Field, inputs: int, outputs: tuple[int, ...]) -> ExactNetwork:
    """`outputs` lists the sizes that are allowed."""
    data.only("precision", "layers")
    layers: list[ExactLayer] = []
    size, units = inputs, 0
    for item in data["layers"].items():
        item.only(*(each.name for each in fields(ExactLayer)))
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
        layers.append(ExactLayer(weight, item["bias"].vector(size), activation, limits))  # pyright: ignore[reportArgumentType]
    if not layers or size not in outputs:
        data["layers"].fail(f"a last layer of {' or '.join(map(str, outputs))} units")
    single = data["precision"].choice(["float32", "float64"]) == "float32"
    return ExactNetwork(tuple(layers), "float32" if single else "float64")


def read_policy(data: Field, sensors: int, bank: tuple[ResidualTest, ...] = ()) -> Policy:
    data.only(*(each.name for each in fields(Policy)))
    betas = _betas(data["betas"])
    sizes = [len(test.D) for test in bank if test.A]
    filters = data["filters"].integer(0, len(sizes)) if data["filters"] else 0
    inputs = sensors * (2 + len(betas)) + sum(sizes[:filters])
    network = read_network(data["network"], inputs, (1, 2))
    longest = data["max_window"].integer(1, MOST_WINDOW)
    return Policy(network, betas, longest, data["S_inv"].matrix(sensors, sensors), filters)


def read_envelope(data: Field, sensors: int) -> Envelope:
    data.only(*(each.name for each in fields(Envelope)))
    betas = _betas(data["betas"])
    rows = data["rows"].matrix(None, sensors * (1 + len(betas)))
    return Envelope(betas, rows, data["ranges"].ranges(len(rows)))


def _betas(data: Field) -> Vector:
    betas = data.vector(None)
    if len(betas) > MOST_MEANS or not all(0 < beta <= 1 for beta in betas):
        data.fail(f"at most {MOST_MEANS} rates, each above 0 and at most 1")
    return betas


def read_cover(data: Field, loop: Loop) -> Cover:
    data.only(*(each.name for each in fields(Cover)))
    envelope, nodes = read_envelope(data["envelope"], len(loop.outputs)), data["tree"].items()
    if len(nodes) > 2 * MOST_CUTS + 1:
        data["tree"].fail(f"at most {MOST_CUTS} cuts")
    if len(envelope.rows) > MOST_ROWS:
        data["envelope"]["rows"].fail(f"at most {MOST_ROWS} rows")
    inputs = len(loop.outputs) * (2 + len(envelope.betas))
    return Cover(
        readings=data["readings"].ranges(len(loop.outputs)),
        cap=data["cap"].positive(),
        window=data["window"].integer(1, MOST_WINDOW),
        envelope=envelope,
        tree=tuple(node.integer(LEAF, inputs - 1) for node in nodes),
        cuts=data["cuts"].vector(None),
    )
