"""The recovery's diagrams in affine arithmetic: sets that hold every run from a box of starts."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import partial
from typing import NamedTuple

from ..kernel.diagram import Apply, Clip, Diagram, Node, Signals, Stack, Sum
from ..kernel.exact import FREE, ONE, ZERO, Range, integers
from ..kernel.forms import Form, Forms
from ..kernel.limits import MOST_BITS, MOST_MEMORY, MOST_WORK, affordable, at_most, pause, work
from ..kernel.loop import Loop
from ..networks.affine import Affine, Quantity, Symbols, enclose, mix
from ..networks.network import ExactNetwork
from .failover import Failover

Values = list[Quantity]
MOST_ENCLOSED_BITS = MOST_BITS // 1000


class Map:
    """A matrix, as a function of quantities. `words` is its cost for each word of each symbol."""

    def __init__(self, matrix: Sequence[Sequence[Fraction]]) -> None:
        self._rows = [(row, unit) for (row,), unit in (integers([each]) for each in matrix)]
        self.words = sum(
            work(len(row) + 30, max(map(abs, (*row, unit))).bit_length(), 0)
            for row, unit in self._rows
        )

    def __len__(self) -> int:
        return len(self._rows)

    def __call__(self, parts: Values) -> Values:
        return [mix(row, denominator, parts) for row, denominator in self._rows]


class Stage:
    """One step of a diagram, with all that is linear multiplied out. Its variables are the states,
    the inputs, and then the outputs of each clip or network in `bends`."""

    def __init__(self, diagram: Diagram) -> None:
        self.inputs, self._count = diagram.inputs, 0
        self.bends: list[tuple[Clip | Apply, Map]] = []
        sizes = {name: state.size for name, state in diagram.states.items()}
        sizes |= {name: len(ranges) for name, ranges in diagram.inputs.items()}
        known = {name: self._variables(size) for name, size in sizes.items()}
        signals = Signals(diagram.program(lambda _, node: partial(self._forms, node)), known)
        after = {name: signals[state.next] for name, state in diagram.states.items()}
        self.next = {name: self._map(forms) for name, forms in after.items()}
        maps = (*self.next.values(), *dict(self.bends).values())
        self.words = sum(each.words for each in maps)
        self.quantities = self._count + sum(map(len, maps))

    def _variables(self, count: int) -> list[Form]:
        self._count += count
        return [{i: ONE} for i in range(self._count - count, self._count)]

    def _map(self, forms: Sequence[Form]) -> Map:
        return Map([[form.get(i, ZERO) for i in range(self._count)] for form in forms])

    def _forms(self, node: Node, *sources: list[Form]) -> list[Form]:
        if isinstance(node, Sum | Stack):
            return Forms(0).operation("", node)(*sources)
        if isinstance(node, Clip) and all(each == FREE for each in node.limits):
            return sources[0]
        self.bends.append((node, self._map(sources[0])))
        return self._variables(len(node.limits) if isinstance(node, Clip) else node.network.outputs)


class Tubes:
    """Every input is free in its range at each step. Gaussian noise is free within kappa, entry by
    entry. No detector limits anything."""

    def __init__(self, loop: Loop, failover: Failover) -> None:
        self._loop, self._failover, self.symbols = loop, failover, Symbols()
        self._stages: dict[tuple[int, bool, bool], Stage] = {}
        # A slow load or set-point is held to its rate in place of its range. Either covers it.
        self._slow = {
            (name, j): Range(-most, most)
            for name, j, most in loop.rates
            if name in ("disturbance", "setpoint")
            for low, high in [getattr(loop, name)[j]]
            if 4 * most * failover.length < high - low
        }
        self._work, self._kept, self._bits = 0.0, 0.0, 0
        self._costs: dict[int, NetworkCost] = {}
        self._states: dict[str, Values] = {}
        self.bends: Values = []
        """For the search: the last tube's clips that bent, and its networks' outputs. All the terms
        after those of the box are one."""

    @property
    def x(self) -> Values:
        return self._states["x"]

    def carried(self) -> Values:
        """(xhat, x - xhat, xc), where the last tube has got to."""
        error = [mix([1, -1], 1, pair) for pair in zip(self.x, self._states["xhat"])]
        return [*self._states["xhat"], *error, *self._states.get("xc", ())]

    def states(self, basis: Map, box: Sequence[Range], stages: range) -> Iterator[Values]:
        """x after each of the stages, from (xhat, x - xhat, xc) = basis(a point of the box).

        The quantities are over `symbols`, which the next tube replaces.
        """
        self.symbols, self.bends, n = Symbols(), [], len(self._loop.A)
        self._measure(point := [self.symbols.fresh(each) for each in box])
        s, inputs = self.apply(basis, point), {}
        x = [mix([1, 1], 1, pair) for pair in zip(s[:n], s[n : 2 * n])]
        self._states = {"x": x, "xhat": s[:n], "xc": s[2 * n :]}
        for stage in stages:
            step = self._stage(stage)
            inputs = {
                name: [self._input(name, j, each, inputs) for j, each in enumerate(ranges)]
                for name, ranges in step.inputs.items()
            }
            values = [each for name in step.next for each in self._states[name]]
            values += [each for entries in inputs.values() for each in entries]
            self._measure(values)
            self._charge_words(step.words + 30 * len(values), step.quantities)
            for node, argument in step.bends:
                if isinstance(node, Clip):
                    values += list(map(self._clip, node.limits, argument(values)))
                else:
                    values += self._network(node.network, argument(values))
            self._states = {name: after(values) for name, after in step.next.items()}
            yield self.x

    def apply(self, rows: Map, values: Values) -> Values:
        """To quantities of the present tube, at a charge."""
        self._charge_words(rows.words, len(rows))
        return rows(values)

    def charge(self, operations: float) -> None:
        pause()
        self._work += operations
        at_most(self._work, MOST_WORK, "operations")

    def _stage(self, stage: int) -> Stage:
        loop, failover = self._loop, self._failover
        kind = min(stage, len(failover.gains) - 1), stage > 0, stage >= failover.latency
        if kind not in self._stages:
            diagram = failover.diagram(loop, stage, loop.diagram)
            size = sum(each.size for each in diagram.states.values())
            width = size + sum(map(len, diagram.inputs.values()))
            self.charge(10**6 + 100 * (size + len(loop.inputs) + len(loop.outputs)) ** 2 * width)
            self._stages[kind] = Stage(diagram)
            self._kept += 40 * self._stages[kind].words
            at_most(self._kept, MOST_MEMORY, "bytes")
        return self._stages[kind]

    def _input(self, name: str, j: int, allowed: Range | None, last: dict[str, Values]) -> Quantity:
        if allowed is None:
            return self.symbols.fresh(Range(-self._loop.noise.kappa, self._loop.noise.kappa))
        if last and (change := self._slow.get((name, j))):
            return mix([1, 1], 1, [last[name][j], self.symbols.fresh(change)])
        return self.symbols.fresh(allowed)

    def _measure(self, values: Values) -> None:
        numbers = (e for v in values if v for e in (v.centre, v.slack, *v.terms))
        self._bits = max(map(abs, numbers), default=0).bit_length()
        at_most(self._bits, MOST_ENCLOSED_BITS, "bits in a number")

    def _charge_words(self, words: float, quantities: int) -> None:
        """For making so many quantities, each with a term for every symbol."""
        self.charge(work(words * (self.symbols.count + 10), self._bits, 0))
        self._room_for(quantities * self.symbols.count, self._bits)

    def _room_for(self, terms: float, bits: int) -> None:
        at_most(self._kept + terms * (40 + bits / 7), MOST_MEMORY, "bytes")

    def _note(self, value: Quantity) -> None:
        """Whole quantities would fill the memory of a long tube."""
        if value:
            first = sum(map(len, self._states.values()))
            head, rest = value.terms[:first], sum(map(abs, value.terms[first:]))
            self.bends.append(Affine(value.centre, [*head, rest], value.slack))

    def _clip(self, limits: Range, value: Quantity) -> Quantity:
        span = self.symbols.span(value)
        if any(span.low < end < span.high for end in limits):
            self._note(value)
        return self.symbols.unit("clip", limits, value, span)

    def _network(self, network: ExactNetwork, values: Values) -> Values:
        """Between two parallel planes over the box around its inputs, which takes one new symbol
        for each output, however many units bend."""
        if id(network) not in self._costs:
            self._costs[id(network)] = NetworkCost.of(network)
        own, (units, words, terms, growth) = Symbols(), self._costs[id(network)]
        at_most(bits := self._bits + growth, MOST_ENCLOSED_BITS, "bits in a number")
        affordable(words * (units + len(values)), bits, 0)
        self._room_for(terms, bits)
        inputs = [own.fresh(self.symbols.span(each)) for each in values]
        found: Values = []
        for output, span in zip(*enclose(network, inputs, own)[:2]):
            slopes, offset = own.planes(output, inputs)
            if offset.high - offset.low >= span.high - span.low:
                slopes, offset = [ZERO] * len(values), span
            found += Map([[*slopes, Fraction(1)]])([*values, self.symbols.fresh(offset)])
            self._note(found[-1])
        self.charge(work((words + 30 * units) * (own.count + 10), bits, 0))
        return found


class NetworkCost(NamedTuple):
    """Of one enclosure of a network."""

    units: int
    words: float
    terms: float
    """The most that are held at once."""
    growth: int
    """The bits that its layers can add to a number."""

    @staticmethod
    def of(network: ExactNetwork) -> "NetworkCost":
        symbols, terms, growth = network.inputs, 0.0, 0
        for rows, unit in (layer.rows for layer in network.layers):
            # Two layers' arguments and values. Within a layer, other units' terms are shared zeros.
            terms = max(terms, 4 * len(rows) * (symbols + len(rows) / 40))
            growth += (max(sum(map(abs, row)) for row in rows) // unit).bit_length()
            symbols += len(rows)
        return NetworkCost(*network_size(network), terms, growth)


def network_size(network: ExactNetwork) -> tuple[int, float]:
    """Its units, and the words of its weights."""
    layers = [layer.rows for layer in network.layers]
    words = sum(work(len(rows) * len(rows[0]), unit.bit_length(), 0) for rows, unit in layers)
    return sum(len(rows) for rows, _ in layers), words
