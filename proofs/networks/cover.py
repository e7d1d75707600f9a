"""What a detector policy's silence implies, proved on the network alone.

A silent step has 0 <= q <= g < threshold. So a bound on the threshold over all inputs bounds each
residual, and with it each running mean, which is an average of zero and of silent residuals. A tree
cuts that box of inputs into leaves. In each leaf, the inputs that may be silent meet the claims.
Noise plays no part in any of this, so a cover adds nothing to a proof's risk.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache

from ..kernel.exact import (
    FREE,
    ONE,
    ZERO,
    Extended,
    Range,
    Rejected,
    definite_inverse,
    dot,
    integers,
    sqrt_up,
    times_up,
)
from ..kernel.loop import Loop
from ..kernel.rules import ChiSquaredRule
from .affine import CONSTANT, UNIT, Affine, Quantity, Symbols, mix
from .network import ExactNetwork, image
from .policy import Envelope, Policy
from .readings import reading_ranges

LEAF = -1
MOST_CUTS = 100_000
MOST_ROWS = 1000
Box = tuple[Range, ...]


@dataclass(frozen=True)
class Cover:
    """While the readings are in their ranges: at a silent step the threshold is at most `cap`, the
    window is at least `window`, and the envelope holds. The sum of q over `window` steps is then
    below `cap`."""

    readings: Box
    cap: Fraction
    window: int
    envelope: Envelope
    tree: tuple[int, ...]
    """The nodes in preorder, the lower side first: the input that each cuts, or LEAF."""
    cuts: tuple[Fraction, ...]
    """Where each node that is no leaf cuts."""


def relaxed(loop: Loop, cover: Cover) -> Loop:
    """A loop with no policy, whose stealthy runs include this loop's."""
    if loop.policy is None:
        raise Rejected("the certificate has a cover, and the loop has no policy")
    if loop.policy.filters:
        raise Rejected("the certificate has a cover, and no cover is of a policy that sees filters")
    if not _holds(cover.readings, silent_readings(loop, loop.policy)):
        raise Rejected("the cover leaves out readings that the loop may have")
    if widened(loop.policy, cover) != cover:
        raise Rejected("the cover does not show that the policy's silence keeps to its limits")
    return replace(
        loop,
        policy=None,
        detector=loop.detector or ChiSquaredRule(loop.policy.S_inv, cover.cap, cover.window),
        envelope=_both(loop.envelope, cover.envelope, len(loop.outputs)),
    )


def silent_readings(loop: Loop, policy: Policy) -> Box:
    """Ranges that hold the reading of each step up to which, itself included, there is no alarm."""
    if (root := outline(policy, loop.output_limits)[2]) is None:
        return loop.output_limits
    residues = tuple(Fraction(each.high) for each in root[: len(loop.outputs)])
    pairs = zip(loop.output_limits, reading_ranges(loop, residues), strict=True)
    return tuple(own if (both := own.meet(other)).low > both.high else both for own, other in pairs)


def _holds(outer: Box, inner: Box) -> bool:
    return all(a.low <= b.low and b.high <= a.high for a, b in zip(outer, inner, strict=True))


@lru_cache(maxsize=8)
def widened(policy: Policy, cover: Cover) -> Cover:
    """The cover, with each claim given up as far as its leaves need."""
    envelope, m = cover.envelope, len(cover.readings)
    if envelope.betas != policy.betas or not all(0 < beta <= 1 for beta in policy.betas):
        raise Rejected("the cover's running means are not the policy's")
    top, shortest, root = outline(policy, cover.readings)
    if root is None:
        raise Rejected("the policy's threshold has no upper bound")
    rows, denominator = integers([(*row[:m], *[ZERO] * m, *row[m:]) for row in envelope.rows])
    rows += [[-entry for entry in row] for row in rows]
    levels = [each.high for each in envelope.ranges] + [-each.low for each in envelope.ranges]
    cap, window = cover.cap, cover.window
    for box in _leaves(root, cover):
        symbols = Symbols()
        inputs = list(map(symbols.fresh, box))
        values = [mix(row, denominator, inputs) for row in rows]
        outside = [i for i, value in enumerate(values) if symbols.span(value).high > levels[i]]
        if not outside and top <= cap and shortest >= window:
            continue
        ceiling, ranges = _enclose(policy.network, inputs, box, symbols)
        highest = Fraction(min(ranges[0].high, top))
        ceilings = [ceiling, symbols.fresh(Range(highest, highest))]
        margins = list(_margins(policy, box[:m], inputs[:m], ceilings))
        if highest <= 0 or any(symbols.span(margin).high <= 0 for margin in margins):
            continue
        cap, window = max(cap, highest), min(window, max(shortest, _window(policy, ranges)))
        for i in outside:
            levels[i] = _most(values[i], margins, symbols, levels[i])
    count = len(envelope.ranges)
    ranges = tuple(Range(-low, high) for high, low in zip(levels, levels[count:]))
    return replace(cover, cap=cap, window=window, envelope=replace(envelope, ranges=ranges))


