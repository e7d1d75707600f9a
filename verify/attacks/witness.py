"""Attacks as users get them: in doubles, and confirmed both exactly and in doubles."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from fractions import Fraction
from typing import Any

import numpy as np

from ...models import Constraint, Model, Simulation, Stepper, simulate
from ...models.detectors import KINDS, Detector
from ...models.linalg import Array
from ...models.model import MATRICES
from ...models.network import Network
from ...models.simulation.linear import plainly_succeeds
from ...proofs.alarm.failover import Failover
from ...proofs.kernel.blocks import TruePlant
from ...proofs.kernel.exact import (
    FREE,
    ZERO,
    Matrix,
    Range,
    Rejected,
    Vector,
    decimal,
    definite_inverse,
)
from ...proofs.kernel.limits import TooLarge, pause
from ...proofs.kernel.loop import Limit, Loop
from ...proofs.kernel.replay import Run, replay
from ...proofs.kernel.rules import Rule
from ...proofs.robust.family import at_point
from ..engine import Budget, Decision, Engine
from ..exact_loop import float_network, float_policy

_LONG = 256
"""A longer linear run is first stepped as one matrix, which is far quicker."""
_NOWHERE = Range(-math.inf, Fraction(-(10**200)))
"""A safe range that every run is outside, so that any stealthy run is found as an attack."""


@dataclass(frozen=True, eq=False)
class Inputs:
    """What decides a run, in doubles. The tables are indexed [step][entry]."""

    x0: Array
    xhat0: Array
    sensor_attack: Array
    actuator_attack: Array
    w: Array
    v: Array
    _: KW_ONLY
    disturbance: Array | None = None
    setpoint: Array | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    plant: TruePlant | None = None
    """The plant with those parameters. `w` includes what noise on the inputs does to it."""

    @staticmethod
    def of(loop: Loop, run: Run) -> "Inputs":
        n, m, noise = len(loop.states), len(loop.outputs), loop.noise
        G, H = np.eye(n), np.eye(m)
        if noise.mode == "gaussian":
            G, H = _doubles(noise.G), _doubles(noise.H)

        def table(rows: Matrix, width: int) -> Array:
            return _doubles(rows).reshape(run.steps, width)

        names = [each.name for each in loop.family.parameters] if loop.family else []
        true = at_point(loop, run.parameters).plant if loop.family else loop.plant
        plant = true and TruePlant(*(np.array(each, dtype=float) for each in true))
        w = table(run.process, G.shape[1]) @ G.T
        if noise.J or noise.input_bound:
            own = plant or loop
            N = np.hstack(
                [
                    np.array(each, dtype=float).reshape(n, -1) if len(each) else np.zeros((n, 0))
                    for each in (own.B, own.E)
                ]
            )
            N = N @ np.array(noise.J, dtype=float) if noise.J else N
            w = w + table(run.input_noise, N.shape[1]) @ N.T
        return Inputs(
            x0=np.array(run.x0, dtype=float),
            xhat0=np.array(run.xhat0, dtype=float),
            sensor_attack=table(run.sensor_attack, m),
            actuator_attack=table(run.actuator_attack, len(loop.inputs)),
            w=w,
            v=table(run.sensor, H.shape[1]) @ H.T,
            disturbance=table(run.disturbance, len(loop.disturbance)) if loop.disturbance else None,
            setpoint=table(run.setpoint, m) if loop.setpoint else None,
            parameters=dict(zip(names, map(float, run.parameters))),
            plant=plant,
        )

    @property
    def step(self) -> int:
        """The step at which the run ends."""
        return len(self.sensor_attack)

    def plainly_succeed(self, model: Model) -> bool:
        model = replace(model, plant=self.plant) if self.plant else model
        own = {"process": self.w, "sensor": self.v}
        tables = {
            key: own[key] if key in own else getattr(self, key) for key in model.diagram.inputs
        }
        with np.errstate(all="ignore"):
            return plainly_succeeds(model, {"x": self.x0, "xhat": self.xhat0}, tables)

    def play(self, model: Model, stepper: Callable[..., Stepper] = Stepper) -> Simulation:
        return simulate(
            replace(model, plant=self.plant) if self.plant else model,
            self.step,
            x0=self.x0,
            xhat0=self.xhat0,
            sensor_attack=self.sensor_attack,
            actuator_attack=self.actuator_attack,
            w=self.w,
            v=self.v,
            disturbance=self.disturbance,
            setpoint=self.setpoint,
            stepper=stepper,
        )


def exact_table(values: Array, ranges: Sequence[Range | None]) -> Matrix:
    """[step][entry], as shortest decimals that are clipped to their ranges."""
    columns: list[Iterable[Fraction]] = []
    for column, allowed in zip(values.T.tolist(), (each or FREE for each in ranges), strict=True):
        pause()
        low, high = map(float, allowed)
        # A double that is between the ends' doubles has its shortest decimal between the ends.
        exact = {
            v: decimal(v) if low < v < high else allowed.clip(decimal(v)) or ZERO
            for v in set(column)
        }
        columns.append(map(exact.__getitem__, column))
    return tuple(zip(*columns)) if ranges else ((),) * len(values)


def _doubles(rows: Matrix) -> Array:
    """Several times quicker than numpy's own conversion."""
    return np.array([[0.0 if e is ZERO else e.numerator / e.denominator for e in r] for r in rows])


