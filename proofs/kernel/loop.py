"""The loop that a proof is about: its blocks, in exact numbers. `wiring` has their equations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Literal, NamedTuple

from .blocks import Compensator, Duration, Rate, ResidualTest, TruePlant
from .diagram import Diagram, Noise
from .exact import FREE, ZERO, Matrix, Range, Rejected, Vector, dot
from .rules import Rule
from .wiring import wire

if TYPE_CHECKING:
    from ..networks.network import ExactNetwork
    from ..networks.policy import Envelope, Policy
    from ..robust.family import Family


class Limit(NamedTuple):
    """A safety limit: row . x stays in the range."""

    name: str
    row: Vector
    range: Range


class Face(NamedTuple):
    """One side of a limit: row . x <= level. For a lower side, both are negated."""

    name: str
    sign: Literal[1, -1]
    row: Vector
    level: Fraction


class Authentication(NamedTuple):
    """A sensor that cannot be forged for `steps` steps in a row in every `period`."""

    sensor: int
    steps: int
    period: int
    phase: int | None = None
    """Where in the period step 0 falls. None covers every phase."""

    @property
    def phases(self) -> Sequence[int]:
        return range(self.period) if self.phase is None else [self.phase]

    def is_authentic(self, step: int, phase: int) -> bool:
        return (step + phase) % self.period < self.steps


Phase = tuple[int, ...]
"""A phase for each authenticated sensor."""


EXTENSIONS = (
    *("declared", "disturbances", "disturbance", "E", "F", "setpoint", "rates", "durations"),
    *("compensator", "bank", "plant", "family"),
)


@dataclass(frozen=True)
class Loop:
    name: str
    dt: Fraction
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    K: Matrix
    L: Matrix
    M: Matrix | None
    detector: Rule | None
    noise: Noise
    # One range for each channel. An honest channel has [0, 0], an unlimited one [-inf, inf].
    actuator_attack: tuple[Range, ...]
    sensor_attack: tuple[Range, ...]
    input_limits: tuple[Range, ...]
    output_limits: tuple[Range, ...]
    safe: tuple[Limit, ...]
    initial: tuple[Range, ...]
    # The range of x_0 - xhat_0. None says that xhat_0 = 0 wherever x_0 is.
    initial_error: tuple[Range, ...] | None
    # Further limits that x_0 is known to meet.
    initial_limits: tuple[Limit, ...] = ()
    # The attack range of an authenticated sensor always holds 0.
    authentication: tuple[Authentication, ...] = ()
    # A network that gives u from the estimate, in place of -K.
    controller: "ExactNetwork | None" = None
    # Further sources of alarms, beside the detector.
    policy: "Policy | None" = None
    envelope: "Envelope | None" = None
    # Labels: the physical values that zero stands for, under `states`, `inputs` and `outputs`, and
    # units by name. Everything above is a deviation from that point.
    operating_point: Mapping[str, Vector] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    # The typed numbers behind the derived ones. No claim rests on them: they are kept so that
    # the proof can be compared with a model file.
    sources: Mapping[str, Matrix] = field(default_factory=dict)
    # The rest are the fields that version 2 of the file adds.
    # How many of the states are the user's. The others, such as delay lines, have labels of ours.
    declared: int | None = None
    # Inputs that nobody commands or measures: their names and ranges, and their way to x and to y.
    disturbances: tuple[str, ...] = ()
    disturbance: tuple[Range, ...] = ()
    E: Matrix = ()
    F: Matrix = ()
    setpoint: tuple[Range, ...] = ()
    rates: tuple[Rate, ...] = ()
    durations: tuple[Duration, ...] = ()
    compensator: Compensator | None = None
    # Detectors beside `detector`, which reads the whole residual as it is.
    bank: tuple[ResidualTest, ...] = ()
    plant: TruePlant | None = None
    # The plant is any one of these. A, B and E are then the observer's.
    family: "Family | None" = None

    @property
    def extensions(self) -> list[str]:
        """The fields of version 2 that are in use."""
        used = [name for name in EXTENSIONS if getattr(self, name) not in (None, ())]
        return used + ["input noise"] * bool(self.noise.J or self.noise.input_bound)

    @property
    def true_outputs(self) -> dict[str, Vector]:
        """The row of each output that is a function of the state alone."""
        rows = zip(self.outputs, self.C, self.D, self.F or [()] * len(self.C))
        return {name: row for name, row, *direct in rows if not any(map(any, direct))}

    @property
    def whole_residual_rule(self) -> Rule | None:
        return self.detector

    @cached_property
    def diagram(self) -> Diagram:
        if self.family:
            raise Rejected("the loop has ranges of parameters, and this is about one plant")
        return wire(self, self.noise)

    def offsets(self, kind: Literal["states", "inputs", "outputs"]) -> Vector:
        return self.operating_point.get(kind) or (ZERO,) * len(getattr(self, kind))

    def offset(self, row: Vector) -> Fraction:
        """row . x at the operating point."""
        return dot(row, self.offsets("states")) if self.operating_point else ZERO

    @cached_property
    def faces(self) -> tuple[Face, ...]:
        faces: list[Face] = []
        for name, row, (low, high) in self.safe:
            if high != math.inf:
                faces.append(Face(name, 1, row, Fraction(high)))
            if low != -math.inf:
                faces.append(Face(name, -1, tuple(-entry for entry in row), Fraction(-low)))
        return tuple(faces)

    @cached_property
    def phases(self) -> tuple[Phase, ...]:
        """All the phases that the loop may start in. With no authentication, the one empty one."""
        return tuple(product(*(each.phases for each in self.authentication)))

    @property
    def saturates(self) -> bool:
        """Whether the loop has a clip or a network, and so is not linear."""
        return self.controller is not None or any(each != FREE for each in self.input_limits)

    @property
    def may_be_linear(self) -> bool:
        """Whether it is enough to show that the commands stay within their limits."""
        pairs = zip(self.shrinkable, self.input_limits)
        return not self.controller and all(shrinks or each == FREE for shrinks, each in pairs)

    @property
    def shrinkable(self) -> list[bool]:
        """For each actuator: whether, at any step, its injection could have been nearer to 0."""
        slow = {each.channel for each in self.rates if each.input == "actuator_attack"}
        return [push.holds(ZERO) and j not in slow for j, push in enumerate(self.actuator_attack)]

    @cached_property
    def symmetric(self) -> bool:
        """Whether the negative of every stealthy run is a stealthy run."""
        return self.diagram.symmetric and all(each.range.symmetric for each in self.initial_limits)
