"""What the encoding is written with: vectors of pysmt terms, squares, clips and networks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from pysmt.environment import Environment
from pysmt.fnode import FNode
from pysmt.typing import REAL

from ...models.errors import InputError
from ...proofs.kernel.exact import (
    FREE,
    ZERO,
    Extended,
    Matrix,
    Range,
    Vector,
    definite_inverse,
)
from ...proofs.networks.network import ExactNetwork

Terms = tuple[FNode, ...]
Values = Mapping[str, Fraction]
"""A solver's model: the value of each real symbol, by name."""


class Inexpressible(InputError):
    """The loop has a part that the formulas, or the engine that reads them, cannot state."""


class Square(NamedTuple):
    """value = root^2. Wherever the step is allowed and silent, value <= cap."""

    root: FNode
    value: FNode
    cap: Extended


class Saturation(NamedTuple):
    """value = the point of `limits` nearest to the argument. A ReLU has the limits [0, inf]."""

    argument: FNode
    value: FNode
    limits: Range


class Algebra:
    """Builds terms, and collects the equations, squares and clips that define their symbols."""

    def __init__(self) -> None:
        self.make: Any = Environment().formula_manager
        self._equations: list[FNode] = []
        self._squares: list[Square] = []
        self._clips: list[Saturation] = []
        self._quadratics: dict[tuple[Matrix, Terms], FNode] = {}
        self._taken: set[tuple[str, int]] = set()

    def number(self, value: Fraction | int) -> FNode:
        # pysmt would take a float for its binary value, which is not the number that was meant.
        if not isinstance(value, Fraction | int):
            raise TypeError(f"the encoding takes exact numbers only, not {value!r}")
        return self.make.Real(Fraction(value))

    def dot(self, row: Sequence[Fraction], terms: Sequence[FNode]) -> FNode:
        return self.total(
            self.scale(factor, term) for factor, term in zip(row, terms, strict=True) if factor
        )

    def within(self, terms: Sequence[FNode], ranges: Sequence[Range]) -> FNode:
        bounds: list[FNode] = []
        for term, (low, high) in zip(terms, ranges, strict=True):
            if low == high:
                bounds.append(self.make.Equals(term, self.number(Fraction(low))))
                continue
            if low != -math.inf:
                bounds.append(self.make.LE(self.number(Fraction(low)), term))
            if high != math.inf:
                bounds.append(self.make.LE(term, self.number(Fraction(high))))
        return self.make.And(bounds)

    def scale(self, factor: Fraction, term: FNode) -> FNode:
        # Linear logics allow a product only between a constant and a symbol.
        if term.is_constant():
            return self.number(factor * constant(term))
        if term.is_plus():
            return self.total(self.scale(factor, part) for part in term.args())
        if term.is_times():
            return self.scale(factor * constant(term.arg(0)), term.arg(1))
        return term if factor == 1 else self.make.Times(self.number(factor), term)

    def total(self, terms: Iterable[FNode]) -> FNode:
        parts = [part for term in terms for part in (term.args() if term.is_plus() else [term])]
        parts = [part for part in parts if not part.is_zero()]
        return self.make.Plus(parts) if parts else self.number(ZERO)

    def add(self, *vectors: Terms) -> Terms:
        return tuple(map(self.total, zip(*vectors, strict=True)))

    def times(self, matrix: Matrix, vector: Terms) -> Terms:
        return tuple(self.dot(row, vector) for row in matrix)

    # Symbols are named letter_step_entry. No name of the user's gets into one.

    def symbols(self, letter: str, k: int, size: int) -> Terms:
        # Two things under one name would be tied together, which takes runs away.
        if (letter, k) in self._taken:
            raise Inexpressible(f"two parts of the loop have the symbol {letter}")
        self._taken.add((letter, k))
        return tuple(self.make.Symbol(f"{letter}_{k}_{i}", REAL) for i in range(size))

    def _equate(self, symbols: Terms, terms: Sequence[FNode]) -> None:
        self._equations += [self.make.Equals(a, b) for a, b in zip(symbols, terms, strict=True)]

    def define(self, letter: str, k: int, terms: Sequence[FNode]) -> Terms:
        symbols = self.symbols(letter, k, len(terms))
        self._equate(symbols, terms)
        return symbols

    def network(self, name: str, k: int, network: ExactNetwork, terms: Terms) -> Terms:
        """The network's outputs. Each unit that is not linear is a clip."""
        for i, layer in enumerate(network.layers):
            bias = tuple(map(self.number, layer.bias))
            arguments = self.add(self.times(layer.weight, terms), bias)
            terms = self.clip(f"{name}{i}", k, arguments, layer.limits)
        return terms

    def clip(self, letter: str, k: int, terms: Terms, ranges: Sequence[Range]) -> Terms:
        values = self.symbols(letter, k, len(terms))
        arguments = self.symbols(f"raw{letter}", k, len(terms))
        for term, argument, value, limits in zip(terms, arguments, values, ranges, strict=True):
            self._equate((value if limits == FREE else argument,), [term])
            if limits != FREE:
                self._clips.append(Saturation(argument, value, limits))
        return values

    def clipping(self, clip: Saturation) -> FNode:
        make, term = self.make, clip.argument
        for end, beyond in zip(clip.limits, (make.LT, make.GT)):
            if abs(end) != math.inf:
                level = self.number(Fraction(end))
                term = make.Ite(beyond(clip.argument, level), level, term)
        return make.Equals(clip.value, term)

    def quadratic(self, letter: str, k: int, S_inv: Matrix, r: Terms, cap: Extended) -> FNode:
        """r' S_inv r, which is at most `cap` at a silent step. Tests share one that they can."""
        if (S_inv, r) not in self._quadratics:
            weights, rows = zip(*_weighted_squares(S_inv))
            roots = self.define(letter, k, self.times(rows, r))
            squares = [self.square(z, cap / d) for z, d in zip(roots, weights)]
            self._quadratics[S_inv, r] = self.dot(weights, squares)
        return self._quadratics[S_inv, r]

    def square(self, root: FNode, cap: Extended) -> FNode:
        value = self.make.Symbol(f"square_{root.symbol_name()}", REAL)
        self._squares.append(Square(root, value, cap))
        return value


def require_clips(name: str, network: ExactNetwork | None) -> None:
    """Raises Inexpressible unless the network is piecewise linear."""
    for layer in network.layers if network else ():
        if layer.activation != "clip":
            raise Inexpressible(
                f"the {name} has a {layer.activation} layer, which SMT formulas cannot state: "
                "they take ReLU, clip and linear layers. Use the conic engine for this network."
            )


def constant(term: FNode) -> Fraction:
    """A constant's value. With gmpy2 installed, pysmt holds it as an mpq."""
    value: Any = term.constant_value()
    return Fraction(int(value.numerator), int(value.denominator))


def _weighted_squares(matrix: Matrix) -> list[tuple[Fraction, Vector]]:
    """Pairs (d, l) with r' matrix r = sum of d (l . r)^2: an exact LDL' factorisation."""
    definite_inverse(matrix)  # Rejects a matrix that is asymmetric or not definite.
    rest, factors = [list(row) for row in matrix], []
    for i in range(len(rest)):
        pivot = rest[i][i]
        line = tuple(entry / pivot for entry in rest[i])
        factors.append((pivot, line))
        rest = [[a - row[i] * b for a, b in zip(row, line)] for row in rest]
    return factors
