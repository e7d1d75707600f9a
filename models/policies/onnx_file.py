"""Reading an ONNX file, and running the original beside what was read."""

import math
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ..binary import brief, check_unpacked, parsing, read_bytes
from ..errors import InputError, located
from ..network import Network
from .circuit import MAX_OPERATIONS, Circuit
from .comparison import compare, probes
from .imported import Imported
from .onnx_operators import OPERATORS, Signal, Trace

_STANDARD = ("", "ai.onnx")
_PRECISIONS = {1: np.float32, 11: np.float64}


def read_onnx(path: Path, data: bytes) -> Imported:
    try:
        import onnx
    except ImportError:
        raise InputError(
            "reading ONNX needs the package onnx. Run: pip install 'stealthbound[onnx]'"
        ) from None
    with parsing("ONNX file"), np.errstate(all="ignore"):
        model = onnx.load_model_from_string(data)
        if not (model.graph.node and model.opset_import):
            raise ValueError("it has no whole graph")
        _check_operators(model)
        _embed(model.graph, path.parent)
        name, example = _input(model.graph)
        network, rounded = _trace(model, name, example)
    comparison = _compare(model, network, name, example)
    if rounded:
        comparison += f" The factors of {' and '.join(sorted(rounded))} are rounded to doubles."
    metadata = {each.key: each.value for each in model.metadata_props}
    return Imported(network, str(path), "onnx", metadata, comparison)


def _check_operators(model: Any) -> None:
    nodes = model.graph.node
    if len(nodes) > MAX_OPERATIONS:
        raise InputError(f"found over {MAX_OPERATIONS:,} operations. Use a smaller network.")
    used = {n.op_type if n.domain in _STANDARD else f"{n.domain}.{n.op_type}" for n in nodes}
    if unknown := sorted(used - set(OPERATORS)):
        raise InputError(
            f"found the unsupported operator{'s' * (len(unknown) > 1)} {', '.join(unknown[:8])}. "
            f"Export a network made of: {', '.join(OPERATORS)}."
        )
    # They could only redefine a standard operator, and may hold tensors stored elsewhere.
    del model.functions[:]
    if model.graph.sparse_initializer:
        raise InputError("found sparse weights. Export the network with dense ones.")


def _embed(graph: Any, folder: Path) -> None:
    """Bring in weights kept in other files, as torch writes them, so that no runtime seeks them."""
    attributes = [each for node in graph.node for each in node.attribute]
    if any(a.HasField("g") or a.graphs or a.HasField("sparse_tensor") for a in attributes):
        raise InputError("found a subgraph or sparse weights. Export plain dense layers.")
    files: dict[Path, bytes] = {}
    total = 0
    for tensor in [*graph.initializer, *(t for a in attributes for t in (a.t, *a.tensors))]:
        if tensor.data_location != tensor.EXTERNAL:
            continue
        place = {each.key: each.value for each in tensor.external_data}
        target = (folder / place["location"]).resolve()
        with located(f"the weights' file {place['location']!r}"):
            if not target.is_relative_to(folder.resolve()):
                raise InputError("outside the network's folder. Export the network as one file.")
            if target not in files:
                files[target] = read_bytes(target)
                check_unpacked(sum(map(len, files.values())))
        start = int(place.get("offset", 0))
        piece = files[target][start : start + int(place["length"]) if "length" in place else None]
        check_unpacked(total := total + len(piece))
        tensor.raw_data, tensor.data_location = piece, tensor.DEFAULT
        del tensor.external_data[:]


def _input(graph: Any) -> tuple[str, Any]:
    """Its name, and zeros of its shape and type, with a batch of 1."""
    # Old exports list the weights among the inputs.
    weights = {each.name for each in graph.initializer}
    inputs = [each for each in graph.input if each.name not in weights]
    for noun, found in (("input", inputs), ("output", graph.output)):
        if len(found) != 1:
            names = ", ".join(each.name for each in found[:8])
            raise InputError(
                f"found {len(found)} {noun} tensors ({names}). Export the actor alone, "
                f"with one {noun}."
            )
    name, tensor = inputs[0].name, inputs[0].type.tensor_type
    if tensor.elem_type not in _PRECISIONS:
        raise InputError(
            f"input {name}: found ONNX type {tensor.elem_type}. Export in float32 or float64."
        )
    if not (sizes := [each.dim_value for each in tensor.shape.dim]) or max(sizes) < 1:
        raise InputError(f"input {name}: found no size. Export with only the batch left open.")
    shape = [max(size, 1) for size in sizes]
    return name, np.broadcast_to(_PRECISIONS[tensor.elem_type](0), shape)


def _trace(model: Any, name: str, example: Any) -> tuple[Network, set[str]]:
    from onnx import TensorProto, helper, numpy_helper

    def attribute(each: Any) -> Any:
        value = helper.get_attribute_value(each)
        return numpy_helper.to_array(value) if isinstance(value, TensorProto) else value

    opset = max(each.version for each in model.opset_import if each.domain in _STANDARD)
    trace = Trace(Circuit(example.size), opset, example.dtype == np.float32, set())
    values: dict[str, Any] = {t.name: numpy_helper.to_array(t) for t in model.graph.initializer}
    values[name] = Signal(trace.circuit.input.reshape(example.shape))
    total = 0
    for i, node in enumerate(model.graph.node, 1):
        with located(f"node {i} ({node.op_type})"), parsing("graph"):
            if missing := [each for each in node.input if each and each not in values]:
                raise ValueError(f"nothing before it gives {missing[0]}")
            options = {each.name: attribute(each) for each in node.attribute}
            inputs = [values[each] if each else None for each in node.input]
            values[node.output[0]] = made = OPERATORS[node.op_type](trace, options, *inputs)
        check_unpacked(total := total + 8 * math.prod(made.shape))
    if not isinstance(output := values[model.graph.output[0].name], Signal):
        raise InputError("the output does not depend on the input. Export the network again.")
    precision = "float32" if trace.single else "float64"
    return trace.circuit.network(output.units, precision), trace.rounded


def _compare(model: Any, network: Network, name: str, example: Any) -> str:
    runners: dict[str, Callable[[Any], Any]] = {"onnx's reference evaluator": _reference}
    if find_spec("onnxruntime"):
        runners = {"onnxruntime": _runtime, **runners}
    x, failures = probes(network), []
    feeds = [{name: each.reshape(example.shape).astype(example.dtype)} for each in x]
    for runner, start in runners.items():
        try:
            with np.errstate(all="ignore"):
                session = start(model)
                original = np.array([np.ravel(session.run(None, feed)[0]) for feed in feeds], float)
        except Exception as error:  # Runtimes refuse old exports, each in a way of its own.
            failures.append(f"{runner} cannot run it ({brief(error)})")
        else:
            return compare(network, x, original, runner)
    return f"Not compared with the original: {'; '.join(failures)}."


def _runtime(model: Any) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(
        model.SerializeToString(), options, ["CPUExecutionProvider"], enable_fallback=False
    )


def _reference(model: Any) -> Any:
    from onnx.reference import ReferenceEvaluator

    return ReferenceEvaluator(model)
