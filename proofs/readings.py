"""How large a reading can be while the residues are bounded, whatever the plant and the noise do.

With no clip, the estimate and the reading depend on the residues alone:

    xhat_k+1 = F xhat_k + G r_k        F = A - B K,  G = L - B K M
    y_k      = H xhat_k + r_k          H = C - D K,  as M needs D = 0
"""

from collections.abc import Sequence
from fractions import Fraction
from operator import mul

from .exact import FREE, ZERO, Matrix, Range, Vector, divide_up, dot, integers
from .limits import pause
from .loop import Loop

MOST_POWERS, MOST_WORK = 300, 500_000
_SMALL, _UNIT = Fraction(1, 64), 10**30


def reading_ranges(loop: Loop, residues: Vector) -> tuple[Range, ...]:
    """Ranges for y_k, at every step k up to which each |r_i| has stayed within `residues`.

    They are free unless some power F^N is found to be small. Then a step from N on is N steps after
    another, so xhat stays within any size that holds before step N and that N steps keep.
    """
    n, m = len(loop.states), len(loop.outputs)
    starts = (*loop.initial, *loop.initial_error) if loop.initial_error is not None else ()
    if loop.saturates or not all(each.bounded for each in starts):
        return (FREE,) * m
    sizes = [Fraction(max(-low, high)) for low, high in starts] or [ZERO] * 2 * n
    start = [x + error for x, error in zip(sizes, sizes[n:])]
    G = _less(loop.L, loop.B, _product(loop.K, loop.M)) if loop.M is not None else loop.L
    identity = tuple(tuple(Fraction(i == j) for j in range(n)) for i in range(n))
    # The rows of `power` are those of F^k, and then those of H F^k.
    power, bottom = integers((*identity, *_less(loop.C, loop.D, loop.K)))
    F, step = integers(list(zip(*_less(loop.A, loop.B, loop.K))))
    G, below = integers(list(zip(*G)))
    forced, early = [ZERO] * (n + m), [ZERO] * (n + m)
    for _ in range(min(MOST_POWERS, MOST_WORK // (n * (n + m) ** 2))):
        pause()
        free = _spread(power, bottom, start)
        early = [max(most, a + b) for most, a, b in zip(early, free, forced)]
        pushed = _spread(_times(power, G), bottom * below, residues)
        forced = [a + b for a, b in zip(forced, pushed)]
        power, bottom = _times(power, F), bottom * step
        gains = _spread(power, bottom, [Fraction(1)] * n)
        if max(gains[:n]) <= _SMALL:
            size = max(*early[:n], max(forced[:n]) / (1 - _SMALL))
            late = [gain * size + each for gain, each in zip(gains, forced)]
            ends = [max(a, b) + r for a, b, r in zip(early[n:], late[n:], residues, strict=True)]
            return tuple(Range(-end, end) for end in ends)
    return (FREE,) * m


def _product(left: Matrix, right: Matrix) -> Matrix:
    return tuple(tuple(dot(row, column) for column in zip(*right)) for row in left)


def _less(own: Matrix, left: Matrix, right: Matrix) -> Matrix:
    pairs = zip(own, _product(left, right), strict=True)
    return tuple(tuple(a - b for a, b in zip(*pair, strict=True)) for pair in pairs)


def _times(rows: list[list[int]], columns: list[list[int]]) -> list[list[int]]:
    return [[sum(map(mul, row, column)) for column in columns] for row in rows]


def _spread(rows: list[list[int]], bottom: int, sizes: Sequence[Fraction]) -> list[Fraction]:
    """The most that each row over `bottom` makes of a vector within these sizes, rounded up."""
    above = ([Fraction(divide_up(abs(e) * _UNIT, bottom), _UNIT) for e in row] for row in rows)
    return [dot(row, sizes) for row in above]
