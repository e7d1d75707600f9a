"""Linear forms, and the diagram's nodes as operations on them."""

from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from itertools import chain
from typing import NamedTuple

from .diagram import Apply, Clip, Node, Stack, Sum, Term
from .exact import FREE, NOTHING, ONE, ZERO, Range, Rejected
from .limits import pause

Form = dict[int, Fraction]
"""The non-zero coefficient of each variable. States come first, then inputs."""


class Input(NamedTuple):
    role: str
    """The diagram's name for it; or `residual`, `gate`, or `one` for the constant 1."""
    channel: int
    range: Range | None
    """None for an entry of the Gaussian noise, which is bounded only as a whole."""


def combine(terms: Iterable[tuple[Fraction | int, Form]]) -> Form:
    """The sum of coefficient times form."""
    pause()
    total: Form = {}
    for factor, form in terms:
        if not (form and factor):
            continue
        exact = factor if type(factor) is Fraction else Fraction(factor)
        a, b = exact.as_integer_ratio()
        for variable, c in form.items():
            if variable not in total:
                # Most products are by 1, and making a fraction is slow.
                total[variable] = c if a == b else exact if c is ONE else exact * c
                continue
            (top, bottom), (m, n) = total[variable].as_integer_ratio(), c.as_integer_ratio()
            top = top * b * n + a * m * bottom
            total[variable] = Fraction(top, bottom * b * n) if top else ZERO
    return {variable: value for variable, value in total.items() if value}


def plus(left: Sequence[Form], right: Sequence[Form], sign: int = 1) -> list[Form]:
    return [combine([(1, a), (sign, b)]) for a, b in zip(left, right, strict=True)]


def transpose(forms: Sequence[Form], count: int) -> list[Form]:
    columns: list[Form] = [{} for _ in range(count)]
    for i, form in enumerate(forms):
        for variable, coefficient in form.items():
            columns[variable][i] = coefficient
    return columns


class Forms:
    """Hands out variables, after the first `states`. A clip gives its argument, and is noted."""

    def __init__(self, states: int) -> None:
        self.states = states
        self.inputs: list[Input] = []
        self.clips: list[tuple[Form, Range]] = []

    def input(self, role: str, channel: int, allowed: Range | None) -> Form:
        if allowed == NOTHING:
            return {}
        self.inputs.append(Input(role, channel, allowed))
        return {self.states + len(self.inputs) - 1: ONE}

    def operation(self, name: str, node: Node) -> Callable[..., list[Form]]:
        match node:
            case Sum(terms=terms):
                return lambda *parts: [
                    combine(chain(*row)) for row in zip(*map(_rows, terms, parts), strict=True)
                ]
            case Stack():
                return lambda *parts: list(chain(*parts))
            case Clip(limits=limits):
                return lambda forms: list(map(self.clip, forms, limits))
            case Apply(network=network):
                return lambda forms: self.network(network, forms)

    def clip(self, argument: Form, limits: Range) -> Form:
        self.clips += [] if limits == FREE else [(argument, limits)]
        return argument

    def network(self, network: object, values: Sequence[Form]) -> list[Form]:
        raise Rejected("a network needs its gates")


def _rows(term: Term, forms: Sequence[Form]) -> list[Iterable[tuple[Fraction | int, Form]]]:
    """For each entry of the term, the coefficients and forms that it sums."""
    if term.matrix is None:
        return [[(term.factor, form)] for form in forms]
    rows = term.matrix if term.factor == 1 else [[term.factor * e for e in r] for r in term.matrix]
    return [zip(row, forms, strict=True) for row in rows]
