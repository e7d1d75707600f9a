"""Rates and durations of the inputs, as states and signals of the linear system."""

from collections.abc import Sequence

from .diagram import Diagram, State, Sum, Term, Test, Within
from .exact import FREE, NOTHING, Range, axes
from .loop import Loop


def with_schedule(loop: Loop, diagram: Diagram) -> Diagram:
    """A rate is a range on the change from a remembered value, which starts anywhere in the input's
    range. A channel with a duration may also be 0, and gets a signal for `scheduled` to pin."""
    states, inputs, signals = dict(diagram.states), dict(diagram.inputs), dict(diagram.signals)
    tests = list(diagram.tests)

    def pick(name: str, channel: int) -> Term:
        return Term(name, [axes(len(inputs[name]))[channel]])

    for i, (name, channel, _) in enumerate(loop.durations):
        low, high = _range(diagram, name, channel)
        hull = Range(min(low, NOTHING.low), max(high, NOTHING.high))
        inputs[name] = [hull if j == channel else each for j, each in enumerate(inputs[name])]
        signals[f"duration{i}"] = Sum(pick(name, channel))
        tests.append(Test(f"duration{i}", (f"duration{i}",), Within([hull])))
    for i, (name, channel, most) in enumerate(loop.rates):
        states[f"last{i}"] = State("input", 1, f"now{i}", [_range(diagram, name, channel)])
        signals[f"now{i}"] = Sum(pick(name, channel))
        signals[f"rate{i}"] = Sum(pick(name, channel), Term(f"last{i}", None, -1))
        tests.append(Test(f"rate{i}", (f"rate{i}",), Within([Range(-most, most)])))
    return Diagram(states, inputs, signals, tests)


def scheduled(
    loop: Loop, roles: Sequence[str], steps: int, warm: bool
) -> dict[int, dict[int, Range]]:
    """What the durations say of the signals with these roles. A warm system does not know what the
    time is: its attack may have ended, or not."""
    facts: dict[int, dict[int, Range]] = {}
    for i, (name, channel, end) in enumerate(loop.durations):
        own = _range(loop.diagram, name, channel)
        if not warm and f"duration{i}" in roles:
            facts[roles.index(f"duration{i}")] = {
                k: own if k < end else NOTHING for k in range(steps)
            }
        # The drop to 0 is not held to the rate.
        for j, rate in enumerate(loop.rates):
            if rate[:2] == (name, channel):
                facts[roles.index(f"rate{j}")] = dict.fromkeys(
                    range(0 if warm else end, steps), FREE
                )
    return facts


def _range(diagram: Diagram, name: str, channel: int) -> Range:
    return diagram.inputs[name][channel] or FREE
