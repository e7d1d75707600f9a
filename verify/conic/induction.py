"""Bounds for all time: find a box that the state cannot leave in one stride."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...proofs.formats.write import float_up
from ...proofs.kernel.bounds import Certificate
from ...proofs.kernel.exact import FREE, Extended, Range, Vector, axes, decimal
from .ledger import Ledger
from .prover import Prover
from .settings import BOX_ROUNDS


@dataclass(frozen=True)
class Induction:
    later: Sequence[Extended]
    """For each row, a bound at every step from the stride on."""
    certificate: Certificate


def close_induction(
    early: Ledger, rows: Sequence[Vector], stride: int, partial: bool
) -> Induction | None:
    """Bound the rows of x for all later steps, given a ledger that covers steps 0..stride.

    With `partial`, entries of the state that keep growing are left without a bound.
    """
    system = early.system
    pairs = list(zip(axes(system.size), axes(system.size, -1)))
    sizes = [max(_early_peak(early, row, stride) for row in pair) for pair in pairs]
    # An entry that is always zero still needs room for the checker's rounding.
    floor = 1e-15 * min((size for size in sizes if size > 0), default=1.0)
    sizes = [max(2 * size, floor) for size in sizes]
    # The value that a rate remembers may start anywhere. The box can do without it.
    unlimited = {j for j, each in enumerate(system.origin) if not each.bounded}
    own = range(2 * len(system.loop.states), system.size)
    spared = {i for i in own if unlimited & system.start[i].keys()}
    for round_ in range(BOX_ROUNDS + (system.size if partial else 0)):
        if not partial and any(s == math.inf and i not in spared for i, s in enumerate(sizes)):
            return None
        box = [FREE if size == math.inf else Range(-decimal(size), decimal(size)) for size in sizes]
        later = Ledger(Prover(system.warmed(box), stride, early.prover.budget))
        needed = [
            max(_later_bound(later, row, stride) for row in pair) if size < math.inf else size
            for pair, size in zip(pairs, sizes)
        ]
        if all(need <= size for need, size in zip(needed, sizes)):
            if not later.unclipped(stride, stride):
                return None
            bounds = [_later_bound(later, system.objective(row), stride) for row in rows]
            certificate = early.certificate(range(stride + 1))
            return Induction(
                bounds, replace(certificate, box=box, stride=later.certificate([stride]))
            )
        grown = math.inf if round_ >= BOX_ROUNDS - 1 else 2.0
        sizes = [size if need <= size else grown * need for need, size in zip(needed, sizes)]
    return None


def _early_peak(ledger: Ledger, row: Vector, stride: int) -> float:
    place = ledger.rows.place(row)
    for cell in reversed(ledger.cells(0, stride)):
        if ledger.value(place, cell) == math.inf and ledger.solve(place, cell).unbounded:
            return math.inf
    return float_up(max(ledger.values(place, stride)))


def _later_bound(ledger: Ledger, row: Vector, stride: int) -> float:
    place = ledger.rows.place(row)
    for cell in ledger.cells(stride, stride):
        ledger.solve(place, cell, shift=False)
    return float_up(max(ledger.value(place, cell) for cell in ledger.cells(stride, stride)))
