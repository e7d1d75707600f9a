"""The vectors and matrices of a MATLAB file, as columns."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..fileio.matlab import read_variables
from ..linalg import Array
from .table import BLOCK_ROWS, Cells, Table

_DEEPEST = 8
"""Levels of nested structs that are searched, which bounds the recursion."""


def matlab_table(path: Path) -> Table:
    """A vector goes by its name, a column of a matrix by `name:2`, a field by `struct.name`, or by
    `name` where no other has it. Time runs along a matrix's longer side."""
    found = dict(_columns(read_variables(path), "", 0))
    if not found:
        raise InputError(
            "found no vector of real numbers. Save each signal as a plain vector; a timeseries "
            "or a timetable is not read."
        )
    short = [name.rpartition(".")[2] for name in found]
    header = short if len(set(short)) == len(short) else list(found)
    columns = list(found.values())

    def blocks(places: Sequence[int]) -> Iterator[Cells]:
        lengths = {header[i]: len(columns[i]) for i in places}
        if min(lengths.values()) != (rows := max(lengths.values())):
            sizes = ", ".join(f"{name} has {size}" for name, size in lengths.items())
            raise InputError(f"the signals differ in length: {sizes}. Save them at equal lengths.")
        for start in range(0, rows, BLOCK_ROWS):
            stop = min(start + BLOCK_ROWS, rows)
            yield range(start + 1, stop + 1), [columns[i][start:stop] for i in places]

    return Table(header, [""] * len(header), len(header), blocks, "row")


def _columns(value: Any, name: str, depth: int) -> Iterator[tuple[str, Array]]:
    if isinstance(value, dict) and depth < _DEEPEST:
        for field, each in value.items():
            yield from _columns(each, f"{name}.{field}" if name else field, depth + 1)
    elif isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.size > 1:
        value = value.squeeze()
        if value.ndim == 1:
            yield name, value
        elif value.ndim == 2:
            for i, column in enumerate(value.T if len(value) >= value.shape[1] else value, 1):
                yield f"{name}:{i}", column
