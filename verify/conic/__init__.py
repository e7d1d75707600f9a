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
    """First tries to show that no input saturates, and splits cases only if that fails."""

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


def supervise(work: Callable[[], None], budget: Budget) -> str:
    """Do the work until it ends or time runs out, and say why it stopped early, if it did."""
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
