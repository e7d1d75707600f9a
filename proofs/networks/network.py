"""Feed-forward networks in exact numbers, and straight lines that enclose their activations."""

import decimal
import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

from ..kernel.exact import ONE, ZERO, Extended, Matrix, Range, Vector, divide_up, integers
from ..kernel.scaled import Scaled

Activation = Literal["clip", "tanh", "sigmoid"]
RANGES = {"tanh": Range(-ONE, ONE), "sigmoid": Range(ZERO, ONE)}
# Upper bounds on the size of the second derivative: 4 / (3 sqrt 3) and 1 / (6 sqrt 3).
CURVATURE = {"tanh": Fraction(77, 100), "sigmoid": Fraction(97, 1000)}
_PIECES = 6
_DIGITS = 20


@dataclass(frozen=True)
class ExactLayer:
    """activation(weight x + bias). A clip keeps each unit within its limits, so a ReLU has [0, inf]
    and a linear unit [-inf, inf]. The limits of a tanh or a sigmoid are its own range."""

    weight: Matrix
    bias: Vector
    activation: Activation
    limits: tuple[Range, ...]

    @cached_property
    def rows(self) -> tuple[list[list[int]], int]:
        """Each unit's weights and then its bias, as integers over one denominator."""
        return integers([(*row, bias) for row, bias in zip(self.weight, self.bias)])

    @cached_property
    def _affine(self) -> tuple[Callable[[Scaled], Scaled], Scaled]:
        return Scaled.matrix(self.weight), Scaled.of(self.bias)

    def __call__(self, x: Scaled, digits: int) -> Scaled:
        weight, bias = self._affine
        t = weight(x) + bias
        if self.activation == "clip":
            return t.clip(self.limits)
        # Neither function moves two points further apart.
        values = [squashed(self.activation, value, t.denominator, digits) for value in t.values]
        return Scaled(values, 10**digits, divide_up(t.radius * 10**digits, t.denominator) + 1)


@dataclass(frozen=True)
class ExactNetwork:
    layers: tuple[ExactLayer, ...]
    precision: Literal["float32", "float64"]
    """What it computes in where it is deployed. Proofs are over the reals, and ignore this."""

    @property
    def inputs(self) -> int:
        return len(self.layers[0].weight[0])

    @property
    def outputs(self) -> int:
        return len(self.layers[-1].weight)

    def __call__(self, x: Scaled, digits: int) -> Scaled:
        """Exact, unless a tanh or a sigmoid has to be rounded to so many decimals."""
        for layer in self.layers:
            x = layer(x, digits)
        return x


def squashed(activation: Activation, top: int, bottom: int, digits: int) -> int:
    """10^digits times the function at top / bottom, to within 1.

    Each operation of `decimal`, its exp too, is correctly rounded, here with ten digits to spare.
    """
    context = decimal.Context(prec=digits + 10, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
    size = min(abs(top) * 10 ** (digits + 5) // bottom, 3 * digits * 10 ** (digits + 5))
    exponent = context.scaleb(-size * (2 if activation == "tanh" else 1), -digits - 5)
    upper = int(
        context.scaleb(context.divide(1, context.add(1, context.exp(exponent))), digits + 5)
    )
    one = 10 ** (digits + 5)
    sigmoid = upper if top >= 0 else one - upper
    return ((2 * sigmoid - one if activation == "tanh" else sigmoid) + 50_000) // 10**5


def image(activation: Activation, limits: Range, argument: Range) -> Range:
    """A range that holds the unit's value. All the activations rise."""
    if activation == "clip":
        return Range(*(min(max(end, limits.low), limits.high) for end in argument))
    low, high = argument
    return limits.meet(Range(_near(activation, low, -1), _near(activation, high, 1)))


def _near(activation: Activation, t: Extended, side: int) -> Extended:
    if not isinstance(t, Fraction):
        return side * math.inf
    return Fraction(squashed(activation, t.numerator, t.denominator, _DIGITS) + side, 10**_DIGITS)


class Band(NamedTuple):
    """The unit's value, less slope times its argument, lies in `offset`."""

    slope: Fraction
    offset: Range


@lru_cache(maxsize=1 << 14)
def band(activation: Activation, limits: Range, argument: Range) -> Band:
    """Two parallel lines around the unit's graph, over the argument's range, which is not empty."""
    values = image(activation, limits, argument)
    if activation == "clip" and values == argument:
        return Band(ONE, Range(ZERO, ZERO))
    if not argument.bounded or values.low == values.high or argument.low == argument.high:
        return Band(ZERO, values)
    low, width = Fraction(argument.low), Fraction(argument.high - argument.low)
    # Any slope gives a true band. This one is the chord's, cut short.
    slope = Fraction(int((values.high - values.low) / width * 2**40), 2**40)
    if activation == "clip":
        points = [t for t in (*argument, *limits) if isinstance(t, Fraction) and argument.holds(t)]
        offsets, bend = [limits.clip(t) - slope * t for t in points], ZERO
    else:
        # Between two points a function stays within curvature x distance^2 / 8 of their chord.
        points = [low + width * i / _PIECES for i in range(_PIECES + 1)]
        offsets = [Fraction(_near(activation, t, 0)) - slope * t for t in points]
        bend = CURVATURE[activation] * (width / _PIECES) ** 2 / 8 + Fraction(1, 10**_DIGITS)
    sloped = Range(min(offsets) - bend, max(offsets) + bend)
    narrower = sloped.high - sloped.low < values.high - values.low
    return Band(slope, sloped) if narrower else Band(ZERO, values)
