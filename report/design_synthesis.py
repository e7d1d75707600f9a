"""A synthesised bank, the best plain detector and the floor, as plain lines."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..proofs.wording import number
from .detectors import described
from .headlines import IN_DOUBT, caveat, headline, hollow, left_open, so_far, warnings
from .terminal import table
from .text import footer, honest_run, line, span

if TYPE_CHECKING:
    from ..verify import Approach, SynthesisResult
    from ..verify.questions.furthest import Furthest


def synthesized(result: SynthesisResult) -> Iterator[str]:
    found, outputs = result.certification, result.designed.outputs
    yield _headline(result)
    for each in result.detectors:
        yield line("set", f"{described(each, outputs)}: threshold {number(each.threshold, 10)}")
    if result.model:
        yield line("model", str(result.model))
    steps, bank = found.statement.horizon, result.bank
    cost = f"{_percent(bank.far)} of steps, and in {_percent(bank.run_alarm_chance)} of"
    yield line("cost", f"false alarms on {cost} {steps}-step runs")
    yield from _contenders(result)
    yield from _floor(result)
    yield from honest_run(found.without_attacker)
    yield from footer(found, reason=result.verdict != "unknown")


def _headline(result: SynthesisResult) -> str:
    found, floor = result.certification, result.floor
    name, alarm_by = found.statement.loop.name, found.every_run_alarms_by
    first = caveat(name, found.without_attacker, alarm_by if result.verdict == "safe" else None)
    warned, rate = warnings(found), f"at a FAR of {result.asked_far:g}"
    if result.verdict == "safe":
        word = IN_DOUBT.replace("SAFE", "DESIGN") if warned else "DESIGN"
        keeps = "lets no run leave the safe set before an alarm," if first else f"keeps {name} safe"
        said = f"a bank {rate} {keeps} {span(found)}"
        chance = result.bank.run_alarm_chance
        often = f"but it raises a false alarm in {_percent(chance)} of such runs" * (chance > 0.5)
        return headline(hollow(alarm_by) if first else word, first, warned, said, often)
    none = ""
    if floor.decisive:
        none = f"for false alarms in {_percent(floor.rate)} of runs, {floor.conclusion}"
    if result.verdict == "unknown":
        said = f"the bank {rate} was not proved to keep {name} safe {span(found)}"
        return headline(
            "UNKNOWN", first, warned, left_open(said, found.reason), so_far(found), none
        )
    said = f"the best bank found {rate} lets {name} leave its safe set at step {found.attack_step}"
    return headline("NO DESIGN", first, warned, said, none)


def _contenders(result: SynthesisResult) -> Iterator[str]:
    outputs, bank, matched = result.designed.outputs, result.bank, result.matched
    plain = f"best plain ({described(result.best_plain.detectors[0], outputs)})"
    named = {"this bank": bank, "matched filters alone": matched, plain: result.best_plain}
    listed = {name: each for name, each in named.items() if each}
    steps = (f"worst up to step {each.horizon}" for each in (bank.reach, bank.reach_twice))
    rows = [["detector", "runs with a false alarm", *steps]]
    for name, each in listed.items():
        rows.append(
            [name, _percent(each.run_alarm_chance), *map(_cell, (each.reach, each.reach_twice))]
        )
    yield from table(rows)
    if last := result.included:
        said = f"{described(last, outputs)} is in the bank, as the filters alone do worse"
        if last.kind.startswith("cusum"):
            said += ". An alarm resets it, so its false alarms are spread over more runs"
        if matched and matched.model:
            said += f". The filters alone are in {matched.model}"
        yield line("includes", said)
    for name, each in listed.items():
        for reach in (each.reach, each.reach_twice):
            if reach.reason:
                state = "may be loose" if reach.proved else "is not proved"
                if reach.proved and reach.estimate is not None and math.isfinite(reach.estimate):
                    state += f" (estimated: {_percent(reach.estimate)} of the limit)"
                yield line("open", f"{name}: up to step {reach.horizon} {state}: {reach.reason}")


def _cell(reach: Furthest) -> str:
    if not reach.limits:
        return "not found"
    if reach.share == math.inf:
        return f"{reach.limits[0].name} has no bound"
    said = f"{_value(reach.limits[0])} ({_percent(reach.share)} of its limit)"
    return said if reach.proved else f"{said}, estimated"


def _value(end: Approach) -> str:
    return " ".join(filter(None, [end.name, number(end.value, 5), end.unit]))


def _floor(result: SynthesisResult) -> Iterator[str]:
    floor = result.floor
    if not (push := floor.push):
        yield line("floor", f"none is known: {floor.reason}")
        return
    where = f"{'past' if floor.passes else 'inside'} its limit of {number(push.limit, 6)}"
    said = (
        f"no detector with a false alarm in {_percent(floor.rate)} of runs catches more than half "
        f"the runs of a push to {_value(push)} at step {push.step}, {where}"
    )
    if floor.least_rate and floor.least_rate >= 0.5:
        said += ". A push that does not shift the residuals at all passes it too"
    elif floor.least_rate:
        said += f". To hold that limit takes a false alarm in {_percent(floor.least_rate)} of runs"
    if (ends := result.bank.reach.limits) and result.bank.run_alarm_chance > floor.rate:
        own = (each for each in ends if (each.name, each.side) == (push.name, push.side))
        if any(each.margin > push.margin for each in own):
            said += ". This bank does better only by its false alarms in more runs"
    if floor.reason:
        said += f". That is in doubt: {floor.reason}"
    yield line(
        "floor", f"{said}. Replayed exactly" + (f", in {floor.proof}" if floor.proof else "")
    )


def _percent(share: float) -> str:
    return f"{number(100 * share, 3 if abs(share) < 9.9 else 6)}%"
