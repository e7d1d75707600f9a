"""Reading a claim that goes through the alarm, and the evidence for its recovery."""

from ..alarm.failover import Failover
from ..alarm.recovery import LEAF, Join, Start, Waypoint, carried_size
from ..kernel.claims import FailsThroughAlarm, SafeThroughAlarm
from ..kernel.exact import Matrix
from ..kernel.limits import MOST_STEPS
from ..kernel.loop import Loop
from .certificate import read_certificate
from .fields import Field
from .networks import read_network

MOST_STAGES = 10_000
MOST_STARTS = 500
MOST_NODES = 200_000


def read_claim(
    data: Field, shared: tuple[str, ...], loop: Loop, horizon: int
) -> SafeThroughAlarm | FailsThroughAlarm:
    if loop.family:
        data["kind"].fail("another claim, since the loop has ranges of parameters")
    failover = _failover(data["failover"], loop)
    if data["kind"].value == SafeThroughAlarm.kind:
        return SafeThroughAlarm(
            failover, data.only(*shared, "failover", "settles")["settles"].flag()
        )
    data.only(*shared, "failover", "alarm", "leaves")
    return FailsThroughAlarm(failover, data["alarm"].integer(0, horizon), data["leaves"].flag())


def _failover(data: Field, loop: Loop) -> Failover:
    n, p, m = len(loop.states), len(loop.inputs), len(loop.outputs)
    length = data.only(*Failover._fields)["length"].integer(1, MOST_STAGES)
    limits = data["limits"].ranges(p)
    if any(own.meet(each) != own for own, each in zip(limits, loop.input_limits)):
        data["limits"].fail("ranges within the loop's input_limits")
    if not 1 <= len(gains := data["gains"].items()) <= length:
        data["gains"].fail(f"1 to {length} gains")
    return Failover(
        sensors=_channels(data["sensors"], m),
        actuators=_channels(data["actuators"], p),
        latency=data["latency"].integer(1, MOST_STAGES),
        length=length,
        limits=limits,
        gains=tuple(each.matrix(n, m) for each in gains),
        target=data["target"].ranges(n),
        controller=read_network(data["controller"], n, (p,)) if data["controller"] else None,
    )


def _channels(data: Field, count: int) -> tuple[int, ...]:
    channels = tuple(each.integer(0, count - 1) for each in data.items())
    if len(set(channels)) < len(channels):
        data.fail("each channel at most once")
    return channels


def read_join(data: Field, loop: Loop, length: int) -> Join:
    size = carried_size(loop)

    def cut(item: Field) -> tuple[Matrix, list[int]]:
        if len(nodes := item["splits"].items()) > MOST_NODES:
            item["splits"].fail(f"at most {MOST_NODES} nodes")
        return item["frame"].matrix(size, size), [each.integer(LEAF, size - 1) for each in nodes]

    if len(items := data.only(*Join._fields)["starts"].items()) > MOST_STARTS:
        data["starts"].fail(f"at most {MOST_STARTS}")
    starts = [
        Start(
            item.only(*Start._fields)["steps"].integer(1, MOST_STEPS + 1),
            *cut(item),
            read_certificate(item["certificate"], loop),
            item["fences"].matrix(None, size),
        )
        for item in items
    ]
    if any(len(each.fences) > 2 * size for each in starts):
        data["starts"].fail(f"at most {2 * size} fences in each")
    waypoints: list[Waypoint] = []
    for item in data["waypoints"].items():
        earliest = waypoints[-1].stage + 1 if waypoints else 1
        if earliest >= length:
            item.fail(f"no further waypoint, since stages rise from 1 and stay below {length}")
        stage = item.only(*Waypoint._fields)["stage"].integer(earliest, length - 1)
        waypoints.append(Waypoint(stage, *cut(item)))
    return Join(starts, waypoints)
