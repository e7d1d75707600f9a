"""A run that raises an alarm and then does not recover, replayed in exact arithmetic."""

from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import islice

from ..kernel.blocks import Duration
from ..kernel.claims import FailsThroughAlarm
from ..kernel.diagram import Signals, Sum
from ..kernel.exact import Rejected
from ..kernel.limits import MOST_BITS, affordable, at_most
from ..kernel.loop import Face, Loop
from ..kernel.replay import Run, alarms, crossing, operation, require_allowed, settled, trace
from ..kernel.scaled import Scaled
from .failover import Failover
from .tube import network_size


def replay_failure(loop: Loop, claim: FailsThroughAlarm, run: Run) -> tuple[Face, Fraction] | None:
    """Raises Rejected unless the run fails as claimed. Gives the face that it crosses, if any."""
    end = claim.alarm + claim.failover.length
    if not (claim.alarm < run.steps <= end if claim.leaves else run.steps == end):
        raise Rejected("the run's length does not fit its alarm and the recovery's length")
    return settled(partial(_replay, loop, claim, run))


def _replay(
    loop: Loop, claim: FailsThroughAlarm, run: Run, digits: int
) -> tuple[Face, Fraction] | None:
    failover, alarm = claim.failover, claim.alarm
    require_allowed(_secured(loop, claim), run)
    tested = {name for test in loop.diagram.tests for name in test.signals}
    steps: list[dict[str, Scaled]] = []
    states: dict[str, Scaled] = {}
    for instant in islice(trace(loop, run, digits), alarm + 1):
        states = instant.signals
        steps.append({name: states[name] for name in tested})
    if (first := min((k for k, _ in alarms(loop, steps)), default=None)) != alarm:
        found = "it has none by then" if first is None else f"it is at step {first}"
        raise Rejected(f"the run's first alarm is not at step {alarm}: {found}")
    size = _step_size(loop, failover)
    for stage, k in enumerate(range(alarm, run.steps)):
        diagram = failover.diagram(loop, stage, loop.diagram)
        known = {name: states[name] for name in diagram.states}
        known |= {name: Scaled.of(getattr(run, name)[k]) for name in diagram.inputs}
        signals = Signals(diagram.program(lambda _, node: operation(node, digits)), known)
        states = {name: signals[state.next] for name, state in diagram.states.items()}
        numbers = (e for each in states.values() for e in (each.denominator, *each.values))
        bits = max(each.bit_length() for each in numbers)
        at_most(bits, MOST_BITS // 16, "bits in a number")
        affordable((run.steps - alarm) * size, bits)
        if not claim.leaves and states["x"].within(failover.target):
            raise Rejected(f"the run is in the target at step {k + 1}")
    return crossing(loop, states["x"], run.steps) if claim.leaves else None


def _step_size(loop: Loop, failover: Failover) -> float:
    """About the products of one stage, whose diagram is made ready afresh."""
    nodes = loop.diagram.signals.values()
    terms = (term for node in nodes if isinstance(node, Sum) for term in node.terms)
    networks = filter(None, (loop.controller, failover.controller))
    entries = sum(len(row) for term in terms for row in term.matrix or ())
    return 20 * entries + sum(network_size(each)[1] for each in networks)


def _secured(loop: Loop, claim: FailsThroughAlarm) -> Loop:
    """The loop in which the attack on each secured channel ends when the alarm's latency does."""
    ends, end = (
        {each[:2]: each.steps for each in loop.durations},
        claim.alarm + claim.failover.latency,
    )
    for attack in ("sensor_attack", "actuator_attack"):
        for channel in claim.failover.secured(attack):
            ends[attack, channel] = min(end, ends.get((attack, channel), end))
    return replace(loop, durations=tuple(Duration(*key, steps) for key, steps in ends.items()))
