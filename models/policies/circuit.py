"""Turning a graph of operations into layers, without rounding any weight."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..errors import InputError
from ..linalg import Array
from ..network import Activation, Layer, Network

MAX_UNITS = 20_000
MAX_WEIGHTS = 2**24
MAX_OPERATIONS = 2_000

Units = NDArray[np.int64]
"""A tensor that depends on the input: each entry is the number of the unit that computes it."""


@dataclass(frozen=True)
class _Step:
    """units = activation(weight sources + bias), with a sparse weight."""

    sources: Units
    units: Units
    weight: Any
    bias: Array
    low: Array
    high: Array
    activation: Activation


def check_size(units: int, weights: int = 0) -> None:
    for found, most, noun in ((units, MAX_UNITS, "units"), (weights, MAX_WEIGHTS, "weights")):
        if found > most:
            raise InputError(
                f"found more than {most:,} {noun}, which is the most that is read. "
                "Train or distil a smaller network."
            )


class Circuit:
    """Records each operation as a step of its own. `network` joins those that join exactly."""

    def __init__(self, inputs: int) -> None:
        check_size(inputs)
        self.input: Units = np.arange(inputs, dtype=np.int64)
        self._steps: list[_Step] = []
        self._count, self._weights = inputs, 0

    def dense(
        self,
        x: Units,
        weight: Any,
        bias: Any = 0.0,
        low: Any = -np.inf,
        high: Any = np.inf,
        activation: Activation = "clip",
    ) -> Units:
        """A vector, from x in row-major order."""
        size = weight.shape[0]
        self._weights += weight.size
        check_size(size, self._weights)
        if weight.shape != (size, x.size) or not size:
            raise InputError(
                f"found {weight.shape} weights after {x.size} values. "
                "Check that the layers are in order, and not transposed."
            )
        if len(self._steps) >= MAX_OPERATIONS:
            raise InputError(f"found over {MAX_OPERATIONS:,} operations. Use a smaller network.")
        weight = sparse.csr_array(weight, dtype=float)
        bias, low, high = (np.zeros(size) + np.ravel(each) for each in (bias, low, high))
        if not (np.isfinite(weight.data).all() and np.isfinite(bias).all()):
            raise InputError(
                "found NaN or inf among the weights. Did the training diverge? "
                "Use an earlier checkpoint."
            )
        if not (low <= high).all():
            raise InputError("found a clip whose range is empty or NaN. Correct it.")
        if len(np.unique(x)) < x.size and (np.diff(weight.indptr) > 1).any():
            x = self.each(x)  # Adding up the weights of a repeated value could round.
        units = np.arange(self._count, self._count + size, dtype=np.int64)
        self._count += size
        self._steps.append(_Step(x.ravel(), units, weight, bias, low, high, activation))
        return units

    def each(
        self,
        x: Units,
        scale: Any = 1.0,
        shift: Any = 0.0,
        low: Any = -np.inf,
        high: Any = np.inf,
        activation: Activation = "clip",
    ) -> Units:
        """activation(scale x + shift), entry by entry, with numpy's broadcasting."""
        x, factor, shift, low, high = np.broadcast_arrays(x, scale, shift, low, high)
        check_size(x.size)
        weight = sparse.diags_array(factor.ravel().astype(float))
        return self.dense(x, weight, shift, low, high, activation).reshape(x.shape)

    def add(self, x: Units, y: Units, factor: Any = 1.0) -> Units:
        """x + factor y."""
        x, y, factor = np.broadcast_arrays(x, y, factor)
        check_size(x.size)
        weight = sparse.hstack(
            [sparse.eye_array(x.size), sparse.diags_array(factor.ravel().astype(float))]
        )
        return self.dense(np.concatenate([x.ravel(), y.ravel()]), weight).reshape(x.shape)

    def constant(self, values: Any) -> Units:
        check_size(values.size)
        weight = sparse.csr_array((values.size, 1))
        return self.dense(self.input[:1], weight, values).reshape(values.shape)

    def leaky(self, x: Units, slope: Any) -> Units:
        """relu(x) - slope relu(-x)."""
        eye = sparse.eye_array(x.size)
        up, down = self.dense(x, sparse.vstack([eye, -eye]), low=0.0).reshape(2, *x.shape)
        return self.add(up, down, -slope)

    def network(self, output: Units, precision: Literal["float32", "float64"]) -> Network:
        # Backwards, so that a layer holds just what is needed later: its own units, and those
        # that a skip connection carries past it.
        needed, steps = output.ravel(), []
        for step in reversed(self._steps):
            own = (needed >= step.units[0]) & (needed <= step.units[-1])
            if own.any():
                steps.append(_laid_out(step, needed, own))
                needed = steps[-1].sources
                check_size(len(needed))
        steps.append(_selection(self.input, needed))
        joined = [steps.pop()]
        for step in reversed(steps):
            both = _joined(joined[-1], step)
            joined[-1:] = [joined[-1], step] if both is None else [both]
        check_size(
            sum(len(step.units) for step in joined),
            sum(len(step.units) * len(step.sources) for step in joined),
        )
        layers = [Layer(s.weight.toarray(), s.bias, s.low, s.high, s.activation) for s in joined]
        return Network(layers, precision)


