"""The diagrams and tables of the two recovery guards. Their switching is in the templates."""

from dataclasses import replace
from typing import Any

from ...models.model import Model
from ...models.network import Network
from ...models.simulation.failover import failover_of
from ...models.simulation.interpreter import Box
from ...models.simulation.supervisor import (
    HAND_BACK,
    TAKE_BACK,
    home_of,
    honest_filter,
    recovery_of,
    state_feedback,
)
from ...models.simulation.variants import bare_loop
from ...proofs.kernel.diagram import Apply, Clip, Diagram, Sum, Term
from .frame import Frame, Scheduled
from .tables import Tables


def supervisor_parts(
    model: Model, controller: Network, frame: Frame, tables: Tables
) -> dict[str, Any]:
    """`model` is the run's own, with its fixed detectors."""
    settings, normal = recovery_of(model), bare_loop(model).diagram
    signals = normal.signals | {
        "correction": Sum(Term("r", Scheduled(honest_filter(model)[0]))),
        "learned": Apply("xhat", controller),
        "plain": Sum(Term("xhat", state_feedback(model))),
    }

    def commanded_by(source: str) -> Diagram:
        return replace(normal, signals=signals | {"command": Clip(source, settings.inputs)})

    diagram = commanded_by("plain")
    _predictor(frame, diagram)
    for name, purpose in (("learned", "The recovery controller"), ("plain", "The state feedback")):
        purpose += ", on the trusted estimate."
        frame.function(f"{name}_command", purpose, commanded_by(name), [], ["command"])
    frame.function(
        "trusted_update",
        "A step of the Kalman filter on the honest sensors, `stage` steps after the checkpoint.",
        diagram,
        ["y", "u"],
        [],
        staged=True,
        advance=["xhat"],
    )
    region, home = Box(model.preferred or ()), home_of(model)
    shares = {"preferred": 1, "hand_back": HAND_BACK, "take_back": TAKE_BACK}
    regions = {
        name: tables.reals(
            [
                end if share == 1 else home + share * (end - home)
                for end in (region.low, region.high)
            ],
            f"{share} times the preferred region: its lower limits, and the upper",
        )
        for name, share in shares.items()
    }
    return {"kind": "supervisor", "age": settings.age, "length": settings.length, **regions}


def failover_parts(
    model: Model, controller: Network | None, frame: Frame, tables: Tables
) -> dict[str, Any]:
    failover, normal = failover_of(model, controller), bare_loop(model).diagram
    scheduled: Any = failover._replace(gains=[Scheduled(failover.gains)])
    carried = [name for name, state in normal.states.items() if state.block != "plant"]
    _predictor(frame, normal)
    # Between these stages the diagrams differ in their gain alone.
    firsts: list[int] = sorted({0, 1, failover.latency, *([failover.length] if controller else [])})
    phases = []
    for first in firsts:
        diagram = scheduled.diagram(model, first, normal)
        purpose = f"from stage {first} after the alarm."
        frame.function(f"command{first}", f"u, {purpose}", diagram, ["y"], ["u"], staged=True)
        frame.function(
            f"update{first}",
            f"The next states, {purpose}",
            diagram,
            ["y", "u"],
            [],
            staged=True,
            advance=carried,
        )
        meaning = f"which sensors are trusted from stage {first}"
        phases.append((first, tables.indices(failover.trusted(model, first), meaning)))
    secures = [model.outputs[i] for i in failover.sensors]
    return {
        "kind": "failover",
        "phases": phases[::-1],
        "carried": {name: normal.states[name].size for name in carried},
        "length": failover.length,
        "latency": failover.latency,
        "last": max(len(failover.gains), failover.length, failover.latency),
        "secures": secures + [model.inputs[j] for j in failover.actuators],
    }


def _predictor(frame: Frame, diagram: Diagram) -> None:
    purpose = "The reading that the trusted estimate predicts."
    frame.hold(diagram, ["xhat", "y", "u"])
    frame.function("trusted_predict", purpose, diagram, ["u"], ["predicted"])
