"""A solver's inputs, moved the little that it takes to meet their rates and durations exactly."""

from ...proofs.kernel.exact import ZERO, Matrix, Range
from ...proofs.kernel.loop import Loop


def on_schedule(loop: Loop, name: str, table: Matrix) -> Matrix:
    """The table [step][channel] of this input, whose entries are in their ranges already."""
    rows = [list(row) for row in table]
    for _, j, most in (each for each in loop.rates if each.input == name):
        for before, row in zip(rows, rows[1:]):  # noqa: RUF007 (each row follows the mended one)
            row[j] = Range(before[j] - most, before[j] + most).clip(row[j])
    for _, j, end in (each for each in loop.durations if each.input == name):
        for row in rows[end:]:
            row[j] = ZERO
    return tuple(map(tuple, rows))
