"""Which branch-and-bound searches a loop gets, in what order, and with how much time and kappa."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from enum import Enum
from functools import partial
from typing import NamedTuple, TypeVar

from ...proofs.kernel.exact import Extended, Vector
from ...proofs.kernel.loop import Loop
from ..engine import Budget, Decision, Extent, OutOfTime
from .gates import kept_whole, units
from .settings import GATED_UNIT_STEPS, MOST_GATES, SMALL_NETWORK, SOON
from .split_search import Outgrown, SplitExtent, SplitVerdict
from .supervision import supervise
from .whole_search import BriefExtent, BriefVerdict, WholeExtent, WholeVerdict

Search = TypeVar("Search", bound=SplitVerdict | SplitExtent)
Answer = TypeVar("Answer", Decision, Extent)


class _Turn(Enum):
    GATES = SplitVerdict, SplitExtent
    BRIEF = BriefVerdict, BriefExtent
    WHOLE = WholeVerdict, WholeExtent


class Allowance(NamedTuple):
    """Under Gaussian noise, the dual bounds that the loop's kappa allows a proof."""

    most: int
    loop: Callable[[int], Loop]
    """The loop whose kappa allows another count."""


def split_verdict(
    loop: Loop, horizon: int, budget: Budget, first: int, whole: bool | None = None
) -> Decision:
    """`whole` says whether to keep the network whole. By default, its size does."""
    found: list[Decision] = []
    for turn, part in _turns(loop, horizon, budget, whole):
        make = partial(turn.value[0], loop, horizon, part, first)
        tree, stopped = _grow(make, part)
        found.append(tree.result(stopped) if tree else Decision(first - 1, reason=stopped))
        if found[-1].run or not found[-1].reason:
            return found[-1]
    return _timed(max(reversed(found), key=lambda each: each.safe_through), budget)


def split_extent(
    loop: Loop,
    rows: Sequence[Vector],
    horizon: int,
    budget: Budget,
    peaks: bool = False,
    tolerance: float | None = None,
    whole: bool | None = None,
    allowance: Allowance | None = None,
) -> tuple[Extent, int | None]:
    """The bounds where clips or a network's units may act; and with an allowance, the count whose
    kappa they hold for."""

    def search(turn: _Turn, part: Budget) -> tuple[Extent, int | None]:
        own, count = loop, allowance and allowance.most
        while True:
            began, most = time.monotonic(), count if turn is _Turn.GATES else None
            make = partial(turn.value[1], own, rows, horizon, part, peaks, tolerance, most)
            try:
                tree, stopped = _grow(make, part)
                if not tree:
                    return Extent([[math.inf] * (horizon + 1) for _ in rows], reason=stopped), count
                if most and (needed := tree.dual_bounds()) > most:
                    seconds, left = time.monotonic() - began, _left(part)
                    if stopped or left < seconds:
                        tree.prune(most)
                        stopped = stopped or f"{part.late} before a larger kappa could be tried"
                    elif found or seconds > SOON * left:
                        tree.give_up(needed * 5 // 4)
                    # Otherwise the checker's own count will set kappa, and there is time for that.
            except Outgrown as outgrown:
                assert allowance
                own = allowance.loop(count := outgrown.count)
                continue
            if part is not budget:  # this proof may be the one to check
                budget.keep_back(tree.kept_back)
            return tree.result(stopped), count

    found: list[tuple[Extent, int | None]] = []
    for turn, part in _turns(loop, horizon, budget, whole):
        found.append(search(turn, part))
        if not found[-1][0].reason:
            return found[-1]
    extent, count = min(reversed(found), key=lambda each: _looseness(each[0]))
    return _timed(extent, budget), count


def _turns(
    loop: Loop, horizon: int, budget: Budget, whole: bool | None
) -> Iterator[tuple[_Turn, Budget]]:
    """The searches to try, each with its time."""
    if whole is not None or not kept_whole(loop, horizon):
        yield _Turn.WHOLE if whole else _Turn.GATES, budget
        return
    size = units(loop)
    if size > MOST_GATES:
        turns = [_Turn.WHOLE]
    elif size * horizon > GATED_UNIT_STEPS:
        turns = [_Turn.WHOLE, _Turn.GATES]
    else:
        turns = [_Turn.BRIEF, _Turn.GATES, _Turn.WHOLE]
    yield turns[0], budget.share(0.5) if size <= SMALL_NETWORK or len(turns) > 2 else budget
    for turn in turns[1:]:
        if not budget.spent:
            yield turn, budget


def _timed(answer: Answer, budget: Budget) -> Answer:
    """An early search's answer, with the reason why no later one bettered it."""
    if not budget.spent or budget.late in answer.reason:
        return answer
    return replace(answer, reason=f"{answer.reason}; {budget.late}")


def _left(budget: Budget) -> float:
    with suppress(OutOfTime):
        return budget.left()
    return 0.0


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
