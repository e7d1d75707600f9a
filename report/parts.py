"""The parts of a loop in words, for its diagram and its tables.

They come from the loop that was checked. `tables`, those of the model file, add only what its
matrices do not give back, and are empty where there is no model file.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import fields
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from ..proofs.kernel.exact import FREE, NOTHING, Extended, Range
from ..proofs.kernel.loop import Loop
from ..proofs.wording import network_text, number

Tables = Mapping[str, Any]
_LONGEST_VALUE = 200


class Channel(NamedTuple):
    name: str
    kind: str
    """actuator or sensor."""
    attacked: bool
    attack: str
    """What the attacker may add."""
    limits: str
    point: str


def channels(loop: Loop) -> list[Channel]:
    found = []
    for kind, names, signal, limits in (
        ("actuator", loop.inputs, "actuator_attack", loop.input_limits),
        ("sensor", loop.outputs, "sensor_attack", loop.output_limits),
    ):
        point = loop.offsets("inputs" if kind == "actuator" else "outputs")
        rows = zip(names, getattr(loop, signal), limits, point)
        for i, (name, held, ends, offset) in enumerate(rows):
            unit, attacked = unit_of(loop, name), held != NOTHING
            attack = "anything" if held == FREE else f"{span(held)}{unit}"
            attack += pace(loop, signal, i)
            for each in loop.authentication if kind == "sensor" else ():
                if each.sensor == i:
                    attack += f", but nothing for {each.steps} steps in every {each.period}"
            found.append(
                Channel(
                    name,
                    kind,
                    attacked,
                    attack if attacked else "nothing",
                    "" if ends == FREE else f"{span(ends.moved(offset))}{unit}",
                    f"{figure(offset)}{unit}" if loop.operating_point else "",
                )
            )
    return found


def pace(loop: Loop, signal: str, channel: int) -> str:
    rates = [each.most for each in loop.rates if each[:2] == (signal, channel)]
    steps = [each.steps for each in loop.durations if each[:2] == (signal, channel)]
    return "".join(f", changing by up to {figure(most)} a step" for most in rates) + "".join(
        f", for the first {count} steps" for count in steps
    )


def controller_kinds(loop: Loop, tables: Tables) -> list[str]:
    stated, kinds = tables.get("controller") or {}, []
    if loop.controller:
        kinds.append(network_text(loop.controller).partition(" (")[0])
    elif any(map(any, loop.K)):
        kinds.append("state feedback" + " (LQR)" * ("Q" in stated or "Q" in loop.sources))
    if stated.get("integrate") is not None:
        kinds.append("integral action")
    if pids := stated.get("pid"):
        terms = sorted({pid_kind(each) for each in pids}, key=len)
        kinds.append(terms[0] if len(pids) == 1 else f"{len(pids)} loops: {', '.join(terms)}")
    elif loop.compensator and stated.get("integrate") is None:
        kinds.append(f"order {len(loop.compensator.A)}, on the error")
    return kinds or ["none: the command is constant"]


def pid_kind(pid: Tables) -> str:
    integral = pid.get("ki") or (pid.get("ti") and pid["ti"] != float("inf"))
    return "P" + "I" * bool(integral) + "D" * bool(pid.get("kd") or pid.get("td"))


class Test(NamedTuple):
    """One source of alarms."""

    kind: str
    reads: str
    settings: str
    threshold: str


def tests(loop: Loop) -> list[Test]:
    everything = "every residual" if len(loop.outputs) > 1 else "".join(loop.outputs)
    found = []
    if loop.policy:
        settings = f"{network_text(loop.policy.network)}, window up to {loop.policy.max_window}"
        found.append(Test("learned", everything, settings, "the network's"))
    if loop.detector:
        found.append(_test(loop.detector, everything, []))
    for rule, D, A, B, _ in loop.bank:
        read = [name for name, column in zip(loop.outputs, zip(*D, *B)) if any(column)]
        reads = everything if len(read) == len(loop.outputs) else ", ".join(read) or "nothing"
        found.append(_test(rule, reads, [f"after a filter of order {len(A)}"] * bool(A)))
    if loop.envelope:
        count = f"{len(loop.envelope.rows)} limits on running means"
        found.append(Test("envelope", everything, count, "in the proof"))
    if limited := [name for name, ends in zip(loop.outputs, loop.output_limits) if ends != FREE]:
        found.append(Test("reading limits", ", ".join(limited), "", "see the channels"))
    return found


def _test(rule: Any, reads: str, more: list[str]) -> Test:
    names = [each.name for each in fields(rule) if each.name not in ("S_inv", "threshold")]
    settings = [f"{name} {figure(getattr(rule, name))}" for name in names]
    return Test(rule.kind, reads, ", ".join(settings + more), figure(rule.threshold))


def input_delay(loop: Loop) -> str | None:
    delays = {delay for row in loop.sources.get("delay", ()) for delay in row}
    if loop.family:
        ranges = {each.name: each.range for each in loop.family.parameters}
        varied = {p.delay for p in loop.family.paths if not isinstance(p.delay, Fraction)}
        if len(varied) == len(delays) == 1 and (name := varied.pop()) in ranges:
            return f"{span(ranges[name], 4)} s"
    if any(delays):
        return f"{'up to ' * (len(delays) > 1)}{figure(max(delays), 4)} s"
    return _delay_line(loop, (*loop.inputs, *loop.disturbances))


def output_delay(loop: Loop) -> str | None:
    return _delay_line(loop, loop.outputs)


def _delay_line(loop: Loop, names: Sequence[str]) -> str | None:
    ours = () if loop.declared is None else loop.states[loop.declared :]
    taps = (re.fullmatch(r"(.*)\[k-([0-9]{1,9})\]'*", state) for state in ours)
    steps = max((int(tap[2]) for tap in taps if tap and tap[1] in names), default=0)
    return f"up to {counted(steps, 'step')} ({figure(steps * loop.dt, 4)} s)" if steps else None


def unit_of(loop: Loop, name: str) -> str:
    return f" {loop.units[name]}" if name in loop.units else ""


def span(ends: Range, digits: int = 8) -> str:
    return f"{figure(ends.low, digits)} to {figure(ends.high, digits)}"


def figure(value: Extended | int, digits: int = 8) -> str:
    return number(value, digits)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def stated(value: Any) -> str:
    """A value of the model file. A long one is left to the file."""

    def text(each: Any) -> str:
        if isinstance(each, list | tuple):
            return f"[{', '.join(map(text, each))}]"
        return figure(float(each)) if isinstance(each, Decimal | Fraction | float) else str(each)

    return whole if len(whole := text(value)) <= _LONGEST_VALUE else "see the model file"