def confirmed(loop: Loop, run: Run) -> bool:
    """Whether the run is an attack, with margin enough to be one in doubles too."""
    try:
        loop = at_point(loop, run.parameters) if loop.family else loop
        if not succeeds(loop, run):
            return False
        replay(loop, run)
    except (Rejected, TooLarge, OverflowError):
        return False
    return True


def succeeds(loop: Loop, run: Run, deployed: bool = False) -> bool:
    """Whether the run is an attack in doubles; with `deployed`, in the networks' own precision."""
    inputs, model = Inputs.of(loop, run), replace(float_model(loop), deployed=deployed)
    if run.steps > _LONG and not (loop.saturates or loop.policy) and inputs.plainly_succeed(model):
        return True
    played = inputs.play(model)
    return bool(played.unsafe[0, -1] and not played.alarm.any())


def float_model(loop: Loop) -> Model:
    """The loop in doubles, for the simulator."""
    detector, S = None, None
    if loop.detector:
        detector, S = _detector(loop.detector), np.array(loop.detector.S, dtype=float)
    elif loop.policy:
        S = np.array(definite_inverse(loop.policy.S_inv), dtype=float)
    blocks: dict[str, Any] = {
        name: None if (exact := getattr(loop, name)) is None else _doubles(exact)
        for name in MATRICES
    }
    return Model(
        name=loop.name,
        source=loop.name,
        horizon=None,
        dt=loop.dt,
        states=loop.states,
        inputs=loop.inputs,
        outputs=loop.outputs,
        **blocks,
        W=None,
        V=None,
        S=S,
        process_bound=None,
        sensor_bound=None,
        detector=detector,
        actuator_attack=loop.actuator_attack,
        sensor_attack=loop.sensor_attack,
        input_limits=loop.input_limits,
        output_limits=loop.output_limits,
        safe=(FREE,) * len(loop.states),
        constraints=tuple(Constraint(*limit) for limit in loop.safe),
        preferred=None,
        initial=loop.initial,
        initial_error=loop.initial_error,
        declared=loop.declared,
        disturbances=loop.disturbances,
        disturbance=loop.disturbance,
        E=np.array(loop.E, dtype=float) if loop.E else None,
        F=np.array(loop.F, dtype=float) if loop.F else None,
        setpoint=loop.setpoint,
        rates=loop.rates,
        durations=loop.durations,
        compensator=loop.compensator,
        stated_tests=tuple(
            test._replace(
                rule=replace(_detector(test.rule), S_inv=np.array(test.rule.S_inv, float))
            )
            for test in loop.bank
        ),
        family=loop.family,
        plant=loop.plant and TruePlant(*(np.array(each, dtype=float) for each in loop.plant)),
        operating_point=loop.operating_point,
        units=loop.units,
        controller=loop.controller and float_network(loop.controller),
        policy=loop.policy and float_policy(loop.policy),
        envelope=loop.envelope,
    )


def guarded_model(loop: Loop, failover: Failover) -> tuple[Model, Network | None]:
    """The loop and the failover that a proof states, in doubles, for `FailoverLoop`."""
    gains = [np.array(each, dtype=float) for each in failover.gains]
    model = replace(float_model(loop), failover=failover._replace(gains=gains, controller=None))
    return model, failover.controller and float_network(failover.controller)


def furthest(engine: Engine, loop: Loop, row: Vector, step: int, budget: Budget) -> Decision:
    """Its run raises no alarm for so many steps, and ends as far along the row as was found."""
    asked = replace(loop, safe=(Limit(loop.states[0], row, _NOWHERE),))
    return engine.decide(asked, step, budget, step)


def _detector(rule: Rule) -> Detector:
    return KINDS[rule.kind](
        rule.threshold, None, **{f.name: getattr(rule, f.name) for f in fields(rule)[2:]}
    )


def shortened(run: Run, steps: int) -> Run:
    tables = {each.name for each in fields(run)} - {"x0", "xhat0", "parameters"}
    return replace(run, **{name: getattr(run, name)[:steps] for name in tables})
