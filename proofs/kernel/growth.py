"""How much the powers of a matrix can magnify a rounding error."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import count

from .aids import remembered
from .exact import divide_up
from .limits import affordable, at_most
from .product import Product

_AFFORDABLE_BITS = 200
_MOST_BITS = 300_000
SMALL = 64
"""A matrix of more rows is first tried with few bits, which is several times quicker."""
_FEW_BITS = 62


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
    if size > SMALL and (bound := _by_squares(matrix, denominator, steps, _FEW_BITS, hasty=True)):
        return bound
    shift = 40 + steps.bit_length() * (crude.bit_length() + size.bit_length())
    return _by_squares(matrix, denominator, steps, shift, hasty=False)


def _by_squares(
    matrix: Sequence[Sequence[int]], denominator: int, steps: int, shift: int, hasty: bool
) -> int:
    """With `shift` bits after the point. A `hasty` try gives 0 if the error passes 1. Its squares
    are cheap, so it goes on to a shorter bound, which shortens every number of a pass."""
    one, size = 1 << shift, len(matrix)
    norms = _norms([[(entry << shift) // denominator for entry in row] for row in matrix], shift)
    error, bound, affordable_bits = size, 1, _FEW_BITS if hasty else _AFFORDABLE_BITS
    while (norm := next(norms) + error) > one:
        if hasty and error > one:
            return 0
        # `steps` is now the most times that this square can be a factor.
        if steps * (norm.bit_length() - shift) <= affordable_bits or steps == 1:
            return divide_up(bound * norm**steps, one**steps)
        at_most(norm.bit_length(), _MOST_BITS, "bits in a power of the recursion")
        affordable(size**3, norm.bit_length(), norm.bit_length())
        bound, steps = divide_up(bound * norm, one), steps // 2
        error = divide_up(2 * norm * error, one) + size
    return bound


def _norms(matrix: list[list[int]], shift: int) -> Iterator[int]:
    """The norm of the matrix, and of each of its repeated squares.

    A replay needs those of F, and a backward pass often those of F'. The squares of one are the
    transposes of the other's, so they are made once.
    """
    turned = (transposed := list(map(list, zip(*matrix)))) < matrix
    first = transposed if turned else matrix
    squares = remembered("squares", (shift, first), lambda: _Squares(first, shift))
    return (squares.norms(k)[turned] for k in count())


class _Squares:
    """A matrix's repeated squares, each rounded down to `shift` bits after the point."""

    def __init__(self, matrix: list[list[int]], shift: int) -> None:
        self._shift, self._known = shift, (matrix, [_both_norms(matrix)])

    def norms(self, k: int) -> tuple[int, int]:
        """Of the kth square, and of its transpose."""
        while len(self._known[1]) <= k:
            last = self._known[0]
            square = Product.dense(last).over(list(zip(*last)))
            power = [[entry >> self._shift for entry in row] for row in square]
            # One assignment, so that no interrupt can part a square from its place in the list.
            self._known = power, [*self._known[1], _both_norms(power)]
        return self._known[1][k]


def _both_norms(matrix: Sequence[Sequence[int]]) -> tuple[int, int]:
    return _norm(matrix), _norm(list(zip(*matrix)))


def _norm(matrix: Sequence[Sequence[int]]) -> int:
    return max(sum(map(abs, row)) for row in matrix)
