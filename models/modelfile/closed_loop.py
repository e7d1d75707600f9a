"""Checks on the loop as a whole, once its blocks are read."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...proofs.kernel.diagram import Sum, Term
from ..errors import InputError
from ..model import Model
from ..simulation.interpreter import matrix
from .plant import Plant
from .stability import integrator_advice, unstable_mode


def require_well_posed(model: Model, controller_states: Sequence[str]) -> None:
    """With a compensator: no algebraic loop, and no unstable mode. A gain alone is checked as it is
    read. The observer's error decays by itself, so it is enough to look at xhat and xc with r = 0."""
    if (compensator := model.compensator) is None:
        return
    if model.D.any() and any(map(any, compensator.D)):
        j = int(model.D.any(axis=0).argmax())
        raise InputError(
            f"controller: acts on the reading at once, and {model.inputs[j]} reaches an output at "
            "once (plant.D, or a num of den's degree), so each would depend on the other: an "
            "algebraic loop. Give the plant a delay or a small lag."
        )
    states = ["xhat", *["xc"] * bool(compensator.A)]
    exact = replace(model.diagram, signals=model.diagram.signals | {"y": Sum(Term("predicted"))})
    closed = matrix(exact, states, [f"{name}_next" for name in states])
    names = [*model.states, *controller_states]
    if mode := unstable_mode(closed, names, model.A, model.B):
        raise InputError(
            f"controller: the closed loop is unstable: {mode}, and all must be below 1. Likely "
            "causes: the sign (the error here is setpoint - y), too much gain for the dead time, "
            "gains for continuous time, or an integral of an output that no input moves."
        )


def doubts(plant: Plant, model: Model) -> Iterator[str]:
    """A state that looks like a controller's integral, and that the attacker cannot touch."""
    honest = [not any(each) for each in model.sensor_attack]
    for i, summed in plant.integrators():
        seen = [j for j, row in enumerate(model.C) if row[i]]
        forged = [model.outputs[j] for j in summed if not honest[j]]
        if forged and model.K[:, i].any() and all(honest[j] for j in seen):
            name = model.states[i]
            yield (
                f"{name} is taken as a physical integral of the true {', '.join(forged)}, which the "
                f"attacker cannot touch. {integrator_advice(name, [model.outputs[j] for j in summed])}"
            )
