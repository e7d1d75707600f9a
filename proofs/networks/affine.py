"""Affine arithmetic in fixed point: enclosures that remember what each quantity depends on.

A quantity is centre + sum of terms[i] e_i, to within `slack`. Each symbol e_i is in [-1, 1], or is
an entry of the Gaussian noise. A unit that is not linear over its argument's range is replaced by a
band, whose width becomes a new symbol. Every rounding goes into the slack.
"""

from collections.abc import Sequence
from fractions import Fraction
from itertools import zip_longest
from operator import mul
from typing import NamedTuple

from ..kernel.exact import FREE, ZERO, Range, divide_up, sqrt_up, times_up
from ..kernel.limits import pause
from .network import Activation, ExactNetwork, band, image

UNIT = 10**40
SLOPE = 10**18
"""The slopes of `planes` are whole multiples of 1 / SLOPE."""


class Affine(NamedTuple):
    centre: int
    terms: Sequence[int] = ()
    slack: int = 0


Quantity = Affine | None
"""None has no bound."""
CONSTANT = Affine(UNIT)


def mix(weights: Sequence[int], denominator: int, parts: Sequence[Quantity]) -> Quantity:
    """The sum of weight times part, over the denominator."""
    pause()
    used = [(weight, part) for weight, part in zip(weights, parts, strict=True) if weight]
    kept = [part for _, part in used if part is not None]
    if len(kept) < len(used):
        return None
    factors = [weight for weight, _ in used]
    columns = [(p.centre for p in kept), *zip_longest(*(p.terms for p in kept), fillvalue=0)]
    sums = [sum(map(mul, factors, column)) for column in columns]
    slack = divide_up(
        sum(abs(weight) * part.slack for weight, part in zip(factors, kept)), denominator
    )
    rounded = any(total % denominator for total in sums)
    centre, *terms = (total // denominator for total in sums)
    return Affine(centre, terms, slack + len(sums) * rounded)


class Symbols:
    """The symbols of one enclosure. Together, the Gaussian ones have a norm of at most kappa."""

    def __init__(self, kappa: Fraction = ZERO) -> None:
        self.count, self._kappa = 0, kappa
        self._gaussian: list[int] = []

    def fresh(self, allowed: Range) -> Quantity:
        """A quantity that may be anything in the range. A range that is no point takes a symbol."""
        if not allowed.bounded:
            return None
        low, high = -times_up(-UNIT, Fraction(allowed.low)), times_up(UNIT, Fraction(allowed.high))
        centre = (low + high) // 2
        if allowed.low == allowed.high:
            return Affine(centre, (), high - centre)
        self.count += 1
        return Affine(centre, [*[0] * (self.count - 1), high - centre])

    def noise(self) -> Affine:
        self._gaussian.append(self.count)
        self.count += 1
        return Affine(0, [*[0] * (self.count - 1), UNIT])

    def span(self, quantity: Quantity) -> Range:
        if quantity is None:
            return FREE
        centre, terms, slack = quantity
        radius = slack + sum(map(abs, terms))
        if noise := [terms[i] for i in self._gaussian if i < len(terms)]:
            # The slack has a unit for each rounded term, whose symbol can be as large as kappa.
            norm = sqrt_up(sum(map(mul, noise, noise))) + slack
            radius += times_up(norm, self._kappa) - sum(map(abs, noise))
        return Range(Fraction(centre - radius, UNIT), Fraction(centre + radius, UNIT))

    def unit(self, activation: Activation, limits: Range, t: Quantity, argument: Range) -> Quantity:
        """A unit's value, on the runs whose argument t lies in this range, which is not empty."""
        if activation == "clip" and limits.low <= argument.low and argument.high <= limits.high:
            return t
        slope, offset = band(activation, limits, argument)
        if slope and t is None:
            slope, offset = ZERO, image(activation, limits, argument)
        return mix([slope.numerator, slope.denominator], slope.denominator, [t, self.fresh(offset)])

    def planes(self, output: Quantity, inputs: Sequence[Quantity]) -> tuple[list[Fraction], Range]:
        """Slopes, and the range of output - slopes . inputs, for inputs that `fresh` gave.

        Any slopes will do, because the range is whatever they leave over.
        """
        slopes = [
            output.terms[len(z.terms) - 1] * SLOPE // z.terms[-1]
            if output and z and 0 < len(z.terms) <= len(output.terms)
            else 0
            for z in inputs
        ]
        rest = self.span(mix([SLOPE, *(-each for each in slopes)], SLOPE, [output, *inputs]))
        return [Fraction(each, SLOPE) for each in slopes], rest


class Enclosure(NamedTuple):
    outputs: Sequence[Quantity]
    ranges: Sequence[Range]
    """Each output's range, which may be narrower than its quantity's span."""
    arguments: Sequence[Quantity]
    """What the last layer's activation was applied to."""


def enclose(network: ExactNetwork, inputs: Sequence[Quantity], symbols: Symbols) -> Enclosure:
    """What the network can give for these inputs, which are quantities over these symbols."""
    values, arguments = list(inputs), list(inputs)
    ranges: list[Range] = []
    for layer in network.layers:
        rows, denominator = layer.rows
        arguments = [mix(row, denominator, [*values, CONSTANT]) for row in rows]
        spans = list(map(symbols.span, arguments))
        units = list(zip(layer.limits, arguments, spans))
        values = [symbols.unit(layer.activation, *each) for each in units]
        if layer is network.layers[-1]:
            ranges = [image(layer.activation, limits, span) for limits, _, span in units]
    return Enclosure(values, ranges, arguments)
