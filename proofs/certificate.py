"""Certificates, and the table of bounds that one establishes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .backward import Gain, Multipliers, Recursion
from .exact import ZERO, Extended, Rejected, Vector
from .loop import Loop
from .system import System


@dataclass(frozen=True)
class Bound:
    """One backward pass, used for the steps first..multipliers.steps."""

    row: int | None
    """Which of the certificate's rows it bounds. None bounds the constant 0: a result below zero
    shows that no run stays silent for so long."""
    first: int
    schedule: int
    """Which of the certificate's schedules of gains it uses."""
    multipliers: Multipliers


@dataclass(frozen=True)
class Certificate:
    rows: Sequence[Vector]
    schedules: Sequence[Sequence[Gain]]
    bounds: Sequence[Bound]


class Table:
    """Upper bounds on row . x_k over the stealthy runs, and how many dual bounds those rest on."""

    def __init__(self, loop: Loop, certificate: Certificate, horizon: int) -> None:
        self._symmetric = loop.symmetric
        self._upper: dict[Vector, dict[int, Extended]] = {}
        self._used: set[tuple[Vector | None, int]] = set()
        self.alarm_by: int | None = None
        system = System(loop)
        recursions = [Recursion(system, gains or [{}], horizon) for gains in certificate.schedules]
        nothing = (ZERO,) * len(loop.states)
        for bound in certificate.bounds:
            if bound.row is not None and not 0 <= bound.row < len(certificate.rows):
                raise Rejected("a bound names a row that the certificate does not have")
            if not 0 <= bound.schedule < len(recursions):
                raise Rejected("a bound names a schedule that the certificate does not have")
            recursion = recursions[bound.schedule]
            row = nothing if bound.row is None else certificate.rows[bound.row]
            values = recursion.bounds(system.objective(row), bound.multipliers, bound.first)
            self._record(None if bound.row is None else row, enumerate(values, bound.first))

    def _record(self, row: Vector | None, values: Iterable[tuple[int, Extended]]) -> None:
        if row is None:
            silent = [step - 1 for step, value in values if value < 0]
            if silent and (self.alarm_by is None or silent[0] < self.alarm_by):
                self.alarm_by = silent[0]
            return
        known = self._upper.setdefault(row, {})
        for step, value in values:
            known[step] = min(known[step], value) if step in known else value

    def upper(self, row: Vector, steps: Iterable[int]) -> list[Extended]:
        """The bounds on one row. Each that is asked for joins the count."""
        known = self._upper.get(row, {})
        mirror = self._upper.get(tuple(-entry for entry in row), {}) if self._symmetric else {}
        values: list[Extended] = []
        for step in steps:
            if self.alarm_by is not None and step > self.alarm_by:
                self._used.add((None, self.alarm_by + 1))
                values.append(-math.inf)
            else:
                self._used.add((row, step))
                values.append(min(known.get(step, math.inf), mirror.get(step, math.inf)))
        return values

    @property
    def count(self) -> int:
        """The dual bounds behind the answers so far. No noise acts before step 1."""
        return sum(step > 0 for _, step in self._used)
