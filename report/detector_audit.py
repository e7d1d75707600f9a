"""The audit of a learned detector, as a few plain lines."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..proofs.wording import number, unit
from .terminal import table
from .text import footer, line, span

if TYPE_CHECKING:
    from ..models.stats.rates import Rate
    from ..verify.questions.detector_audit import DetectorAudit


def lines(audit: DetectorAudit) -> Iterator[str]:
    reach, which = audit.reach, "shielded" if audit.shielded else "learned"
    name = reach.statement.loop.name
    yield f"DETECTOR: how far the {which} detector lets an attacker push {name}, {span(reach)}."
    rows = [
        [
            f"{each.name} {'<=' if each.side == 'upper' else '>='} {number(each.limit)}"
            + unit(reach.statement.loop, each.name),
            number(each.proved, 5),
            "none" if each.found is None else f"{number(each.found, 5)} at step {each.step}",
            "-" if each.ratio is None else f"{each.ratio:.2f}",
            *(number(baseline.proved[i], 5) for baseline in audit.baselines),
        ]
        for i, each in enumerate(audit.worst)
    ]
    heads = ["limit", "proved", "found", "ratio", *(each.name for each in audit.baselines)]
    yield from table([heads, *rows])
    if audit.baselines:
        yield line("fixed", "the named detectors' proved bounds are at the same false-alarm rate")
    yield line("FAR", _rate(audit.far))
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


def _rate(rate: Rate) -> str:
    if (rate.low, rate.high) == (0, 1):
        return "not measured, for lack of time"
    return f"{number(rate.value, 3)} (95%: {number(rate.low, 3)} to {number(rate.high, 3)})"
