"""A text that has a row for each signal, turned to have a row for each sample."""

from collections.abc import Iterator
from itertools import chain, islice

from ..size_limits import MAX_SIZE
from .cells import is_value
from .table import Row

LEAST_SAMPLES = 100
"""A narrower table is always read as it stands."""


def upright(rows: Iterator[Row], signals: int) -> tuple[Iterator[Row], bool]:
    """The rows, and whether they were turned. They are if the whole text is one block of numbers,
    but for a name at the start of each row, and over twice as wide as it is long."""
    filled = (row for row in rows if any(map(str.strip, row[1])))
    head = list(islice(filled, 1))
    width = len(head[0][1]) if head else 0
    if not signals or width < LEAST_SAMPLES or not all(map(is_value, head[0][1][1:20])):
        return chain(head, rows), False
    most = min(MAX_SIZE, (width - 1) // 2)
    head += islice(filled, most)
    if not signals <= len(head) <= most or any(len(cells) != width for _, cells in head):
        return chain(head, rows), False
    return enumerate(map(list, zip(*(cells for _, cells in head))), 1), True
