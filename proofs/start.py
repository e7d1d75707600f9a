"""Is there any state to start from? Every claim about all runs is true of none."""

from fractions import Fraction

from .kernel.exact import ONE, ZERO, Vector, dot
from .kernel.limits import ProofFormatError, affordable, pause
from .kernel.loop import Loop


def require_start(loop: Loop) -> None:
    if not _has_start(loop):
        raise ProofFormatError("loop.initial: wanted a state to start from, found an empty set")


def _has_start(loop: Loop) -> bool:
    if any(low > high for low, high in loop.initial):
        return False
    nearest = [each.clip(ZERO) for each in loop.initial]
    if all(allowed.holds(dot(row, nearest)) for _, row, allowed in loop.initial_limits):
        return True
    n = len(nearest)
    ranges = [(tuple(Fraction(i == j) for j in range(n)), r) for i, r in enumerate(loop.initial)]
    faces = [
        (tuple(sign * entry for entry in row), sign * end)
        for row, allowed in (*ranges, *(limit[1:] for limit in loop.initial_limits))
        for sign, end in zip((-1, 1), allowed)
        if isinstance(end, Fraction)
    ]
    return _feasible(faces, n)


def _feasible(faces: list[tuple[Vector, Fraction]], n: int) -> bool:
    """Whether some x has row . x <= level for each face, by the simplex method with Bland's rule.

    Variables 0..n-1 are x, and the others are the faces' slacks, which may not be negative. Each
    basic variable is kept as a form over the others, which stand at zero, and then a constant.
    """
    basic = {n + i: [*(-entry for entry in row), level] for i, (row, level) in enumerate(faces)}
    resting, pivots = list(range(n)), 0
    while short := [v for v, form in basic.items() if v >= n and form[-1] < 0]:
        pause()
        form = basic.pop(leaving := min(short))
        helpful = [j for j, v in enumerate(resting) if form[j] > 0 or (form[j] and v < n)]
        if not helpful:
            return False
        j, pivots = min(helpful, key=resting.__getitem__), pivots + 1
        bits = max(e.numerator.bit_length() + e.denominator.bit_length() for e in form)
        affordable(1000 * pivots * len(faces) * n, bits, bits)
        solved = [(ONE if k == j else -entry) / form[j] for k, entry in enumerate(form)]
        for other in basic.values():
            weight, other[j] = other[j], ZERO
            other[:] = [a + weight * b for a, b in zip(other, solved)]
        basic[resting[j]], resting[j] = solved, leaving
    return True
