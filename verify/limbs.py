"""Products of long integers in numpy, for the checker's large matrices.

The matrix is cut into limbs of 24 bits and the vectors into limbs of 16. A sum of 2^13 products of
such limbs is a whole number below 2^53, so BLAS computes it with no rounding, in any order.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain, islice, pairwise, product

import numpy as np
from numpy.typing import NDArray

from ..proofs.kernel.limits import pause

_MOST_COLUMNS = 2**13
_MOST_LIMBS = 2**9
"""Of an entry of the matrix: so many of those sums fit an int64."""
_MOST_DOUBLES = 2**25
"""In the matrix's limbs, and in one vector's products with them."""
_BATCH = 2**19
"""Vectors are taken together up to so many doubles of products."""
_BAND = 50
"""So many rows share a span of columns, outside which they are zero."""
_OFFSETS = np.arange(0, 32, 8)[:, None]
_from_bytes = partial(int.from_bytes, byteorder="little", signed=True)


class LimbProduct:
    def __init__(self, rows: Sequence[Mapping[int, int]], limbs: int) -> None:
        self._height, self._limbs = len(rows), limbs
        self._width = max(span.stop for _, span in _bands(rows))
        self._bands: list[tuple[slice, slice, NDArray[np.float64]]] = []
        for band, span in _bands(rows):
            pause()
            entries = [row.get(j, 0) for row in rows[band] for j in span]
            cut = _cut(entries, 3, limbs).reshape(limbs * len(rows[band]), len(span))
            self._bands.append((band, slice(span.start, span.stop), cut.T.copy()))

    @staticmethod
    def of(rows: Sequence[Mapping[int, int]]) -> "LimbProduct | None":
        """None where Python's own integers are as quick, or the limbs would not fit."""
        entries = sum(map(len, rows))
        area = sum(len(rows[band]) * len(span) for band, span in _bands(rows))
        width = max(span.stop for _, span in _bands(rows))
        limbs = _bits([c for row in rows for c in row.values()]) // 24 + 1
        gains = 8 * entries > area and entries > 8 * (len(rows) + width)
        fits = width <= _MOST_COLUMNS and limbs <= _MOST_LIMBS and area * limbs <= _MOST_DOUBLES
        return LimbProduct(rows, limbs) if gains and fits else None

    def __call__(self, vectors: Sequence[Sequence[int]]) -> list[list[int]] | None:
        vectors = [vector[: self._width] for vector in vectors]
        limbs = max(map(_bits, vectors)) // 16 + 1
        each = limbs * self._limbs * max(self._height, self._width)
        if each > _MOST_DOUBLES:
            return None
        count = max(1, _BATCH // each)
        batches = (vectors[i : i + count] for i in range(0, len(vectors), count))
        return [image for batch in batches for image in self._times(batch, limbs)]

    def _times(self, vectors: Sequence[Sequence[int]], limbs: int) -> list[list[int]]:
        pause()
        count = len(vectors)
        # An estimate or an error that stays at zero leaves whole bands with nothing to do.
        live = [each for each in self._bands if any(any(v[each[1]]) for v in vectors)]
        images = [[0] * self._height for _ in vectors]
        if not live:
            return images
        low, high = min(each[1].start for each in live), max(each[1].stop for each in live)
        used = list(chain.from_iterable(vector[low:high] for vector in vectors))
        right = _cut(used, 2, limbs).reshape(limbs * count, high - low)
        blocks = [
            (right[:, span.start - low : span.stop - low] @ left).reshape(
                limbs, count, self._limbs, -1
            )
            for _, span, left in live
        ]
        products = np.concatenate(blocks, axis=3, dtype=np.int64, casting="unsafe")
        # A sum for each byte of the result, with two more bytes for what the columns add up to.
        words = (3 * self._limbs + 2 * limbs + 2) // 4 + 2
        sums = np.zeros((4 * words, count, products.shape[3]), dtype=np.int64)
        for j in range(self._limbs):
            sums[3 * j : 3 * j + 2 * limbs : 2] += products[:, :, j]
        digits = _carried(sums.reshape(words, 4, -1)).T.astype("<u4", order="C")
        numbers = map(_from_bytes, digits.view(f"V{4 * words}").ravel().tolist())
        for image, (band, _, left) in product(images, live):
            image[band] = islice(numbers, left.shape[1] // self._limbs)
        return images


def _carried(sums: NDArray[np.int64]) -> NDArray[np.int64]:
    """From [word][byte][number] to [word][number], whose low 32 bits are the number's digits."""
    words = ((sums << _OFFSETS) & 0xFFFFFFFF).sum(axis=1)
    words[1:] += (sums[:-1] >> (32 - _OFFSETS)).sum(axis=1)
    for low, high in pairwise(words):
        high += low >> 32
    return words


def _bands(rows: Sequence[Mapping[int, int]]) -> list[tuple[slice, range]]:
    bands = [slice(i, i + _BAND) for i in range(0, len(rows), _BAND)]
    used = [set[int]().union(*rows[band]) or {0} for band in bands]
    return [(band, range(min(each), max(each) + 1)) for band, each in zip(bands, used)]


def _bits(numbers: Sequence[int]) -> int:
    return max(map(int.bit_length, numbers), default=0)


def _cut(numbers: Sequence[int], size: int, limbs: int) -> NDArray[np.float64]:
    """[limb][number], in limbs of `size` bytes. The last limb has the sign."""
    data = b"".join([each.to_bytes(size * limbs, "little", signed=True) for each in numbers])
    digits = np.frombuffer(data, dtype="<u2" if size == 2 else np.uint8)
    if size != 2:
        digits = digits.reshape(-1, size) @ 256.0 ** np.arange(size)
    cut = digits.reshape(len(numbers), limbs).T.astype(float, order="C")
    cut[-1] -= 256.0**size * (cut[-1] >= 256**size // 2)
    return cut
