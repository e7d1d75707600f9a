"""Typed access to a JSON document from a stranger."""

import math
import re
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import chain
from typing import Any, NoReturn, TypeVar

from ..kernel.exact import Extended, Matrix, Range, Vector, decimal
from ..kernel.limits import MOST_DIGITS, ProofFormatError, pause

_RATIO = re.compile(rf"-?[0-9]{{1,{MOST_DIGITS}}}(/[1-9][0-9]{{0,{MOST_DIGITS - 1}}})?")

Choice = TypeVar("Choice", bound=str)


def _ordinary(values: list[Any]) -> list[Fraction] | None:
    """Most lists hold only doubles and small whole numbers, which need no `Field` each. Below 1e15,
    a whole number is its double's shortest decimal."""
    if not set(map(type, values)) <= {int, float}:
        return None
    exact: dict[float, Fraction] = {}
    for each in values:
        if each not in exact:
            pause()
            if not abs(each) < 1e15:
                return None
            exact[each] = decimal(each)
    return list(map(exact.__getitem__, values))


class Field:
    """A place in the document. Each reader returns the wanted type, or says what is wrong where."""

    def __init__(self, value: Any, path: str = "") -> None:
        self.value, self.path = value, path

    def fail(self, wanted: str) -> NoReturn:
        value = self.value
        found = f"a list of {len(value)}" if isinstance(value, list) else repr(value)
        found = {"None": "nothing"}.get(found, "an object" if isinstance(value, dict) else found)
        raise ProofFormatError(f"{self.path or 'the file'}: wanted {wanted}, found {found[:60]}")

    def __bool__(self) -> bool:
        return self.value is not None

    def __getitem__(self, key: str) -> "Field":
        if not isinstance(self.value, dict):
            self.fail("an object")
        return Field(self.value.get(key), f"{self.path}.{key}" if self.path else key)

    def only(self, *keys: str) -> "Field":
        """Refuse other keys: one that a later version added could change what is claimed."""
        for key, entry in self.entries():
            if key not in keys:
                entry.fail("no such field in this version of the format")
        return self

    def entries(self) -> Iterator[tuple[str, "Field"]]:
        if not isinstance(self.value, dict):
            self.fail("an object")
        return ((key, self[key]) for key in self.value)

    def items(self, count: int | None = None) -> list["Field"]:
        pause()
        if not isinstance(self.value, list) or count not in (None, len(self.value)):
            self.fail("a list" if count is None else f"a list of {count}")
        return [Field(entry, f"{self.path}[{i}]") for i, entry in enumerate(self.value)]

    def text(self) -> str:
        if not isinstance(self.value, str) or not self.value.isprintable():
            self.fail("printable text")
        return self.value

    def choice(self, options: Sequence[Choice]) -> Choice:
        if not isinstance(self.value, str) or self.value not in options:
            self.fail("one of " + ", ".join(options))
        return options[options.index(self.value)]

    def flag(self) -> bool:
        if not isinstance(self.value, bool):
            self.fail("true or false")
        return self.value

    def integer(self, least: int, most: int) -> int:
        if type(self.value) is not int or not least <= self.value <= most:
            self.fail(f"a whole number from {least} to {most}")
        return self.value

    def number(self) -> Fraction:
        value = self.value
        if type(value) is float and math.isfinite(value):
            return decimal(value)
        is_ratio = isinstance(value, str) and _RATIO.fullmatch(value)
        if not (type(value) is int or is_ratio) or abs(exact := Fraction(value)) > 1.7e308:
            self.fail('a finite number, or a ratio such as "1/3"')
        return exact

    def positive(self) -> Fraction:
        if (value := self.number()) <= 0:
            self.fail("a number above zero")
        return value

    def size(self) -> Fraction:
        if (value := self.number()) < 0:
            self.fail("a number that is not negative")
        return value

    def share(self) -> Fraction:
        if not 0 < (value := self.number()) <= 1:
            self.fail("a number above 0 and at most 1")
        return value

    def end(self, infinity: float) -> Extended:
        return self.number() if self else infinity

    def range(self) -> Range:
        low, high = self.items(2)
        ends = Range(low.end(-math.inf), high.end(math.inf))
        if ends.low > ends.high:
            self.fail("a range that is not empty")
        return ends

    def ranges(self, count: int) -> tuple[Range, ...]:
        return tuple(item.range() for item in self.items(count))

    def vector(self, count: int | None) -> Vector:
        values = self.value
        shaped = isinstance(values, list) and count in (None, len(values))
        if shaped and (numbers := _ordinary(values)):
            return tuple(numbers)
        return tuple(item.number() for item in self.items(count))

    def matrix(self, rows: int | None, columns: int | None) -> Matrix:
        """None takes any number of rows, or any one number of columns."""
        table = self.value
        if columns and isinstance(table, list) and rows in (None, len(table)):
            shaped = all(isinstance(row, list) and len(row) == columns for row in table)
            if shaped and (numbers := _ordinary(list(chain.from_iterable(table)))):
                return tuple(zip(*[iter(numbers)] * columns))
        items = self.items(rows)
        if columns is None and items:
            columns = len(items[0].items())
        return tuple(item.vector(columns) for item in items)

    def doubles(self) -> list[float]:
        """A list of multipliers, where no value's exact meaning matters."""
        values = self.value
        if not isinstance(values, list) or not all(
            type(each) in (int, float) and abs(each) < 1.7e308 for each in values
        ):
            self.fail("a list of finite numbers")
        return values
