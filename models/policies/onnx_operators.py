"""What each ONNX operator does to constants, and to tensors that depend on the input."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from .circuit import ACTIVATIONS, Circuit, Units, check_size

_FLOAT, _DOUBLE = 1, 11
_PLAIN = "Export the network for inference, from dense layers."


@dataclass(frozen=True)
class Signal:
    """A tensor that depends on the input. Any other tensor is a numpy array."""

    units: Units

    @property
    def shape(self) -> tuple[int, ...]:
        return self.units.shape


@dataclass
class Trace:
    circuit: Circuit
    opset: int
    single: bool
    """Whether any of it computes in float32."""
    rounded: set[str]
    """The operators whose constants no double holds exactly."""
    evaluated: set[str] = field(default_factory=set)
    """The operators whose numbers came from onnx's reference evaluator."""


Options = dict[str, Any]
Operator = Callable[..., Any]
"""Takes the trace, the node's attributes, and then its inputs, with None for one left out.
A tuple holds several outputs, and a list is a sequence."""


def _units(x: Any) -> Units:
    if not isinstance(x, Signal):
        raise InputError(f"found a constant where the network's values belong. {_PLAIN}")
    return x.units


def _constant(x: Any) -> Any:
    if isinstance(x, Signal):
        raise InputError(f"found an operand that depends on the input, not a constant. {_PLAIN}")
    return x


def _broadcastable(a: Any, b: Any) -> None:
    check_size(0, math.prod(np.broadcast_shapes(a.shape, b.shape)))


def _arithmetic(name: str, fold: Callable[[Any, Any], Any]) -> Operator:
    def apply(trace: Trace, options: Options, a: Any, b: Any) -> Any:
        if options.get("broadcast") and "axis" in options:  # Before opset 7.
            ones = (1,) * (len(a.shape) - options["axis"] - len(b.shape))
            b = _moved(lambda _, x: x.reshape(x.shape + ones))(trace, options, b)
        _broadcastable(a, b)
        circuit, sign = trace.circuit, -1.0 if name == "Sub" else 1.0
        if not isinstance(a, Signal) and not isinstance(b, Signal):
            return np.asarray(fold(a, b)).astype(a.dtype)
        if name == "Div":
            if not np.all(divisor := _constant(b).astype(float)):
                raise InputError("found a division by 0. Check the input's normalisation.")
            if (np.abs(np.frexp(divisor)[0]) != 0.5).any():
                trace.rounded.add(name)
            return Signal(circuit.each(a.units, 1 / divisor))
        x, other = (a, b) if isinstance(a, Signal) else (b, a)
        if name in ("Max", "Min") and isinstance(other, Signal):  # max(a, b) = a + relu(b - a)
            low, high = (0.0, np.inf) if name == "Max" else (-np.inf, 0.0)
            gap = circuit.each(circuit.add(other.units, x.units, -1.0), low=low, high=high)
            return Signal(circuit.add(x.units, gap))
        if name not in ("Add", "Sub"):
            keyword = {"Mul": "scale", "Max": "low", "Min": "high"}[name]
            return Signal(circuit.each(x.units, **{keyword: _constant(other)}))
        if isinstance(other, Signal):
            return Signal(circuit.add(x.units, other.units, sign))
        scale, shift = (1.0, sign * other) if x is a else (sign, other)
        return Signal(circuit.each(x.units, scale, shift))

    def many(trace: Trace, options: Options, first: Any, *rest: Any) -> Any:
        for each in rest:
            first = apply(trace, options, first, each)
        return first

    return many


_add, _multiply = _arithmetic("Add", np.add), _arithmetic("Mul", np.multiply)
_subtract, _divide = _arithmetic("Sub", np.subtract), _arithmetic("Div", np.divide)


def _moved(move: Callable[..., Any]) -> Operator:
    """An operator that only rearranges its first input."""

    def apply(_: Trace, options: Options, x: Any, *rest: Any) -> Any:
        values = x.units if isinstance(x, Signal) else x
        moved = np.asarray(move(options, values, *map(_constant, rest)))
        return Signal(moved) if isinstance(x, Signal) else moved

    return apply


def _axes(options: Options, axes: Any) -> Any:
    axes = options.get("axes") if axes is None else axes
    return None if axes is None else tuple(int(each) for each in np.ravel(axes))


def _reshape(options: Options, x: Any, shape: Any = None) -> Any:
    shape = options["shape"] if shape is None else shape
    return x.reshape([size or x.shape[i] for i, size in enumerate(shape)])


def _flatten(options: Options, x: Any) -> Any:
    return x.reshape(math.prod(x.shape[: options.get("axis", 1)]), -1)


