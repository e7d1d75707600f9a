"""The most that one term of the backward pass can be. None stands for no bound."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache

from .exact import ZERO, Range, divide_up, integers, times_up
from .network import Activation, band
from .system import Gate


def support(allowed: Range, radius: int) -> Callable[[int], int | None]:
    """c -> the most that c' t can be, for t in the range and c' within the radius of c."""
    low, high = (end if isinstance(end, Fraction) else None for end in allowed)
    lost = times_up(radius, max(abs(low or ZERO), abs(high or ZERO)))

    def most(c: int) -> int | None:
        if (high is None and c + radius > 0) or (low is None and c - radius < 0):
            return None
        end = high if c > 0 else low
        return lost if end is None else times_up(c, end) + lost

    return most


def gate_support(
    gate: Gate, argument: Range, coefficients: tuple[int, int], radii: tuple[int, int]
) -> int | None:
    """The most that a d + b t can be, where d is the gate's value at t, t is in `argument`, and
    (a, b) are within their radii.

    The graph lies in a polygon, so this peaks at a corner, or grows for ever towards an open end.
    """
    (a, b), (a_radius, b_radius) = coefficients, radii
    rays, corners, denominator = _polygon(gate.activation, gate.limits, argument)
    if any(sign * (b + slope * a) + b_radius + slope * a_radius > 0 for sign, slope in rays):
        return None
    values = (a * d + b * t + a_radius * abs(d) + b_radius * abs(t) for t, d in corners)
    return divide_up(max(values, default=0), denominator)  # an empty range has no run


@lru_cache(maxsize=1 << 14)
def _polygon(
    activation: Activation, limits: Range, argument: Range
) -> tuple[list[tuple[int, int]], list[list[int]], int]:
    """The direction and slope of each open end, and the corners (t, d) over a denominator."""
    ends = zip((-1, 1), argument, limits)
    rays = [
        (sign, int(abs(limit) == math.inf)) for sign, end, limit in ends if abs(end) == math.inf
    ]
    others = limits if activation == "clip" else (ZERO,)
    points = [t for t in (*argument, *others) if isinstance(t, Fraction) and argument.holds(t)]
    if activation == "clip" or not points:
        return rays, *integers([(t, limits.clip(t)) for t in points])
    slope, offset = band(activation, limits, argument)
    return rays, *integers([(t, slope * t + Fraction(end)) for t in points for end in offset])
