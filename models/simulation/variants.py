"""The same loop with one thing settled: its plant, its outside signals, or no detector."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...proofs.kernel.blocks import TruePlant
from ...proofs.kernel.exact import ZERO, Range, Rejected
from ..errors import InputError, suggest
from ..linalg import Array
from ..model import Model
from ..values import number


def undetected(model: Model) -> Model:
    """Without any of its fixed detectors."""
    return replace(model, detector=None, more_detectors=(), stated_tests=())


def without_networks(model: Model) -> Model:
    """Without a neural controller, a detector policy or a shield's envelope."""
    if not (model.controller or model.policy or model.envelope):
        return model
    return replace(model, controller=None, policy=None, envelope=None, deployed=False)


def bare_loop(model: Model) -> Model:
    """The plant, the observer and the model's own controller: no detector and no network."""
    return without_networks(undetected(model))


def require_controller(model: Model) -> None:
    if not model.inputs:
        raise InputError(
            f"{model.source}: plant.inputs: there are none, so there is no loop to close, and the "
            "model serves monitor and export alone. Give the plant its inputs and B, as "
            "fit --inputs does, and add a [controller]."
        )
    if not (model.controlled or model.controller):
        raise InputError(
            f"{model.source}: controller: missing, and running the closed loop needs it. Add a "
            "[controller] table with K, or with Q and R; or a [[controller.pid]]."
        )


@lru_cache(maxsize=8)
def nominal_plant(model: Model) -> Model:
    """Without its ranges of parameters."""
    return replace(model, family=None) if model.family else model


@lru_cache(maxsize=8)
def undisturbed(model: Model) -> Model:
    """The nominal plant, with each disturbance and set-point held as near zero as it may be."""
    if not (model.disturbance or model.setpoint):
        return nominal_plant(model)
    held: dict[str, Any] = {
        name: tuple(Range(each.clip(ZERO), each.clip(ZERO)) for each in getattr(model, name))
        for name in ("disturbance", "setpoint")
    }
    rates = tuple(each for each in model.rates if each.input not in held)
    return replace(model, family=None, rates=rates, **held)


def parameter_values(
    model: Model, given: Mapping[str, Any], field: str = "parameters"
) -> dict[str, Fraction]:
    """Each parameter that has a range, at the given value or else at its nominal one."""
    known = {each.name: each for each in model.family.parameters} if model.family else {}
    values = {name: each.value for name, each in known.items()}
    for name, typed in given.items():
        if name not in known:
            advice = suggest(str(name), known) if known else "Give it one in [parameters]."
            raise InputError(
                f"{field}: {model.name} has no {str(name)[:40]!r} with a range. {advice}"
            )
        value, allowed = number(typed, f"{field} {name}"), known[name].range
        # An end of the range may have been through a double.
        if float(allowed.clip(value)) != float(value):
            raise InputError(
                f"{field} {name}: found {float(value):g}. Give a value within its range, "
                f"[{float(allowed.low):g}, {float(allowed.high):g}], or widen that."
            )
        values[name] = Fraction(allowed.clip(value))
    return values


def plant_at(model: Model, values: Mapping[str, Fraction]) -> TruePlant:
    """The sampled plant for what `parameter_values` gave."""
    from ...proofs.robust.family import sampled

    n, p = model.B.shape
    E = [] if model.E is None else model.E.tolist()
    blocks: Any = SimpleNamespace(
        family=model.family, dt=model.dt, A=model.A.tolist(), B=model.B.tolist(), E=E
    )
    try:
        rows = sampled(blocks, [Range(value, value) for value in values.values()]).centre
    except Rejected as error:
        raise InputError(f"{model.source}: parameters: {error}. Narrow the ranges.") from None
    return TruePlant(*np.hsplit(np.array(rows, dtype=float), [n, n + p]))


def plant_matrix(model: Model, plant: TruePlant | None = None) -> Array:
    """[A B E] of this plant, or else of the one that the model runs."""
    own: Any = plant or model.plant or model
    return np.hstack([own.A, own.B, *[own.E] * bool(model.disturbance)])


@lru_cache(maxsize=8)
def some_plants(model: Model, count: int = 32) -> Array:
    """[A B E] for plants spread over the ranges: the same ones every time, half of them corners."""
    assert model.family
    shares = np.random.default_rng(0).integers(0, 1001, (count, len(model.family.parameters)))
    shares[::2] = 1000 * (shares[::2] > 500)

    def plant(row: tuple[int, ...]) -> Array:
        assert model.family
        values = {
            name: Fraction(low + (high - low) * Fraction(share, 1000))
            for (name, _, (low, high)), share in zip(model.family.parameters, row)
        }
        return plant_matrix(model, plant_at(model, values))

    rows = list(map(tuple, shares.tolist()))
    plants = {row: plant(row) for row in set(rows)}
    return np.array([plants[row] for row in rows])
