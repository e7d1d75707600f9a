"""The recovery's diagrams in affine arithmetic: sets that hold every run from a box of starts."""

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import cache, partial

from ..kernel.diagram import Apply, Clip, Diagram, Node, Signals, Stack, Sum
from ..kernel.exact import FREE, ONE, ZERO, Range, integers
from ..kernel.forms import Form, Forms
from ..kernel.limits import MOST_BITS, MOST_WORK, at_most, pause, work
from ..kernel.loop import Loop
from ..networks.affine import Quantity, Symbols, enclose, mix
from ..networks.network import ExactNetwork
from .failover import Failover

Values = list[Quantity]


def linear_map(matrix: Sequence[Sequence[Fraction]]) -> Callable[[Values], Values]:
    rows = [integers([row]) for row in matrix]
    return lambda parts: [mix(row, denominator, parts) for (row,), denominator in rows]


class Stage:
    """One step of a diagram, with all that is linear multiplied out. Its variables are the states,
    the inputs, and then the outputs of each clip or network in `bends`."""

    def __init__(self, diagram: Diagram) -> None:
        self.inputs, self._count = diagram.inputs, 0
        self.bends: list[tuple[Clip | Apply, Callable[[Values], Values]]] = []
        sizes = {name: state.size for name, state in diagram.states.items()}
        sizes |= {name: len(ranges) for name, ranges in diagram.inputs.items()}
        known = {name: self._variables(size) for name, size in sizes.items()}
        signals = Signals(diagram.program(lambda _, node: partial(self._forms, node)), known)
        after = {name: signals[state.next] for name, state in diagram.states.items()}
        self.next = {name: self._map(forms) for name, forms in after.items()}

    def _variables(self, count: int) -> list[Form]:
        self._count += count
        return [{i: ONE} for i in range(self._count - count, self._count)]

    def _map(self, forms: Sequence[Form]) -> Callable[[Values], Values]:
        return linear_map([[form.get(i, ZERO) for i in range(self._count)] for form in forms])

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
        self._stage = cache(lambda j: Stage(failover.diagram(loop, j, loop.diagram)))
        networks = filter(None, (loop.controller, failover.controller))
        weights = sum(len(e.weight) * len(e.weight[0]) for each in networks for e in each.layers)
        self._size = weights + (len(loop.A) + len(loop.inputs) + len(loop.outputs) + 10) ** 2 * 4
        self._size += len(loop.compensator.A) ** 2 if loop.compensator else 0
        self._work = 0.0
        self._states: dict[str, Values] = {}
        self.bends: Values = []
        """For the search: the last tube's clips that bent, and its networks' outputs."""

    @property
    def x(self) -> Values:
        return self._states["x"]

    def carried(self) -> Values:
        """(xhat, x - xhat, xc), where the last tube has got to."""
        error = [mix([1, -1], 1, pair) for pair in zip(self.x, self._states["xhat"])]
        return [*self._states["xhat"], *error, *self._states.get("xc", ())]

    def states(
        self, basis: Callable[[Values], Values], box: Sequence[Range], stages: range
    ) -> Iterator[Values]:
        """x after each of the stages, from (xhat, x - xhat, xc) = basis(a point of the box).

        The quantities are over `symbols`, which the next tube replaces.
        """
        self.symbols, self.bends, n = Symbols(), [], len(self._loop.A)
        s, inputs = basis([self.symbols.fresh(each) for each in box]), {}
        x = [mix([1, 1], 1, pair) for pair in zip(s[:n], s[n : 2 * n])]
        self._states = {"x": x, "xhat": s[:n], "xc": s[2 * n :]}
        for stage in stages:
            step = self._stage(stage)
            self._charge_step()
            inputs = {
                name: [self._input(name, j, each, inputs) for j, each in enumerate(ranges)]
                for name, ranges in step.inputs.items()
            }
            values = [each for name in step.next for each in self._states[name]]
            values += [each for entries in inputs.values() for each in entries]
            for node, argument in step.bends:
                if isinstance(node, Clip):
                    values += list(map(self._clip, node.limits, argument(values)))
                else:
                    values += self._network(node.network, argument(values))
            self._states = {name: after(values) for name, after in step.next.items()}
            yield self.x

    def charge(self, operations: float) -> None:
        pause()
        self._work += operations
        at_most(self._work, MOST_WORK, "operations")

    def _input(self, name: str, j: int, allowed: Range | None, last: dict[str, Values]) -> Quantity:
        kappa, length = self._loop.noise.kappa, self._failover.length
        if allowed is None:
            return self.symbols.fresh(Range(-kappa, kappa))
        # A slow load or set-point is held to its rate in place of its range. Either covers it.
        for rate in self._loop.rates if last and name in ("disturbance", "setpoint") else ():
            if rate[:2] == (name, j) and 4 * rate.most * length < allowed.high - allowed.low:
                return mix(
                    [1, 1], 1, [last[name][j], self.symbols.fresh(Range(-rate.most, rate.most))]
                )
        return self.symbols.fresh(allowed)

    def _charge_step(self) -> None:
        values = (each for values in self._states.values() for each in values if each)
        numbers = (e for each in values for e in (each.centre, each.slack, *each.terms))
        bits = max(map(abs, numbers), default=0).bit_length()
        at_most(bits, MOST_BITS // 1000, "bits in a number")
        self.charge(work(self._size * (self.symbols.count + 10), bits))

    def _clip(self, limits: Range, value: Quantity) -> Quantity:
        span = self.symbols.span(value)
        if any(span.low < end < span.high for end in limits):
            self.bends.append(value)
        return self.symbols.unit("clip", limits, value, span)

    def _network(self, network: ExactNetwork, values: Values) -> Values:
        """Between two parallel planes over the box around its inputs, which takes one new symbol
        for each output, however many units bend."""
        own = Symbols()
        inputs = [own.fresh(self.symbols.span(each)) for each in values]
        found: Values = []
        for output, span in zip(*enclose(network, inputs, own)[:2]):
            slopes, offset = own.planes(output, inputs)
            if offset.high - offset.low >= span.high - span.low:
                slopes, offset = [ZERO] * len(values), span
            found += linear_map([[*slopes, Fraction(1)]])([*values, self.symbols.fresh(offset)])
        self.bends += found
        return found
