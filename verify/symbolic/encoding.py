"""The loop's diagram, unrolled as pysmt formulas: the definition of every question.

Each state, input, clip and layer of a network has symbols at every step, and so have y and r. Any
other signal is a linear term in those. Each of the diagram's tests is a part of `Step.silent`.

Every quadratic is a weighted sum of scalar squares, each with a symbol of its own. `exact` says
that these symbols are true squares. Every clip has symbols of its own too, tied by an `ite` in
`Step.clipping`. Once the phases are pinned, all the rest is a conjunction of linear constraints,
so an engine may put bounds on the squares and the clips in the place of their definitions.

pysmt's operators and shortcuts use its global environment, so formulas are built only through
the private manager, `Encoding.make`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from itertools import chain

from pysmt.fnode import FNode
from pysmt.typing import BOOL

from ...proofs.kernel.diagram import (
    Apply,
    Clip,
    Diagram,
    Node,
    Program,
    Signals,
    Stack,
    Sum,
    Term,
    Test,
    Within,
)
from ...proofs.kernel.exact import FREE, NOTHING, ONE, ZERO, Range, Vector
from ...proofs.kernel.loop import Face, Loop
from ...proofs.kernel.replay import Run
from ...proofs.networks.policy import Policy
from ..detectors import no_alarm_set
from .policy import policy_formula
from .terms import Algebra, Saturation, Square, Terms, constant, require_clips

_LETTERS = {
    **{name: name for name in ("x", "xhat", "u", "ua", "y", "r")},
    "sensor_attack": "ay",
    "actuator_attack": "au",
    "process": "w",
    "sensor": "v",
    "command": "controller",
    "choice": "policy",
}
"""The symbols that an exported query explains. Any other is `loop_` and the diagram's name."""
_GAUSSIAN_LETTERS = {"process": "a", "sensor": "b"}
_SUMS_WITH_SYMBOLS = ("y", "r")


@dataclass(frozen=True)
class Step:
    """The terms and formulas of step k."""

    signals: Mapping[str, Terms]
    """The states, the inputs, and the signals that they and the tests need, by name."""
    squares: tuple[Square, ...]
    clips: tuple[Saturation, ...]
    """In order: no argument depends on the value of a later clip."""
    equations: FNode
    """The loop's linear equations. They define symbols and rule out no run."""
    clipping: FNode
    """The clips' equations."""
    allowed: FNode
    """The inputs, and the noise so far, are within their ranges, rates and durations."""
    silent: FNode
    """There is no alarm at this step."""


