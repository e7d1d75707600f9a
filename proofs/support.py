"""The most that one term of the backward pass can be. None stands for no bound."""

import math
from collections.abc import Callable
from fractions import Fraction

from .exact import ZERO, Range, times_up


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
    for sign, end, limit in ((-1, argument.low, limits.low), (1, argument.high, limits.high)):
        passed = abs(limit) == math.inf
        if abs(end) == math.inf and sign * (b + passed * a) + b_radius + passed * a_radius > 0:
            return None
    corners = [t for t in (*argument, *limits) if isinstance(t, Fraction) and argument.holds(t)]
    return max(
        (
            times_up(a, d)
            + times_up(b, t)
            + times_up(a_radius, abs(d))
            + times_up(b_radius, abs(t))
            for t, d in zip(corners, map(limits.clip, corners))
        ),
        default=0,  # the range is empty, so there is no run
    )
