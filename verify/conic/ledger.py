"""The best bounds found so far, and the smallest certificate that holds them."""

import math
from collections.abc import Iterable, Sequence

from ...proofs.backward import Gain
from ...proofs.certificate import Bound, Certificate
from ...proofs.exact import Extended, Vector
from ...proofs.loop import Loop
from .prover import Pass


class Ledger:
    def __init__(self, loop: Loop, rows: Sequence[Vector], horizon: int) -> None:
        self.rows: list[Vector] = []
        """The rows to work on: in a symmetric loop, a row stands for its negative too."""
        self.index: list[int] = []
        """For each row asked about, the row that stands for it."""
        places: dict[Vector, int] = {}
        for row in rows:
            if row not in places:
                if loop.symmetric:
                    places[tuple(-entry for entry in row)] = len(self.rows)
                places[row] = len(self.rows)
                self.rows.append(row)
            self.index.append(places[row])
        self._best: list[list[Pass | None]] = [[None] * (horizon + 1) for _ in self.rows]
        self.silence: Pass | None = None
        """The proof that no run is stealthy up to its last step."""

    @property
    def alarm_by(self) -> int | None:
        return self.silence.multipliers.steps - 1 if self.silence else None

    def value(self, row: int, step: int) -> Extended:
        if self.silence and step >= self.silence.multipliers.steps:
            return -math.inf
        best = self._best[row][step]
        return best.values[step - best.first] if best else math.inf

    def record(self, row: int, result: Pass) -> None:
        for step, value in enumerate(result.values, result.first):
            if value < self.value(row, step):
                self._best[row][step] = result

    def table(self) -> list[list[Extended]]:
        """[row asked about][step]."""
        return [[self.value(i, k) for k in range(len(self._best[i]))] for i in self.index]

    def certificate(self, steps: Iterable[int]) -> Certificate:
        """What proves the table at these steps, given in rising order."""
        needed: dict[int, tuple[int | None, int, Pass]] = {}
        for step in steps:
            for row, passes in enumerate(self._best):
                if (best := passes[step]) and self.value(row, step) != -math.inf:
                    needed.setdefault(id(best), (row, step, best))
        if self.silence:
            needed[id(self.silence)] = (None, self.silence.first, self.silence)
        schedules: dict[int, Sequence[Gain]] = {id(p.gains): p.gains for *_, p in needed.values()}
        places = {key: i for i, key in enumerate(schedules)}
        return Certificate(
            self.rows,
            [list(gains) for gains in schedules.values()],
            [Bound(row, k, places[id(p.gains)], p.multipliers) for row, k, p in needed.values()],
        )
