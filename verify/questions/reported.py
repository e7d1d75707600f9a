"""What `reach` reports, and the fewest rows of the state whose bounds give all of it."""

from dataclasses import dataclass
from fractions import Fraction

from ...proofs.kernel.exact import ZERO, Vector, axes
from ...proofs.kernel.loop import Loop


@dataclass(frozen=True)
class Reported:
    names: list[str]
    rows: list[Vector]
    """The declared states, and then each output that is no multiple of an earlier row."""
    outputs: dict[str, tuple[int, Fraction]]
    """Each true output is this row times this factor. With a factor of zero, the row is any."""

    @staticmethod
    def of(loop: Loop, further_rows: bool = True) -> "Reported":
        """Without `further_rows`, an output that would need a row of its own is left out."""
        names = list(loop.states[: loop.declared])
        rows, outputs = list(axes(len(loop.states))[: loop.declared]), {}
        for name, row in loop.true_outputs.items():
            if found := multiple_of(rows, row):
                outputs[name] = found
            elif further_rows and any(row):
                outputs[name] = len(rows), Fraction(1)
                names.append(name)
                rows.append(row)
        return Reported(names, rows, outputs)


def multiple_of(rows: list[Vector], row: Vector) -> tuple[int, Fraction] | None:
    """Which of the rows this one is a multiple of, and the factor."""
    lead = next((j for j, entry in enumerate(row) if entry), None)
    if lead is None:
        return (0, ZERO) if rows else None
    for i, other in enumerate(rows):
        if other[lead] and all(a * other[lead] == b * row[lead] for a, b in zip(row, other)):
            return i, row[lead] / other[lead]
    return None
