"""What the questions ask of an engine, and what they get back."""

import math
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol

from ..proofs.kernel.aids import Aids, Multiply, aided
from ..proofs.kernel.bounds import Certificate
from ..proofs.kernel.exact import Extended, Vector
from ..proofs.kernel.limits import interruptible
from ..proofs.kernel.loop import Loop
from ..proofs.kernel.replay import Run

Progress = Callable[[str, int, int], None]
"""Called with what is being done, how much of it is finished, and how much there is."""
GRACE = 2.0
"""The seconds past the time limit in which the check of what was found may still end."""


class OutOfTime(Exception):
    """The time allowed for the question has run out.

    Examples
    --------
    >>> from stealthbound.verify.engine import Budget, OutOfTime
    >>> try:
    ...     Budget(0).left()
    ... except OutOfTime as late:
    ...     print(late)
    the time limit of 0 s ran out
    """


def quick_product(rows: Sequence[Mapping[int, int]]) -> Multiply | None:
    """numpy is loaded only once the checker meets a large matrix. `check` works without it."""
    try:
        from .limbs import LimbProduct
    except ImportError:
        return None
    return LimbProduct.of(rows)


class Budget:
    """The time left for one question, and where its progress goes.

    Nothing is stopped from outside. Work looks at the clock, through `left`, or through the
    checker's `pause` within `searching` and `checking`. Within those the checker also has the
    question's `Aids`, so the check does not repeat an exact pass or replay that the search ran.

    Parameters
    ----------
    seconds : float
        The time limit, counted from now.
    progress : callable, optional
        Called with what is being done, how much of it is finished, and how much there is.

    Examples
    --------
    >>> from stealthbound.verify.engine import Budget
    >>> Budget(60).share(0.5).left() <= 30
    True
    """

    def __init__(self, seconds: float = math.inf, progress: Progress | None = None) -> None:
        self.seconds = seconds
        self._end = time.monotonic() + seconds
        self._last = self._end + GRACE
        self._kept = 0.0
        self._ran_out = False
        self._progress = progress
        self._aids = Aids(quick_product)

    def left(self) -> float:
        """The seconds left to search. Raises OutOfTime when there are none, and ever after."""
        seconds = self._end - self._kept - time.monotonic()
        if seconds <= 0 or self._ran_out:
            self._ran_out = True
            raise OutOfTime(self.late)
        return seconds

    @property
    def spent(self) -> bool:
        return self._ran_out or time.monotonic() >= self._end - self._kept

    @property
    def late(self) -> str:
        return f"the time limit of {self.seconds:g} s ran out"

    def keep_back(self, seconds: float) -> None:
        """End the search this much sooner, because the next check will need that long."""
        self._kept += seconds

    def share(self, fraction: float = 1.0) -> "Budget":
        """A budget for one part of the question, with this share of the time that is left."""
        part, now = Budget(self.seconds, self._progress), time.monotonic()
        end = self._end - self._kept
        part._end = min(now + fraction * (end - now), end)
        part._last, part._aids = self._last, self._aids
        return part

    @contextmanager
    def searching(self) -> Generator[None]:
        """Within this block, long work raises OutOfTime once the search must end."""
        with interruptible(self.left), aided(self._aids):
            yield

    @contextmanager
    def checking(self, spare: float = 0.0) -> Generator[None]:
        """As `searching`, with the time that was kept back, and the grace.

        `spare` is the share of the grace to leave for a further check.
        """

        def look() -> None:
            if time.monotonic() >= self._last - spare * GRACE:
                raise OutOfTime(f"{self.late} before what the search found could be checked")

        self._kept = 0.0
        with interruptible(look), aided(self._aids):
            look()
            yield

    def report(self, doing: str, done: int, total: int) -> None:
        if self._progress:
            self._progress(doing, done, total)


@dataclass(frozen=True)
class Decision:
    """What an engine established about attacks at steps first..horizon.

    Attributes
    ----------
    safe_through : int
        No attack at steps first..safe_through; first - 1 if nothing is proved.
    run : Run or None
        The quickest attack found. It has been replayed exactly.
    certificate : Certificate or None
        What proves `safe_through`. Without one, it rests on a solver's `unsat`.
    upper : sequence
        [face][step]: proved upper bounds on the faces' rows, where the engine has them.
    alarm_by : int or None
        Every run has alarmed at this step or before, if that was proved.
    reason : str
        Why a step is left open.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.verify.engine import Budget
    >>> from stealthbound.verify.exact_loop import exact_loop
    >>> loop = exact_loop(load_model("ttc"))
    >>> from stealthbound.verify.conic import ConicEngine
    >>> decision = ConicEngine().decide(loop, 3, Budget(60))
    >>> decision.safe_through, decision.run
    (3, None)
    """

    safe_through: int
    run: Run | None = None
    certificate: Certificate | None = None
    upper: Sequence[Sequence[Extended]] = ()
    alarm_by: int | None = None
    reason: str = ""


@dataclass(frozen=True)
class Extent:
    """The reachable set's support function: proved bounds on row . x_k over the stealthy runs.

    Attributes
    ----------
    upper : sequence
        [row][step]. inf where there is no bound, -inf where no run stays silent that long.
    unbounded : frozenset
        The (row, step) where inf is the truth, not a failure to find a bound.
    certificate : Certificate or None
        What proves the bounds.
    alarm_by : int or None
        Every run has alarmed at this step or before, if that was proved.
    reason : str
        Why some bound is missing or not tight; empty when all are tight.
    attained : sequence
        [row][step]: a value that some stealthy run reaches, in doubles; -inf where none is known.
        Empty unless a tolerance was asked for.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.verify.engine import Budget
    >>> from stealthbound.verify.exact_loop import exact_loop
    >>> loop = exact_loop(load_model("ttc"))
    >>> from stealthbound.verify.conic import ConicEngine
    >>> extent = ConicEngine().extent(loop, [loop.faces[0].row], 10, Budget(60))
    >>> round(float(extent.upper[0][10]), 2)
    3.05
    """

    upper: Sequence[Sequence[Extended]]
    unbounded: frozenset[tuple[int, int]] = field(default_factory=frozenset)
    certificate: Certificate | None = None
    alarm_by: int | None = None
    reason: str = ""
    attained: Sequence[Sequence[float]] = ()


class Engine(Protocol):
    """A decision procedure for reachability under stealthy attack.

    A failure or a time-out never raises: it ends in a `reason`, beside the results so far.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.verify.engine import Budget
    >>> from stealthbound.verify.exact_loop import exact_loop
    >>> loop = exact_loop(load_model("ttc"))
    >>> from stealthbound.verify.conic import ConicEngine
    >>> ConicEngine().decide(loop, 3, Budget(0)).reason
    'the time limit of 0 s ran out'
    """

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
