"""The values that an expression takes over the ranges of its parameters."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

from ..proofs.kernel.exact import Range, Rejected
from ..proofs.kernel.limits import TooLarge
from ..proofs.robust.family import Expression, Parameter, evaluate, names_in, values_over
from .errors import InputError

_HALVINGS = 12
"""How often a range is halved in the attempt to show that no divisor is zero in it."""


def span(expression: Expression, parameters: Iterable[Parameter], what: str) -> Range:
    """A range that holds them all. `what` names the expression, should it divide by zero."""
    names = set(names_in(expression))
    used = [each for each in parameters if each.name in names]

    def over(cell: Sequence[Range], depth: int) -> Range:
        with suppress(Rejected, TooLarge):
            return evaluate(expression, values_over(used, cell)).span
        if depth == _HALVINGS or not cell:
            raise InputError(
                f"{what} divides by zero, or very nearly, within the range of "
                f"{', '.join(each.name for each in used)}. Narrow the range."
            )
        low, high = cell[i := depth % len(cell)]
        halves = (Range(low, (low + high) / 2), Range((low + high) / 2, high))
        spans = [over([*cell[:i], half, *cell[i + 1 :]], depth + 1) for half in halves]
        return Range(min(each.low for each in spans), max(each.high for each in spans))

    return over([each.range for each in used], 0)
