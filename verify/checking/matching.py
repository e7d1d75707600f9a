"""Is the loop that a proof states a given model's?

Typed numbers must be equal. Derived ones may differ by round-off, but no claim rests on that
tolerance: where they differ at all, `transfer` proves the claim again for the model's own numbers.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...models import InputError, Model
from ...models.adaptive import DetectorPolicy
from ...models.network import Network
from ...models.simulation.failover import fails_over
from ...models.simulation.shield import with_policy
from ...models.simulation.supervisor import recovery_of
from ...proofs import Proof
from ...proofs.alarm.failover import Failover
from ...proofs.kernel.blocks import ResidualTest
from ...proofs.kernel.claims import (
    Attack,
    Claim,
    Escapes,
    FailsThroughAlarm,
    FailsToRecover,
    Guarded,
    Recovers,
    Returns,
)
from ...proofs.kernel.exact import decimal
from ...proofs.kernel.loop import Loop
from ..alarm.search import RECOVERY_CONTROLLER, exact_failover
from ..attacks.witness import float_model
from ..engine import Budget
from ..exact_loop import exact_loop, exact_network, float_policy
from ..network_options import NETWORK_OPTIONS, OWN_SHIELD
from ..options import MODEL_OPTIONS, overridden
from ..recovery.loop import recovery_loop, target_of

TOLERANCE = 1e-9
"""How far a derived number may differ, relative to its size. Machines round differently."""
_GAINS = 1e-4
"""The same for a failover's gains, which are cut to six digits."""
_FAILOVER_KEYS = {
    "sensors": "recovery.secures",
    "actuators": "recovery.secures",
    "limits": "recovery.inputs",
    "gains": "the recovery's filter",
    "target": "preferred",
}

Scaling = str | Path | Sequence[str | Path] | None


class Networks(NamedTuple):
    """The networks that a proof has to be about."""

    controller: Network | str | Path | None = None
    policy: DetectorPolicy | str | Path | None = None
    scaling: Scaling = None
    policy_scaling: Scaling = None
    recovery: Network | None = None
    """For a claim through the alarm."""


def read_networks(proof: Proof, model: Model | None, given: Networks) -> Networks:
    """The same networks, read from their files and scaled."""
    for flag, scaling, network in (
        ("--scaling", given.scaling, given.controller),
        ("--detector-scaling", given.policy_scaling, given.policy),
    ):
        if scaling and not network:
            raise InputError(f"{flag}: there is no network to scale. Give one, or leave it out.")
        names = [scaling] if isinstance(scaling, str | Path) else scaling or ()
        if model is None and {"env", "physical"} & set(names):
            raise InputError(
                f"{flag}: env and physical take their numbers from a model. Add --model."
            )
    if not (given.controller or given.policy):
        return given
    from ...models.policies import import_detector_policy, read_controller

    reader, controller, policy = _reader(proof, model), None, None
    if given.controller:
        controller = read_controller(given.controller, reader, given.scaling).network
    if given.policy:
        policy, _ = import_detector_policy(given.policy, reader, given.policy_scaling)
    return Networks(controller, policy, recovery=given.recovery)


def _reader(proof: Proof, model: Model | None) -> Model:
    """A policy with no window of its own takes this model's, which a flag may have replaced."""
    try:
        return overridden(model, proof.overrides) if model else float_model(proof.loop)
    except InputError:
        return model or float_model(proof.loop)  # `compare` reports it


def other_weights(proof: Proof, model: Model | None, given: Networks) -> Iterator[str]:
    """How the proof's networks differ from these, which `read_networks` gave."""
    loop = proof.loop
    if given.recovery and isinstance(proof.claim, Guarded):
        stated = proof.claim.failover.controller
        if not (model and fails_over(model)):
            yield "the run's guard is not a failover, as its model has no secures"
        elif not stated or exact_network(given.recovery).layers != stated.layers:
            yield "the recovery controller is not the run's"
    if isinstance(given.controller, Network):
        if not loop.controller:
            yield "it has no controller network"
        elif exact_network(given.controller).layers != loop.controller.layers:
            yield "the controller's weights differ"
    if isinstance(policy := given.policy, DetectorPolicy):
        window_known = model is not None or policy.network.outputs > 1
        if not loop.policy:
            yield "it has no detector policy, so it holds none of those weights"
        elif exact_network(policy.network).layers != loop.policy.network.layers:
            yield "the detector policy's weights differ"
        elif tuple(map(decimal, policy.betas)) != loop.policy.betas or (
            window_known and policy.max_window != loop.policy.max_window
        ):
            yield "the detector policy's running means or longest window differ"
        elif (policy.shield or OWN_SHIELD in proof.overrides) and not _same_shield(
            exact_loop(with_policy(_reader(proof, model), policy)), loop
        ):
            yield "the detector policy's shield differs"


def with_given_shield(own: Loop, proof: Proof, model: Model, given: Networks) -> Loop:
    """`compare` takes a policy's shield from the proof, whose numbers need only be near its own."""
    if not (isinstance(given.policy, DetectorPolicy) and OWN_SHIELD in proof.overrides):
        return own
    shielded = exact_loop(with_policy(_reader(proof, model), given.policy))
    return replace(own, detector=shielded.detector, bank=shielded.bank)


