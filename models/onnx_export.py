"""Networks as ONNX files."""

from collections.abc import Mapping

import numpy as np

from .errors import InputError
from .linalg import Array
from .network import Network

# Old enough for embedded runtimes.
OPSET = 13
IR_VERSION = 7


def onnx_bytes(network: Network, metadata: Mapping[str, str]) -> bytes:
    """A network as the contents of an ONNX file.

    Parameters
    ----------
    network : Network
    metadata : mapping of str to str
        Stored as the file's properties.

    Returns
    -------
    bytes
        A float32 graph from `input`, [batch][inputs], to `output`, [batch][outputs].

    Examples
    --------
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.models.onnx_export import onnx_bytes
    >>> b"Gemm" in onnx_bytes(Network([Layer.of([[1, -1]])]), {"role": "controller"})
    True
    """
    try:
        from onnx import TensorProto, helper, numpy_helper
    except ImportError:
        raise InputError(
            "writing ONNX needs the package onnx. Run: pip install 'stealthbound[onnx]'"
        ) from None
    nodes, constants = [], []

    def add(layer: int, operator: str, arrays: Mapping[str, Array], **attributes: int) -> None:
        names = [f"{key}{layer}" for key in arrays]
        for name, array in zip(names, arrays.values()):
            constants.append(numpy_helper.from_array(array.astype(np.float32), name))
        source, name = nodes[-1].output[0] if nodes else "input", f"{operator.lower()}{layer}"
        nodes.append(helper.make_node(operator, [source, *names], [name], name, **attributes))  # pyright: ignore[reportArgumentType]

    for i, layer in enumerate(network.layers, 1):
        add(i, "Gemm", {"weight": layer.weight, "bias": layer.bias}, transB=1)
        if layer.activation != "clip":
            add(i, layer.activation.capitalize(), {})
            continue
        # ONNX's own Clip takes one range for all units.
        if not layer.low.any():
            add(i, "Relu", {})
        elif np.isfinite(layer.low).any():
            add(i, "Max", {"low": layer.low})
        if np.isfinite(layer.high).any():
            add(i, "Min", {"high": layer.high})
    nodes[-1].output[0] = "output"
    ends = (
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", size])]
        for name, size in (("input", network.inputs), ("output", network.outputs))
    )
    model = helper.make_model(
        helper.make_graph(nodes, "network", next(ends), next(ends), constants),
        producer_name="stealthbound",
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
    )
    helper.set_model_props(model, dict(metadata))
    return model.SerializeToString()
