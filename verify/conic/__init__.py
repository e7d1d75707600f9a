"""The conic engine: Clarabel searches in floats, and the checker's rules decide."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import islice
from typing import TypeVar

import numpy as np

from ...proofs.kernel.bounds import Certificate
from ...proofs.kernel.exact import Extended, Vector
from ...proofs.kernel.limits import TooLarge
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run
from ..engine import Budget, Decision, Extent, OutOfTime
from .endless import EndlessExtent, EndlessVerdict
from .gates import kept_whole, units
from .search import ExtentSearch, Saturates, VerdictSearch
from .settings import MOST_GATES, SMALL_NETWORK
from .solver import one_child
from .split_search import SplitExtent, SplitVerdict
from .variety import new_kinds
from .whole_search import WholeExtent, WholeVerdict

Search = TypeVar("Search", bound=SplitVerdict | SplitExtent)
_whole: ContextVar[bool | None] = ContextVar("whole", default=None)


class ConicEngine:
    """The engine that bounds max c' x_k over the stealthy runs by second-order cone programming.

    The solver's dual variables become a certificate, which is checked in exact arithmetic. It first
    tries to show that no input saturates, and turns to branch and bound only if that fails. It has
    the methods of `Engine`.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.verify.engine import Budget
    >>> from stealthbound.verify.exact_loop import exact_loop
    >>> loop = exact_loop(load_model("ttc"))
    >>> from stealthbound.verify.conic import ConicEngine
    >>> ConicEngine().decide(loop, 3, Budget(60)).safe_through
    3
    """

    def decide(self, loop: Loop, horizon: int, budget: Budget, first: int = 0) -> Decision:
        try:
            search = VerdictSearch(loop, horizon, budget, first)
            return search.result(supervise(search.work, budget))
        except Saturates:
            found: list[Decision] = []
            for whole, part in _turns(loop, horizon, budget):
                make = partial(WholeVerdict if whole else SplitVerdict, loop, horizon, part, first)
                tree, stopped = _grow(make, part)
                found.append(tree.result(stopped) if tree else Decision(first - 1, reason=stopped))
                if found[-1].run or not found[-1].reason:
                    return found[-1]
            return max(reversed(found), key=lambda each: each.safe_through)

    def extent(
        self, loop: Loop, rows: Sequence[Vector], horizon: int, budget: Budget, peaks: bool = False
    ) -> Extent:
        try:
            return linear_extent(loop, rows, horizon, budget, peaks)
        except Saturates:
            return split_extent(loop, rows, horizon, budget, peaks)

    def decide_forever(self, loop: Loop, budget: Budget, grows: bool) -> tuple[int, Decision]:
        search = EndlessVerdict(loop, budget, grows)
        return search.result(supervise(search.work, budget))

    def extent_forever(
        self, loop: Loop, rows: Sequence[Vector], budget: Budget, grows: bool
    ) -> tuple[int, Extent]:
        search = EndlessExtent(loop, rows, budget, grows)
        return search.result(supervise(search.work, budget))

    def variants(
        self, loop: Loop, known: Run, count: int, horizon: int, budget: Budget
    ) -> list[Run]:
        def quickest(narrow: Loop) -> Run | None:
            budget.left()
            return self.decide(narrow, horizon, budget).run

        runs: list[Run] = []
        found = islice(new_kinds(loop, known, quickest), count)
        supervise(lambda: runs.extend(found), budget)
        return list(runs)


def linear_extent(
    loop: Loop,
    rows: Sequence[Vector],
    horizon: int,
    budget: Budget,
    peaks: bool = False,
    tolerance: float | None = None,
) -> Extent:
    """The bounds if no clip ever acts. Raises Saturates if that cannot be shown."""
    search = ExtentSearch(loop, rows, horizon, budget, peaks, False, tolerance)
    return search.result(supervise(search.work, budget))


def split_extent(
    loop: Loop,
    rows: Sequence[Vector],
    horizon: int,
    budget: Budget,
    peaks: bool = False,
    tolerance: float | None = None,
) -> Extent:
    """The bounds by branch and bound, where clips or a network's units may act."""
    found: list[Extent] = []
    for whole, part in _turns(loop, horizon, budget):
        kind = WholeExtent if whole else SplitExtent
        tree, stopped = _grow(partial(kind, loop, rows, horizon, part, peaks, tolerance), part)
        nothing = Extent([[math.inf] * (horizon + 1) for _ in rows], reason=stopped)
        found.append(tree.result(stopped) if tree else nothing)
        if not found[-1].reason:
            return found[-1]
    return min(reversed(found), key=_looseness)


def supervise(work: Callable[[], object], budget: Budget) -> str:
    """Do some work until it ends, or until time, memory or the range of doubles runs out.

    Parameters
    ----------
    work : callable
        Takes nothing, and keeps its own results.
    budget : Budget
        The time allowed.

    Returns
    -------
    str
        Why the work stopped early; empty if it did not.

    Examples
    --------
    >>> from stealthbound.verify.conic import supervise
    >>> from stealthbound.verify.engine import Budget
    >>> supervise(lambda: None, Budget(0))
    'the time limit of 0 s ran out'
    """
    try:
        with budget.searching(), one_child(), np.errstate(all="ignore"):
            budget.left()
            work()
    except OutOfTime as late:
        return str(late)
    except TooLarge as error:
        return f"the proof would be too large to check: {error}"
    except OverflowError:
        return "the search's numbers outgrow doubles"
    except MemoryError:
        return "the search ran out of memory"
    return ""


@contextmanager
def mergeable_with(certificate: Certificate | None) -> Generator[None]:
    """Within this block, a network is kept whole just if it is in this certificate."""
    token = _whole.set(bool(getattr(certificate, "planes", 0)) if certificate else None)
    try:
        yield
    finally:
        _whole.reset(token)


def _turns(loop: Loop, horizon: int, budget: Budget) -> Iterator[tuple[bool, Budget]]:
    """The searches to try: whether each keeps the network whole, and its time."""
    if _whole.get() is not None or not kept_whole(loop, horizon):
        yield bool(_whole.get()), budget
        return
    yield True, budget.share(0.5) if units(loop) <= SMALL_NETWORK else budget
    if units(loop) <= MOST_GATES and not budget.spent:
        yield False, budget


def _looseness(extent: Extent) -> tuple[int, Extended]:
    values = [value for row in extent.upper for value in row]
    return values.count(math.inf), sum(float(each) for each in values if abs(each) < 1e300)


def _grow(make: Callable[[], Search], budget: Budget) -> tuple[Search | None, str]:
    """Make a tree and work on it. With a large network, time can run out before there is one."""
    trees: list[Search] = []

    def work() -> None:
        trees.append(make())
        trees[0].work()

    stopped = supervise(work, budget)
    return trees[0] if trees else None, stopped
