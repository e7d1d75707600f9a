"""A verdict through the alarm, as plain lines."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from ..proofs.kernel.exact import Range
from ..proofs.wording import assumptions, failover_assumptions, number, quoted, unit
from .headlines import IN_DOUBT, caveat, headline, hollow, left_open, warnings
from .text import against, certified, footer, honest_run, line, span

if TYPE_CHECKING:
    from ..verify.questions.through_alarm import ThroughAlarmResult


def guarded(result: ThroughAlarmResult) -> Iterator[str]:
    if result.failure == "stealthy":
        first, *rest = certified(result)
        yield from (first, line("alarm", "it never comes, so no recovery can help"), *rest)
        return
    loop, length = result.statement.loop, result.failover.length
    unattacked, alarm_by = result.without_attacker, result.every_run_alarms_by
    warned = warnings(result)
    if result.verdict == "safe":
        # That every run alarms leaves this claim whole, as it goes on past the alarm.
        first = caveat(loop.name, unattacked, None)
        said = (
            f"whatever the attacker does, {loop.name} stays in its safe set until a first alarm "
            f"{span(result)}, and for {length} steps after it, and reaches its preferred region"
        )
        leaves = "" if result.settles else "it may not stay in that region"
        word = hollow(None) if first else IN_DOUBT if warned or leaves else "SAFE"
        yield headline(word, first, warned, said, leaves)
        yield from honest_run(unattacked)
        yield line("alarm", f"it finds the state within {_box(result, result.start, True)}")
        yield line("error", f"the estimate is then off by {_box(result, result.error, False)}")
        yield line("return", f"within {result.recovered_by} steps of the alarm")
    elif result.verdict == "unsafe":
        what = f"is not back in its preferred region within {length} steps"
        if result.failure == "leaves":
            what = f"leaves its safe set at step {result.attack_step}"
        said = (
            f"an attack raises the alarm at step {result.alarm_step}, and {loop.name} then {what}"
        )
        yield headline("UNSAFE", said, warned)
        if result.closest:
            yield line("limit", against(result.closest))
        yield from _advice(result)
    else:
        said = f"{loop.name} is neither proved safe through the alarm nor broken, {span(result)}"
        yield headline(
            "UNKNOWN", caveat(loop.name, unattacked, None), warned, left_open(said, result.reason)
        )
    if result.verdict != "safe" and result.safe_through >= 0:
        yield line(
            "stealthy", f"no attack succeeds before an alarm, up to step {result.safe_through}"
        )
    if alarm_by is not None:
        yield line("note", f"every run alarms by step {alarm_by}, with or without an attacker")
    assumed = assumptions(result.statement)
    if result.verdict == "unknown" and result.guard_is_covered:
        assumed += failover_assumptions(loop, result.failover)
    yield from footer(result, assumed, reason=False)


def _advice(result: ThroughAlarmResult) -> Iterator[str]:
    loop, failover = result.statement.loop, result.failover
    kept = [
        quoted(name)
        for names, attack in ((loop.outputs, "sensor_attack"), (loop.inputs, "actuator_attack"))
        for i, (name, ends) in enumerate(zip(names, getattr(loop, attack)))
        if any(ends) and i not in failover.secured(attack)
    ]
    if kept:
        yield line("note", f"the attacker keeps {', '.join(kept)}: see secures in [recovery]")


def _box(result: ThroughAlarmResult, box: Sequence[Range], physical: bool) -> str:
    loop = result.statement.loop
    ranges = list(map(Range.moved, box, loop.offsets("states"))) if physical else box
    shown = [
        f"{quoted(name)} [{number(low, 4)}, {number(high, 4)}]{unit(loop, name)}"
        for name, (low, high) in list(zip(loop.states, ranges))[: loop.declared or None]
    ]
    return ", ".join(shown[:8]) + ", ..." * (len(shown) > 8)
