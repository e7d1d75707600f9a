"""The conic engine: Clarabel searches in floats, and the checker's rules decide."""

import threading
from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from ...proofs.exact import Vector
from ...proofs.loop import Loop
from ...proofs.replay import Run
from ..engine import Budget, Decision, Extent, OutOfTime
from .search import ExtentSearch, VerdictSearch
from .variety import new_kinds


class ConicEngine:
    def decide(self, loop: Loop, horizon: int, budget: Budget, first: int = 0) -> Decision:
        search = VerdictSearch(loop, horizon, budget, first)
        return search.result(_supervise(search.work, budget))

    def extent(self, loop: Loop, rows: Sequence[Vector], horizon: int, budget: Budget) -> Extent:
        search = ExtentSearch(loop, rows, horizon, budget)
        return search.result(_supervise(search.work, budget))

    def variants(
        self, loop: Loop, known: Run, count: int, horizon: int, budget: Budget
    ) -> list[Run]:
        def quickest(narrow: Loop) -> Run | None:
            search = VerdictSearch(narrow, horizon, budget, 0)
            search.work()
            return search.result("").run

        runs: list[Run] = []
        found = islice(new_kinds(loop, known, quickest), count)
        _supervise(lambda: runs.extend(found), budget)
        return list(runs)


def _supervise(work: Callable[[], None], budget: Budget) -> str:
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
    return ""
