"""How much the powers of a matrix can magnify a rounding error."""

from collections.abc import Sequence
from functools import lru_cache

from .exact import divide_up
from .limits import affordable, at_most
from .product import Product

_AFFORDABLE_BITS = 200
_MOST_BITS = 300_000
_SMALL, _FEW_BITS = 64, 62
"""A matrix of more rows is first tried with so many bits, which is several times quicker."""


def growth(matrix: Sequence[Sequence[int]], denominator: int, steps: int) -> int:
    """A bound on the max-norm of (matrix / denominator)^k, for every k <= steps.

    Such a power is a product of distinct repeated squares, so the product of the squares' norms,
    each taken as at least 1, will do. The squares are computed in fixed point, and `error` bounds
    the norm of what that loses. The squaring stops once a cruder bound will do for the rest.
    """
    half = len(matrix) // 2
    top = tuple(tuple(row[:half]) for row in matrix[:half])
    zeros = (0,) * half
    twice = [(*row, *zeros) for row in top] + [(*zeros, *row) for row in top]
    rows = tuple(map(tuple, matrix))
    # The same block twice on the diagonal has the norms of that block.
    return _growth(top if list(rows) == twice else rows, denominator, steps)


@lru_cache(maxsize=2)
def _growth(matrix: tuple[tuple[int, ...], ...], denominator: int, steps: int) -> int:
    crude, size = max(1, divide_up(_norm(matrix), denominator)), len(matrix)
    if steps * (crude - 1).bit_length() <= _AFFORDABLE_BITS:
        return crude**steps
    if size > _SMALL and (bound := _by_squares(matrix, denominator, steps, _FEW_BITS, 1)):
        return bound
    shift = 40 + steps.bit_length() * (crude.bit_length() + size.bit_length())
    return _by_squares(matrix, denominator, steps, shift, None)


def _by_squares(
    matrix: Sequence[Sequence[int]], denominator: int, steps: int, shift: int, most: int | None
) -> int:
    """With `shift` bits after the point. It gives up, with 0, if the error passes `most`."""
    one, size = 1 << shift, len(matrix)
    power = [[(entry << shift) // denominator for entry in row] for row in matrix]
    error, bound = size, 1
    while (norm := _norm(power) + error) > one:
        if most and error > most * one:
            return 0
        # `steps` is now the most times that this square can be a factor.
        if steps * (norm.bit_length() - shift) <= _AFFORDABLE_BITS or steps == 1:
            return divide_up(bound * norm**steps, one**steps)
        at_most(norm.bit_length(), _MOST_BITS, "bits in a power of the recursion")
        affordable(size**3, norm.bit_length(), norm.bit_length())
        bound, steps = divide_up(bound * norm, one), steps // 2
        square = Product.dense(power).over(list(zip(*power)))
        power = [[entry >> shift for entry in row] for row in square]
        error = divide_up(2 * norm * error, one) + size
    return bound


def _norm(matrix: Sequence[Sequence[int]]) -> int:
    return max(sum(map(abs, row)) for row in matrix)
