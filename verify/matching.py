"""Checking a proof, and that the loop which it states is a given model's."""

from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from ..models import InputError, Model, load_model
from ..models.linalg import Array
from ..proofs import CheckResult, Proof, check_proof
from ..proofs.exact import Matrix
from ..proofs.loop import Loop
from .exact_loop import exact_loop
from .setting import MODEL_OPTIONS, overridden

TOLERANCE = 1e-9
"""How far a derived number may differ, relative to its size. Machines round differently."""


def check(proof: Proof | str | Path, *, model: Model | str | Path | None = None) -> CheckResult:
    """Does the proof hold, and what does it claim? With `model`, is it about that model?"""
    result = check_proof(proof)
    if model is None:
        return result
    model = load_model(model)
    result = replace(result, model=model.source)
    if result.valid and (differences := list(_differences(result.proof, model))):
        reason = f"the proof is about another loop than {model.source}: {', '.join(differences)}"
        return replace(result, valid=False, reason=reason)
    return result


def _differences(proof: Proof, model: Model) -> Iterator[str]:
    stated, overrides = proof.loop, proof.overrides
    for key in overrides.keys() - {"horizon", "noise", *MODEL_OPTIONS}:
        yield f"it overrides {key}, which this version does not know"
    try:
        model = overridden(model, overrides)
        wanted = exact_loop(model, stated.noise.mode, stated.noise.kappa)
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