def _gather(options: Options, x: Any, indices: Any) -> Any:
    axis = options.get("axis", 0)
    check_size(0, x.size // x.shape[axis] * indices.size)
    return np.take(x, indices, axis)


def _slice(
    options: Options, x: Any, starts: Any = None, ends: Any = None, axes: Any = None, by: Any = None
) -> Any:
    starts, ends = (options["starts"], options["ends"]) if starts is None else (starts, ends)
    cuts = [slice(None)] * x.ndim
    for i, axis in enumerate(_axes(options, axes) or range(len(starts))):
        cuts[axis] = slice(int(starts[i]), int(ends[i]), 1 if by is None else int(by[i]))
    return x[tuple(cuts)]


def _expand(_: Options, x: Any, shape: Any) -> Any:
    shape = np.broadcast_shapes(x.shape, tuple(shape))
    check_size(0, math.prod(shape))
    return np.broadcast_to(x, shape)


def _split(trace: Trace, options: Options, x: Any, sizes: Any = None) -> tuple[Any, ...]:
    axis, count = options.get("axis", 0), options["outputs"]
    sizes = options.get("split") if sizes is None else _constant(sizes)
    if sizes is None:
        sizes = [-(-x.shape[axis] // count)] * count
    return tuple(
        _moved(_slice)(trace, {}, x, [end - size], [end], [axis])
        for size, end in zip(sizes, np.cumsum(sizes))
    )


def _split_to_sequence(trace: Trace, options: Options, x: Any, sizes: Any = None) -> list[Any]:
    axis = options.get("axis", 0)
    squeezed = sizes is None and not options.get("keepdims", 1)
    if np.ndim(sizes := 1 if sizes is None else _constant(sizes)) == 0:
        sizes = np.full(-(-x.shape[axis] // int(sizes)), sizes)
    check_size(len(sizes))
    parts = _split(trace, {"axis": axis, "outputs": len(sizes)}, x, sizes)
    drop = _moved(lambda _, part: np.squeeze(part, axis) if squeezed else part)
    return [drop(trace, {}, each) for each in parts]


def _concat_sequence(trace: Trace, options: Options, parts: list[Any]) -> Any:
    if options.get("new_axis"):
        widen = _moved(lambda _, part: np.expand_dims(part, options["axis"]))
        parts = [widen(trace, {}, each) for each in parts]
    return _concat(trace, options, *parts)


def _inserted(_: Trace, options: Options, parts: list[Any], x: Any, at: Any = None) -> list[Any]:
    at = len(parts) if at is None else int(_constant(at))
    return [*parts[:at], x, *parts[at:]]


def _erased(_: Trace, options: Options, parts: list[Any], at: Any = None) -> list[Any]:
    parts = parts.copy()
    del parts[-1 if at is None else int(_constant(at))]
    return parts


def _concat(trace: Trace, options: Options, *parts: Any) -> Any:
    check_size(0, sum(math.prod(each.shape) for each in parts))
    if any(isinstance(each, Signal) for each in parts):
        units = [
            each.units if isinstance(each, Signal) else trace.circuit.constant(each)
            for each in parts
            if math.prod(each.shape)
        ]
        return Signal(np.concatenate(units, options["axis"]))
    return np.concatenate(parts, options["axis"])


def _matmul(trace: Trace, options: Options, a: Any, b: Any) -> Signal:
    if isinstance(b, Signal) and not isinstance(a, Signal):  # (W x)' = x' W'
        flip = _moved(lambda _, x: np.swapaxes(x, -1, -2) if x.ndim > 1 else x)
        return flip(trace, options, _matmul(trace, options, flip(trace, options, b), a.T))
    x, weight = _units(a), _constant(b)
    if weight.ndim not in (1, 2) or len(weight) != x.shape[-1]:
        raise InputError(f"found {weight.shape} weights for values of shape {x.shape}. {_PLAIN}")
    rows, matrix = x.size // len(weight), weight.reshape(len(weight), -1).T.astype(float)
    check_size(rows * len(matrix), rows * matrix.size)
    whole = sparse.kron(sparse.eye_array(rows), matrix) if rows > 1 else matrix
    return Signal(trace.circuit.dense(x, whole).reshape(x.shape[:-1] + weight.shape[1:]))


def _gemm(trace: Trace, options: Options, a: Any, b: Any, c: Any = None) -> Any:
    # Old MATLAB exports feed rank 4, which stands for a row.
    matrix = _moved(lambda _, x, flip: x.reshape(len(x), -1).T if flip else x.reshape(len(x), -1))
    a, b = matrix(trace, {}, a, options.get("transA")), matrix(trace, {}, b, options.get("transB"))
    product = _matmul(trace, {}, a, b)
    if (alpha := options.get("alpha", 1.0)) != 1:
        product = _multiply(trace, {}, product, np.array(alpha))
    if c is None:
        return product
    if (beta := options.get("beta", 1.0)) != 1:
        if not isinstance(c, Signal) and c.dtype == np.float64:
            trace.rounded.add("Gemm")
        c = _multiply(trace, {}, np.array(beta), c)
    return _add(trace, {}, product, c)


def is_dense(options: Options, x: Any, weight: Any, bias: Any = None) -> bool:
    """Whether a Conv is a dense layer, as MATLAB writes them."""
    return not (
        not isinstance(x, Signal)
        or x.shape != (1, *_constant(weight).shape[1:])
        or isinstance(bias, Signal)
        or any(options.get("pads", ()))
        or options.get("group", 1) != 1
        or set(options.get("dilations", ())) - {1}
        or (options.get("auto_pad", b"").startswith(b"SAME") and math.prod(x.shape[2:]) > 1)
    )


def _conv(trace: Trace, options: Options, x: Any, weight: Any, bias: Any = None) -> Signal:
    shift = 0.0 if bias is None else bias
    units = trace.circuit.dense(x.units, weight.reshape(len(weight), -1).astype(float), shift)
    return Signal(units.reshape(1, -1, *[1] * (weight.ndim - 2)))


def _batch_norm(trace: Trace, options: Options, x: Any, *constants: Any) -> Signal:
    if options.get("training_mode") or (trace.opset < 7 and not options.get("is_test")):
        raise InputError(f"found it in training mode. {_PLAIN}")
    scale, shift, mean, variance = (
        each.astype(float).reshape(each.shape + (1,) * (len(x.shape) - 1 - each.ndim))
        for each in map(_constant, constants)
    )
    trace.rounded.add("BatchNormalization")
    factor = scale / np.sqrt(variance + options.get("epsilon", float(np.float32(1e-5))))
    return Signal(trace.circuit.each(trace.circuit.each(_units(x), shift=-mean), factor, shift))


def _clip(trace: Trace, options: Options, x: Any, low: Any = None, high: Any = None) -> Signal:
    low = options.get("min", -np.inf) if low is None else _constant(low)
    high = options.get("max", np.inf) if high is None else _constant(high)
    return Signal(trace.circuit.each(_units(x), low=low, high=high))


def _leaky(trace: Trace, options: Options, x: Any, slope: Any = None) -> Signal:
    slope = options.get("alpha", np.float32(0.01)) if slope is None else _constant(slope)
    if trace.opset < 7 and np.ndim(slope) == 1:  # It was then a slope for each channel.
        slope = np.reshape(slope, (-1, *[1] * (len(x.shape) - 2)))
    return Signal(trace.circuit.leaky(_units(x), slope))


def _hard_sigmoid(trace: Trace, options: Options, x: Any) -> Signal:
    alpha, beta = options.get("alpha", np.float32(0.2)), options.get("beta", 0.5)
    return Signal(trace.circuit.each(_units(x), alpha, beta, 0.0, 1.0))


def _power(_: Trace, options: Options, x: Any, exponent: Any) -> Signal:
    if not (_constant(exponent) == 1).all():
        raise InputError(f"found a power of the network's values. {_PLAIN}")
    return Signal(np.broadcast_arrays(_units(x), exponent)[0])


def _scaler(trace: Trace, options: Options, x: Any) -> Any:
    trace.single = True
    moved = _subtract(trace, {}, x, np.array(options.get("offset", [0.0])))
    return _multiply(trace, {}, moved, np.array(options.get("scale", [1.0])))


def _regressor(trace: Trace, options: Options, x: Any) -> Any:
    if options.get("post_transform", b"NONE") != b"NONE":
        raise InputError(f"found a post_transform. {_PLAIN}")
    trace.single = True
    weight = np.reshape(options["coefficients"], (options.get("targets", 1), -1))
    rows = Signal(_units(x).reshape(-1, x.shape[-1]))
    return _add(
        trace, {}, _matmul(trace, {}, rows, weight.T), np.array(options.get("intercepts", 0.0))
    )


def _support_vectors(trace: Trace, options: Options, x: Any) -> Any:
    if options.get("kernel_type", b"LINEAR") != b"LINEAR" or options.get("one_class"):
        raise InputError(f"found a kernel that is not linear, or a class. {_PLAIN}")
    if count := options.get("n_supports", 0):
        x = _regressor(trace, {"coefficients": options["support_vectors"], "targets": count}, x)
    return _regressor(trace, options | {"intercepts": options["rho"][:1]}, x)


def _imputer(_: Trace, options: Options, x: Any) -> Any:
    if not math.isnan(options.get("replaced_value_float", 0.0)):
        raise InputError(f"found that it replaces a number, not NaN, and so jumps. {_PLAIN}")
    return x


def _features(_: Options, x: Any, indices: Any) -> Any:
    check_size(0, x.size // x.shape[-1] * indices.size)
    return np.atleast_2d(x[..., indices.ravel()])


def _vectorizer(trace: Trace, options: Options, *parts: Any) -> Any:
    columns = []
    for part, size in zip(parts, options["inputdimensions"]):
        check_size(size)
        rows = _moved(lambda _, x: np.atleast_2d(x).reshape(len(np.atleast_2d(x)), -1))(
            trace, {}, part
        )
        cut = _moved(_slice)(trace, {}, rows, [0], [size], [1])
        columns += [cut, np.zeros((cut.shape[0], size - cut.shape[1]))]
    return _concat(trace, {"axis": 1}, *columns)


def _activation(name: str) -> Operator:
    return lambda trace, _, x: Signal(ACTIVATIONS[name](trace.circuit, _units(x)))


def _cast(trace: Trace, options: Options, x: Any) -> Any:
    if (to := options["to"]) not in (_FLOAT, _DOUBLE):
        raise InputError(f"found a cast to ONNX type {to}. Export in float32 or float64.")
    trace.single |= to == _FLOAT
    return x


def _dropout(trace: Trace, options: Options, x: Any, _: Any = None, training: Any = None) -> Any:
    if _constant(training) or (trace.opset < 7 and not options.get("is_test")):
        raise InputError(f"found it in training mode, where it is random. {_PLAIN}")
    return x


def _literal(_: Trace, options: Options) -> Any:
    ((key, value),) = options.items()
    return np.asarray(value, dtype=np.float32 if key.startswith("value_float") else None)


def _shape(_: Trace, options: Options, x: Any) -> Any:
    return np.array(x.shape[options.get("start") : options.get("end")], dtype=np.int64)


OPERATORS: dict[str, Operator] = {
    "Abs": lambda trace, _, x: _leaky(trace, {"alpha": -1.0}, x),
    "Add": _add,
    "BatchNormalization": _batch_norm,
    "Cast": _cast,
    "Clip": _clip,
    "Concat": _concat,
    "ConcatFromSequence": _concat_sequence,
    "Constant": _literal,
    "Conv": _conv,
    "Div": _divide,
    "Dropout": _dropout,
    "Expand": _moved(_expand),
    "Flatten": _moved(_flatten),
    "Gather": _moved(_gather),
    "Gemm": _gemm,
    "HardSigmoid": _hard_sigmoid,
    "Identity": lambda _trace, _options, x: x,
    "LeakyRelu": _leaky,
    "MatMul": _matmul,
    "Max": _arithmetic("Max", np.maximum),
    "Mean": lambda trace, _, *parts: _divide(
        trace, {}, _add(trace, {}, *parts), np.array(len(parts))
    ),
    "Min": _arithmetic("Min", np.minimum),
    "Mul": _multiply,
    "Neg": lambda trace, _, x: _multiply(trace, {}, x, np.array(-1)),
    "Pow": _power,
    "PRelu": _leaky,
    "Relu": _activation("relu"),
    "Reshape": _moved(_reshape),
    "SequenceAt": lambda _trace, _, parts, at: parts[int(_constant(at))],
    "SequenceConstruct": lambda _trace, _, *parts: list(parts),
    "SequenceEmpty": lambda _trace, _: [],
    "SequenceErase": _erased,
    "SequenceInsert": _inserted,
    "SequenceLength": lambda _trace, _, parts: np.array(len(parts), dtype=np.int64),
    "Shape": _shape,
    "Sigmoid": _activation("sigmoid"),
    "Size": lambda _trace, _, x: np.array(math.prod(x.shape), dtype=np.int64),
    "Slice": _moved(_slice),
    "Split": _split,
    "SplitToSequence": _split_to_sequence,
    "Squeeze": _moved(lambda options, x, axes=None: np.squeeze(x, _axes(options, axes))),
    "Sub": _subtract,
    "Sum": _add,
    "Tanh": _activation("tanh"),
    "Transpose": _moved(lambda options, x: np.transpose(x, options.get("perm"))),
    "Unsqueeze": _moved(lambda options, x, axes=None: np.expand_dims(x, _axes(options, axes))),
    "ai.onnx.ml.ArrayFeatureExtractor": _moved(_features),
    "ai.onnx.ml.FeatureVectorizer": _vectorizer,
    "ai.onnx.ml.Imputer": _imputer,
    "ai.onnx.ml.LinearRegressor": _regressor,
    "ai.onnx.ml.Scaler": _scaler,
    "ai.onnx.ml.SVMRegressor": _support_vectors,
}
FOLDING = {
    *("Add", "Sub", "Sum", "Mul", "Div", "Max", "Min", "Constant", "Identity", "Dropout", "Concat"),
    *("Flatten", "Gather", "Reshape", "Slice", "Squeeze", "Transpose", "Unsqueeze", "Split"),
    *(name for name in OPERATORS if "Sequence" in name),
}
"""Those that also work on constants alone."""
