"""Named parameters, and arithmetic on them. Text is parsed into a tree, and never evaluated."""

import math
import operator
import re
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from typing import Any

from ...proofs.kernel.exact import Range, decimal
from ...proofs.robust.family import MOST_PARAMETERS, Expression, Parameter, names_in
from ..errors import InputError, describe, suggest
from ..spans import span
from ..values import interval, number
from .shapes import as_range

MAX_LENGTH, MAX_OPERATIONS, MAX_DEPTH = 1000, 1000, 60
_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{{1,4}})?)|({_NAME})|(\S))"
)
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_ALLOWED = "Use only numbers, the names in [parameters], brackets and + - * / ^."


def apply(symbol: str, left: Expression, right: Expression) -> Expression:
    """left symbol right, as a number if that is what it is."""
    if isinstance(left, Fraction) and isinstance(right, Fraction):
        return _OPERATORS[symbol](left, right)
    if symbol == "/" and right == 0:
        raise ZeroDivisionError
    if (symbol == "*" and 0 in (left, right)) or (symbol == "/" and left == 0):
        return Fraction(0)
    if right == (0 if symbol in "+-" else 1):
        return left
    return right if (symbol, left) in (("+", 0), ("*", 1)) else (symbol, left, right)


class Parameters:
    """The [parameters] table. In an expression, one with no range is replaced by its value."""

    def __init__(self, table: Mapping[str, Any]) -> None:
        self.values: dict[str, Fraction] = {}
        self.ranged: dict[str, Parameter] = {}
        for name, entry in table.items():
            self._add(name, entry if isinstance(entry, Mapping) else {"value": entry})
        if len(self.ranged) > MOST_PARAMETERS:
            raise InputError(
                f"parameters: found {len(self.ranged)} with a range, and the limit is "
                f"{MOST_PARAMETERS}. Leave out the ranges that matter least."
            )

    def _add(self, name: str, entry: Mapping[str, Any]) -> None:
        field = f"parameters.{name}"
        if not re.fullmatch(_NAME, name):
            raise InputError(
                f"{field}: not a name that an expression can use. Write one such as tau_1."
            )
        for key in entry.keys() - {"value", "range"}:
            raise InputError(f"{field}.{key}: unknown key. {suggest(str(key), ['value', 'range'])}")
        if "value" not in entry:
            raise InputError(
                f"{field}.value: missing. Add the nominal value, which the observer uses."
            )
        value = self.values[name] = number(entry["value"], f"{field}.value")
        if "range" not in entry:
            return
        ends = Range(*interval(as_range(entry["range"], f"{field}.range"), f"{field}.range"))
        if not (ends.bounded and ends.holds(value)):
            raise InputError(
                f"{field}.range: found [{float(ends.low):g}, {float(ends.high):g}]. "
                f"Give two finite ends, with the value {float(value):g} between them."
            )
        if ends.low < ends.high:
            self.ranged[name] = Parameter(name, value, ends)

    def read(self, value: object, field: str) -> Expression:
        if not isinstance(value, str):
            return number(value, field)
        try:
            expression = _Parser(value, self, field).whole()
            number(self.nominal(expression), field)
        except ZeroDivisionError:
            raise InputError(f"{field}: {describe(value)} divides by zero. Correct it.") from None
        self.require_defined(expression, f"{field}: {describe(value)}")
        return expression

    def nominal(self, expression: Expression) -> Fraction:
        if isinstance(expression, tuple):
            return _OPERATORS[expression[0]](*map(self.nominal, expression[1:]))
        return self.values[expression] if isinstance(expression, str) else expression

    def require_defined(self, expression: Expression, what: str) -> None:
        self.span(expression, what)

    def span(self, expression: Expression, what: str) -> Range:
        """A range that holds the expression's value for all parameters."""
        if not any(names_in(expression)):
            return Range(self.nominal(expression), self.nominal(expression))
        return span(expression, self.ranged.values(), what)


class _Parser:
    """Recursive descent. A power binds tighter than a sign before it, as in -a^2."""

    def __init__(self, text: str, parameters: Parameters, field: str) -> None:
        self._text, self._parameters, self._field = text, parameters, field
        if len(text) > MAX_LENGTH:
            raise self._error(f"is over {MAX_LENGTH} characters", "Shorten it.")
        self._tokens = _TOKEN.findall(text.replace("\N{MINUS SIGN}", "-"))[::-1]

    def whole(self) -> Expression:
        expression = self._chain("+-", 0)
        if self._tokens:
            raise self._error(f"is not plain arithmetic, at {''.join(self._tokens[-1])!r}")
        size, depth = _extent(expression, MAX_OPERATIONS)
        if size > MAX_OPERATIONS or depth > MAX_DEPTH:
            raise self._error("has too many operations", "Simplify it.")
        return expression

    def _error(self, fault: str, advice: str = _ALLOWED) -> InputError:
        return InputError(f"{self._field}: {describe(self._text)} {fault}. {advice}")

    def _take(self, symbols: str) -> str | None:
        found = self._tokens[-1][2] if self._tokens else ""
        return self._tokens.pop()[2] if found and found in symbols else None

    def _chain(self, symbols: str, depth: int) -> Expression:
        def operand() -> Expression:
            return self._chain("*/", depth) if symbols == "+-" else self._signed(depth)

        total = operand()
        while symbol := self._take(symbols):
            total = apply(symbol, total, operand())
        return total

    def _signed(self, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise self._error("is nested too deeply", "Simplify it.")
        if sign := self._take("+-"):
            return apply(sign, Fraction(0), self._signed(depth + 1))
        base = self._atom(depth)
        return self._power(base, self._signed(depth + 1)) if self._take("^") else base

    def _atom(self, depth: int) -> Expression:
        if self._take("("):
            inner = self._chain("+-", depth + 1)
            if not self._take(")"):
                raise self._error("lacks a closing bracket, or is not plain arithmetic")
            return inner
        digits, name, other = self._tokens.pop() if self._tokens else ("", "", "its end")
        if digits:
            return number(Decimal(digits), self._field)
        if not name or self._take("(."):
            raise self._error(f"is not plain arithmetic, at {name or other!r}")
        values = self._parameters.values
        if name not in values:
            advice = suggest(name, values) if values else "Add it there, or write a number."
            raise self._error(f"uses {name}, which is not in [parameters]", advice)
        return name if name in self._parameters.ranged else values[name]

    def _power(self, base: Expression, exponent: Expression) -> Expression:
        if not isinstance(exponent, Fraction) or abs(exponent) > 20:
            raise self._error("has an exponent above 20, or with a range", "Write a small number.")
        if isinstance(base, Fraction):
            number(base, self._field)
            if exponent.denominator == 1:
                return base ** int(exponent)
            with suppress(ValueError, OverflowError):
                return decimal(math.pow(base, exponent))
            raise self._error("takes a root that is no real number", "Correct it.")
        if exponent.denominator != 1:
            raise self._error("takes a root of a parameter with a range", "Name the root itself.")
        total: Expression = Fraction(1)
        for _ in range(abs(int(exponent))):
            total = apply("*" if exponent > 0 else "/", total, base)
        return total


def _extent(expression: Expression, most: int) -> tuple[int, int]:
    """Its operations, counted up to just past `most`, and their depth."""
    waiting, size, deepest = [(expression, 1)], 0, 0
    while waiting and size <= most:
        node, depth = waiting.pop()
        if isinstance(node, tuple):
            size, deepest = size + 1, max(deepest, depth)
            waiting += [(side, depth + 1) for side in node[1:]]
    return size, deepest
