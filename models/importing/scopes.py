"""The places in a file where a plant may be: its top level, its structs and its LTI objects."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..linalg import Array
from ..size_limits import MAX_SIZE
from ..values import MAX_EXPONENT

MAX_DEPTH = 8
MAX_SCOPES = 10_000
PIDS = ("pid", "pidstd")
_SYSTEMS = ("ss", "tf", "zpk", *PIDS)
_OCTAVE = {"tsam": "Ts", "stname": "StateName", "inname": "InputName", "outname": "OutputName"}


@dataclass(frozen=True)
class Scope:
    path: str
    """As MATLAB would write it. Empty for the top level."""
    variables: Mapping[str, Any]
    parent: "Scope | None" = None
    kind: str = ""
    """The class of an LTI object."""

    @property
    def is_object(self) -> bool:
        return bool(self.kind)

    def label(self, key: str) -> str:
        return f"{self.path}.{key}" if self.path else key

    def find(self, *names: str, like: str = "A") -> str | None:
        """The first of these that holds numbers, in any letter case. Of K and k, it is the one in
        the case of `like`."""
        for name in names:
            keys = [
                key
                for key, value in self.variables.items()
                if key.casefold() == name.casefold() and shape(value)
            ]
            if keys:
                return min(keys, key=lambda key: (key[0].isupper() != like[0].isupper(), key))
        return None

    def matrix(self, key: str, rows: int | None = None, columns: int | None = None) -> Array:
        """Dense doubles. The size is checked first: a sparse matrix can be huge when dense."""
        value, label = self.variables[key], self.label(key)
        size = fitted(value, rows, columns)
        if size is None:
            wanted = f"{rows or 'any'} x {columns or 'any'}"
            raise InputError(f"{label}: wanted {wanted}, found {size_text(value)}. Correct it.")
        if max(size) > MAX_SIZE:
            raise InputError(
                f"{label}: found {size_text(value)}, and a model has at most {MAX_SIZE} states, "
                "inputs or outputs. Reduce the plant first, as with MATLAB's balred."
            )
        if sparse.issparse(value):
            value = value.toarray()
        if np.iscomplexobj(value) and value.imag.any():
            raise InputError(f"{label}: found complex numbers. Save a real form of the plant.")
        dense = np.array(value.real, float).reshape(size)
        if not np.isfinite(dense).all():
            raise InputError(f"{label}: found NaN or an infinity. Correct it.")
        if np.abs(dense).max() >= 10.0 ** (MAX_EXPONENT + 1):
            raise InputError(f"{label}: found an exponent above {MAX_EXPONENT}. Change the units.")
        return dense

    def texts(self, *names: str) -> list[str]:
        for key, value in self.variables.items():
            if plain_key(key) in names and (found := _texts(value)):
                return found
        return []


def plain_key(key: str) -> str:
    return key.casefold().replace("_", "")


def shape(value: Any) -> tuple[int, ...] | None:
    """None unless the value holds numbers."""
    numbers = sparse.issparse(value) or (
        isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    )
    return (tuple(value.shape) or (1,)) if numbers and all(value.shape) else None


def fitted(value: Any, rows: int | None, columns: int | None) -> tuple[int, int] | None:
    """The value's size as a matrix, if it can have this one. A flat array is a row or a column."""
    size = shape(value) or ()
    for each in [(1, size[0]), (size[0], 1)] if len(size) == 1 else [size]:
        if len(each) == 2 and rows in (None, each[0]) and columns in (None, each[1]):
            return each[0], each[1]
    return None


def size_text(value: Any) -> str:
    return " x ".join(map(str, shape(value) or (0, 0)))


def class_of(value: Any) -> str:
    return str(getattr(value, "classname", ""))


def scopes(variables: Mapping[str, Any]) -> list[Scope]:
    found = list(islice(_walk(variables, "", None, 0), MAX_SCOPES + 1))
    if len(found) > MAX_SCOPES:
        raise InputError(f"found over {MAX_SCOPES:,} structs. Save the plant in a new file.")
    return found


def _walk(value: Any, path: str, parent: Scope | None, depth: int) -> Iterator[Scope]:
    if depth > MAX_DEPTH:
        return
    if (kind := class_of(value)) in _SYSTEMS:
        own = fields_of(value)
        data = own.get("Data_")
        parts = list(data.ravel(order="F")) if isinstance(data, np.ndarray) else [data]
        for i, part in enumerate(parts, 1):
            # Octave, like MATLAB of old, keeps the sample time and the names in a parent object.
            fields = _with_delays(fields_of(own.get("lti")) | own | fields_of(part))
            fields = {_OCTAVE.get(key, key): each for key, each in fields.items()}
            yield Scope(f"{path}({i})" if len(parts) > 1 else path, fields, parent, kind)
    elif isinstance(value, Mapping):
        yield (scope := Scope(path, _with_delays(value), parent))
        for key, each in value.items():
            yield from _walk(each, scope.label(key), scope, depth + 1)
    elif isinstance(value, list):
        for i, each in enumerate(value, 1):
            yield from _walk(each, f"{path}({i})", parent, depth + 1)


def _with_delays(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {**fields, **{f"{k}Delay": v for k, v in fields_of(fields.get("Delay")).items()}}


def fields_of(value: Any) -> dict[str, Any]:
    if isinstance(value, np.ndarray | np.void) and value.dtype.names and value.size == 1:
        return {name: np.ravel(value)[0][name] for name in value.dtype.names}
    properties = getattr(value, "properties", value)
    return dict(properties) if isinstance(properties, Mapping) else {}


def _texts(value: Any) -> list[str]:
    if isinstance(value, np.ndarray) and value.dtype.kind in "USTO":
        value = value.ravel(order="F")[: MAX_SIZE + 1].tolist()
    items = []
    for item in value if isinstance(value, list) else [value]:
        if isinstance(item, np.ndarray) and item.size <= 1:
            item = item.item() if item.size else ""
        if isinstance(item, bytes):
            item = item.decode(errors="replace")
        items.append(item if isinstance(item, str) else "")
    return items if any(items) else []
