"""The constant tables of the generated code. Every coefficient stands in one."""

import textwrap
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...models.errors import InputError

Real = type[np.float32] | type[np.float64]
"""What the generated code computes in."""


class Table(NamedTuple):
    name: str
    kind: str
    """`real`, `double` or `index`."""
    values: np.ndarray
    meaning: str

    @property
    def declaration(self) -> str:
        kind = {"real": "@_real", "index": "uint32_t"}.get(self.kind, self.kind)
        rows = self.values.reshape(-1, self.values.shape[-1])
        body = "\n".join(_lines(rows if rows.shape[1] > 1 else rows.T))
        head = f"static const {kind} {self.name}[{self.values.size}]"
        return f"/* {self.meaning} */\n{head} = {{\n{body}\n}};"


class Tables:
    """Gives each array a name in C. Equal arrays share one."""

    def __init__(self, real: Real, prefix: str = "table") -> None:
        self.real, self._prefix = real, prefix
        self._found: dict[tuple[str, bytes], Table] = {}

    def __iter__(self) -> Iterator[Table]:
        return iter(self._found.values())

    def reals(self, values: Any, meaning: str) -> str:
        return self._add("real", rounded(values, self.real, meaning), meaning)

    def doubles(self, values: Any, meaning: str) -> str:
        return self._add("double", np.array(values, dtype=float), meaning)

    def indices(self, values: Any, meaning: str) -> str:
        return self._add("index", np.array(values, dtype=np.uint32), meaning)

    @property
    def checksum(self) -> int:
        """The CRC-32 of every entry's bits, the lowest byte first."""
        parts = (each.values.astype(each.values.dtype.newbyteorder("<")) for each in self)
        return zlib.crc32(b"".join(part.tobytes() for part in parts))

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(each.values.nbytes for each in self)

    def _add(self, kind: str, values: np.ndarray, meaning: str) -> str:
        # C has no empty array, and a negative zero would only be one more way to write 0.
        values = np.atleast_1d(values + 0 if values.size else np.zeros(1, values.dtype))
        table = Table(f"@_{self._prefix}{len(self._found)}", kind, values, meaning)
        return self._found.setdefault((kind, values.tobytes()), table).name


def rounded(values: Any, real: Real, meaning: str = "a coefficient") -> np.ndarray:
    exact = np.array(values, dtype=float)
    with np.errstate(over="ignore", under="ignore"):
        near = exact.astype(real)
    if (lost := np.isinf(near) & np.isfinite(exact)).any():
        raise InputError(
            f"--float32: found {exact[lost].flat[0]:g} in {meaning}, which a float cannot hold. "
            "Change the model's units, or leave --float32 out."
        )
    return near


def literal(value: Any) -> str:
    """The shortest decimal that reads back as this very number, in its own type."""
    if isinstance(value, np.integer):
        return str(value)
    if not np.isfinite(value):
        return "NAN" if np.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
    return f"{value!s}f" if value.dtype == np.float32 else repr(float(value))


def _lines(rows: Iterable[np.ndarray]) -> Iterator[str]:
    for row in rows:
        text = ", ".join(map(literal, row)) + ","
        yield from textwrap.wrap(
            text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
        )