def _same_shield(own: Loop, stated: Loop) -> bool:
    fixed = replace(stated, detector=own.detector, bank=own.bank)
    seen = [each.policy and each.policy.filters for each in (own, stated)]
    return seen[0] == seen[1] and not any(_differences(fixed, stated, ()))


def compare(proof: Proof, model: Model, budget: Budget) -> tuple[Loop | None, list[str]]:
    """The model's own loop under the settings that the proof records, and how the proof differs
    from it by more than round-off. There is no loop if those settings do not apply."""
    recovery = isinstance(proof.claim, Recovers | FailsToRecover)
    known = {"start", "error"} if recovery else {"noise", *MODEL_OPTIONS, *NETWORK_OPTIONS}
    known |= {OWN_SHIELD} if "detector_policy" in proof.overrides and not recovery else set()
    known |= {RECOVERY_CONTROLLER} if isinstance(proof.claim, Guarded) else set()
    differences = [
        f"it overrides {key}, which this version does not know"
        for key in sorted(proof.overrides.keys() - {"horizon", *known})
    ]
    try:
        if recovery:
            own, derived = _recovery_loop(proof, model)
            differences += _other_recovery(proof, model)
        else:
            own, derived = _own_loop(proof, model, budget)
            differences += [*_unrecorded(proof, model), *_other_failover(proof, model)]
    except InputError as error:
        return None, [*differences, f"its settings do not apply to the model ({error})"]
    own = replace(own, name=proof.loop.name)
    return own, [*differences, *_differences(own, proof.loop, derived)]


def recovery_differences(
    proof: Proof, model: Model, controller: Network | None = None
) -> Iterator[str]:
    """How the loop in a proof about recovery differs from a model's.

    Parameters
    ----------
    proof : Proof
    model : Model
    controller : Network, optional
        The recovery controller. A model does not hold one, so without it no weights are compared.

    Yields
    ------
    str
        Each difference. There is none if the proof is about this model's recovery.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.verify import certify
    >>> from stealthbound.verify.recovering import recovery_differences
    >>> proof = certify("ttc", horizon=1, noise="none").statement
    >>> list(recovery_differences(proof, load_model("ttc")))
    ['it is not about recovery']
    """
    if not isinstance(proof.claim, Recovers | FailsToRecover):
        yield "it is not about recovery"
        return
    yield from compare(proof, model, Budget())[1]
    stated = proof.loop.controller
    if controller and not (stated and exact_network(controller).layers == stated.layers):
        yield "controller differs"


def _own_loop(proof: Proof, model: Model, budget: Budget) -> tuple[Loop, set[str]]:
    """The loop, and the names of the numbers in it that were not typed."""
    stated, overrides = proof.loop, proof.overrides
    model = overridden(model, overrides)
    derived = {*"ABEKLM"} - model.typed.keys()
    # A recorded network is an override like any other: the claim names it.
    if "detector_policy" in overrides:
        if not stated.policy or len(stated.outputs) != len(model.outputs):
            raise InputError("it records a detector policy, and has none that fits")
        model = with_policy(model, float_policy(stated.policy))
    if "shield" in overrides:
        from ..policy import with_shield

        # A search finds the shield's limits, so they are not expected to agree closely.
        model = with_shield(model, budget)
        derived.add("shield")
    if any(each.far is not None for each in model.detectors):
        derived.add("threshold")
    own = exact_loop(model, stated.noise.mode, stated.noise.kappa)
    if OWN_SHIELD in overrides and "detector_policy" in overrides:
        own = replace(own, detector=stated.detector, bank=stated.bank)
    if "controller" in overrides:
        if not stated.controller:
            raise InputError("it records a controller network, and has none")
        own = replace(own, controller=stated.controller)
    return own, derived


def _unrecorded(proof: Proof, model: Model) -> Iterator[str]:
    """A horizon or a noise mode that is not the default has to be recorded as an override."""
    recorded, claim, mode = proof.overrides, proof.claim, proof.loop.noise.mode
    if "noise" not in recorded and mode != "gaussian":
        yield f"its noise is {mode}, not gaussian, and it does not record that"
    elif recorded.get("noise", mode) != mode:
        yield "the noise mode differs from the recorded one"
    if "horizon" in recorded:
        # The search for all time may end in an attack, at whatever horizon it had reached.
        endless = ["inf"] if proof.forever or isinstance(claim, Attack) else []
        if recorded["horizon"] not in (endless if proof.forever else [proof.horizon, *endless]):
            yield "the horizon differs from the recorded one"
    elif model.horizon is None or proof.forever or isinstance(claim, Returns | Escapes):
        return
    elif isinstance(claim, FailsThroughAlarm):
        if claim.alarm > model.horizon:
            yield f"its alarm is past the model's horizon of {model.horizon}"
    elif isinstance(claim, Attack):
        if proof.run and proof.run.steps > model.horizon:
            yield f"its attack is past the model's horizon of {model.horizon}"
    elif proof.horizon < model.horizon:
        yield f"its horizon is {proof.horizon}, and the model's is {model.horizon}"


