"""The most that one term of the backward pass can be. None stands for no bound."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache

from .exact import ZERO, Range, divide_up, integers, times_up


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


def clip_support(
    limits: Range, argument: Range, coefficients: tuple[int, int], radii: tuple[int, int]
) -> int | None:
    """The most that a clip(t) + b t can be, for t in `argument` and (a, b) within their radii.

    The function is linear between the ends and the limits, so it peaks at one of those, or grows
    for ever towards an open end.
    """
    (a, b), (a_radius, b_radius) = coefficients, radii
    rays, corners, denominator = _shape(limits, argument)
    if any(sign * (b + slope * a) + b_radius + slope * a_radius > 0 for sign, slope in rays):
        return None
    values = (a * d + b * t + a_radius * abs(d) + b_radius * abs(t) for t, d in corners)
    return divide_up(max(values, default=0), denominator)  # an empty range has no run


@lru_cache(maxsize=1 << 14)
def _shape(limits: Range, argument: Range) -> tuple[list[tuple[int, int]], list[list[int]], int]:
    """The direction and slope of each open end, and the corners (t, clip(t)) over a denominator."""
    ends = zip((-1, 1), argument, limits)
    rays = [
        (sign, int(abs(limit) == math.inf)) for sign, end, limit in ends if abs(end) == math.inf
    ]
    points = [t for t in (*argument, *limits) if isinstance(t, Fraction) and argument.holds(t)]
    return rays, *integers([(t, limits.clip(t)) for t in points])
