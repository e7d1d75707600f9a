"""A fixed matrix of integers times vectors of integers, which is most of the checker's work."""

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import repeat
from operator import itemgetter, mul

from .aids import Multiply, quick_product
from .forms import Form
from .limits import pause

_FEW = 8
"""Vectors that repay no preparation."""
_LARGE = 1000
"""Entries from which a caller's product may be quicker."""


class Product:
    def __init__(self, rows: Sequence[Mapping[int, int]]) -> None:
        """Each row holds its entries that are not zero."""
        self.rows, self.entries, self._uses = rows, sum(map(len, rows)), 0

    @staticmethod
    def of(forms: Sequence[Form], denominator: int) -> "Product":
        """The forms times a common denominator of theirs."""
        return Product(
            [{j: c.numerator * (denominator // c.denominator) for j, c in f.items()} for f in forms]
        )

    @staticmethod
    def dense(matrix: Sequence[Sequence[int]]) -> "Product":
        return Product([{j: c for j, c in enumerate(row) if c} for row in matrix])

    def norms(self, columns: int) -> list[int]:
        """Each row's sum of sizes, over the first so many columns."""
        return [sum(abs(c) for j, c in row.items() if j < columns) for row in self.rows]

    def __call__(self, vector: Sequence[int]) -> list[int]:
        pause()
        if (top := self._twin) and vector[: (n := len(top.rows))] == vector[n : 2 * n]:
            return top(vector) * 2
        if self.entries >= _LARGE and (images := self._aided([vector])):
            return images[0]
        return [sum(map(mul, values, pick(vector))) for pick, values in self._picks]

    def over(self, vectors: Sequence[Sequence[int]]) -> Iterator[Sequence[int]]:
        """For each row, its product with each vector."""
        if 0 < len(vectors) < _FEW:
            yield from zip(*map(self, vectors))
        elif vectors and self.entries >= _LARGE and (images := self._aided(vectors)):
            yield from zip(*images)
        else:
            columns = list(zip(*vectors))
            for row in self.rows:
                pause()
                terms = [map(mul, repeat(c), columns[j]) for j, c in row.items() if vectors]
                sums = terms[0] if len(terms) == 1 else map(sum, zip(*terms))
                yield list(sums) or [0] * len(vectors)

    @cached_property
    def _picks(self) -> list[tuple[itemgetter, tuple[int, ...]]]:
        # The two spare indices make itemgetter return a tuple however few there are.
        return [(itemgetter(*row, 0, 0), tuple(row.values())) for row in self.rows]

    @cached_property
    def _twin(self) -> "Product | None":
        """With no feedback, xhat and e follow the same matrix, so equal halves need one product."""
        half = len(self.rows) // 2
        top, bottom = self.rows[:half], self.rows[half:]
        moved = [{j + half: c for j, c in row.items() if j < half} for row in top]
        alike = half and moved == list(bottom) and 2 * sum(map(len, moved)) == self.entries
        return Product(top) if alike else None

    @cached_property
    def _quick(self) -> tuple[Multiply, list[int], list[int]] | None:
        """A caller's product; random weights w, which the caller never sees; and w' matrix."""
        if not (multiply := quick_product(self.rows)):
            return None
        weights = [int.from_bytes(os.urandom(16), "little") for _ in self.rows]
        summed = [0] * (1 + max(max(row, default=0) for row in self.rows))
        for weight, row in zip(weights, self.rows):
            for j, c in row.items():
                summed[j] += weight * c
        return multiply, weights, summed

    def _aided(self, vectors: Sequence[Sequence[int]]) -> list[list[int]] | None:
        """Freivalds' test: w . image = (w' matrix) . vector. If an entry of the image is wrong, at
        most one of the 2^128 values of its weight lets it pass."""
        self._uses += len(vectors)
        if self._uses < _FEW or not self._quick:
            return None
        multiply, weights, summed = self._quick
        images = multiply(vectors)
        right = (
            images is not None
            and len(images) == len(vectors)
            and all(
                len(image) == len(weights)
                and set(map(type, image)) == {int}
                and sum(map(mul, weights, image)) == sum(map(mul, summed, vector))
                for image, vector in zip(images, vectors)
            )
        )
        return images if right else None


class Step:
    """A matrix over a denominator, times a vector, rounded down."""

    def __init__(self, matrix: Product, denominator: int) -> None:
        """Most rows of a delay line only copy an entry, which needs no arithmetic."""
        self._computed, self._denominator, self._pick = matrix, denominator, None
        copies = [list(row.values()) == [denominator] for row in matrix.rows]
        if 3 * sum(copies) > len(copies) > 1:
            rows = [row for row, copy in zip(matrix.rows, copies) if not copy]
            places = iter(range(len(rows)))
            sources = zip(matrix.rows, copies)
            self._computed = Product(rows)
            self._pick = itemgetter(
                *(len(rows) + min(row) if copy else next(places) for row, copy in sources)
            )

    def __call__(self, vector: Sequence[int]) -> tuple[list[int], list[int]]:
        """The image, and the numerators of all entries that may have been rounded."""
        denominator, numerators = self._denominator, self._computed(vector)
        image = [entry // denominator for entry in numerators]
        return list(self._pick([*image, *vector])) if self._pick else image, numerators
