"""Designs and comparisons as plain lines."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..proofs.wording import assumptions, number, unit
from .headlines import caveat, headline, hollow, left_open, so_far, verdict_cell
from .terminal import table
from .text import footer, honest_run, line, span

if TYPE_CHECKING:
    from ..verify import CompareResult, DesignResult

_MEND = "a wider safe set, a smaller initial set, less noise or another controller"


def designed(result: DesignResult) -> Iterator[str]:
    found = result.certification
    name, period = found.statement.loop.name, result.varied == "period"
    unattacked, alarm_by = found.without_attacker, found.every_run_alarms_by
    first = caveat(name, unattacked, alarm_by if result.verdict == "safe" else None)
    word = hollow(alarm_by) if first else "DESIGN"
    if result.verdict == "unsafe":
        yield headline("NO DESIGN", first, f"no {result.varied} makes {name} safe {span(found)}")
        yield line("why", result.reason or "")
        advice = "`channels` for what to protect, or --authenticate with --period"
        yield line("try", _MEND if unattacked else advice)
    elif result.verdict == "unknown":
        said = f"no {result.varied} was proved to make {name} safe {span(found)}"
        yield headline("UNKNOWN", first, left_open(said, result.reason), so_far(found))
    elif result.needless:
        missing = "authentication" if period else "detector"
        yield headline(word, first, f"{name} is safe {span(found)} even with no {missing}")
    else:
        value = result.period if period else result.threshold
        keeps = "lets no run leave the safe set before an alarm," if first else f"keeps {name} safe"
        yield headline(word, first, f"a {result.varied} of {value:g} {keeps} {span(found)}")
        if result.fails_at:
            yield line("limit", f"at {result.fails_at:g} there is an attack")
        yield line("cost", f"false alarms on {number(100 * (result.far or 0), 3)}% of steps")
        if result.reason:
            yield line("open", result.reason)
    yield from honest_run(unattacked)
    yield from footer(found, reason=result.verdict != "unknown")


def compared(result: CompareResult) -> Iterator[str]:
    first = result.candidates[0].certification
    loop = first.statement.loop
    said = f"detectors for {loop.name} at a FAR of {result.far:g}, {span(first)}"
    caution = caveat(loop.name, first.without_attacker, None)
    if (step := first.every_run_alarms_by) is not None:
        said += f"; with the first, {caveat(loop.name, None, step)}"
    yield headline("COMPARED", caution, said)
    rows = [
        [
            "detector",
            "threshold",
            "verdict",
            "safe for",
            *(f"worst |{s}|{unit(loop, s)}" for s in loop.states),
        ]
    ]
    for each in result.candidates:
        settings = ", ".join(f"{k} {number(v)}" for k, v in each.detector.parameters.items())
        rows.append(
            [
                f"{each.detector.kind}, {settings}",
                number(each.detector.threshold, 5),
                verdict_cell(each.certification.verdict, each.certification.every_run_alarms_by),
                f"{number(each.safe_seconds, 6)} s",
                *(number(value, 5) for value in each.worst),
            ]
        )
    yield from table(rows)
    for row, each in zip(rows[1:], result.candidates):
        if reason := each.certification.reason or each.reach.reason:
            yield line("open", f"{row[0]}: {reason}")
    for reason in result.skipped:
        yield line("skipped", reason)
    yield line("assumes", "; ".join(assumptions(first.statement)[1:]))
    if first.proof:
        yield line("wrote", f"two proofs for each row, in {first.proof.parent}")
