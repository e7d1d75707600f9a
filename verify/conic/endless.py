"""The two questions with no horizon. Each doubles a stride until an induction closes."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from ...proofs.kernel.exact import Vector
from ...proofs.kernel.loop import Loop
from ..engine import Budget, Decision, Extent
from .induction import close_induction
from .search import ExtentSearch, Saturates, VerdictSearch
from .settings import (
    LONGEST_PARTIAL_STRIDE,
    LONGEST_SPLIT_STRIDE,
    LONGEST_TIMED_STRIDE,
    STRIDES,
    TIGHT_FOR_ALL_TIME,
)
from .split_search import SplitVerdict

_SATURATES = "a proof for all time needs inputs that never saturate, and these may"
_NO_CLOCK = "a proof for all time cannot use the end of an attack with `steps`"


def _long_after(loop: Loop, stride: int) -> bool:
    """Whether some attack ends, and the stride goes well past every end."""
    ends = [2 * each.steps for each in loop.durations]
    return bool(ends) and stride >= max(LONGEST_TIMED_STRIDE, *ends)


def _breaks_with_no_end(loop: Loop, stride: int, budget: Budget) -> bool:
    """Whether the attack would succeed if it went on. Then no induction can close."""
    search = VerdictSearch(replace(loop, durations=()), 4 * stride, budget, 0, goes_on=True)
    with suppress(Saturates):
        search.work()
    return search.run is not None


class EndlessVerdict:
    """`grows` says that the reach of some state is expected to have no bound."""

    def __init__(self, loop: Loop, budget: Budget, grows: bool) -> None:
        self._loop, self._budget, self._grows = loop, budget, grows
        self._state: tuple[int, Decision] = 0, Decision(-1)
        self._closed = False

    def work(self) -> None:
        loop = self._loop
        for stride in STRIDES:
            search: VerdictSearch | SplitVerdict = VerdictSearch(
                loop, stride, self._budget, 0, goes_on=True
            )
            try:
                search.work()
            except Saturates:
                search = SplitVerdict(loop, stride, self._budget, 0)
                search.work()
            decision = search.result("")
            self._state = stride, decision
            if decision.safe_through < stride:
                return
            if not (isinstance(search, VerdictSearch) and search.ledger):
                self._state = stride, replace(decision, reason=_SATURATES)
                if stride >= LONGEST_SPLIT_STRIDE:
                    return
            elif loop.durations and _breaks_with_no_end(loop, stride, self._budget):
                reason = f"{_NO_CLOCK}, and this one succeeds if it goes on. Give a --horizon"
                self._state = stride, replace(decision, reason=reason)
                if _long_after(loop, stride):
                    return
            elif not self._grows or stride <= LONGEST_PARTIAL_STRIDE:
                rows = [face.row for face in loop.faces]
                found = close_induction(search.ledger, rows, stride, self._grows)
                if found and all(b <= face.level for b, face in zip(found.later, loop.faces)):
                    pairs = zip(decision.upper, found.later)
                    upper = [[*early[:-1], max(early[-1], later)] for early, later in pairs]
                    self._state = (
                        stride,
                        replace(decision, certificate=found.certificate, upper=upper),
                    )
                    self._closed = True
                    return

    def result(self, stopped: str) -> tuple[int, Decision]:
        """The stride, and the decision. It holds for all time if its certificate has a stride."""
        stride, decision = self._state
        if self._closed or decision.run:
            return stride, decision
        reason = "; ".join(filter(None, [decision.reason, stopped]))
        reason = reason or f"no induction closes within {stride} steps"
        return stride, replace(decision, reason=reason)


class EndlessExtent:
    def __init__(self, loop: Loop, rows: Sequence[Vector], budget: Budget, grows: bool) -> None:
        self._loop, self._rows, self._budget, self._grows = loop, rows, budget, grows
        self._state = 0, Extent([[math.inf] for _ in rows], reason="no induction closes")

    def work(self) -> None:
        for stride in STRIDES:
            if self._grows and stride > LONGEST_PARTIAL_STRIDE:
                return
            began = time.monotonic()
            search = ExtentSearch(self._loop, self._rows, stride, self._budget, True, goes_on=True)
            try:
                search.work()
            except Saturates:
                self._state = self._state[0], replace(self._state[1], reason=_SATURATES)
                return
            assert search.ledger
            if found := close_induction(search.ledger, self._rows, stride, self._grows):
                early = [max(values) for values in search.result("").upper]
                pairs = list(zip(early, found.later))
                tight = all(
                    later <= peak + TIGHT_FOR_ALL_TIME * abs(float(peak)) + 1e-40
                    for peak, later in pairs
                )
                reason = "" if tight or self._grows else "the bounds for late steps may be loose"
                upper = [[max(pair)] for pair in pairs]
                self._state = stride, Extent(upper, certificate=found.certificate, reason=reason)
                if tight:
                    return
                self._budget.keep_back(time.monotonic() - began)
            if _long_after(self._loop, stride):
                opening = self._state[1].reason or "the bounds may be loose"
                reason = opening if _NO_CLOCK in opening else f"{opening}: {_NO_CLOCK}"
                self._state = self._state[0], replace(self._state[1], reason=reason)
                if self._state[1].certificate or _long_after(self._loop, stride // 4):
                    return

    def result(self, stopped: str) -> tuple[int, Extent]:
        """The stride, and one bound for each row."""
        stride, extent = self._state
        return stride, replace(extent, reason=stopped or extent.reason)
