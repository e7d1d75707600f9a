"""The conic engine: Clarabel searches in floats, and the checker's rules decide."""

import threading
from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from ...proofs.exact import Vector
from ...proofs.limits import TooLarge
from ...proofs.loop import Loop
from ...proofs.replay import Run
from ..engine import Budget, Decision, Extent, OutOfTime
from .endless import EndlessExtent, EndlessVerdict
from .search import ExtentSearch, Saturates, VerdictSearch
from .split_search import SplitExtent, SplitVerdict
from .variety import new_kinds


class ConicEngine:
    """First tries to show that no input saturates, and splits cases only if that fails."""

    def decide(self, loop: Loop, horizon: int, budget: Budget, first: int = 0) -> Decision:
        try:
            search = VerdictSearch(loop, horizon, budget, first)
            return search.result(supervise(search.work, budget))
        except Saturates:
            tree = SplitVerdict(loop, horizon, budget, first)
            return tree.result(supervise(tree.work, budget))

    def extent(
        self, loop: Loop, rows: Sequence[Vector], horizon: int, budget: Budget, peaks: bool = False
    ) -> Extent:
        try:
            search = ExtentSearch(loop, rows, horizon, budget, peaks)
            return search.result(supervise(search.work, budget))
        except Saturates:
            tree = SplitExtent(loop, rows, horizon, budget, peaks)
            return tree.result(supervise(tree.work, budget))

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
    """Do the work until it ends or time runs out, and say why it stopped early, if it did.

    It runs in a thread, so that a solver that overruns cannot hold up the answer. A thread that is
    left behind ends at its next look at the budget.
    """
    errors: list[BaseException] = []

    def guarded() -> None:
        try:
            with np.errstate(all="ignore"):
                work()
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=guarded, daemon=True)
    thread.start()
    try:
        while thread.is_alive():
            thread.join(min(budget.left(), 1.0))
        if errors:
            raise errors[0]
    except OutOfTime as late:
        return str(late)
    except TooLarge as error:
        return f"the proof would be too large to check: {error}"
    return ""
