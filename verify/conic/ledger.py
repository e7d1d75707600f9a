"""The best bounds found so far on a system without gates, and a small certificate for them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

from ...proofs.gates.cases import Case, GatedCertificate
from ...proofs.kernel.backward import Gain, Multipliers
from ...proofs.kernel.bounds import Bound, Certificate
from ...proofs.kernel.exact import Extended, Vector
from ...proofs.kernel.limits import pause
from ...proofs.kernel.linear import LinearCertificate, ShiftedBound, is_even, shifted
from ...proofs.kernel.loop import Phase
from ...proofs.kernel.system import System
from .prover import Attempt, Pass, Prover

Cell = tuple[int, Phase]
"""A step, in one phase."""


def exceeding(level: Extended) -> Callable[[Extended], bool]:
    """The test value > level, several times quicker than a Fraction's own."""
    if isinstance(level, float):
        return lambda value: value > level
    top, bottom = level.as_integer_ratio()

    def exceeds(value: Extended) -> bool:
        if isinstance(value, float):
            return value > 0 if math.isinf(value) else value > level
        own, denominator = value.as_integer_ratio()
        return own * bottom > top * denominator

    return exceeds


class _Best(NamedTuple):
    value: Extended
    row: int
    """The one that the pass was run for."""
    phase: Phase
    best: Pass


class Rows:
    """The rows to work on. In a symmetric system, a row stands for its negative too."""

    def __init__(self, system: System) -> None:
        self.vectors: list[Vector] = []
        self._places: dict[Vector, int] = {}
        self._symmetric = system.loop.symmetric and all(r.symmetric for r in system.origin)

    def find(self, row: Vector) -> int | None:
        return self._places.get(row)

    def place(self, row: Vector, mirror: bool = True) -> int:
        if row not in self._places:
            if self._symmetric and mirror:
                self._places[tuple(-entry for entry in row)] = len(self.vectors)
            self._places[row] = len(self.vectors)
            self.vectors.append(row)
        return self._places[row]


class Schedules:
    """Turns passes into a certificate's bounds, with each list of gains stated once."""

    def __init__(self) -> None:
        self.gains: list[Sequence[Gain]] = []
        self._places: dict[int, int] = {}

    def bound(self, row: int | None, result: Pass) -> Bound:
        if id(result.gains) not in self._places:
            self._places[id(result.gains)] = len(self.gains)
            self.gains.append(list(result.gains))
        return Bound(row, self._places[id(result.gains)], result.multipliers)