ACTIVATIONS: dict[str, Callable[[Circuit, Units], Units]] = {
    "linear": lambda _, x: x,
    "relu": lambda circuit, x: circuit.each(x, low=0.0),
    "tanh": lambda circuit, x: circuit.each(x, activation="tanh"),
    "sigmoid": lambda circuit, x: circuit.each(x, activation="sigmoid"),
    "relu6": lambda circuit, x: circuit.each(x, low=0.0, high=6.0),
    "hardtanh": lambda circuit, x: circuit.each(x, low=-1.0, high=1.0),
    "satlin": lambda circuit, x: circuit.each(x, low=0.0, high=1.0),
}


def _picker(columns: Any, width: int) -> Any:
    rows = np.arange(len(columns))
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(rows), width))


def _selection(sources: Units, units: Units) -> _Step:
    weight, free = (
        _picker(np.searchsorted(sources, units), len(sources)),
        np.full(len(units), np.inf),
    )
    return _Step(sources, units, weight, np.zeros(len(units)), -free, free, "clip")


def _laid_out(step: _Step, needed: Units, own: NDArray[np.bool_]) -> _Step:
    """The step that gives `needed`, in that order, from sorted sources."""
    if step.activation != "clip" and not own.all():
        raise InputError(
            f"found a branch that passes by a {step.activation}. Skip connections and branches "
            "are read only around ReLUs and clips. Export a network without this one."
        )
    carried, size = needed[~own], len(step.units)
    sources = np.union1d(step.sources, carried)
    weight = step.weight @ _picker(np.searchsorted(sources, step.sources), len(sources))
    passed = _selection(sources, carried)
    rows = np.where(own, needed - step.units[0], size + np.cumsum(~own) - 1)
    return _Step(
        sources,
        needed,
        sparse.csr_array(sparse.vstack([weight, passed.weight]))[rows],
        np.concatenate([step.bias, passed.bias])[rows],
        np.concatenate([step.low, passed.low])[rows],
        np.concatenate([step.high, passed.high])[rows],
        step.activation,
    )


def _copies(weight: Any) -> bool:
    """Whether each row takes one value, or its negative."""
    return bool((np.diff(weight.indptr) == 1).all() and (np.abs(weight.data) == 1).all())


def _joined(first: _Step, second: _Step) -> _Step | None:
    """Both as one step, where that takes no arithmetic that could round."""
    if first.activation != "clip":
        return None
    linear = np.isinf([first.low, first.high]).all()
    distinct = len(np.unique(first.weight.indices)) == len(first.units)
    if linear and _copies(first.weight) and distinct and not first.bias.any():
        return replace(second, sources=first.sources, weight=second.weight @ first.weight)
    if not _copies(second.weight):
        return None
    bias = second.weight @ first.bias
    both = replace(
        second, sources=first.sources, weight=second.weight @ first.weight, bias=bias + second.bias
    )
    if linear:
        return None if np.logical_and(bias, second.bias).any() else both
    if second.activation != "clip" or second.bias.any() or (second.weight.data < 0).any():
        return None
    low, high = (
        np.clip(ends[second.weight.indices], second.low, second.high)
        for ends in (first.low, first.high)
    )
    return replace(both, low=low, high=high)
