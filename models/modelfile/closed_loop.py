"""Checks on the loop as a whole, once its blocks are read."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...proofs.kernel.blocks import Compensator
from ..errors import InputError
from ..linalg import Array
from ..model import Model
from .plant import Plant
from .stability import integrator_advice, unstable_mode


def require_well_posed(
    plant: Plant, K: Array, compensator: Compensator, controller_states: Sequence[str]
) -> list[str]:
    """No algebraic loop, and no unstable mode. Gives a note on a mode that is only marginal.

    The observer's error decays by itself, so it is enough to look at the loop with xhat = x.
    """
    n, size, (m, p) = len(plant.A), len(compensator.A), plant.D.shape
    shapes = ((size, size), (size, m), (p, size), (p, m))
    Ac, Bc, Cc, Dc = (np.array(X, float).reshape(s) for X, s in zip(compensator, shapes))
    _refuse_algebraic_loop(plant, Dc)
    A = np.block([[plant.A, np.zeros((n, size))], [-Bc @ plant.C, Ac]])
    B = np.vstack([plant.B, -Bc @ plant.D])
    closed, names = A + B @ np.hstack([-K - Dc @ plant.C, Cc]), [*plant.states, *controller_states]
    if mode := unstable_mode(closed, names, A, B):
        raise InputError(
            f"controller: the closed loop is unstable: {mode}, and all must be below 1. Likely "
            "causes: the sign (the error here is setpoint - y), too much gain for the dead time, "
            "or gains for continuous time."
        )
    if mode := unstable_mode(closed, names, plant.A, plant.B):
        return [f"the loop is only marginally stable: {mode}, which no command can move"]
    return []


def _refuse_algebraic_loop(plant: Plant, gain: Array) -> None:
    if not (plant.D.any() and gain.any()):
        return
    both = (plant.D != 0) & np.any(gain, axis=0, keepdims=True).T
    i, j = np.argwhere(both if both.any() else plant.D)[0]
    fault = (
        "so each would depend on the other: an algebraic loop"
        if (both & (gain.T != 0)).any()
        else "and to rule out an algebraic loop only one of the two may have a direct path"
    )
    raise InputError(
        f"controller: acts on the reading at once, and {plant.inputs[j]} reaches "
        f"{plant.outputs[i]} at once (plant.D, or a num of den's degree), {fault}. Give the plant "
        "a delay or a small lag."
    )


def doubts(plant: Plant, model: Model) -> Iterator[str]:
    """Signs that the file is about another loop than its author means."""
    used = {each.name for each in plant.family.parameters} if plant.family else set()
    for name in (name for name in plant.parameters.ranged if name not in used):
        yield (
            f"{name} has a range, but the plant does not depend on it. Write its name in [plant], "
            f'in quotes, as in "{name}"'
        )
    honest = [not any(each) for each in model.sensor_attack]
    read = read_outputs(model.compensator)
    for i, summed in plant.integrators():
        seen = np.flatnonzero(model.C[:, i]).tolist()
        forged = [model.outputs[j] for j in summed if not honest[j]]
        fed_back = model.K[:, i].any() or read.intersection(seen)
        if forged and fed_back and all(honest[j] for j in seen):
            advice = integrator_advice(model.states[i], [model.outputs[j] for j in summed])
            yield (
                f"{model.states[i]} is taken as a physical integral of the true "
                f"{', '.join(forged)}, which the attacker cannot touch. {advice}"
            )


def read_outputs(compensator: Compensator | None) -> set[int]:
    """The outputs whose error it acts on."""
    rows = (*compensator.B, *compensator.D) if compensator else ()
    return {j for row in rows for j, entry in enumerate(row) if entry}
