"""What both families of certificates establish: a table of bounds by row, step and phase."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, NamedTuple

from .backward import Gain, Multipliers, Recursion
from .exact import ZERO, Extended, Range, Rejected, Vector
from .limits import MOST_ENTRIES, MOST_WORK, affordable, at_most, pause
from .loop import Phase
from .system import Facts, System

if TYPE_CHECKING:
    from ..networks.cover import Cover


class Entry(NamedTuple):
    value: Extended
    bounds: int
    """How many dual bounds it rests on."""


NO_BOUND, NO_RUN = Entry(math.inf, 0), Entry(-math.inf, 0)


@dataclass(frozen=True)
class Bound:
    """One backward pass, which bounds a row at the pass's last step."""

    row: int | None
    """Which of the certificate's rows it bounds. None bounds the constant 0: a result below zero
    shows that no run stays silent for so long."""
    schedule: int
    """Which of the certificate's schedules of gains it uses."""
    multipliers: Multipliers


@dataclass(frozen=True)
class Certificate(ABC):
    """What the linear and the gated family share. Neither can hold the other's kind of step."""

    rows: Sequence[Vector]
    """Coefficients of the system's state s."""
    schedules: Sequence[Sequence[Gain]]
    linear = False
    _: KW_ONLY
    cover: "Cover | None" = None
    """What the silence of the loop's policy implies. The bounds are about the loop with that."""
    box: Sequence[Range] = ()
    stride: "Certificate | None" = None
    """For a claim about all time: the box that s stays in, and the bounds from a start in it."""

    @abstractmethod
    def bounds_on(self, system: System, horizon: int) -> "Bounds": ...


def keep_least(entries: dict, key: object, entry: Entry) -> None:
    entries[key] = min(entries[key], entry) if key in entries else entry


class Bounds:
    """Upper bounds on row . s_k over a system's runs, and how many dual bounds those rest on."""

    def __init__(self, system: System, certificate: Certificate, horizon: int) -> None:
        rows, schedules = certificate.rows, certificate.schedules
        self.system, self._rows, self._horizon = system, rows, horizon
        self._symmetric = system.loop.symmetric and all(each.symmetric for each in system.origin)
        self._size = sum(map(len, (*system.update, *(s.form for s in system.signals)))) + 100
        affordable(1000 * self._size * sum(len(gains) + 1 for gains in schedules), 64)
        self._recursions = [Recursion(system, gains or [{}], horizon) for gains in schedules]
        if any(len(row) != system.size for row in rows):
            raise Rejected("a row of the certificate does not fit the loop")
        self._lemmas, self.work, self.kept = 0, 0.0, 0
        self._used: dict[Vector, dict[int, int]] = {}
        self._entries: dict[Vector, dict[tuple[int, Phase], Entry]] = {}
        self._by_row = [self._entries.setdefault(row, {}) for row in rows]
        self._empty = dict.fromkeys(system.loop.phases, math.inf)

    def _admit(self, bound: Bound, kept: int) -> None:
        """Refuse, before any pass is run, a bound that does not fit or would take too long."""
        has_row = bound.row is None or 0 <= bound.row < len(self._rows)
        if not (has_row and 0 <= bound.schedule < len(self._recursions)):
            raise Rejected("a bound names a row or a schedule that the certificate lacks")
        self._charge(self._recursions[bound.schedule].cost(bound.multipliers), kept)

    def _charge(self, work: float, kept: int) -> None:
        self.work, self.kept = self.work + work, self.kept + max(kept, 0)
        at_most(self.work, MOST_WORK, "operations")
        at_most(self.kept, MOST_ENTRIES, "bounds kept")

    def _row(self, bound: Bound) -> Vector:
        return (ZERO,) * self.system.size if bound.row is None else self._rows[bound.row]

    def _values(self, bound: Bound, first: int, phase: Phase, known: Facts) -> list[Extended]:
        if phase not in self._empty:
            raise Rejected("a case is about a phase that the loop does not have")
        row, multipliers = self._row(bound), bound.multipliers
        facts = self.system.facts(row, multipliers.steps, phase, known)
        return self._recursions[bound.schedule].bounds(row, multipliers, first, facts)

    @property
    def empty(self) -> float:
        """The system has no run that is stealthy up to this step, in any phase."""
        return max(self._empty.values())

    def most(self, row: Vector, steps: Iterable[int], delay: int = 0) -> list[Extended]:
        """The bounds on one row. Each that is asked for joins the count.

        `delay` puts off by that many steps the point from which there is known to be no run.
        """
        known = self._entries.get(row, {})
        mirror = self._entries.get(tuple(-entry for entry in row), {}) if self._symmetric else {}
        values: list[Extended] = []
        used = self._used.setdefault(row, {})
        for step in steps:
            pause()
            worst, bounds = NO_RUN, 0
            for phase, empty in self._empty.items():
                if step < empty + delay:
                    own, other = known.get((step, phase)), mirror.get((step, phase))
                    entry = min(own, other) if own and other else own or other or NO_BOUND
                    worst = entry if worst is NO_RUN else max(worst, entry)
                    bounds += entry.bounds
            values.append(worst.value)
            # No noise acts before step 1.
            used[step] = max(used.get(step, 0), bounds if step else 0)
        return values

    def require_loop(self, steps: range) -> None:
        """Given that the loop's runs are the system's before these steps, show it at these too."""

    @property
    def count(self) -> int:
        """The dual bounds behind the answers so far. A mirrored answer uses each lemma's mirror."""
        used = sum(sum(counts.values()) for counts in self._used.values())
        return used + self._lemmas * (2 if self._symmetric else 1)


class Table:
    """Upper bounds on row . x_k over the loop's stealthy runs."""

    def __init__(self, system: System, certificate: Certificate, horizon: int) -> None:
        self._bounds = certificate.bounds_on(system, horizon)
        self.work, self.kept = self._bounds.work, self._bounds.kept
        # Up to this step, the loop's runs are known to be the system's.
        self._followed = 0

    def upper(self, row: Vector, steps: Sequence[int]) -> list[Extended]:
        last = max(steps, default=0)
        self._bounds.require_loop(range(self._followed + 1, last + 1))
        self._followed = max(self._followed, last)
        return self._bounds.most(self._bounds.system.objective(row), steps)

    def when(self, step: int) -> str:
        return f"at step {step}"

    @property
    def alarm_by(self) -> int | None:
        """Every run has alarmed at this step or before."""
        empty = self._bounds.empty
        known = not self._bounds.system.linear or empty <= self._followed
        return int(empty) - 1 if known and empty != math.inf else None

    @property
    def count(self) -> int:
        return self._bounds.count