def own_claim(proof: Proof, model: Model) -> Claim:
    """The proof's claim, with the failover that the model gives here."""
    if not isinstance(claim := proof.claim, Guarded):
        return claim
    own = exact_failover(overridden(model, proof.overrides))
    return replace(claim, failover=own._replace(controller=claim.failover.controller))


def _other_failover(proof: Proof, model: Model) -> Iterator[str]:
    if not isinstance(proof.claim, Guarded) or not isinstance(
        own := own_claim(proof, model), Guarded
    ):
        return
    if bool(proof.claim.failover.controller) != (RECOVERY_CONTROLLER in proof.overrides):
        yield "it does not record which controller recovers"
    gains = own.failover.gains, proof.claim.failover.gains
    near = len(gains[0]) == len(gains[1]) and all(map(partial(_close, tolerance=_GAINS), *gains))
    for name, ours, theirs in zip(Failover._fields, own.failover, proof.claim.failover):
        if ours != theirs and not (name == "gains" and near):
            yield f"{_FAILOVER_KEYS.get(name, f'recovery.{name}')} differs"


def _recovery_loop(proof: Proof, model: Model) -> tuple[Loop, set[str]]:
    stated, overrides = proof.loop, proof.overrides
    start = dict(zip(stated.states, map(list, stated.initial))) if "start" in overrides else None
    error = stated.noise.sensor_bound if "error" in overrides else None
    derived = {"A", "B"} - model.typed.keys()
    if any(isinstance(end, float) for each in recovery_of(model).inputs for end in each):
        derived.add("input_limits")
    return replace(recovery_loop(model, None, start, error), controller=stated.controller), derived


def _other_recovery(proof: Proof, model: Model) -> Iterator[str]:
    if getattr(proof.claim, "target", None) != target_of(model):
        yield "preferred differs"
    if proof.horizon != proof.overrides.get("horizon", recovery_of(model).length):
        yield "the number of steps differs"


def _differences(own: Loop, stated: Loop, derived: Collection[str]) -> Iterator[str]:
    """Every field of the loop is compared, so one that is added later is not overlooked."""
    for name in (each.name for each in fields(Loop)):
        ours, theirs = getattr(own, name), getattr(stated, name)
        if name == "sources":
            # A shield's cap may come from a rate or from a cover.
            keys = (ours.keys() | theirs.keys()) - ({"far"} if "shield" in derived else set())
            yield from (
                f"{key} differs" for key in sorted(keys) if ours.get(key) != theirs.get(key)
            )
        elif ours != theirs and not (ours and theirs and _alike(name, ours, theirs, derived)):
            yield f"{name} differs"


def _alike(name: str, ours: Any, theirs: Any, derived: Collection[str]) -> bool:
    if name == "noise" and ours.mode == "gaussian":
        factors = (
            [np.array(getattr(e, key) or [[0]], float) for e in (ours, theirs)] for key in "GHJ"
        )
        return all(_close(a @ a.T, b @ b.T) for a, b in factors)
    if name == "bank":
        return len(ours) == len(theirs) and all(map(partial(_test_alike, derived), ours, theirs))
    if name in ("detector", "policy"):
        free = {"S_inv": ours.S_inv}
        if name == "detector" and "shield" in derived:
            return ours.kind == theirs.kind and _close(ours.S_inv, theirs.S_inv)
        if name == "detector" and "threshold" in derived:
            free |= {"threshold": ours.threshold} if _near(ours.threshold, theirs.threshold) else {}
        return (
            type(ours) is type(theirs)
            and replace(theirs, **free) == ours
            and _close(ours.S_inv, theirs.S_inv)
        )
    if name == "envelope":
        return "shield" in derived and ours.betas == theirs.betas
    return name in derived and _close(ours, theirs)


def _test_alike(derived: Collection[str], ours: ResidualTest, theirs: ResidualTest) -> bool:
    """A test's matrices hold 1 / sigma, which is derived."""
    matrices = all(a == b or (a and b and _close(a, b)) for a, b in zip(ours[1:], theirs[1:]))
    return matrices and _alike("detector", ours.rule, theirs.rule, {"threshold"} & {*derived})


def _near(ours: Any, theirs: Any) -> bool:
    return abs(theirs - ours) <= TOLERANCE * abs(ours)


def _close(own: Any, stated: Any, tolerance: float = TOLERANCE) -> bool:
    """Entry by entry. One that should be zero, and is round-off, is sized by its neighbours."""
    ours, theirs = np.array(own, dtype=float), np.array(stated, dtype=float)
    if ours.shape != theirs.shape:
        return False
    size = np.abs(np.where(np.isfinite(ours), ours, 0.0))
    around = np.minimum(size.max(axis=0, keepdims=True), size.max(axis=1, keepdims=True))
    allowed = tolerance * np.maximum(size, 1e-4 * around)
    with np.errstate(invalid="ignore"):
        return bool(((ours == theirs) | (np.abs(ours - theirs) <= allowed)).all())
