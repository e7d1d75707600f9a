"""The audit of a learned detector, as a few plain lines."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..proofs.wording import number, unit
from .terminal import table
from .text import footer, line, span

if TYPE_CHECKING:
    from ..models.stats.rates import Rate
    from ..verify.questions.detector_audit import DetectorAudit, Worst


def lines(audit: DetectorAudit) -> Iterator[str]:
    reach, which = audit.reach, "shielded" if audit.shielded else "learned"
    name = reach.statement.loop.name
    yield f"DETECTOR: how far the {which} detector lets an attacker push {name}, {span(reach)}."
    rows = [
        [
            _limit(audit, each),
            number(each.proved, 5),
            "none" if each.found is None else f"{number(each.found, 5)} at step {each.step}",
            "-" if each.ratio is None else f"{each.ratio:.2f}",
        ]
        for each in audit.worst
    ]
    yield from table([["limit", "proved", "found", "ratio"], *rows])
    if (audit.share(each.found for each in audit.worst) or 0) > 1:
        yield line("caught", "never: its best response leaves the safe set with no alarm")
    if audit.baselines:
        yield from _compared(audit)
    yield line("FAR", _rate(audit.far))
    if audit.run_far:
        yield line("run FAR", f"{_rate(audit.run_far)}, of a false alarm in {reach.horizon} steps")
    if bare := audit.far_unshielded:
        cost = number(audit.far.value - bare.value, 2)
        yield line("shield", f"adds {cost} to the policy's own FAR of {_rate(bare)}")
    for spot in audit.blind_spots:
        yield line("blind", spot)
    if any(each.deployed is False for each in audit.worst):
        yield line("note", "a push that was found raises an alarm in the network's own precision")
    if audit.reason and audit.reason != reach.reason:
        yield line("open", audit.reason)
    yield from footer(reach)


def _compared(audit: DetectorAudit) -> Iterator[str]:
    """A row for each detector, with the limit that fares worst under it."""
    own = "learned", [each.proved for each in audit.worst], audit.run_far and audit.run_far.value
    others = [(each.name, each.proved, each.run_far) for each in audit.baselines]
    rows = []
    for name, proved, chance in [own, *sorted(others, key=lambda b: audit.share(b[1]) or 0)]:
        limit, value = max(zip(audit.worst, proved), key=lambda pair: pair[0].share(pair[1]))
        figures = number(value, 5), number(limit.share(value), 3)
        in_run = "-" if chance is None else number(chance, 3)
        rows.append([name, _limit(audit, limit), *figures, in_run])
    yield line("fixed", "at the same false-alarm rate, each kind tuned for the least worst case:")
    yield from table([["", "worst limit", "proved", "share", "run FAR"], *rows])


def _limit(audit: DetectorAudit, worst: Worst) -> str:
    sign, loop = "<=" if worst.side == "upper" else ">=", audit.reach.statement.loop
    return f"{worst.name} {sign} {number(worst.limit)}{unit(loop, worst.name)}"


def _rate(rate: Rate) -> str:
    if (rate.low, rate.high) == (0, 1):
        return "not measured, for lack of time"
    return f"{number(rate.value, 3)} (95%: {number(rate.low, 3)} to {number(rate.high, 3)})"
