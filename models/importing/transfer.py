"""Transfer functions: tf and zpk objects, and variables named num and den."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..size_limits import MAX_SIZE, check_size
from .scopes import Scope, fields_of, shape

Polynomials = list[list[list[float]]]
"""[output][input][coefficient], highest power first."""


def transfer_keys(scope: Scope) -> tuple[str, ...] | None:
    by_name = {key.casefold().rstrip("_"): key for key in scope.variables}
    for names in (("num", "den"), ("numerator", "denominator"), ("z", "p", "k")):
        if all(name in by_name for name in names) and (len(names) == 2 or scope.kind == "zpk"):
            return tuple(by_name[name] for name in names)
    return None


def read_transfer(scope: Scope, keys: tuple[str, ...]) -> tuple[Polynomials, Polynomials]:
    top, bottom = (_cells(scope, key) for key in keys[:2])
    if len(bottom) == len(bottom[0]) == 1:
        bottom = [bottom[0] * len(top[0])] * len(top)
    size = len(top), len(top[0])
    if size != (len(bottom), len(bottom[0])):
        raise InputError(f"{scope.label(keys[1])}: differs in size from {keys[0]}. Correct it.")
    if len(keys) == 3:
        gains = scope.matrix(keys[2], *size)
        top = [[k * np.poly(z) for k, z in zip(*rows)] for rows in zip(gains, top)]
        bottom = [[np.poly(p) for p in row] for row in bottom]
    num, den = (
        [[_coefficients(each, scope.label(key)) for each in row] for row in rows]
        for key, rows in zip(keys, (top, bottom))
    )
    return num, den


def _cells(scope: Scope, key: str) -> list[list[np.ndarray]]:
    value, label = scope.variables[key], scope.label(key)
    if isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.ndim <= 2:
        rows: Any = np.atleast_2d(value).tolist()
    elif isinstance(value, list):
        height = _height(scope, label, len(value))
        rows = [value[i::height] for i in range(height)]
    elif isinstance(value, np.ndarray) and value.ndim == 3:
        rows = list(value)
    elif isinstance(value, np.ndarray) and value.ndim == 2 and min(value.shape) > 1:
        rows = [[row] for row in value]  # One input, as from ss2tf.
    else:
        rows = [[value]]
    if not len(rows) or not len(rows[0]):
        raise InputError(f"{label}: is empty. Correct it.")
    check_size(max(len(rows), len(rows[0])), label, "inputs or outputs")
    return [[_numbers(each, label) for each in row] for row in rows]


def _height(scope: Scope, label: str, count: int) -> int:
    """A cell array that was read as a list has lost its rows, which other fields still show."""
    values = scope.variables
    heights = [(shape(values.get("IODelay")) or (0,))[0]]
    if shape(values.get("IOSize_")):
        heights.insert(0, int(scope.matrix("IOSize_").flat[0]))
    heights += [len(names)] if isinstance(names := values.get("OutputName"), list) else []
    for height in [1] if count == 1 else heights:
        if height > 0 and count % height == 0:
            return height
    raise InputError(
        f"{label}: found {count} polynomials, but not how many outputs they are for. "
        "Save tf(num, den)."
    )


def _numbers(value: Any, label: str) -> np.ndarray:
    value = fields_of(value).get("poly", value)  # Octave wraps each in an object.
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc":
        raise InputError(f"{label}: found something other than numbers. Correct it.")
    check_size(value.size - 1, label, "states")
    return value.ravel()


def _coefficients(values: Any, label: str) -> list[float]:
    values = np.atleast_1d(values)
    if not (np.abs(values) < 1e100).all() or len(values) > MAX_SIZE + 1:
        raise InputError(f"{label}: found NaN, an infinity or a huge number. Correct it.")
    if np.abs(values.imag).max(initial=0) > 1e-12 * np.abs(values).max(initial=0):
        raise InputError(f"{label}: found complex numbers. Save a real form of the system.")
    return np.trim_zeros(values.real.astype(float), "f").tolist() or [0.0]


def in_seconds(num: Polynomials, den: Polynomials, unit: float) -> tuple[Polynomials, Polynomials]:
    """With s replaced by `unit` s, and each entry scaled so that den's first coefficient stays."""

    def scaled(rows: Polynomials) -> Polynomials:
        return [
            [
                (np.array(each) * unit ** (len(each) - len(d) - np.arange(len(each)))).tolist()
                for each, d in zip(row, below)
            ]
            for row, below in zip(rows, den)
        ]

    return scaled(num), scaled(den)
