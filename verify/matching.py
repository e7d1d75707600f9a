"""Checking a proof, and that the loop which it states is a given model's."""

from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from ..models import InputError, Model, load_model
from ..models.adaptive import DetectorPolicy
from ..models.linalg import Array
from ..models.network import Network
from ..models.runs import is_run, load_run
from ..proofs import CheckResult, Proof, check_proof
from ..proofs.exact import Matrix, decimal
from ..proofs.loop import Loop
from .exact_loop import exact_loop, exact_network
from .recovering import recovery_differences
from .setting import MODEL_OPTIONS, NETWORK_OPTIONS, overridden
from .witness import float_model

TOLERANCE = 1e-9
"""How far a derived number may differ, relative to its size. Machines round differently."""


def check(
    proof: Proof | str | Path,
    *,
    model: Model | str | Path | None = None,
    controller: Network | str | Path | None = None,
    detector_policy: DetectorPolicy | str | Path | None = None,
) -> CheckResult:
    """Does the proof hold, and what does it claim?

    With `model`, it must be about that model, or that run and its networks. With `controller` or
    `detector_policy`, it must be about those weights.
    """
    result = check_proof(proof)
    loop, differences = result.proof.loop, []
    is_recovery = result.proof.claim.kind in ("recovers", "fails_to_recover")
    if isinstance(model, str | Path) and is_run(model):
        run = load_run(model)
        model = run.model
        detector_policy = detector_policy or (run.detector if loop.policy else None)
        controller = controller or (run.controller if is_recovery else None)
    if model is not None:
        model = load_model(model)
        result = replace(result, model=model.source)
        differences += (recovery_differences if is_recovery else _differences)(result.proof, model)
    if controller or detector_policy:
        differences += _other_weights(loop, controller, detector_policy)
    if result.valid and differences:
        reason = f"the proof is about another loop: {', '.join(differences)}"
        return replace(result, valid=False, reason=reason)
    return result


def _other_weights(
    loop: Loop, controller: Network | str | Path | None, policy: DetectorPolicy | str | Path | None
) -> Iterator[str]:
    from ..models.policies import read_controller, read_detector_policy

    model = float_model(loop)
    if controller:
        given = exact_network(read_controller(controller, model).network)
        if not loop.controller or given.layers != loop.controller.layers:
            yield "the controller's weights differ"
    if policy:
        read, stated = read_detector_policy(policy, model), loop.policy
        if not stated or exact_network(read.network).layers != stated.network.layers:
            yield "the detector policy's weights differ"
        elif tuple(map(decimal, read.betas)) != stated.betas or (
            read.network.outputs > 1 and read.max_window != stated.max_window
        ):
            yield "the detector policy's running means or longest window differ"


def _differences(proof: Proof, model: Model) -> Iterator[str]:
    stated, overrides = proof.loop, proof.overrides
    for key in overrides.keys() - {"horizon", "noise", *MODEL_OPTIONS, *NETWORK_OPTIONS}:
        yield f"it overrides {key}, which this version does not know"
    try:
        model = overridden(model, overrides)
        if "detector_policy" in overrides:
            model = replace(model, detector=None)
        wanted = exact_loop(model, stated.noise.mode, stated.noise.kappa)
        # A recorded network is an override like any other: the claim names it.
        if "controller" in overrides:
            wanted = replace(wanted, controller=stated.controller)
        if "detector_policy" in overrides and stated.policy:
            if not _close(model.S_inv, _array(stated.policy.S_inv)):
                yield "the policy's S_inv differs"
            wanted = replace(wanted, policy=stated.policy)
        if "shield" in overrides and stated.policy:
            wanted = replace(wanted, detector=stated.detector, envelope=stated.envelope)
    except InputError as error:
        yield f"its settings do not apply to the model ({error})"
        return
    if overrides.get("noise", stated.noise.mode) != stated.noise.mode:
        yield "the noise mode differs from the recorded one"
    covered = ("inf",) if proof.forever else (proof.horizon, *(["inf"] if proof.run else []))
    if overrides.get("horizon", covered[0]) not in covered:
        yield "the horizon differs from the recorded one"
    for name in (each.name for each in fields(Loop) if each.name != "name"):
        ours, theirs = getattr(wanted, name), getattr(stated, name)
        if name == "sources":
            keys = sorted(ours.keys() | theirs.keys())
            yield from (f"{key} differs" for key in keys if ours.get(key) != theirs.get(key))
        elif ours != theirs and not _derived_alike(name, model, wanted, stated):
            yield f"{name} differs"


def _derived_alike(name: str, model: Model, wanted: Loop, stated: Loop) -> bool:
    if name in "ABKLM" and name not in model.typed:
        ours, theirs = getattr(wanted, name), getattr(stated, name)
        return ours is not None and theirs is not None and _close(_array(ours), _array(theirs))
    if name == "noise" and wanted.noise.mode == "gaussian":
        factors = ((wanted.noise.G, stated.noise.G), (wanted.noise.H, stated.noise.H))
        return all(_close(*(f @ f.T for f in map(_array, pair))) for pair in factors)
    if name == "detector" and (ours := wanted.detector) and (theirs := stated.detector):
        derived = model.detector is not None and model.detector.far is not None
        if derived and abs(theirs.threshold - ours.threshold) <= TOLERANCE * ours.threshold:
            theirs = replace(theirs, threshold=ours.threshold)
        same_otherwise = replace(theirs, S_inv=ours.S_inv) == ours
        return same_otherwise and _close(_array(ours.S_inv), _array(theirs.S_inv))
    return False


def _array(matrix: Matrix) -> Array:
    return np.array(matrix, dtype=float)


def _close(ours: Array, theirs: Array) -> bool:
    """Entry by entry. One that should be zero, and is round-off, is sized by its neighbours."""
    if ours.shape != theirs.shape:
        return False
    size = np.abs(ours)
    around = np.minimum(size.max(axis=0, keepdims=True), size.max(axis=1, keepdims=True))
    return bool((np.abs(ours - theirs) <= TOLERANCE * np.maximum(size, 1e-4 * around)).all())