class Encoding(Algebra):
    """A loop's formulas. Steps are unrolled as they are asked for.

    A `diagram` stands in the place of the loop's own.
    """

    _past_alarms = False
    """Whether runs go on after an alarm, so that `Step.silent` must be exact when false too."""

    def __init__(self, loop: Loop, diagram: Diagram | None = None) -> None:
        super().__init__()
        self.loop, self.diagram = loop, diagram or loop.diagram
        for name, node in self.diagram.signals.items():
            if isinstance(node, Apply):
                owner = "detector policy" if name == "choice" else _LETTERS.get(name, name)
                require_clips(owner, node.network)
        self._steps: list[Step] = []
        self._memories: list[Terms] = [() for _ in self.diagram.tests]
        self._energy = self.number(ZERO)

        states = self.diagram.states
        first = {name: self.symbols(_letter(name), 0, each.size) for name, each in states.items()}
        self._states, x, boxes = [first], first["x"], []
        for name, state in states.items():
            terms = first[name]
            if state.error_of:
                terms = self._linear(
                    (Term(state.error_of), Term(name, None, -1)), first[state.error_of], terms
                )
            boxes.append(self.within(terms, state.initial or [NOTHING] * state.size))
        limits = [self.within([self.dot(row, x)], [span]) for _, row, span in loop.initial_limits]
        phases = [
            self._in_phase(i, each.phases)
            for i, each in enumerate(loop.authentication)
            if len(each.phases) > 1
        ]
        self.start: FNode = self.make.And(*boxes, *limits, *phases)

    # The questions.

    def stealthy(self, k: int) -> list[FNode]:
        """The run is allowed, and raises no alarm at steps 0..k-1."""
        parts = ((s.equations, s.clipping, s.allowed, s.silent) for s in self.steps(k))
        return [self.start, *(formula for part in parts for formula in part)]

    def beyond(self, row: Vector, level: Fraction, k: int) -> FNode:
        """row . x_k > level."""
        return self.make.GT(self.dot(row, self.x(k)), self.number(level))

    def outside(self, faces: Iterable[Face], k: int) -> FNode:
        """x_k is beyond one of the faces."""
        return self.make.Or([self.beyond(face.row, face.level, k) for face in faces])

    def attack(self, horizon: int, first: int = 0) -> list[FNode]:
        """There is an attack at one of the steps first..horizon."""
        make = self.make
        # A chain of flags, so that an alarm at step k spoils only the attacks after step k.
        quiet = [make.TRUE(), *(make.Symbol(f"quiet_{k + 1}", BOOL) for k in range(horizon))]
        formulas = [self.start]
        for k, step in enumerate(self.steps(horizon)):
            chain = make.Implies(quiet[k + 1], make.And(quiet[k], step.silent))
            formulas += [step.equations, step.clipping, step.allowed, chain]
        ends = (
            make.And(quiet[k], self.outside(self.loop.faces, k)) for k in range(first, horizon + 1)
        )
        return [*formulas, make.Or(ends)]

    def exact(self, k: int) -> list[FNode]:
        """The squares of steps 0..k-1 are true squares. Every question needs this beside it."""
        return [
            self.make.Equals(value, self.make.Times(root, root))
            for step in self.steps(k)
            for root, value, _ in step.squares
        ]

    # The unrolled loop.

    def steps(self, k: int) -> list[Step]:
        """Steps 0..k-1."""
        while len(self._steps) < k:
            self._steps.append(self._unroll(len(self._steps)))
        return self._steps[:k]

    def states(self, k: int) -> Mapping[str, Terms]:
        self.steps(k)
        return self._states[k]

    def x(self, k: int) -> Terms:
        return self.states(k)["x"]

    def run(self, value: Callable[[str], Fraction], k: int) -> Run:
        """The first k steps of the run in which each symbol, by name, has the given value."""

        def read(terms: Terms) -> Vector:
            return tuple(
                value(term.symbol_name()) if term.is_symbol() else constant(term) for term in terms
            )

        steps, first = self.steps(k), self._states[0]
        tables = {name: tuple(read(s.signals[name]) for s in steps) for name in self.diagram.inputs}
        return Run(x0=read(first["x"]), xhat0=read(first["xhat"]), parameters=(), **tables)

    def pinned(self, run: Run) -> list[FNode]:
        """Everything that decides a run has this run's value."""
        given = {"x": run.x0, "xhat": run.xhat0}
        pins = [(s, given.get(name, (ZERO,) * len(s))) for name, s in self._states[0].items()]
        for k, step in enumerate(self.steps(run.steps)):
            pins += ((step.signals[name], getattr(run, name)[k]) for name in self.diagram.inputs)
        return [self.within(terms, [Range(v, v) for v in row]) for terms, row in pins]

    def _unroll(self, k: int) -> Step:
        self._equations, self._squares, self._clips, self._quadratics = [], [], [], {}
        inputs, allowed = self._inputs(k)
        signals = self._signals(k, self._states[k] | inputs)
        after = {name: signals[state.next] for name, state in self.diagram.states.items()}
        self._states.append(
            {name: self.define(_letter(name), k + 1, after[name]) for name in after}
        )
        silent = [self._silent(k, i, test, signals) for i, test in enumerate(self.diagram.tests)]
        return Step(
            signals=dict(signals),
            squares=tuple(self._squares),
            clips=tuple(self._clips),
            equations=self.make.And(self._equations),
            clipping=self.make.And([self.clipping(clip) for clip in self._clips]),
            allowed=allowed,
            silent=self.make.And(silent),
        )

    def _signals(self, k: int, known: Mapping[str, Terms]) -> Signals[Terms]:
        return Signals(self._program(self.diagram, k), known)

    def _program(self, diagram: Diagram, k: int, prefix: str = "") -> Program[Terms]:
        """A prefix keeps apart the symbols of a second evaluation at the same step."""

        def evaluate(name: str, node: Node, *parts: Terms) -> Terms:
            letter = prefix + _letter(name)
            match node:
                case Sum(terms=terms):
                    total = self._linear(terms, *parts)
                    return self.define(letter, k, total) if letter in _SUMS_WITH_SYMBOLS else total
                case Stack():
                    return tuple(chain(*parts))
                case Clip(limits=limits):
                    # What an earlier clip has kept within these limits needs no second one.
                    held = {clip.value: clip.limits for clip in self._clips}
                    spans = (held.get(term, FREE) for term in parts[0])
                    needed = [FREE if s.meet(each) == s else each for s, each in zip(spans, limits)]
                    return self.clip(letter, k, parts[0], needed)
                case Apply(network=network):
                    return self.network(letter, k, network, parts[0])

        return diagram.program(lambda name, node: partial(evaluate, name, node))

    def _linear(self, terms: Iterable[Term], *parts: Terms) -> Terms:
        products: list[Terms] = []
        for (_, matrix, factor), part in zip(terms, parts, strict=True):
            product = part if matrix is None else self.times(matrix, part)
            products.append(tuple(self.dot([factor], [entry]) for entry in product))
        return self.add(*products)

    def _silent(self, k: int, i: int, test: Test, signals: Signals[Terms]) -> FNode:
        """The diagram's test number i raises no alarm at step k."""
        rule, memory = test.rule, self._memories[i]
        read, *others = (signals[name] for name in test.signals)
        if isinstance(rule, Within):
            return self.within(read, rule.ranges)
        if isinstance(rule, Policy):
            silent, self._memories[i] = policy_formula(self, rule, k, read, others[0], memory)
            return silent
        kind = no_alarm_set(rule)
        formula = kind.exact_formula if self._past_alarms else kind.formula
        is_first = all(isinstance(each.rule, Within) for each in self.diagram.tests[:i])
        silent, self._memories[i] = formula(self, "" if is_first else f"test{i}", k, read, memory)
        return silent

    def _inputs(self, k: int) -> tuple[dict[str, Terms], FNode]:
        """Step k's inputs, and the formula that keeps them within their bounds."""
        ranges = {name: list(spans) for name, spans in self.diagram.inputs.items()}
        for name, channel, end in self.loop.durations:
            if k >= end:
                ranges[name][channel] = NOTHING
        # A sensor that is authentic in every phase has no injection. In some, it depends on flags.
        forged, sometimes = ranges["sensor_attack"], []
        for i, each in enumerate(self.loop.authentication):
            phases = [p for p in each.phases if each.is_authentic(k, p)]
            if len(phases) == len(each.phases):
                forged[each.sensor] = NOTHING
            elif phases:
                sometimes.append((self._in_phase(i, phases), each.sensor))

        inputs: dict[str, Terms] = {}
        allowed, squares, most = [], [], self.loop.noise.kappa**2
        for name, spans in ranges.items():
            letter = _GAUSSIAN_LETTERS.get(name) if None in spans else None
            pairs = list(zip(self.symbols(letter or _letter(name), k, len(spans)), spans))
            inputs[name] = tuple(self.number(ZERO) if span == NOTHING else s for s, span in pairs)
            allowed += (self.within([s], [span]) for s, span in pairs if span and span != NOTHING)
            squares += (self.square(s, most) for s, span in pairs if span is None)
        allowed += (
            self.make.Implies(flags, self.within([inputs["sensor_attack"][sensor]], [NOTHING]))
            for flags, sensor in sometimes
            if forged[sensor] != NOTHING
        )
        allowed += self._rates(k, inputs) if k else ()
        if squares:
            (self._energy,) = self.define("energy", k + 1, [self.total([self._energy, *squares])])
            allowed.append(self.make.LE(self._energy, self.number(most)))
        return inputs, self.make.And([each for each in allowed if not each.is_true()])

    def _rates(self, k: int, inputs: Mapping[str, Terms]) -> Iterator[FNode]:
        """Each change from step k-1 is within its rate. The drop at an attack's end is not."""
        ended = {each[:2] for each in self.loop.durations if k >= each.steps}
        for name, channel, most in self.loop.rates:
            pair = inputs[name][channel], self._steps[k - 1].signals[name][channel]
            if (name, channel) not in ended and not all(each.is_constant() for each in pair):
                yield self.within([self.dot([ONE, -ONE], pair)], [Range(-most, most)])

    def _in_phase(self, schedule: int, phases: Iterable[int]) -> FNode:
        # The flags need not exclude each other: a second one only takes runs away.
        return self.make.Or([self.make.Symbol(f"phase_{schedule}_{p}", BOOL) for p in phases])


def _letter(name: str) -> str:
    return _LETTERS.get(name, f"loop_{name}")