def outline(policy: Policy, readings: Box) -> tuple[Extended, int, Box | None]:
    """The highest threshold, the shortest window, and a box that holds all silent inputs."""
    free, symbols = (FREE,) * len(readings), Symbols()
    box = (*free, *readings, *free * len(policy.betas))
    _, ranges = _enclose(policy.network, list(map(symbols.fresh, box)), box, symbols)
    top, shortest = ranges[0].high, _window(policy, ranges)
    if top == math.inf:
        return top, shortest, None
    squares = (row[i] * Fraction(top) for i, row in enumerate(definite_inverse(policy.S_inv)))
    sizes = (Fraction(sqrt_up(times_up(UNIT**2, square)), UNIT) for square in squares)
    residues = tuple(Range(-size, size) for size in sizes)
    return top, shortest, (*residues, *readings, *residues * len(policy.betas))


def _leaves(root: Box, cover: Cover) -> Iterator[Box]:
    waiting, cuts = [root], list(reversed(cover.cuts))
    for axis in cover.tree:
        if not waiting or not (axis == LEAF or (cuts and 0 <= axis < len(root))):
            raise Rejected("the cover's tree is malformed")
        box = waiting.pop()
        if axis == LEAF:
            yield box
            continue
        at = box[axis].clip(cuts.pop())
        for side in (Range(at, box[axis].high), Range(box[axis].low, at)):
            waiting.append((*box[:axis], side, *box[axis + 1 :]))
    if waiting or cuts:
        raise Rejected("the cover's tree lacks a leaf")


def _enclose(
    network: ExactNetwork, values: Sequence[Quantity], ranges: Sequence[Range], symbols: Symbols
) -> tuple[Quantity, Sequence[Range]]:
    """A quantity that is at least the threshold wherever that is positive, and the outputs' ranges.

    This is `affine.enclose`, but a quantity with no bound keeps its range, which may have one end.
    """
    arguments = values
    for layer in network.layers:
        rows, denominator = layer.rows
        arguments = [mix(row, denominator, [*values, CONSTANT]) for row in rows]
        spans = [
            _interval(weights, bias, ranges) if t is None else symbols.span(t)
            for t, weights, bias in zip(arguments, layer.weight, layer.bias)
        ]
        ranges = [image(layer.activation, *each) for each in zip(layer.limits, spans)]
        values = [
            symbols.fresh(result) if t is None else symbols.unit(layer.activation, limits, t, span)
            for t, limits, span, result in zip(arguments, layer.limits, spans, ranges)
        ]
    last = network.layers[-1]
    # A clip that is above its lower limit is at most its argument.
    unclipped = last.activation == "clip" and last.limits[0].low <= 0
    return (arguments if unclipped else values)[0], ranges


def _interval(weights: Sequence[Fraction], bias: Fraction, ranges: Sequence[Range]) -> Range:
    terms = [
        (each if weight > 0 else Range(-each.high, -each.low)).scaled(abs(weight))
        for weight, each in zip(weights, ranges, strict=True)
        if weight
    ]
    lows, highs = [each.low for each in terms], [each.high for each in terms]
    return Range(
        -math.inf if -math.inf in lows else sum(lows, bias),
        math.inf if math.inf in highs else sum(highs, bias),
    )


def _window(policy: Policy, outputs: Sequence[Range]) -> int:
    if len(outputs) == 1:
        return policy.max_window
    return math.floor(min(max(outputs[1].low, ONE), policy.max_window) + ONE / 2)


def _margins(
    policy: Policy, box: Box, r: Sequence[Quantity], ceilings: Sequence[Quantity]
) -> Iterator[Affine]:
    """Quantities that are positive at a silent step: a ceiling less a tangent to q, which is
    convex. The tangents touch at the box's middle, and at its point nearest to zero."""
    middle = [Fraction(low + high) / 2 for low, high in box]
    for point in (middle, [each.clip(ZERO) for each in box]):
        slope = [dot(row, point) for row in policy.S_inv]
        (row,), denominator = integers([(ONE, *(-2 * each for each in slope), dot(slope, point))])
        for ceiling in ceilings:
            if (margin := mix(row, denominator, [ceiling, *r, CONSTANT])) is not None:
                yield margin


def _most(
    value: Quantity, margins: Sequence[Affine], symbols: Symbols, enough: Extended
) -> Extended:
    """A bound on the value at a silent step, not below `enough`. Adding a positive multiple of a
    margin only raises the value, and the best multiples are those that cancel a term."""
    best = symbols.span(value).high
    for margin in margins:
        for own, other in zip(value.terms if value else (), margin.terms):
            if own * other < 0 and best > enough:
                lifted = mix([abs(other), abs(own)], abs(other), [value, margin])
                best = min(best, symbols.span(lifted).high)
    return max(best, enough)


def _both(own: Envelope | None, other: Envelope, sensors: int) -> Envelope:
    if own is None:
        return other
    if own.betas == other.betas:
        return Envelope(own.betas, own.rows + other.rows, own.ranges + other.ranges)
    before, after = ((ZERO,) * sensors * len(each.betas) for each in (own, other))
    rows = [(*row, *after) for row in own.rows]
    rows += [(*row[:sensors], *before, *row[sensors:]) for row in other.rows]
    return Envelope(own.betas + other.betas, tuple(rows), own.ranges + other.ranges)
