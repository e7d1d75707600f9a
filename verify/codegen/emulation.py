"""The generated step in numpy, rounding for rounding, so that its error is known with no compiler.

In single precision it is exact to the bit, but for the last place of tanh, where the compiler does
not fuse a multiplication with an addition. In doubles, products are summed in any order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...models.linalg import Array
from ...models.model import Model
from ...models.network import CURVES, Layer
from ...models.simulation.interpreter import Box, upstream
from ...models.simulation.recorded import constant_inputs
from ...proofs.kernel.diagram import Apply, Clip, Node, Signals, Sum, Term
from .rules import codes_of, in_order
from .tables import Real, rounded

LARGEST_FLOAT = 1e20
"""In single precision a deviation is held within this, so that no estimate overflows for good."""

Operation = Callable[..., np.ndarray]


class Verdicts(NamedTuple):
    """Each is [...][test]."""

    statistic: Array
    threshold: Array

    @property
    def alarms(self) -> np.ndarray:
        return ~(self.statistic < self.threshold)

    @property
    def scale(self) -> Array:
        """What an error is a share of: the threshold, or the statistic where that is larger."""
        return np.maximum(np.maximum(abs(self.statistic), abs(self.threshold)), 1e-300)

    def errors(self, other: "Verdicts") -> Array:
        """How far the other's statistic or threshold is from this one's, as a share."""
        gaps = np.abs(np.subtract(self, other)).max(axis=0)
        return np.where(np.isnan(gaps), np.inf, gaps) / self.scale


def watching(model: Model) -> list[str]:
    """The states that follow from the readings and the inputs sent."""
    states = model.diagram.states.items()
    return [name for name, state in states if state.block in ("observer", "detector")]


def emulate(model: Model, real: Real, y: Array, u: Array) -> Verdicts:
    """From a reset. y and u are deviations, [step][run][entry], with none lost."""
    diagram, codes, runs = model.diagram, codes_of(model, real), y.shape[1]
    following = {name: diagram.states[name].next for name in watching(model)}
    wanted = [*following.values(), *(name for code in codes for name in code.test.signals)]
    program = {
        name: (node.sources, _operation(node, real))
        for name in upstream(diagram, ["y", "u"], wanted)
        if name not in ("y", "u") and (node := diagram.signals.get(name))
    }
    states = {name: np.zeros((runs, diagram.states[name].size), real) for name in following}
    memories = [np.zeros((runs, code.memory), real) for code in codes]
    fixed = {k: np.tile(v, (runs, 1)).astype(real) for k, v in constant_inputs(model).items()}
    most = LARGEST_FLOAT if real is np.float32 else np.inf
    readings, inputs = (np.clip(each, -most, most).astype(real) for each in (y, u))
    found = np.zeros((2, len(y), runs, len(codes)))
    with np.errstate(all="ignore"):
        for k in range(len(y)):
            signals = Signals(program, fixed | states | {"y": readings[k], "u": inputs[k]})
            for i, (code, memory) in enumerate(zip(codes, memories)):
                read = (signals[name] for name in code.test.signals)
                found[0, k, :, i], found[1, k, :, i] = code.judge(memory, k, *read)
            states = {name: signals[after] for name, after in following.items()}
    return Verdicts(*found)


def _operation(node: Node, real: Real) -> Operation:
    if isinstance(node, Sum):
        return _sum([_term(term, real) for term in node.terms], real)
    if isinstance(node, Clip):
        box = Box(node.limits)
        return lambda x: np.clip(x, *rounded([box.low, box.high], real))
    if isinstance(node, Apply):
        layers = [_layer(layer, real) for layer in node.network.layers]

        def network(x: np.ndarray) -> np.ndarray:
            for layer in layers:
                x = layer(x)
            return x

        return network
    return lambda *sources: np.concatenate(sources, axis=-1)


def _sum(terms: list[Operation], real: Real) -> Operation:
    def total(*sources: np.ndarray) -> np.ndarray:
        so_far = real(0)
        for add, source in zip(terms, sources):
            so_far = add(so_far, source)
        return np.asarray(so_far)

    return total


def _term(term: Term, real: Real) -> Operation:
    if term.matrix is None:
        factor = real(float(term.factor))
        return lambda total, x: total + factor * x
    return _product(float(term.factor) * np.array(term.matrix, float), real)


def _product(matrix: Array, real: Real) -> Operation:
    if real is np.float64 or not matrix.size:
        transposed = matrix.T.astype(real)
        return lambda total, x: total + x @ transposed
    # Adding a zero changes nothing, so as many are left out as every row can spare.
    matrix = rounded(matrix, real)
    width = max(int(np.count_nonzero(matrix, axis=1).max()), 1)
    columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, :width]
    entries = np.take_along_axis(matrix, columns, axis=1).T[..., None]
    picks = columns[:1].T if (columns == columns[0]).all() else columns.T

    def add(total: np.ndarray, x: np.ndarray) -> np.ndarray:
        terms = np.multiply(entries, x.T[picks], order="C")  # [term][row][run]
        terms[0] += np.atleast_2d(total).T
        # numpy adds whole slices one after another, but a lone column in pairs.
        return (terms.sum(axis=0) if terms[0].size > 1 else in_order(terms.T).T).T

    return add


def _layer(layer: Layer, real: Real) -> Operation:
    add, curve = _product(layer.weight, real), CURVES.get(layer.activation)
    bias, low, high = rounded([layer.bias, layer.low, layer.high], real)
    return lambda x: curve(add(bias, x)) if curve else np.clip(add(bias, x), low, high)
