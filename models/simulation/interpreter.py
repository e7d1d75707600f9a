"""The block diagram in doubles. A value is [run][entry], or [entry] for a single run.

A node that changes nothing passes its source's own array on, so no value may be changed in place.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...proofs.kernel.diagram import Apply, Clip, Diagram, Node, Program, Signals, Stack, Sum, Term
from ...proofs.kernel.exact import Range
from ..linalg import Array


class Box:
    """Ranges as two arrays."""

    def __init__(self, ranges: Sequence[Range]) -> None:
        self.low = np.array([float(each.low) for each in ranges])
        self.high = np.array([float(each.high) for each in ranges])
        self._free = np.isinf(self.low) & np.isinf(self.high)
        self.bounded = not self._free.all()

    def clip(self, points: Array) -> Array:
        return np.minimum(np.maximum(points, self.low), self.high)

    def excludes(self, points: Array) -> NDArray[np.bool_]:
        """Which points are outside. A NaN, left by an overflow, is outside any finite limit."""
        inside = self._free | (points >= self.low) & (points <= self.high)
        return np.asarray(~np.logical_and.reduce(inside, axis=-1))


def program(diagram: Diagram, *, deployed: bool = False) -> Program[Array]:
    """`Signals(program(diagram), known)` is one step. With `deployed`, networks run in their own
    precision."""
    return diagram.program(lambda _, node: _operation(node, deployed))


class Schedule:
    """Adds the wanted signals to a step's values. It gives what `Signals` does, and is quicker,
    because it works out the order once for each set of given names."""

    def __init__(self, diagram: Diagram, wanted: Sequence[str], *, deployed: bool = False) -> None:
        self._diagram, self._wanted = diagram, wanted
        self._program = program(diagram, deployed=deployed)
        self._orders: dict[tuple[str, ...], list[tuple[Any, ...]]] = {}

    def __call__(self, values: dict[str, Array]) -> dict[str, Array]:
        if (order := self._orders.get(given := tuple(values))) is None:
            order = self._orders[given] = [
                (name, function, itemgetter(*sources), len(sources) > 1)
                for name in upstream(self._diagram, given, self._wanted)
                if name not in given
                for sources, function in [self._program[name]]
            ]
        for name, function, pick, several in order:
            values[name] = function(*pick(values)) if several else function(pick(values))
        return values


def sizes(diagram: Diagram) -> dict[str, int]:
    """The number of entries of every state, input and signal."""

    def size(_: str, node: Node) -> Callable[..., int]:
        if isinstance(node, Apply):
            return lambda _: node.network.outputs
        if isinstance(node, Sum) and (matrix := node.terms[0].matrix) is not None:
            return lambda *_: len(matrix)
        return lambda *sources: sum(sources) if isinstance(node, Stack) else sources[0]

    known = {name: state.size for name, state in diagram.states.items()}
    known |= {name: len(ranges) for name, ranges in diagram.inputs.items()}
    found = Signals(diagram.program(size), known)
    return known | {name: found[name] for name in diagram.signals}


def initial_states(diagram: Diagram, given: Mapping[str, Array]) -> dict[str, Array]:
    """The given states, and each other one at the point of its initial set nearest the origin."""
    states = dict(given)
    for name, (_, size, _, initial, error_of) in diagram.states.items():
        if name not in states:
            point = Box(initial).clip(np.zeros(size)) if initial else np.zeros(size)
            states[name] = states[error_of] - point if error_of else point
    return states


def upstream(diagram: Diagram, given: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """The wanted signals and all that they depend on within a step, each after its sources, with
    the diagram cut at the given ones."""
    found: dict[str, None] = {}

    def visit(name: str) -> None:
        if name not in found and name not in given and name in diagram.signals:
            for source in diagram.signals[name].sources:
                visit(source)
        found[name] = None

    for name in wanted:
        visit(name)
    return list(found)


def is_direct(diagram: Diagram) -> bool:
    """Whether the controller has direct feedthrough: u_k depends on y_k."""
    return "y" in upstream(diagram, ["y"], ["u"])


def saturations(diagram: Diagram, given: Sequence[str], wanted: Sequence[str]) -> dict[str, Clip]:
    """The clips with a finite limit between the given signals and the wanted ones, in order."""
    return {
        name: node
        for name in upstream(diagram, given, wanted)
        if name not in given
        and isinstance(node := diagram.signals.get(name), Clip)
        and Box(node.limits).bounded
    }


def linear_maps(diagram: Diagram, given: Sequence[str], wanted: Sequence[str]) -> list[Array]:
    """For each wanted signal, the matrix that gives it from the `given` ones, end to end.

    The diagram is cut at the given states, inputs and signals, and the other states and inputs are
    zero. No clip saturates. A network on the way is a ValueError: cut the diagram after it.
    """

    def linear(name: str, node: Node) -> Callable[..., Array]:
        def refuse(_: Array) -> Array:
            raise ValueError(f"{name} is a network's output, which is not linear")

        if isinstance(node, Apply):
            return refuse
        return _same if isinstance(node, Clip) else _operation(node, False)

    size = sizes(diagram)
    ends = np.cumsum([0, *(size[name] for name in given)])
    known = {name: np.zeros((ends[-1], size[name])) for name in (*diagram.states, *diagram.inputs)}
    known |= zip(given, np.hsplit(np.eye(ends[-1]), ends[1:-1]))
    signals = Signals(diagram.program(linear), known)
    return [np.array(signals[name].T, order="C") for name in wanted]


def matrix(diagram: Diagram, given: Sequence[str], wanted: Sequence[str]) -> Array:
    """Those of `linear_maps` as one: from ["x", "ua"] to ["x_next"] it is [A B]."""
    return np.vstack(linear_maps(diagram, given, wanted))


def _operation(node: Node, deployed: bool) -> Callable[..., Array]:
    if isinstance(node, Sum):
        return _sum(node.terms)
    if isinstance(node, Clip):
        return box.clip if (box := Box(node.limits)).bounded else _same
    if isinstance(node, Apply):
        return partial(node.network, deployed=deployed)
    return _stack


def _sum(terms: Sequence[Term]) -> Callable[..., Array]:
    """Adds from left to right. The short sums, which most are, cost no loop in Python."""
    parts = [_term(term) for term in terms]
    if len(parts) == 1:
        return parts[0]
    if len(parts) == 2 and parts[0] is _same and terms[1].matrix is None:
        return {1: np.add, -1: np.subtract}.get(terms[1].factor, partial(_add_two, *parts))
    return (
        partial(_add_two, *parts) if len(parts) == 2 else partial(_add_more, *parts[:3], parts[3:])
    )


def _add_two(f: Any, g: Any, a: Array, b: Array) -> Array:
    return f(a) + g(b)


def _add_more(
    f: Any, g: Any, h: Any, others: Any, a: Array, b: Array, c: Array, *rest: Array
) -> Array:
    total = f(a) + g(b) + h(c)
    for part, value in zip(others, rest):
        total = total + part(value)
    return total


def _stack(*values: Array) -> Array:
    return np.concatenate(values, axis=-1)


def _term(term: Term) -> Callable[[Array], Array]:
    if term.matrix is None:
        return _same if term.factor == 1 else partial(np.multiply, float(term.factor))
    if not len(term.matrix):
        return itemgetter((..., slice(0)))
    return (float(term.factor) * np.asarray(term.matrix, dtype=float)).T.__rmatmul__


def _same(value: Array) -> Array:
    return value
