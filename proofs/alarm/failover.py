"""The loop's equations from the first alarm on. Stage j is the step j steps after that alarm.

    heard_k  = r_k on the trusted sensors, and 0 on the others
    estimate = xhat_k, or xhat_k + M_j heard_k where the controller uses the filtered estimate
    xhat_k+1 = A (xhat_k + M_j heard_k) + B u_k
    e_k      = setpoint_k - (C xhat_k + D u_k + heard_k)

At stage 0 no sensor is trusted, so the reading that raised the alarm goes nowhere. From stage 1 on,
the sensors that the attacker does not hold are trusted, and the command is held within `limits`.
From stage `latency` on, the secured channels carry no attack, and the secured sensors are trusted.

As in `wiring`, `blocks` is a `Loop` or a `Model`, and networks pass through untouched.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..kernel.diagram import Apply, Clip, Diagram, Sum, Term
from ..kernel.exact import NOTHING, ZERO, Matrix, Range

CARRIED = ("x", "xhat", "xc")
"""The states that pass from the stealthy part to the recovery. The others are the detectors'."""


class Failover(NamedTuple):
    """What the guard does from the first alarm on, and where it has to bring the state."""

    sensors: tuple[int, ...]
    actuators: tuple[int, ...]
    """The channels that the alarm secures."""
    latency: int
    length: int
    limits: tuple[Range, ...]
    gains: Sequence[Matrix]
    """The filter gain M_j of each stage. The last serves all later ones."""
    target: tuple[Range, ...]
    controller: Any = None
    """A network that gives the command from the estimate at stages 1 to length - 1."""

    def secured(self, attack: str) -> tuple[int, ...]:
        return self.sensors if attack == "sensor_attack" else self.actuators

    def trusted(self, blocks: Any, stage: int) -> list[bool]:
        return [
            stage > 0 and (held == NOTHING or (i in self.sensors and stage >= self.latency))
            for i, held in enumerate(blocks.sensor_attack)
        ]

    def diagram(self, blocks: Any, stage: int, normal: Diagram) -> Diagram:
        """`normal` is the diagram of the blocks before the alarm."""
        trusted, signals = self.trusted(blocks, stage), dict(normal.signals)
        mask = [[int(i == j and on) for j in range(len(trusted))] for i, on in enumerate(trusted)]
        signals.update(
            heard=Sum(Term("r", mask)),
            update=Sum(Term("heard", self.gains[min(stage, len(self.gains) - 1)])),
            correction=Sum(Term("update", blocks.A)),
            estimate=Sum(Term("xhat"), *[Term("update")] * (blocks.M is not None)),
        )
        if blocks.compensator:
            aim = [Term("setpoint")] * bool(blocks.setpoint)
            signals["error"] = Sum(*aim, Term("predicted", None, -1), Term("heard", None, -1))
        if stage:
            signals["u"] = Clip("command", self.limits)
        if self.controller and 0 < stage < self.length:
            signals["command"] = Apply("estimate", self.controller)
            if "xc" in normal.states:  # it is frozen, so that it does not wind up
                signals["xc_next"] = Sum(Term("xc"))
        inputs = dict(normal.inputs)
        for attack in ("sensor_attack", "actuator_attack"):
            ended = self.secured(attack) if stage >= self.latency else ()
            # An attack of limited duration may be over, so 0 joins its range.
            inputs[attack] = [
                NOTHING if i in ended else Range(min(low, ZERO), max(high, ZERO))
                for i, (low, high) in enumerate(getattr(blocks, attack))
            ]
        states = {name: state for name, state in normal.states.items() if name in CARRIED}
        return Diagram(states, inputs, signals)
