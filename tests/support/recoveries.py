"""What a tiny loop does from its first alarm on, by enumeration, with no code from the package.

It follows the table in docs/guard.md. A `failover` is that object of a proof file. A lost
reading alarms at any step, so a recovery may start from the end of any silent run.
"""

from typing import NamedTuple

from enumeration import Run, advance, clip, evaluate, minus, plus, thinned, times
from tiny_loops import FREE, NOTHING, own_plant

BRANCHES = 3
"""The inputs tried from each run at each stage."""


class Recovery(NamedTuple):
    run: Run
    alarm: int
    loud: bool
    """Whether a detector does alarm at that step."""

    @property
    def path(self):
        """The states after the alarm."""
        return (*self.run.past, self.run.x)[self.alarm + 1 :]


def recover(loop, failover, run, stage, drawn):
    """The run after one more stage, with these inputs; and that stage's y and u."""
    A, B, C, D, K = (loop[name] for name in "ABCDK")
    w, v, *n = (
        times(loop["noise"][factor], drawn[name]) if factor in loop["noise"] else drawn[name]
        for name, factor in (("process", "G"), ("sensor", "H"), ("input_noise", "J"))
        if name in drawn
    )
    d, own, gains = drawn.get("disturbance", ()), loop.get("compensator"), failover["gains"]
    gain, wanted = gains[min(stage, len(gains) - 1)], drawn.get("setpoint", [0] * len(C))
    network = failover["controller"] if stage else None
    sensed = plus(times(C, run.x), v, drawn["sensor_attack"], *([times(loop["F"], d)] if d else []))
    secure = failover["sensors"] if stage >= failover["latency"] else ()
    trusted = [
        stage > 0 and (each == NOTHING or i in secure)
        for i, each in enumerate(loop["sensor_attack"])
    ]

    def read(u, ua):
        """The readings, and those that the guard goes by."""
        y, predicted = plus(sensed, times(D, ua)), plus(times(C, run.xhat), times(D, u))
        used = [a if on else b for a, b, on in zip(y, predicted, trusted)]
        return y, used, plus(run.xhat, times(gain, plus(used, minus(predicted))))

    # Where the command depends on the readings, they do not depend on it.
    _, used, corrected = read(*[[0] * len(K)] * 2)
    estimate, acting = corrected if loop["M"] else run.xhat, network or loop["controller"]
    command = evaluate(acting, estimate) if acting else minus(times(K, estimate))
    if own and not network:
        command = plus(command, times(own["C"], run.xc), times(own["D"], plus(wanted, minus(used))))
    u = tuple(map(clip, command, failover["limits"] if stage else loop["input_limits"]))
    ua = tuple(map(clip, plus(u, drawn["actuator_attack"]), loop["input_limits"]))
    (y, used, corrected), xc = read(u, ua), run.xc
    if own and not network:
        error, windup = plus(wanted, minus(used)), plus(u, minus(command))
        xc = plus(times(own["A"], xc), times(own["B"], error), times(own["E"], windup))
    plant, driving = own_plant(loop), plus((*ua, *d), *n)
    pushes = times(plant["B"], driving[: len(u)]), times(plant["E"], driving[len(u) :])
    after = run._replace(
        x=plus(times(plant["A"], run.x), *pushes, w),
        xhat=plus(times(A, corrected), times(B, u)),
        xc=xc,
        inputs=(*run.inputs, drawn),
        past=(*run.past, run.x),
    )
    return after, y, u


def _unwatched(loop, failover, alarm):
    """No detector holds the attacker back, and it loses the secured channels."""
    ends = [
        {"input": name, "channel": i, "steps": alarm + failover["latency"]}
        for name, key in (("sensor_attack", "sensors"), ("actuator_attack", "actuators"))
        for i in failover[key]
    ]
    bare = {key: value for key, value in loop.items() if key != "bank"}
    bare |= {"detector": {"kind": "none"}, "envelope": None, "policy": None}
    bare |= {"output_limits": [FREE] * len(loop["outputs"])}
    return bare | {"durations": [*loop.get("durations", ()), *ends]}


def recoveries(loop, failover, silent, rng):
    """Whole recoveries from these runs, which are listed by the step that they reach."""
    # This fits every phase.
    authentic, found = {each["sensor"] for each in loop["authentication"]}, []
    for alarm, runs in enumerate(silent):
        later, loud = _unwatched(loop, failover, alarm), []
        for stage in range(failover["length"]):
            tried = []
            for run in thinned(runs, rng) * BRANCHES:
                # Of the step that the loop would have taken, only the inputs are kept.
                normal, alarms = advance(later if stage else loop, run, authentic, rng)
                after, _, _ = recover(loop, failover, run, stage, normal.inputs[-1])
                tried.append(after._replace(energy=normal.energy))
                loud += [(after.start, after.inputs)] * alarms
            runs = tried
        found += [
            Recovery(run, alarm, (run.start, run.inputs[: alarm + 1]) in loud) for run in runs
        ]
    return found
