"""Reading an ONNX file, and running the original beside what was read."""

import re
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, located
from ..fileio.binary import brief, check_unpacked, parsing, read_bytes
from ..network import Network
from .circuit import MAX_OPERATIONS
from .comparison import compare, probes
from .imported import Imported, Training
from .onnx_graph import choose_output, graphs, keep_only
from .onnx_messages import model_class, native

_PRECISIONS = {1: np.float32, 11: np.float64}


def read_onnx(path: Path, data: bytes, output: str | None = None) -> Imported:
    try:
        schema = model_class()
    except ImportError:
        raise InputError(
            "reading ONNX needs the package onnx. Run: pip install 'stealthbound[onnx]'"
        ) from None
    from .onnx_trace import traced

    with parsing("ONNX file"), np.errstate(all="ignore"):
        model = schema.FromString(data)
        if not (model.graph.node and model.opset_import):
            raise ValueError("it has no whole graph")
        output, choice = choose_output(model.graph, output)
        keep_only(model.graph, output)
        _check_graph(model)
        _embed(model.graph, path.parent)
        name, example = _input(model.graph)
        network, trace = traced(model, name, example)
    comparison = _compare(model, network, name, example) + choice
    if trace.rounded:
        comparison += (
            f" The factors of {' and '.join(sorted(trace.rounded))} are rounded to doubles."
        )
    if trace.evaluated and not comparison.startswith("Agrees with onnxruntime"):
        comparison += (
            f" The numbers of {' and '.join(sorted(trace.evaluated))} come from onnx's reference "
            "evaluator, and only onnxruntime can confirm them."
        )
    metadata = {each.key: each.value for each in model.metadata_props}
    return Imported(network, str(path), "onnx", metadata, comparison, _training(model, network))


def _training(model: Any, network: Network) -> Training:
    """An export from stable-baselines3 leaves out the last step, from +-1 to the action bounds."""
    names = (each.name for each in model.graph.initializer)
    theirs = any(re.search(r"\b(mu(\.\d+)?|action_net)\.weight$", name) for name in names)
    ones = np.ones(network.outputs)
    squashed = theirs and network.layers[-1].activation == "tanh"
    return Training(actions=(-ones, ones) if squashed else None)


def _check_graph(model: Any) -> None:
    if sum(len(each.node) for each in graphs(model.graph)) > MAX_OPERATIONS:
        raise InputError(f"found over {MAX_OPERATIONS:,} operations. Use a smaller network.")
    # They could only redefine a standard operator, and may hold tensors stored elsewhere.
    del model.functions[:]
    if any(each.sparse_initializer for each in graphs(model.graph)):
        raise InputError("found sparse weights. Export the network with dense ones.")


def _embed(graph: Any, folder: Path) -> None:
    """Bring in weights kept in other files, as torch writes them, so that no runtime seeks them."""
    attributes = [each for g in graphs(graph) for node in g.node for each in node.attribute]
    if any(each.HasField("sparse_tensor") for each in attributes):
        raise InputError("found sparse weights. Export the network with dense ones.")
    weights = [each for g in graphs(graph) for each in g.initializer]
    files: dict[Path, bytes] = {}
    total = 0
    for tensor in [*weights, *(t for a in attributes for t in (a.t, *a.tensors))]:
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
    if not inputs:
        raise InputError("the output does not depend on the input. Export the network again.")
    if len(inputs) > 1:
        names = ", ".join(each.name for each in inputs[:8])
        raise InputError(
            f"found {len(inputs)} input tensors ({names}). Export the actor alone, with one input."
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
            mixed = any(each.op_type in ("DFT", "STFT") for each in model.graph.node)
            return compare(network, x, original, runner, mixed)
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
    from .onnx_reference import reference

    return reference(native(model))
