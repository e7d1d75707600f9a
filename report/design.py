"""Designs and comparisons as plain lines."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

from ..proofs.wording import assumptions, number, unit
from .design_synthesis import synthesized
from .detectors import described
from .headlines import IN_DOUBT, caveat, headline, hollow, left_open, so_far, verdict_cell, warnings
from .terminal import table
from .text import footer, honest_run, line, span

if TYPE_CHECKING:
    from ..verify import CompareResult, DesignResult, SynthesisResult

_VARIED = {"factor": "factor on the thresholds", "margin": "narrowing of the ranges"}
_MEND = "a wider safe set, a smaller initial set, less noise or another controller"


def designed(result: DesignResult) -> Iterator[str]:
    if result.varied == "bank":
        yield from synthesized(cast("SynthesisResult", result))
        return
    found = result.certification
    name, period = found.statement.loop.name, result.varied == "period"
    unattacked, alarm_by = found.without_attacker, found.every_run_alarms_by
    first = caveat(name, unattacked, alarm_by if result.verdict == "safe" else None)
    warned = warnings(found)
    word = "DESIGN" if result.varied != "margin" else "MARGIN"
    word = hollow(alarm_by) if first else IN_DOUBT.replace("SAFE", word) if warned else word
    varied = _VARIED.get(result.varied, result.varied)
    if result.verdict == "unsafe":
        yield headline("NO DESIGN", first, warned, f"no {varied} makes {name} safe {span(found)}")
        yield line("why", result.reason or "")
        advice = "`channels` for what to protect, or --authenticate with --period"
        advice = "`design` without --margin" if result.varied == "margin" else advice
        yield line("try", _MEND if unattacked else advice)
    elif result.verdict == "unknown":
        said = f"no {varied} was proved to make {name} safe {span(found)}"
        yield headline("UNKNOWN", first, warned, left_open(said, result.reason), so_far(found))
    elif result.needless:
        missing = "authentication" if period else "detector"
        yield headline(word, first, warned, f"{name} is safe {span(found)} even with no {missing}")
    elif result.margin is not None:
        yield from _margin(result, result.margin, word, first)
    else:
        value = result.period if period else result.factor or result.threshold
        each = " on every threshold" if result.factor else ""
        keeps = "lets no run leave the safe set before an alarm," if first else f"keeps {name} safe"
        yield headline(
            word, first, warned, f"a {result.varied} of {value:g}{each} {keeps} {span(found)}"
        )
        for detector in result.detectors if result.factor else ():
            said = described(detector, found.statement.loop.outputs)
            yield line("set", f"{said}: threshold {number(detector.threshold, 10)}")
        if result.fails_at:
            yield line("limit", f"at {result.fails_at:g} there is an attack")
        if result.far is None:
            yield line("cost", "not known: a false-alarm rate needs covariances in [noise]")
        else:
            yield line("cost", f"false alarms on {number(100 * result.far, 3)}% of steps")
        if result.reason:
            yield line("open", result.reason)
    yield from honest_run(unattacked)
    yield from footer(found, reason=result.verdict != "unknown")


def _margin(result: DesignResult, margin: float, word: str, first: str) -> Iterator[str]:
    found = result.certification
    name = found.statement.loop.name
    ranges = f"its ranges {'widened' if margin >= 1 else 'narrowed'} by a factor of {margin:g}"
    ranges = ranges if margin else "the nominal plant alone"
    said = "no run leaves the safe set before an alarm" if first else f"{name} is safe"
    short = "the ranges as stated are NOT proved safe" if margin < 1 else ""
    yield headline(word, first, warnings(found), short, f"{said} {span(found)} with {ranges}")
    ends = (f"{key} in [{a:.6g}, {b:.6g}]" for key, (a, b) in (result.ranges or {}).items())
    yield line("ranges", ", ".join(ends))
    if result.failure and result.failing_plant:
        plant = ", ".join(f"{key} = {value:.6g}" for key, value in result.failing_plant.items())
        step, path = result.failure.attack_step, result.failure.proof
        said = (
            f"at {result.fails_at:g} there is an attack at step {step}, on the plant with {plant}"
        )
        yield line("limit", f"{said} ({path})" if path else said)
    if result.reason:
        yield line("open", result.reason)


def compared(result: CompareResult) -> Iterator[str]:
    first = result.candidates[0].certification
    loop = first.statement.loop
    said = f"detectors for {loop.name} at a FAR of {result.far:g}, {span(first)}"
    caution = caveat(loop.name, first.without_attacker, None)
    if (step := first.every_run_alarms_by) is not None:
        said += f"; with the first, {caveat(loop.name, None, step)}"
    yield headline("COMPARED", caution, warnings(first), said)
    states = loop.states[: loop.declared]
    outputs = [name for name in result.candidates[0].worst_outputs if name not in states]
    rows = [
        [
            "detector",
            "threshold",
            "verdict",
            "safe for",
            *(f"worst |{s}|{unit(loop, s)}" for s in (*states, *outputs)),
        ]
    ]
    for each in result.candidates:
        rows.append(
            [
                " + ".join(described(one, loop.outputs) for one in each.detectors),
                " + ".join(number(one.threshold, 5) for one in each.detectors),
                verdict_cell(each.certification.verdict, each.certification.every_run_alarms_by),
                f"{number(each.safe_seconds, 6)} s",
                *(number(value, 5) for value in each.worst),
                *(number(each.worst_outputs[name], 5) for name in outputs),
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
