"""How much the powers of a matrix can magnify a rounding error."""

from collections.abc import Sequence
from functools import lru_cache

from .exact import divide_up
from .limits import affordable, at_most, pause

_AFFORDABLE_BITS = 200
_MOST_BITS = 300_000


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
    shift = 40 + steps.bit_length() * (crude.bit_length() + size.bit_length())
    one = 1 << shift
    power = [[(entry << shift) // denominator for entry in row] for row in matrix]
    error, bound = size, 1
    while (norm := _norm(power) + error) > one:
        # `steps` is now the most times that this square can be a factor.
        if steps * (norm.bit_length() - shift) <= _AFFORDABLE_BITS or steps == 1:
            return divide_up(bound * norm**steps, one**steps)
        at_most(norm.bit_length(), _MOST_BITS, "bits in a power of the recursion")
        affordable(size**3, norm.bit_length(), norm.bit_length())
        bound, steps = divide_up(bound * norm, one), steps // 2
        power, error = _squared(power, shift), divide_up(2 * norm * error, one) + size
    return bound


def _squared(matrix: Sequence[Sequence[int]], shift: int) -> list[list[int]]:
    """Each row is packed into one long integer, so that a row of the square is one dot product."""
    size = len(matrix)
    width = (2 * _norm(matrix).bit_length() + 9) // 8
    half = 1 << (8 * width - 1)

    def packed(row: Sequence[int]) -> int:
        return int.from_bytes(b"".join((e + half).to_bytes(width, "little") for e in row), "little")

    halves = packed([0] * size)
    rows = [packed(row) - halves for row in matrix]
    square: list[list[int]] = []
    for row in matrix:
        pause()
        total = sum((entry * other for entry, other in zip(row, rows) if entry), halves)
        data = total.to_bytes(width * size, "little")
        slots = (data[start : start + width] for start in range(0, len(data), width))
        square.append([(int.from_bytes(slot, "little") - half) >> shift for slot in slots])
    return square


def _norm(matrix: Sequence[Sequence[int]]) -> int:
    return max(sum(map(abs, row)) for row in matrix)
