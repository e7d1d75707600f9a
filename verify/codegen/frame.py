"""The block diagram in C. A signal is an array in a struct, and a cut of the diagram a function.

`emulation` does the same arithmetic in the same order, so a change to one belongs in both.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...models.network import Network
from ...models.simulation.interpreter import Box, sizes, upstream
from ...proofs.kernel.diagram import Apply, Clip, Diagram, Node, Stack, Sum, Term
from .tables import Tables, rounded

_SPARSE = 0.5
"""A matrix with at most this share of entries is stored without its zeros."""


class Scheduled:
    """In a term: a matrix for each stage. The last serves all later ones."""

    def __init__(self, matrices: Any) -> None:
        self.matrices = np.array(matrices, dtype=float)

    def __len__(self) -> int:
        return self.matrices.shape[1]


class Frame:
    """A struct of signals, and the functions that compute some of them from others."""

    def __init__(self, name: str, tables: Tables) -> None:
        self.name, self._tables = name, tables
        self.fields: dict[str, int] = {}
        self.functions: list[str] = []

    def hold(self, diagram: Diagram, names: Sequence[str]) -> None:
        """Give these a place, though no function may use them."""
        size = sizes(diagram)
        self.fields |= {name: size[name] for name in names}

    def function(
        self,
        name: str,
        purpose: str,
        diagram: Diagram,
        given: Sequence[str],
        wanted: Sequence[str],
        *,
        staged: bool = False,
        advance: Sequence[str] = (),
    ) -> list[str]:
        """Define a function that computes `wanted`, with the diagram cut at `given`, and then
        moves the states in `advance` on by a step. Gives the signals that are known after it."""
        following = {state: diagram.states[state].next for state in advance}
        order = upstream(diagram, given, [*wanted, *following.values()])
        self.hold(diagram, [*order, *advance])
        lines = [
            line
            for signal in order
            if signal in diagram.signals and signal not in given and self.fields[signal]
            for line in self._node(signal, diagram.signals[signal])
        ]
        lines += [f"@_copy(s->{a}, s->{b}, {self.fields[a]});" for a, b in following.items()]
        unused = [] if lines else ["(void)s;"]
        unused += ["(void)stage;"] * (staged and not any("(stage <" in each for each in lines))
        body = "".join(f"    {line}\n" for line in unused + lines)
        head = f"static void @_{name}(@_{self.name} *s{', uint32_t stage' * staged})"
        self.functions.append(f"/* {purpose} */\n{head}\n{{\n{body}}}")
        return order

    def _node(self, name: str, node: Node) -> Iterator[str]:
        out, size = f"s->{name}", self.fields[name]
        if isinstance(node, Sum):
            yield from self._sum(name, node.terms)
        elif isinstance(node, Stack):
            start = 0
            for source in node.sources:
                yield f"@_copy({out} + {start}, s->{source}, {self.fields[source]});"
                start += self.fields[source]
        elif isinstance(node, Clip):
            yield f"@_copy({out}, s->{node.sources[0]}, {size});"
            box = Box(node.limits)
            yield from self._clip(name, box.low, box.high)
        elif isinstance(node, Apply):
            yield from self._network(name, node.sources[0], node.network)

    def _sum(self, name: str, terms: Sequence[Term]) -> Iterator[str]:
        out, size = f"s->{name}", self.fields[name]
        if terms[0].matrix is None and terms[0].factor == 1:
            yield f"@_copy({out}, s->{terms[0].source}, {size});"
            terms = terms[1:]
        else:
            yield f"@_zero({out}, {size});"
        for source, matrix, factor in terms:
            if not self.fields[source]:
                continue
            if matrix is not None:
                values = matrix.matrices if isinstance(matrix, Scheduled) else [matrix]
                yield from self._product(name, source, float(factor) * np.array(values, float))
            elif factor in (1, -1):
                yield f"@_add({out}, {int(factor)}, s->{source}, {size});"
            else:
                table = self._tables.reals(float(factor), f"{name} from {source}")
                yield f"@_add({out}, {table}[0], s->{source}, {size});"

    def _product(self, name: str, source: str, stages: np.ndarray) -> Iterator[str]:
        """`stages` is [stage][row][column]."""
        meaning, (_, rows, columns) = f"{name} from {source}", stages.shape
        stages = rounded(stages, self._tables.real, meaning)
        changes = np.flatnonzero((stages != stages[-1]).any(axis=(1, 2)))
        last = int(changes[-1]) + 1 if len(changes) else 0
        stages = stages[: last + 1]
        if not (used := np.asarray(stages.any(axis=0))).any():
            return
        sparse = used.mean() <= _SPARSE and used.size > 4
        shape = f"{meaning}, {rows} x {columns}" + f", at stages 0 to {last}" * bool(last)
        values = stages[:, used] if sparse else stages
        table = self._tables.reals(values, shape + ", without its zeros" * bool(sparse))
        if last:
            table += f" + (stage < {last}ul ? stage : {last}ul) * {values[0].size}ul"
        if not sparse:
            yield f"@_add_dense(s->{name}, {table}, s->{source}, {rows}, {columns});"
            return
        ends = self._tables.indices(used.sum(axis=1).cumsum(), f"{meaning}: where each row ends")
        places = self._tables.indices(used.nonzero()[1], f"{meaning}: each entry's column")
        yield f"@_add_sparse(s->{name}, {table}, {ends}, {places}, s->{source}, {rows});"

    def _clip(self, name: str, low: np.ndarray, high: np.ndarray) -> Iterator[str]:
        if np.isfinite([low, high]).any():
            limits = self._tables.reals([low, high], f"the lower limits of {name}, and the upper")
            yield f"@_clip(s->{name}, {limits}, {len(low)});"

    def _network(self, name: str, source: str, network: Network) -> Iterator[str]:
        for i, layer in enumerate(network.layers, 1):
            out = name if i == len(network.layers) else f"{name}_layer{i}"
            self.fields[out] = size = len(layer.bias)
            bias = self._tables.reals(layer.bias, f"the bias of {out}")
            yield f"@_copy(s->{out}, {bias}, {size});"
            yield from self._product(out, source, layer.weight[None])
            if layer.activation == "clip":
                yield from self._clip(out, layer.low, layer.high)
            else:
                yield f"@_{layer.activation}(s->{out}, {size});"
            source = out
