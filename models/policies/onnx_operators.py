"""What each ONNX operator does to constants, and to tensors that depend on the input."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from .circuit import ACTIVATIONS, Circuit, Units, check_size

_FLOAT, _DOUBLE = 1, 11
_TYPES = {_FLOAT: np.float32, 6: np.int32, 7: np.int64, _DOUBLE: np.float64}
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


Options = dict[str, Any]
Operator = Callable[..., Any]
"""Takes the trace, the node's attributes, and then its inputs, with None for one left out."""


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


def _concat(_: Trace, options: Options, *parts: Any) -> Any:
    check_size(0, sum(math.prod(each.shape) for each in parts))
    if any(isinstance(each, Signal) for each in parts):
        return Signal(np.concatenate([_units(each) for each in parts], options["axis"]))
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


def _conv(trace: Trace, options: Options, x: Any, weight: Any, bias: Any = None) -> Signal:
    if (
        _units(x).shape != (1, *_constant(weight).shape[1:])
        or any(options.get("pads", ()))
        or options.get("group", 1) != 1
        or set(options.get("dilations", ())) - {1}
        or (options.get("auto_pad", b"").startswith(b"SAME") and math.prod(x.shape[2:]) > 1)
    ):
        raise InputError(
            f"found a true convolution (kernels {weight.shape} on {x.shape}). Conv is read only "
            f"as a dense layer: no padding, and a kernel as large as its input. {_PLAIN}"
        )
    shift = 0.0 if bias is None else _constant(bias)
    units = trace.circuit.dense(x.units, weight.reshape(len(weight), -1).astype(float), shift)
    return Signal(units.reshape(1, -1, *[1] * (weight.ndim - 2)))


def _batch_norm(trace: Trace, options: Options, x: Any, *constants: Any) -> Signal:
    if options.get("training_mode"):
        raise InputError(f"found it in training mode. {_PLAIN}")
    scale, shift, mean, variance = (
        _constant(each).astype(float).reshape(-1, *[1] * (len(x.shape) - 2)) for each in constants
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
    return Signal(trace.circuit.leaky(_units(x), slope))


def _activation(name: str) -> Operator:
    return lambda trace, _, x: Signal(ACTIVATIONS[name](trace.circuit, _units(x)))


def _cast(trace: Trace, options: Options, x: Any) -> Any:
    if (to := options["to"]) not in ((_FLOAT, _DOUBLE) if isinstance(x, Signal) else _TYPES):
        raise InputError(f"found a cast to ONNX type {to}. Export in float32 or float64.")
    if not isinstance(x, Signal):
        return x.astype(_TYPES[to])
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
    "Add": _add,
    "BatchNormalization": _batch_norm,
    "Cast": _cast,
    "Clip": _clip,
    "Concat": _concat,
    "Constant": _literal,
    "Conv": _conv,
    "Div": _arithmetic("Div", np.divide),
    "Dropout": _dropout,
    "Flatten": _moved(_flatten),
    "Gather": _moved(_gather),
    "Gemm": _gemm,
    "Identity": lambda _trace, _options, x: x,
    "LeakyRelu": _leaky,
    "MatMul": _matmul,
    "Max": _arithmetic("Max", np.maximum),
    "Min": _arithmetic("Min", np.minimum),
    "Mul": _multiply,
    "Neg": lambda trace, _, x: _multiply(trace, {}, x, np.array(-1)),
    "PRelu": _leaky,
    "Relu": _activation("relu"),
    "Reshape": _moved(_reshape),
    "Shape": _shape,
    "Sigmoid": _activation("sigmoid"),
    "Slice": _moved(_slice),
    "Squeeze": _moved(lambda options, x, axes=None: np.squeeze(x, _axes(options, axes))),
    "Sub": _arithmetic("Sub", np.subtract),
    "Sum": _add,
    "Tanh": _activation("tanh"),
    "Transpose": _moved(lambda options, x: np.transpose(x, options.get("perm"))),
    "Unsqueeze": _moved(lambda options, x, axes=None: np.expand_dims(x, _axes(options, axes))),
}
