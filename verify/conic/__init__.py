"""The conic engine: Clarabel searches in floats, and the checker's rules decide."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import TypeVar

import numpy as np

from ...proofs.kernel.exact import Vector
from ...proofs.kernel.limits import TooLarge
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run
from ..engine import Budget, Decision, Extent, OutOfTime
from .endless import EndlessExtent, EndlessVerdict
from .search import ExtentSearch, Saturates, VerdictSearch
from .solver import one_child
from .split_search import SplitExtent, SplitVerdict
from .variety import new_kinds

Search = TypeVar("Search", SplitVerdict, SplitExtent)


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
            trees: list[SplitVerdict] = []
            stopped = _grow(trees, lambda: SplitVerdict(loop, horizon, budget, first), budget)
            return trees[0].result(stopped) if trees else Decision(first - 1, reason=stopped)

    def extent(
        self, loop: Loop, rows: Sequence[Vector], horizon: int, budget: Budget, peaks: bool = False
    ) -> Extent:
        search = ExtentSearch(loop, rows, horizon, budget, peaks)
        try:
            return search.result(supervise(search.work, budget))
        except Saturates:
            trees: list[SplitExtent] = []
            stopped = _grow(trees, lambda: SplitExtent(loop, rows, horizon, budget, peaks), budget)
            return (trees[0] if trees else search).result(stopped)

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


def _grow(trees: list[Search], make: Callable[[], Search], budget: Budget) -> str:
    """Make a tree and work on it. With a large network, time can run out before there is one."""

    def work() -> None:
        trees.append(make())
        trees[0].work()

    return supervise(work, budget)
