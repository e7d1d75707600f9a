"""A discrete-time block diagram, and the evaluation of one step of it.

The diagram says what is connected to what. An interpreter says what each kind of node does to its
own values: doubles, rationals, linear forms or SMT terms. It knows no controller and no observer.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Literal, NamedTuple, TypeVar

from .exact import ZERO, Matrix, Range, Vector

Value = TypeVar("Value")


@dataclass(frozen=True)
class Noise:
    """The noise that a claim covers.

    `none`: w = v = 0. `bounded`: |w_k| <= process_bound and |v_k| <= sensor_bound, entry by entry.
    `gaussian`: w_k = G a_k and v_k = H b_k, and all a_k, b_k stacked have norm at most kappa.
    Noise n_k on the plant's inputs and disturbances is within input_bound, or is J c_k, with the
    c_k in the same stack.
    """

    mode: Literal["none", "bounded", "gaussian"] = "none"
    process_bound: Vector = ()
    sensor_bound: Vector = ()
    G: Matrix = ()
    H: Matrix = ()
    kappa: Fraction = ZERO
    input_bound: Vector = ()
    J: Matrix = ()


class State(NamedTuple):
    block: Literal["plant", "observer", "controller", "detector", "input"]
    size: int
    next: str
    """The signal that is its value at the next step."""
    initial: Sequence[Range] | None = None
    """None starts it at zero."""
    error_of: str | None = None
    """If set, `initial` is the range of that state less this one."""


class Term(NamedTuple):
    """factor x matrix x source. No matrix stands for the identity."""

    source: str
    matrix: Any = None
    factor: Any = 1


class Sum:
    def __init__(self, *terms: Term) -> None:
        self.terms, self.sources = terms, tuple(term.source for term in terms)


class Stack:
    """The sources, end to end."""

    def __init__(self, *sources: str) -> None:
        self.sources = sources


class Clip:
    def __init__(self, source: str, limits: Sequence[Range]) -> None:
        self.sources, self.limits = (source,), limits


class Apply:
    def __init__(self, source: str, network: Any) -> None:
        self.sources, self.network = (source,), network


Node = Sum | Stack | Clip | Apply


class Within(NamedTuple):
    """The rule that alarms when an entry of a signal is outside its range."""

    ranges: Sequence[Range]

    @property
    def symmetric(self) -> bool:
        return all(each.symmetric for each in self.ranges)

    def alarms(self, values: Iterable[Any]) -> Iterator[bool]:
        return (not value.within(self.ranges) for value in values)


class Test(NamedTuple):
    """A source of alarms: a rule, and the signals that it reads."""

    name: str
    signals: tuple[str, ...]
    rule: Any


Program = Mapping[str, tuple[Sequence[str], Callable[..., Value]]]
"""For each signal: its sources, and the function of them that gives it."""


@dataclass(frozen=True)
class Diagram:
    states: dict[str, State] = field(default_factory=dict)
    inputs: dict[str, Sequence[Range | None]] = field(default_factory=dict)
    """The range of each entry, at every step. None is an entry of the Gaussian noise."""
    signals: dict[str, Node] = field(default_factory=dict)
    tests: list[Test] = field(default_factory=list)

    def program(self, operation: Callable[[str, Node], Callable[..., Value]]) -> Program[Value]:
        """`operation` is the interpreter: from a signal's name and node to its function."""
        return {name: (node.sources, operation(name, node)) for name, node in self.signals.items()}

    @property
    def ranges(self) -> list[Range]:
        """Those of the start, the inputs and the clips."""
        groups = [*(each.initial or () for each in self.states.values()), *self.inputs.values()]
        groups += [node.limits for node in self.signals.values() if isinstance(node, Clip)]
        return [each for group in groups for each in group if each is not None]

    @property
    def has_network(self) -> bool:
        return any(isinstance(node, Apply) for node in self.signals.values())

    @property
    def symmetric(self) -> bool:
        """Whether the negative of every stealthy run is a stealthy run."""
        parts = (*self.ranges, *(test.rule for test in self.tests))
        return not self.has_network and all(each.symmetric for each in parts)


class Signals(dict[str, Value]):
    """The signals of one step, from its states and inputs. Each is computed when it is first asked
    for, so one that is given beforehand, such as a logged input, cuts the diagram there."""

    def __init__(self, program: Program[Value], known: Mapping[str, Value]) -> None:
        super().__init__(known)
        self._program = program

    def __missing__(self, name: str) -> Value:
        sources, function = self._program[name]
        value = self[name] = function(*[self[source] for source in sources])
        return value
