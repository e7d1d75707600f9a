"""onnx's reference evaluator, put right where it departs from the specification of old opsets.

These forward passes share nothing with the reader, so that the comparison can still fail.
"""

from typing import Any

import numpy as np
from onnx import helper
from onnx.reference import ReferenceEvaluator
from onnx.reference.op_run import OpRun

from .onnx_graph import STANDARD


def _aligned(b: Any, a: Any, axis: int) -> Any:
    """b, with its first axis at this axis of a."""
    return b.reshape(b.shape + (1,) * (a.ndim - axis % a.ndim - b.ndim))


def _batch_normalization(options: Any, x: Any, *constants: Any) -> Any:
    """Before opset 14 the evaluator mixes in the batch's own statistics, as in training."""
    scale, bias, mean, variance = (_aligned(each, x, min(1, x.ndim - 1)) for each in constants)
    return scale * (x - mean) / np.sqrt(variance + options.get("epsilon", 1e-5)) + bias


def _broadcasting(function: Any) -> Any:
    """Before opset 7, `axis` says where the second operand goes. The evaluator ignores it."""

    def run(options: Any, a: Any, b: Any) -> Any:
        placed = options.get("broadcast") and "axis" in options
        return function(a, _aligned(b, a, options["axis"]) if placed else b)

    return run


def _prelu(_: Any, x: Any, slope: Any) -> Any:
    return np.where(x < 0, x * (_aligned(slope, x, 1) if slope.ndim == 1 < x.ndim else slope), x)


def _gemm(options: Any, a: Any, b: Any, c: Any) -> Any:
    """Before opset 7 the evaluator drops beta, unless C is broadcast."""
    a, b = (x.reshape(len(x), -1) for x in (a, b))
    product = (a.T if options.get("transA") else a) @ (b.T if options.get("transB") else b)
    return options.get("alpha", 1.0) * product + options.get("beta", 1.0) * c


def _clip(options: Any, x: Any) -> Any:
    return np.minimum(np.maximum(x, options.get("min", -np.inf)), options.get("max", np.inf))


def _scatter(options: Any, x: Any, indices: Any, updates: Any) -> Any:
    """The evaluator lacks it."""
    x, places = x.copy(), list(np.indices(indices.shape))
    places[options.get("axis", 0)] = indices
    x[tuple(places)] = updates
    return x


# operator: (the first opset at which the evaluator is left to itself, the forward pass)
_MENDED = {
    "Add": (7, _broadcasting(np.add)),
    "BatchNormalization": (14, _batch_normalization),
    "Clip": (6, _clip),
    "Div": (7, _broadcasting(np.divide)),
    "Dropout": (7, lambda _, x: x),
    "Gemm": (7, _gemm),
    "Mul": (7, _broadcasting(np.multiply)),
    "PRelu": (7, _prelu),
    "Scatter": (11, _scatter),
    "Squeeze": (13, lambda options, x: np.squeeze(x, tuple(options.get("axes", ())) or None)),
    "Sub": (7, _broadcasting(np.subtract)),
    "Unsqueeze": (13, lambda options, x: np.expand_dims(x, tuple(options["axes"]))),
}


def _operator(name: str, forward: Any) -> type[OpRun]:
    def run(self: Any, *inputs: Any, **_: Any) -> tuple[Any, ...]:
        options = {each.name: helper.get_attribute_value(each) for each in self.onnx_node.attribute}
        return (np.asarray(forward(options, *inputs)).astype(inputs[0].dtype),)

    return type(name, (OpRun,), {"op_domain": "", "op_schema": None, "_run": run})


def reference(model: Any) -> ReferenceEvaluator:
    opset = max(
        (each.version for each in model.opset_import if each.domain in STANDARD), default=99
    )
    mended = [_operator(name, run) for name, (until, run) in _MENDED.items() if opset < until]
    return ReferenceEvaluator(model, new_ops=mended)
