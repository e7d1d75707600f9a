"""One ONNX node on its own: the shapes that it gives, and its values on constants."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from onnx import checker, defs, helper, numpy_helper, shape_inference

from .circuit import check_size
from .onnx_reference import reference

Form = tuple[tuple[int, ...] | None, Any]
"""A tensor's shape, if that is known, and its numpy type."""


def _alone(node: Any) -> Any:
    """A copy whose inputs have distinct names."""
    copy = type(node)()
    copy.CopyFrom(node)
    copy.domain = "" if node.domain == "ai.onnx" else node.domain
    copy.input[:] = [name and f"in{i}" for i, name in enumerate(node.input)]
    copy.output[:] = [name and f"out{i}" for i, name in enumerate(node.output)]
    return copy


def forms(
    node: Any, inputs: Sequence[Any], kinds: Sequence[Any], opsets: Mapping[str, int]
) -> list[Form]:
    """Of each output, by onnx's own inference. Each input has a `shape`, or is None."""
    node, unknown = _alone(node), (None, None)
    given = [each for each in zip(node.input, inputs, kinds) if each[0]]
    if any(getattr(x, "shape", None) is None or kind is None for _, x, kind in given):
        return [unknown] * len(node.output)
    types = {
        name: helper.make_tensor_type_proto(
            helper.np_dtype_to_tensor_dtype(np.dtype(kind)), x.shape
        )
        for name, x, kind in given
    }
    data = {
        name: numpy_helper.from_array(x)
        for name, x, _ in given
        if isinstance(x, np.ndarray) and x.size <= 64
    }
    imports = [helper.make_opsetid(*each) for each in opsets.items()]
    try:
        schema = defs.get_schema(node.op_type, opsets[node.domain], node.domain)
        found = shape_inference.infer_node_outputs(schema, node, types, data, None, imports)
    except (defs.SchemaError, shape_inference.InferenceError, checker.ValidationError, KeyError):
        return [unknown] * len(node.output)
    return [_form(found[name].tensor_type) if name in found else unknown for name in node.output]


def _form(tensor: Any) -> Form:
    sizes = tensor.shape.dim
    known = tensor.HasField("shape") and all(each.HasField("dim_value") for each in sizes)
    kind = helper.tensor_dtype_to_np_dtype(tensor.elem_type) if tensor.elem_type else None
    return tuple(each.dim_value for each in sizes) if known else None, kind


def check_forms(found: Sequence[Form]) -> None:
    check_size(0, sum(math.prod(shape) for shape, _ in found if shape))


def evaluator(node: Any, opsets: Mapping[str, int]) -> Callable[[Sequence[Any]], tuple[Any, ...]]:
    """The node as a function of arrays."""
    node = _alone(node)
    takes, gives = (
        [helper.make_empty_tensor_value_info(name) for name in names if name]
        for names in (node.input, node.output)
    )
    imports = [helper.make_opsetid(*each) for each in opsets.items()]
    session = reference(
        helper.make_model(helper.make_graph([node], "node", takes, gives), opset_imports=imports)
    )

    def run(inputs: Sequence[Any]) -> tuple[Any, ...]:
        made = iter(session.run(None, {name: x for name, x in zip(node.input, inputs) if name}))
        return tuple(np.asarray(next(made)) if name else None for name in node.output)

    return run
