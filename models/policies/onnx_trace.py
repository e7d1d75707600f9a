"""Following an ONNX graph from its input to its output."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, located
from ..fileio.binary import brief, check_unpacked, parsing
from ..network import Network
from .circuit import Circuit
from .onnx_affine import AFFINE, affine
from .onnx_graph import STANDARD, operator
from .onnx_messages import attribute_value, native, tensor_value
from .onnx_operators import FOLDING, OPERATORS, Options, Signal, Trace, is_dense

_RANDOM = ("Bernoulli", "Multinomial", "Random")
_UNBOUNDED = ("Compress", "NonZero", "Unique")
"""Their shapes depend on their values, but are never much larger than their inputs."""


@dataclass(frozen=True)
class _Opaque:
    """A tensor that cannot be read. That matters only if the output needs more than its shape."""

    shape: tuple[int, ...] | None
    unsupported: frozenset[str] = frozenset()
    reason: str = ""

    def error(self) -> InputError:
        if random := sorted(name for name in self.unsupported if name.startswith(_RANDOM)):
            return InputError(
                f"the output is random: it depends on {random[0]}. Export the deterministic "
                "action, in stable-baselines3 with deterministic=True."
            )
        if not (names := sorted(self.unsupported)):
            return InputError(self.reason)
        return InputError(
            f"found the unsupported operator{'s' * (len(names) > 1)} {', '.join(names[:8])}. "
            "Export a network of affine operators, Relu, LeakyRelu, PRelu, Clip, Min, Max, Abs, "
            "HardSigmoid, Tanh and Sigmoid."
        )


def traced(model: Any, name: str, example: Any) -> tuple[Network, Trace]:
    walk = _Walk(model, name, example, infers=False)
    (output,) = walk.through(model.graph)
    if isinstance(output, _Opaque):
        walk = _Walk(model := native(model), name, example, infers=True)
        (output,) = walk.through(model.graph)
    trace = walk.trace
    if isinstance(output, _Opaque):
        raise output.error()
    if not isinstance(output, Signal):
        raise InputError("the output does not depend on the input. Export the network again.")
    return trace.circuit.network(output.units, "float32" if trace.single else "float64"), trace


class _Walk:
    """Unless it `infers` shapes and types, which takes onnx itself, a node that needs them is
    opaque."""

    def __init__(self, model: Any, name: str, example: Any, infers: bool) -> None:
        self.opsets = {
            "" if each.domain in STANDARD else each.domain: each.version
            for each in sorted(model.opset_import, key=lambda each: each.version)
        }
        opset = self.opsets.setdefault("", 13)
        self.trace = Trace(Circuit(example.size), opset, example.dtype == np.float32, set())
        self.values: dict[str, Any] = {"": None}
        self.values[name] = Signal(self.trace.circuit.input.reshape(example.shape))
        self.kinds: dict[str, Any] = {name: example.dtype}
        """The type of each tensor that is no constant."""
        self._bytes, self._infers = 0, infers

    def through(self, graph: Any) -> tuple[Any, ...]:
        self.values |= {each.name: tensor_value(each) for each in graph.initializer}
        for i, node in enumerate(graph.node, 1):
            place = f"node {i} ({node.op_type})"
            with located(place), parsing("graph"):
                if missing := [each for each in node.input if each not in self.values]:
                    raise ValueError(f"nothing before it gives {missing[0]}")
                made = self._outputs(node, place)
            for name, value in zip(node.output, made):
                if name:
                    self.values[name] = value
                    self._bytes += 8 * math.prod(getattr(value, "shape", None) or ())
            check_unpacked(self._bytes)
        return tuple(self.values[each.name] for each in graph.output)

    def _kind(self, name: str) -> Any:
        return getattr(self.values[name], "dtype", self.kinds.get(name))

    def _outputs(self, node: Any, place: str) -> list[Any]:
        name, inputs = operator(node), [self.values[each] for each in node.input]
        kinds = [self._kind(each) for each in node.input]
        found: list[Any] = [(None, None)] * len(node.output)
        if self._infers:
            from .onnx_nodes import forms

            found = forms(node, inputs, kinds, self.opsets)
        usual = next((self.kinds[each] for each in node.input if each in self.kinds), np.float32)
        for output, (_, kind) in zip(node.output, found):
            self.kinds[output] = usual if kind is None else kind
        if name == "CastLike" and self._infers and kinds[1] is not None:
            from onnx import helper

            to = helper.np_dtype_to_tensor_dtype(np.dtype(kinds[1]))
            node, name = helper.make_node("Cast", node.input[:1], node.output, to=to), "Cast"
            inputs = inputs[:1]
        opaque = [each for each in inputs if isinstance(each, _Opaque)]
        if name in ("Shape", "Size"):
            opaque = [each for each in opaque if each.shape is None]
        unsupported = frozenset[str]().union(*(each.unsupported for each in opaque))
        reason = next((each.reason for each in opaque if each.reason), "")
        moving = any(isinstance(each, Signal | list) for each in inputs) or bool(opaque)
        known = name in OPERATORS or name in AFFINE or name == "If"
        if name.startswith(_RANDOM) or (moving and not known):
            unsupported |= {name}
        made: tuple[Any, ...] = ()
        if not (unsupported or opaque):
            try:
                result = self._apply(node, name, inputs, found, moving)
                made = result if isinstance(result, tuple) else (result,)
                reason = f"{place}: found that a further output of it is used. Export without it."
            except InputError as error:
                reason = f"{place}: {error}"
        return [*made, *(_Opaque(shape, unsupported, reason) for shape, _ in found[len(made) :])]

    def _apply(
        self, node: Any, name: str, inputs: list[Any], found: list[Any], moving: bool
    ) -> Any:
        options: Options = {each.name: attribute_value(each) for each in node.attribute}
        if name == "If":
            if moving:
                raise InputError("found a condition that depends on the input. Export without it.")
            return self.through(options["then_branch" if inputs[0].item() else "else_branch"])
        if name == "BatchNormalization" and any(node.output[1:]):
            options["training_mode"] = True
        by_hand = moving and name in OPERATORS
        if moving and name == "Conv":
            by_hand = is_dense(options, *inputs)
        elif moving and name == "MatMul":
            by_hand = all(isinstance(each, Signal) or each.ndim < 3 for each in inputs)
        if by_hand or name in (*FOLDING, "Shape", "Size"):
            counted = options | {"outputs": len(node.output)} if name == "Split" else options
            return OPERATORS[name](self.trace, counted, *inputs)
        if not self._infers:
            raise InputError("only onnx can run it.")
        from .onnx_nodes import check_forms, evaluator

        sized = all(shape is not None for output, (shape, _) in zip(node.output, found) if output)
        # Before opset 6, onnx infers few shapes.
        if not (sized or name in _UNBOUNDED or name == "Cast" or self.trace.opset < 6):
            raise InputError("found no way to tell the shape that it gives. Export without it.")
        if any(each.HasField("g") for each in node.attribute):
            raise InputError("found a loop. Export the network with it unrolled.")
        check_forms(found)
        try:
            run = evaluator(node, self.opsets)
            if moving:
                return affine(self.trace, name, options, inputs, run)
            made = run(inputs)
        except InputError:
            raise
        except Exception as error:  # Each operator fails in a way of its own.
            raise InputError(f"onnx cannot run it ({brief(error)}). Export without it.") from None
        if name not in ("Cast", "ConstantOfShape", "Expand") and made[0].dtype.kind == "f":
            self.trace.evaluated.add(name)
        return made
