"""How much the powers of a matrix can magnify a rounding error."""

from collections.abc import Sequence
from operator import mul

from .exact import divide_up

_AFFORDABLE_BITS = 200


def growth(matrix: Sequence[Sequence[int]], denominator: int, steps: int) -> int:
    """A bound on the max-norm of (matrix / denominator)^k, for every k <= steps.

    Such a power is a product of distinct repeated squares, so the product of the squares' norms,
    each taken as at least 1, will do. The squares are computed in fixed point, and `error` bounds
    the norm of what that loses.
    """
    crude = max(1, divide_up(_norm(matrix), denominator))
    if crude == 1 or steps * crude.bit_length() <= _AFFORDABLE_BITS:
        return crude**steps
    shift = 40 + steps.bit_length() * (crude.bit_length() + len(matrix).bit_length())
    one = 1 << shift
    power = [[(entry << shift) // denominator for entry in row] for row in matrix]
    error = len(matrix)
    bound = 1
    for level in reversed(range(steps.bit_length())):
        norm = _norm(power)
        if norm + error <= one:
            break
        bound = divide_up(bound * (norm + error), one)
        if level:
            columns = list(zip(*power))
            power = [[sum(map(mul, row, column)) >> shift for column in columns] for row in power]
            error = divide_up((2 * norm + error) * error, one) + len(matrix)
    return bound


def _norm(matrix: Sequence[Sequence[int]]) -> int:
    return max(sum(map(abs, row)) for row in matrix)
