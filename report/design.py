"""Designs and comparisons as plain lines."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..proofs.wording import assumptions, number, unit
from .terminal import table
from .text import footer, line, span

if TYPE_CHECKING:
    from ..verify import CompareResult, DesignResult


def designed(result: DesignResult) -> Iterator[str]:
    found = result.certification
    name, period = found.statement.loop.name, result.varied == "period"
    if result.verdict == "unsafe":
        yield f"NO DESIGN: no {result.varied} makes {name} safe {span(found)}."
        yield line("why", result.reason or "")
        yield line("try", "`channels` for what to protect, or --authenticate with --period")
    elif result.verdict == "unknown":
        yield f"UNKNOWN: no {result.varied} was proved to make {name} safe {span(found)}."
    elif result.needless:
        missing = "authentication" if period else "detector"
        yield f"DESIGN: {name} is safe {span(found)} even with no {missing}."
    else:
        value = result.period if period else result.threshold
        yield f"DESIGN: a {result.varied} of {value:g} keeps {name} safe {span(found)}."
        if result.fails_at:
            yield line("limit", f"at {result.fails_at:g} there is an attack")
        yield line("cost", f"false alarms on {number(100 * (result.far or 0), 3)}% of steps")
        if result.reason:
            yield line("open", result.reason)
    yield from footer(found)


def compared(result: CompareResult) -> Iterator[str]:
    first = result.candidates[0].certification
    loop = first.statement.loop
    yield f"COMPARED: detectors for {loop.name} at a FAR of {result.far:g}, {span(first)}."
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
                each.certification.verdict,
                f"{number(each.safe_seconds, 6)} s",
                *(number(value, 5) for value in each.worst),
            ]
        )
    yield from table(rows)
    for reason in result.skipped:
        yield line("skipped", reason)
    yield line("assumes", "; ".join(assumptions(first.statement)[1:]))
    if first.proof:
        yield line("wrote", f"two proofs for each row, in {first.proof.parent}")
