"""A clip as linear rows: its graph's convex hull over a span, and the pieces to split that into.

Limits and spans may be one-sided, so a ReLU is the clip to [0, inf].
"""

import math
from fractions import Fraction
from itertools import combinations, pairwise

from ...proofs.kernel.exact import ONE, ZERO, Range
from .linear import ClipForm, Form, Row, combine


def pieces(limits: Range, span: Range) -> list[Range]:
    """Closed ranges that cover the span, on each of which the clip is linear."""
    corners = sorted({end for end in limits if span.low < end < span.high})
    return [Range(*ends) for ends in pairwise([span.low, *corners, span.high])]


def hull(clip: ClipForm, span: Range) -> list[Row]:
    """Rows that the clip meets wherever its argument is in the span. On one piece, an equation."""
    limits, parts = clip.limits, pieces(clip.limits, span)
    if len(parts) == 1:
        if span.meet(limits) == span:
            return [Row({clip.excess: ONE}, "=")]
        level = limits.low if span.high <= limits.low else limits.high
        return [Row(_above_line(clip, ZERO, Fraction(level)), "=")]

    # The graph is a chain through the vertices, which goes on along a ray at an infinite end.
    ends = (Fraction(end) for part in parts for end in part if abs(end) != math.inf)
    vertices = [(end, limits.clip(end)) for end in dict.fromkeys(ends)]
    rays = [
        (way, way if abs(limit) == math.inf else ZERO)
        for way, end, limit in zip((-ONE, ONE), span, limits)
        if abs(end) == math.inf
    ]
    slopes = {(d - b) / (c - a) for (a, b), (c, d) in combinations(vertices, 2)}
    rows: list[Row] = []
    for slope in sorted(slopes | {rise / way for way, rise in rays}):
        for side in (ONE, -ONE):
            heights = [side * (value - slope * argument) for argument, value in vertices]
            climbs = [side * (rise - slope * way) for way, rise in rays]
            top = max(heights)
            is_edge = heights.count(top) + climbs.count(ZERO) > 1
            if is_edge and all(climb <= 0 for climb in climbs):
                rows.append(Row(combine([(side, _above_line(clip, slope, side * top))]), "<="))
    return rows


def within(form: Form, span: Range) -> list[Row]:
    """Rows that keep the form in the span."""
    return [
        Row(combine([(side, form), (-side, {"": Fraction(end)})]), "<=")
        for side, end in zip((-ONE, ONE), span)
        if abs(end) != math.inf
    ]


def _above_line(clip: ClipForm, slope: Fraction, offset: Fraction) -> Form:
    """value - (slope argument + offset)."""
    return combine([(1 - slope, clip.argument), (ONE, {clip.excess: ONE, "": -offset})])
