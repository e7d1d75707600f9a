"""The short ways to write a matrix, a list or a range, each brought to its full form."""

from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from ..errors import InputError
from ..fileio.notation import parse_matrix
from ..size_limits import check_size
from ..values import items_of, number
from .matrix_files import names_file

_SCALAR = int | float | Decimal | Fraction | np.number


def as_list(value: object, field: str) -> Any:
    """A scalar, or one row or column in MATLAB's notation, as a flat list. The rest is kept."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if isinstance(value, _SCALAR):
        return [value]
    if names_file(value):
        raise InputError(
            f"{field}: names a file, which only a matrix or a list in a model file on disk may do. "
            "Write the numbers here."
        )
    if not isinstance(value, str):
        return value
    rows = parse_matrix(value, field)
    return [each for row in rows for each in row] if len(rows) == 1 else rows


def as_vector(value: object, field: str) -> Any:
    items = items_of(value := as_list(value, field))
    if items and all(isinstance(each, list) and len(each) == 1 for each in items):
        return [each[0] for each in items]
    return value


def as_range(value: object, field: str) -> Any:
    return as_vector(value, field) if isinstance(value, str) else value


def as_weight(value: object, field: str, size: int) -> Any:
    """A covariance or a cost: a scalar is that multiple of the identity, a list the diagonal."""
    if (flat := _flat(listed := as_vector(value, field))) is None:
        return listed
    if len(flat) == 1 and items_of(value) is None and "[" not in str(value):
        flat *= size
    if len(flat) != size:
        raise InputError(
            f"{field}: wanted {size} x {size}, a diagonal of {size} or one number without "
            f"brackets, found a list of {len(flat)}. Check its length."
        )
    return [[each if i == j else 0 for j in range(size)] for i, each in enumerate(flat)]


def as_rows(
    value: object, field: str, shape: tuple[int | None, int | None], meaning: tuple[str, str]
) -> Any:
    """A flat list becomes the row or the column that `shape` leaves room for."""
    value = as_list(value, field)
    items = items_of(value) or []
    if (flat := _flat(value)) is None:
        check_size(len(items), field, "rows")
        check_size(max((len(items_of(row) or ()) for row in items), default=0), field, "columns")
        return value
    check_size(len(flat), field, "entries")
    height, width = shape
    if field == "plant.D" and height and width and len(flat) == 1 and not number(flat[0], field):
        return [[0] * width] * height
    if len(flat) == 1 or height == 1 or (height is None and width == len(flat)):
        return [flat]
    if width == 1 or (width is None and height == len(flat)):
        return [[each] for each in flat]
    wanted = f"{height or meaning[0]} x {width or meaning[1]}"
    raise InputError(
        f"{field}: wanted a matrix of {wanted}, found a flat list of {len(flat)}, which does not "
        'settle the rows. Write them out, as in [[1, 2], [3, 4]] or "[1 2; 3 4]".'
    )


def _flat(value: object) -> list[Any] | None:
    items = items_of(value)
    return items if items and all(isinstance(each, _SCALAR) for each in items) else None