class Ledger:
    def __init__(self, prover: Prover) -> None:
        self.prover, self.system, self.phases = prover, prover.system, prover.loop.phases
        self.rows = Rows(prover.system)
        self.attempts: dict[tuple[int, Cell], Attempt] = {}
        self._best: dict[tuple[int, Cell], _Best] = {}
        self._furthest: dict[int, int] = {}
        self._silence: dict[Phase, Pass] = {}
        self._commands: set[int] = set()
        self.on_keeping: Callable[[Pass, int], None] | None = None
        """Told of each pass that improves a bound, and how many cells had none before it."""

    def cells(self, first: int, last: int) -> list[Cell]:
        return [(step, phase) for step in range(first, last + 1) for phase in self.phases]

    @property
    def alarm_by(self) -> int | None:
        if len(self._silence) < len(self.phases):
            return None
        return max(each.multipliers.steps for each in self._silence.values()) - 1

    @property
    def seconds(self) -> float:
        """What the passes behind the bounds took."""
        passes = [*(each.best for each in self._best.values()), *self._silence.values()]
        return sum({id(each): each.seconds for each in passes}.values())

    def value(self, row: int, cell: Cell) -> Extended:
        step, phase = cell
        # That a step has no linear run says nothing about its own command.
        if phase in self._silence and (
            step >= self._silence[phase].multipliers.steps + (row in self._commands)
        ):
            return -math.inf
        return best[0] if (best := self._best.get((row, cell))) else math.inf

    def above(self, row: int, cells: Iterable[Cell], level: Extended) -> list[Cell]:
        exceeds = exceeding(level)
        return [cell for cell in cells if exceeds(self.value(row, cell))]

    def values(self, row: int, last: int) -> list[Extended]:
        """Each step's bound, over all phases."""
        known = last if self._silence else min(last, self._furthest.get(row, -1))
        values = [max(self.value(row, (k, p)) for p in self.phases) for k in range(known + 1)]
        return values + [math.inf] * (last - known)

    def solve(
        self, row: int, cell: Cell, shift: bool = True, enough: Extended = -math.inf
    ) -> Attempt:
        """Give the cell a solve of its own. With `shift`, earlier steps gain from it too."""
        known = self.attempts.get((row, cell))
        if known and (known.tight or not known.best or known.trouble):
            return known
        (step, phase), vector = cell, self.rows.vectors[row]
        facts = self.system.facts(vector, step, phase, {})
        attempt = self.prover.bound(
            vector, step, facts, 0 if shift and self.system.shiftable else step, enough
        )
        self.attempts[row, cell] = attempt = attempt.without_solution()
        self._keep(row, cell, attempt.best)
        return attempt

    def reuse(self, row: int, cell: Cell, multipliers: Multipliers, first: int = 0) -> Pass | None:
        """Run a pass with numbers that were found elsewhere, for the steps from `first` on."""
        (step, phase), vector = cell, self.rows.vectors[row]
        facts = self.system.facts(vector, step, phase, {})
        self._keep(row, cell, result := self.prover.rerun(vector, multipliers, facts, first))
        return result

    def mirror(self, row: int, cell: Cell, result: Pass, opposite: int) -> bool:
        """Let this pass of the row serve its negative too, if the checker would."""
        facts = self.system.facts(self.rows.vectors[row], *cell, {})
        if even := is_even(self.system, result.gains, result.multipliers, facts):
            self._keep(opposite, cell, result, row)
        return even

    def _keep(self, row: int, cell: Cell, best: Pass | None, owner: int | None = None) -> None:
        step, phase = cell
        if best:
            before, kept, own = len(self._best), False, row if owner is None else owner
            self._furthest[row] = max(step, self._furthest.get(row, 0))
            for k, value in enumerate(best.values, best.first):
                pause()
                key = row, (k, shifted(self.prover.loop, phase, step - k))
                known = self._best.get(key)
                if value < known[0] if known else value != math.inf:
                    self._best[key], kept = _Best(value, own, phase, best), True
            if kept and self.on_keeping:
                self.on_keeping(
                    best if own == row else replace(best, seconds=0.0), len(self._best) - before
                )

    def sharpen(self, row: int, last: int, rounds: int, first: int = 0) -> None:
        """Solve where the row's bound is highest, until that bound is a tight one."""
        for done in range(0 if self.prover.needs_no_solver else rounds):
            cells = self.cells(first, last)
            if done > 2:
                # A solve helps only the steps before it, so the highest can creep on one by one.
                solved = max(
                    self.value(row, each) for each in cells if (row, each) in self.attempts
                )
                if above := self.above(row, cells, solved):
                    self.solve(row, above[2 * len(above) // 3])
            cell = max(reversed(cells), key=lambda each: self.value(row, each))
            known = self.attempts.get((row, cell))
            if self.value(row, cell) == -math.inf or self.solve(row, cell) is known:
                return

    def find_silence(self, possible: int, last: int) -> None:
        """In each phase, if no run is stealthy up to `last`, find the least step like that.

        Some run is known to be stealthy up to `possible`.
        """
        for phase in self.phases:
            low = possible
            proof = None if phase in self._silence else self.prover.silence_ends(last, phase)
            while proof:
                self._silence[phase], step, proof = proof, proof.multipliers.steps, None
                while not proof and low + 1 < step:
                    middle = (low + step) // 2
                    proof = self.prover.silence_ends(middle, phase)
                    low = low if proof else middle

    def unclipped(self, first: int, last: int) -> bool:
        """Try to prove that no command passes its limits in the steps just before these."""
        for row, level in self.commands():
            cells = self.cells(max(first, 1), last)
            while cells := self.above(row, cells, level):
                self.solve(row, cells[-1], not self.system.warm, level)
                if self.value(row, cells[-1]) > level:
                    return False
        return True

    def commands(self) -> list[tuple[int, Extended]]:
        """The row of each command and of its negative, with the level at which it is clipped."""
        found = [
            (self.rows.place(self.system.argument(i, sign)), level)
            for i, (low, high) in enumerate(self.system.limits)
            for sign, level in ((1, high), (-1, -low))
            if level != math.inf
        ]
        self._commands.update(row for row, _ in found)
        return found

    def certificate(self, steps: Iterable[int]) -> Certificate:
        """What proves the bounds at these steps."""
        wanted = set(steps)
        needed: dict[int, tuple[int, int, Phase, Pass]] = {}
        mirrors = False
        for (row, cell), (_, own, phase, best) in sorted(self._best.items(), key=itemgetter(0)):
            if cell[0] in wanted and self.value(row, cell) != -math.inf:
                first = min(needed[id(best)][1], cell[0]) if id(best) in needed else cell[0]
                needed[id(best)], mirrors = (own, first, phase, best), mirrors or own != row
        schedules = Schedules()
        cases: dict[Phase, list[ShiftedBound]] = {}
        silent = [(None, proof.first, phase, proof) for phase, proof in self._silence.items()]
        for row, first, phase, best in (*needed.values(), *silent):
            cases.setdefault(phase, []).append(ShiftedBound(first, schedules.bound(row, best)))
        rows, linear = list(self.rows.vectors), self.system.linear
        return LinearCertificate(rows, schedules.gains, list(cases.items()), linear, mirrors)


def merged(parts: Sequence[Certificate]) -> Certificate:
    """One certificate with all that the parts, which are about one system, prove."""
    rows: list[Vector] = []
    schedules: list[Sequence[Gain]] = []
    linear: list[tuple[Phase, Sequence[ShiftedBound]]] = []
    gated: list[tuple[Phase, Case]] = []

    def moved(bound: Bound) -> Bound:
        row = None if bound.row is None else bound.row + len(rows)
        return Bound(row, bound.schedule + len(schedules), bound.multipliers)

    def moved_case(case: Case) -> Case:
        split = case.split and replace(
            case.split, below=moved_case(case.split.below), above=moved_case(case.split.above)
        )
        hulls = [replace(each, bounds=list(map(moved, each.bounds))) for each in case.hulls]
        return Case(list(map(moved, case.bounds)), split, case.enclose, hulls)

    for part in parts:
        if isinstance(part, LinearCertificate):
            linear += [(p, [b._replace(bound=moved(b.bound)) for b in c]) for p, c in part.cases]
        elif isinstance(part, GatedCertificate):
            gated += [(phase, moved_case(case)) for phase, case in part.cases]
        rows += part.rows
        schedules += part.schedules
    if gated:
        return GatedCertificate(rows, schedules, gated, getattr(parts[0], "planes", 0))
    mirrors = any(getattr(part, "mirrors", False) for part in parts)
    return LinearCertificate(rows, schedules, linear, parts[0].linear, mirrors)
