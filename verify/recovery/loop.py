"""The recovery as an exact loop: where it starts, how wrong its estimate is, where it must go."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

from ...models import InputError, Model
from ...models.errors import suggest
from ...models.network import Network
from ...models.simulation.supervisor import HAND_BACK, home_of, recovery_of, state_sizes
from ...models.simulation.variants import bare_loop
from ...models.values import interval, vector
from ...proofs.kernel.diagram import Noise
from ...proofs.kernel.exact import FREE, NOTHING, ZERO, Range, axes, decimal
from ...proofs.kernel.loop import Loop
from ..exact_loop import exact_loop, exact_network

START_SHARE = Fraction(3, 2)
"""The default start, as a multiple of the preferred region."""
ERROR_SHARE = Fraction(1, 20)
"""The default error, as a share of the distance from the region's home to its nearer face."""


def target_of(model: Model) -> tuple[Range, ...]:
    if model.preferred is None or all(each == FREE for each in model.preferred):
        raise InputError(f"{model.source}: preferred: missing, and recovery needs it. Add it.")
    return tuple(map(_exact, model.preferred))


def uncovered(model: Model) -> str | None:
    """What acts on the model's plant, and has no place in the recovery's loop."""
    bound = model.input_noise.bound if model.input_noise else None
    causes = {
        "disturbances": any(map(any, model.disturbance)),
        "bounded noise on its inputs": any(bound or ()),
        "ranges of parameters": model.family,
        "a plant that is not the nominal one": model.plant,
    }
    if found := [cause for cause, present in causes.items() if present]:
        return f"{model.name} has {' and '.join(found)}, which a recovery's proof does not cover"
    return None


def covered_part(model: Model) -> Model:
    """The model without what `uncovered` names."""
    calm = (NOTHING,) * len(model.disturbance)
    return replace(model, disturbance=calm, input_noise=None, family=None, plant=None)


def recovery_loop(
    model: Model,
    controller: Network | None,
    start: Mapping[str, Any] | None = None,
    error: Sequence[Any] | None = None,
) -> Loop:
    """With C = M = I the controller acts on x + v, so the sensor noise is the estimate's error."""
    if reason := uncovered(model):
        raise InputError(f"{model.source}: {reason}. Use a model without them.")
    n, p = model.B.shape
    if controller and (controller.inputs, controller.outputs) != (n, p):
        raise InputError(
            f"controller: wanted {n} inputs and {p} outputs for {model.name}, found "
            f"{controller.inputs} and {controller.outputs}. Use a network made for this model."
        )
    plant = exact_loop(bare_loop(model))
    identity, zeros = tuple(axes(n)), (ZERO,) * n
    return Loop(
        name=model.name,
        dt=model.dt,
        states=model.states,
        inputs=model.inputs,
        outputs=model.states,
        A=plant.A,
        B=plant.B,
        C=identity,
        D=((ZERO,) * p,) * n,
        K=(zeros,) * p,
        L=(zeros,) * n,
        M=identity,
        detector=None,
        noise=Noise("bounded", model.process_bound or zeros, _error(model, error)),
        actuator_attack=(NOTHING,) * p,
        sensor_attack=(NOTHING,) * n,
        input_limits=tuple(map(_exact, recovery_of(model).inputs)),
        output_limits=(FREE,) * n,
        safe=plant.safe,
        initial=_start(model, start or {}),
        initial_error=None,
        initial_limits=plant.safe[len(plant.safe) - len(model.constraints) :],
        controller=controller and exact_network(controller),
        operating_point={k: v for k, v in plant.operating_point.items() if k != "outputs"},
        units=plant.units,
    )


def hands_back_inside(model: Model, error: Sequence[Fraction]) -> bool:
    """Whether an estimate on which the supervisor hands back puts the state in the region."""
    rest = 1 - decimal(HAND_BACK)
    return all(
        bound <= rest * min(high - home, home - low)
        for (low, high), home, bound in zip(target_of(model), map(decimal, home_of(model)), error)
    )


def _exact(ends: Sequence[Any]) -> Range:
    return Range(*(decimal(e) if isinstance(e, float) and math.isfinite(e) else e for e in ends))


def _extents(model: Model) -> Iterator[tuple[Fraction, Fraction, Fraction]]:
    """For each state: the region's home, and how far the region goes below it and above it.

    Where it is open, a third of the state's scale stands in. Derived numbers are cut to six digits,
    so that machines agree on them.
    """
    for (low, high), home, size in zip(target_of(model), home_of(model), state_sizes(model)):
        middle, third = Fraction(f"{home:.6g}"), Fraction(f"{size / 3:.6g}")
        if not Range(low, high).bounded and middle:
            middle = Fraction(low + third if high == math.inf else high - third)
        below, above = (
            d if isinstance(d, Fraction) else third for d in (middle - low, high - middle)
        )
        yield middle, below, above


def _start(model: Model, given: Mapping[str, Any]) -> tuple[Range, ...]:
    for name in given.keys() - set(model.states):
        raise InputError(f"start.{name}: not the name of a state. {suggest(name, model.states)}")
    own = recovery_of(model).start or (FREE,) * len(model.states)
    start: list[Range] = []
    for name, typed, safe, (home, below, above) in zip(
        model.states, own, model.safe, _extents(model)
    ):
        low, high = interval(given[name], f"start.{name}") if name in given else typed
        usual = Range(home - START_SHARE * below, home + START_SHARE * above).meet(_exact(safe))
        ends = Range(
            usual.low if low == -math.inf else low, usual.high if high == math.inf else high
        )
        if not safe.low <= ends.low <= ends.high <= safe.high:
            raise InputError(
                f"start.{name}: found [{float(ends.low):g}, {float(ends.high):g}], which is empty "
                "or not within the safe set. Give both ends, inside [safe]."
            )
        start.append(ends)
    if all(own.meet(region) == own for own, region in zip(start, target_of(model))):
        raise InputError(
            f"{model.source}: start: all of it is in the preferred region, so there is nothing to "
            "recover from. Widen it, or narrow [preferred]."
        )
    return tuple(start)


def _error(model: Model, given: Sequence[Any] | None) -> tuple[Fraction, ...]:
    if given is None:
        usual = (ERROR_SHARE * abs(min(below, above)) for _, below, above in _extents(model))
        return recovery_of(model).error or tuple(usual)
    if min(bounds := vector(given, "error", len(model.states), "state")) < 0:
        raise InputError(f"error: found {float(min(bounds)):g}. Make each bound 0 or more.")
    return bounds
