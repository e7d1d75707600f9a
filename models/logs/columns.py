"""Named columns of a small delimited text, all at once."""

import io
from collections.abc import Sequence

import numpy as np

from ..linalg import Array
from . import names
from .cells import Numbers
from .delimited import text_table
from .table import Table


def read_header(text: str, wanted: Sequence[str]) -> list[str]:
    """The names of all the columns, in the header that `read_columns` finds."""
    return _table(text, wanted).header


def _table(text: str, wanted: Sequence[str]) -> Table:
    return text_table(io.StringIO(text, newline=None), set(map(names.folded, wanted)))


def read_columns(text: str, wanted: Sequence[str]) -> tuple[list[int], dict[str, Array]]:
    """Each row's line, and those of the wanted columns that the text has. NaN where missing."""
    table = _table(text, wanted)
    found = {name: names.find(table.header, [name], name) for name in wanted}
    places = {name: place for name, place in found.items() if place is not None}
    numbers, lines = Numbers(usual=table.usual_point, flag=False), []
    parts: dict[str, list[Array]] = {name: [np.zeros(0)] for name in places}
    for block, cells in table.blocks(list(places.values())):
        numbers.learn(cells)
        lines += block
        for name, each in zip(places, cells):
            parts[name].append(numbers(each, block, name))
    return lines, {name: np.concatenate(each) for name, each in parts.items()}
