"""Two ways for a caller to save the checker time. Neither changes any number that it computes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

Value = TypeVar("Value")
Multiply = Callable[[Sequence[Sequence[int]]], list[list[int]] | None]
"""A matrix times each of some vectors; or None, to leave them to the checker."""
_MOST_KEPT = 4


@dataclass(frozen=True)
class Aids:
    multiplier: Callable[[Sequence[Mapping[int, int]]], Multiply | None] | None = None
    """From a large matrix's rows to a quick product with it. `Product` checks what that gives."""
    memory: dict[str, list[tuple[object, Any]]] = field(default_factory=dict)
    """What the checker itself has worked out, beside all that it was worked out from."""


_AIDS: ContextVar[Aids | None] = ContextVar("aids", default=None)


@contextmanager
def aided(aids: Aids) -> Iterator[None]:
    token = _AIDS.set(aids)
    try:
        yield
    finally:
        _AIDS.reset(token)


def quick_product(rows: Sequence[Mapping[int, int]]) -> Multiply | None:
    aids = _AIDS.get()
    return aids.multiplier(rows) if aids and aids.multiplier else None


def remembered(kind: str, arguments: object, compute: Callable[[], Value]) -> Value:
    """compute(), which depends on the arguments alone; or what it lately gave for equal ones."""
    aids = _AIDS.get()
    kept = aids.memory.setdefault(kind, []) if aids else []
    for earlier, value in kept:
        if earlier == arguments:
            return value
    value = compute()
    kept[:] = [(arguments, value), *kept[: _MOST_KEPT - 1]]
    return value
