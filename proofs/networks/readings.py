"""How large a reading can be while the residuals are bounded, whatever the plant and noise do.

With no clip, the defender's states z and the reading depend on the residuals alone:

    z_k+1 = F z_k + G r_k
    y_k   = H z_k + J r_k
"""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from operator import mul

from ..kernel.exact import FREE, ONE, ZERO, Matrix, Range, Vector, axes, divide_up, dot, integers
from ..kernel.forms import Form
from ..kernel.limits import pause
from ..kernel.loop import Loop
from ..kernel.system import System

MOST_POWERS, MOST_WORK = 300, 500_000
_SMALL, _UNIT = Fraction(1, 64), 10**30


def reading_ranges(loop: Loop, residuals: Vector) -> tuple[Range, ...]:
    """Ranges for y_k, at every step k up to which each |r_i| has stayed within `residuals`.

    They are free unless some power F^N is found to be small. Then a step from N on is N steps after
    another, so z stays within any size that holds before step N and that N steps keep.
    """
    m = len(loop.outputs)
    if loop.saturates:
        return (FREE,) * m
    system = System(
        replace(
            loop,
            sensor_attack=(FREE,) * m,
            envelope=None,
            authentication=(),
            bank=(),
            rates=(),
            durations=(),
        )
    )
    plant = len(loop.A)
    z = [i for i in range(system.size) if not plant <= i < 2 * plant]
    r = [j for j, each in enumerate(system.inputs, system.size) if each.role == "residual"]
    update, readings, n = [system.update[i] for i in z], system.forms["y"], len(z)
    starts = [[(c, system.origin[j]) for j, c in system.start[i].items()] for i in z]
    closed = all(form.keys() <= {*z, *r} for form in (*update, *readings))
    if not (closed and all(each.bounded for terms in starts for _, each in terms)):
        return (FREE,) * m
    start = [sum((abs(c) * Fraction(max(-a, b)) for c, (a, b) in terms), ZERO) for terms in starts]
    direct = [dot([abs(e) for e in row], residuals) for row in _matrix(readings, r)]
    # The rows of `power` are those of F^k, and then those of H F^k.
    power, bottom = integers((*axes(n), *_matrix(readings, z)))
    F, step = integers(list(zip(*_matrix(update, z))))
    G, below = integers(list(zip(*_matrix(update, r))))
    forced, early = [ZERO] * (n + m), [ZERO] * (n + m)
    for _ in range(min(MOST_POWERS, MOST_WORK // (n * (n + m) ** 2))):
        pause()
        free = _spread(power, bottom, start)
        early = [max(most, a + b) for most, a, b in zip(early, free, forced)]
        pushed = _spread(_times(power, G), bottom * below, residuals)
        forced = [a + b for a, b in zip(forced, pushed)]
        power, bottom = _times(power, F), bottom * step
        gains = _spread(power, bottom, [ONE] * n)
        if max(gains[:n]) <= _SMALL:
            size = max(*early[:n], max(forced[:n]) / (1 - _SMALL))
            late = [gain * size + each for gain, each in zip(gains, forced)]
            ends = [max(a, b) + c for a, b, c in zip(early[n:], late[n:], direct, strict=True)]
            return tuple(Range(-end, end) for end in ends)
    return (FREE,) * m


def _matrix(forms: Sequence[Form], variables: Sequence[int]) -> Matrix:
    return tuple(tuple(form.get(v, ZERO) for v in variables) for form in forms)


def _times(rows: list[list[int]], columns: list[list[int]]) -> list[list[int]]:
    return [[sum(map(mul, row, column)) for column in columns] for row in rows]


def _spread(rows: list[list[int]], bottom: int, sizes: Sequence[Fraction]) -> list[Fraction]:
    """The most that each row over `bottom` makes of a vector within these sizes, rounded up."""
    above = ([Fraction(divide_up(abs(e) * _UNIT, bottom), _UNIT) for e in row] for row in rows)
    return [dot(row, sizes) for row in above]
