"""ONNX operators that are affine, read by running each on unit vectors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from .circuit import check_size
from .onnx_operators import Options, Signal, Trace

MAX_PROBES = 4096
_FIRST = (0,)
AFFINE: dict[str, tuple[int, ...] | None] = {
    **dict.fromkeys(("AffineGrid", "AveragePool", "CenterCropPad", "Col2Im", "Compress"), _FIRST),
    **dict.fromkeys(("CumSum", "DepthToSpace", "DFT", "GatherElements", "GatherND"), _FIRST),
    **dict.fromkeys(("GlobalAveragePool", "GridSample", "MaxUnpool", "ReduceMean"), _FIRST),
    **dict.fromkeys(("ReduceSum", "Resize", "ReverseSequence", "RoiAlign"), _FIRST),
    **dict.fromkeys(("RotaryEmbedding", "SpaceToDepth", "STFT", "Tile", "Trilu"), _FIRST),
    **dict.fromkeys(("Conv", "ConvTranspose", "Pad", "Scatter"), (0, 2)),
    **dict.fromkeys(("ScatterElements", "ScatterND"), (0, 2)),
    "DeformConv": (0, 3),
    "Einsum": None,
    "MatMul": None,
    "TensorScatter": (0, 1),
    "Upsample": _FIRST,
    "Where": (1, 2),
}
"""The inputs in which each is linear, taken together. None stands for any one input."""
_ROUNDING = {
    *("AffineGrid", "AveragePool", "DeformConv", "DFT", "Einsum", "GlobalAveragePool"),
    *("GridSample", "ReduceMean", "Resize", "RoiAlign", "STFT", "Upsample"),
}


def affine(
    trace: Trace, name: str, options: Options, inputs: Sequence[Any], run: Callable[..., Any]
) -> Signal:
    moving = [i for i, each in enumerate(inputs) if isinstance(each, Signal)]
    linear = AFFINE[name] or moving[:1]
    if not set(moving) <= set(linear):
        raise InputError(
            "found an operand that depends on the input, not a constant. Export a network in "
            "which weights, indices and conditions are fixed."
        )
    if options.get("reduction", b"none") not in (b"none", b"add") or options.get("mode") == b"max":
        raise InputError("found a product or an extreme, which is not affine. Export without it.")
    sources = np.concatenate([inputs[i].units.ravel() for i in moving])
    if len(sources) > MAX_PROBES:
        raise InputError(f"found over {MAX_PROBES:,} values going into it. Use a smaller network.")
    point = [np.zeros(x.shape) if isinstance(x, Signal) else _double(x, name) for x in inputs]
    bias = run(point)[0]
    check_size(bias.size, bias.size * len(sources))
    # With the constant terms at 0, a unit vector gives a column with no subtraction to round it.
    point = [np.zeros(x.shape) if i in linear and x is not None else x for i, x in enumerate(point)]
    padding = run(point)[0].ravel()
    columns = []
    for i in moving:
        for index in range(math.prod(inputs[i].shape)):
            unit = np.zeros(inputs[i].shape)
            unit.flat[index] = 1
            column = run([*point[:i], unit, *point[i + 1 :]])[0].ravel()
            # A term that an attribute gives, such as a padding value, stands alone in its entry.
            columns.append(column - padding)
    weight = sparse.csr_array(np.array(columns).T)
    trace.evaluated.add(name)
    if name in _ROUNDING and (np.abs(np.frexp(weight.data)[0]) != 0.5).any():
        trace.rounded.add(name)
    return Signal(trace.circuit.dense(sources, weight, bias).reshape(bias.shape))


def _double(x: Any, name: str) -> Any:
    """Sizes are found from scales in their own precision."""
    if x is None or x.dtype.kind != "f" or name in ("Resize", "Upsample"):
        return x
    return x.astype(float)
