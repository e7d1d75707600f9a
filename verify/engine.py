"""What the questions ask of an engine, and what they get back."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from ..proofs.certificate import Certificate
from ..proofs.exact import Extended, Vector
from ..proofs.loop import Loop
from ..proofs.replay import Run

Progress = Callable[[str, int, int], None]
"""Called with what is being done, how much of it is finished, and how much there is."""


class OutOfTime(Exception):
    """The time allowed for the question has run out."""


class Budget:
    """The time left for one question, and where its progress goes."""

    def __init__(self, seconds: float = math.inf, progress: Progress | None = None) -> None:
        self.seconds = seconds
        self._end = time.monotonic() + seconds
        self._progress = progress

    def left(self) -> float:
        """The seconds left. Raises OutOfTime when there are none."""
        seconds = self._end - time.monotonic()
        if seconds <= 0:
            raise OutOfTime(f"the time limit of {self.seconds:g} s ran out")
        return seconds

    @property
    def spent(self) -> bool:
        return time.monotonic() >= self._end

    def report(self, doing: str, done: int, total: int) -> None:
        if self._progress:
            self._progress(doing, done, total)


@dataclass(frozen=True)
class Decision:
    """What an engine established about attacks at steps first..horizon."""

    safe_through: int
    """No attack at steps first..safe_through; first - 1 if nothing is proved."""
    run: Run | None = None
    """The quickest attack found. It has passed `witness.confirmed`."""
    certificate: Certificate | None = None
    """What proves `safe_through`. Without one, it rests on a solver's `unsat`."""
    upper: Sequence[Sequence[Extended]] = ()
    """[face][step]: proved upper bounds on the faces' rows, where the engine has them."""
    alarm_by: int | None = None
    """Every run has alarmed at this step or before, if that was proved."""
    reason: str = ""
    """Why a step is left open."""


@dataclass(frozen=True)
class Extent:
    """Proved upper bounds on row . x_k over the stealthy runs."""

    upper: Sequence[Sequence[Extended]]
    """[row][step]. inf where there is no bound, -inf where no run stays silent that long."""
    unbounded: frozenset[tuple[int, int]] = field(default_factory=frozenset)
    """The (row, step) where inf is the truth, not a failure to find a bound."""
    certificate: Certificate | None = None
    alarm_by: int | None = None
    reason: str = ""
    """Why some bound is missing or not tight; empty when all are tight."""


class Engine(Protocol):
    """A failure or a time-out never raises: it ends in a `reason`, beside the results so far."""

    def decide(self, loop: Loop, horizon: int, budget: Budget, first: int = 0) -> Decision:
        """Find the quickest attack at steps first..horizon, or prove that there is none."""
        ...

    def extent(self, loop: Loop, rows: Sequence[Vector], horizon: int, budget: Budget) -> Extent:
        """Bound each row . x_k for k = 0..horizon, as tightly as the engine can."""
        ...

    def variants(
        self, loop: Loop, known: Run, count: int, horizon: int, budget: Budget
    ) -> list[Run]:
        """Up to `count` more replayed attacks that differ in kind from `known` and each other."""
        ...
