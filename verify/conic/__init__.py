"""The conic engine: Clarabel searches in floats, and the checker's rules decide."""

from collections.abc import Sequence
from itertools import islice

from ...proofs.kernel.bounds import Certificate
from ...proofs.kernel.exact import Vector
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run
from ..engine import Budget, Decision, Extent
from .endless import EndlessExtent, EndlessVerdict
from .search import ExtentSearch, Saturates, VerdictSearch
from .supervision import supervise
from .turns import split_extent, split_verdict
from .variety import new_kinds


class ConicEngine:
    """The engine that bounds max c' x_k over the stealthy runs by second-order cone programming.

    The solver's dual variables become a certificate, which is checked in exact arithmetic. It first
    tries to show that no input saturates, and turns to branch and bound only if that fails. It has
    the methods of `Engine`.

    Parameters
    ----------
    whole : bool, optional
        Whether branch and bound keeps a controller network whole, or has a gate for each unit.
        Default: by the network's size.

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

    def __init__(self, whole: bool | None = None) -> None:
        self._whole = whole

    def mergeable_with(self, certificate: Certificate | None) -> "ConicEngine":
        """An engine that keeps a network whole just if this certificate does."""
        return ConicEngine(bool(getattr(certificate, "planes", 0))) if certificate else self

    def decide(self, loop: Loop, horizon: int, budget: Budget, first: int = 0) -> Decision:
        try:
            search = VerdictSearch(loop, horizon, budget, first)
            return search.result(supervise(search.work, budget))
        except Saturates:
            return split_verdict(loop, horizon, budget, first, self._whole)

    def extent(
        self, loop: Loop, rows: Sequence[Vector], horizon: int, budget: Budget, peaks: bool = False
    ) -> Extent:
        try:
            return linear_extent(loop, rows, horizon, budget, peaks)
        except Saturates:
            return split_extent(loop, rows, horizon, budget, peaks, whole=self._whole)[0]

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
