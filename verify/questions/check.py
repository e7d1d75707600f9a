"""Checking a proof: that it holds, that it is about your loop, and that it claims what you need."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from ...models import Model, NoiseMode, load_model
from ...models.adaptive import DetectorPolicy
from ...models.network import Network
from ...models.runs import TrainedRun, is_run, load_run
from ...models.simulation.failover import fails_over
from ...proofs import CheckResult, Proof, Rejected, check_proof
from ...proofs.kernel.aids import Aids, aided
from ...proofs.kernel.claims import FailsToRecover, Guarded, Recovers
from ..alarm.search import RECOVERY_CONTROLLER
from ..checking.matching import (
    Networks,
    Scaling,
    compare,
    other_weights,
    own_claim,
    read_networks,
    with_given_shield,
)
from ..checking.requirement import Requirement
from ..checking.transfer import SLACK, transferred
from ..engine import Budget, quick_product
from ..options import DEFAULT_TIMEOUT


def check(
    proof: Proof | str | Path,
    *,
    model: Model | TrainedRun | str | Path | None = None,
    controller: Network | str | Path | None = None,
    detector_policy: DetectorPolicy | str | Path | None = None,
    scaling: Scaling = None,
    detector_scaling: Scaling = None,
    require: Literal["safe", "through-alarm"] | None = None,
    horizon: int | float | str | None = None,
    noise: NoiseMode | None = None,
    risk: float | None = None,
) -> CheckResult:
    """Check a proof in exact arithmetic; optionally, that it proves your own loop safe.

    Parameters
    ----------
    proof : Proof, str or Path
        A result's `statement`, or a proof file.
    model : Model, TrainedRun, str or Path, optional
        The proof must hold for this model, or for this run and its networks.
    controller, detector_policy : network, str or Path, optional
        The proof must be about these weights.
    scaling, detector_scaling : optional
        The normalisation of those networks, as in `Options`.
    require : {"safe", "through-alarm"}, optional
        The proof must show that `model` as it stands is safe: up to its horizon, under Gaussian
        noise, with a risk of 1e-6 at most, and not because every run alarms. "through-alarm" also
        demands that it covers the recovery.
    horizon, noise, risk : optional
        Change what `require` demands. They mean what they do in `Options`.

    Returns
    -------
    CheckResult
        `valid`, and if not, the `reason`. Without `require`, a proof of an attack is valid too.

    Raises
    ------
    InputError, ProofFormatError
        If an argument is wrong, or the file is not a proof. A false proof is a result.

    Examples
    --------
    >>> from stealthbound.verify import certify, check
    >>> proof = certify("ttc", horizon=3, noise="none", out="proofs").proof
    >>> check(proof, model="ttc").valid
    True

    Three steps with no noise are less than the model asks for:

    >>> check(proof, model="ttc", require="safe").valid
    False
    """
    if isinstance(model, str | Path) and is_run(model):
        model = load_run(model)
    run = model if isinstance(model, TrainedRun) else None
    model = model.model if isinstance(model, TrainedRun) else model and load_model(model)
    assert model is None or isinstance(model, Model)
    requirement = Requirement.of(model, require, horizon, noise, risk)
    with aided(Aids(quick_product)):
        result = check_proof(proof)
    result = replace(
        result, model=model and model.source, required=requirement and str(requirement)
    )
    if run and isinstance(result.proof.claim, Recovers | FailsToRecover):
        controller = controller or run.controller
    elif run:
        detector_policy = detector_policy or run.detector
    networks = Networks(
        controller, detector_policy, scaling, detector_scaling, run and run.controller
    )
    networks = read_networks(result.proof, model, networks)
    differences = list(other_weights(result.proof, model, networks))
    if not result.valid:
        return result
    if model is None:
        return _other_loop(result, differences) if differences else result
    budget = Budget(DEFAULT_TIMEOUT)
    own, more = compare(result.proof, model, budget)
    if differences or more or own is None:
        return _other_loop(result, [*differences, *more])
    result = replace(result, notes=tuple(_left_out(result.proof, model, networks)))
    own = with_given_shield(own, result.proof, model, networks)
    claim = own_claim(result.proof, model)
    if own != result.proof.loop or claim != result.proof.claim:
        try:
            findings = transferred(replace(result.proof, claim=claim), own, budget)
        except Rejected as rejection:
            reason = f"with the numbers that {model.source} gives here, {rejection}"
            return _other_loop(result, [reason])
        note = "its derived numbers are not quite the model's, for which it was proved again"
        if result.proof.claim.kind in ("reach", "invariant"):
            note += f", with each bound widened by {float(SLACK):g} of its size"
        result = replace(result, findings=findings, notes=(*result.notes, note))
    if requirement and (unmet := tuple(requirement.unmet(result, model, own, networks, budget))):
        reason = f"the proof holds, but it is not what is required: {'; '.join(unmet)}"
        return replace(result, valid=False, reason=reason, unmet=unmet)
    return result


def _other_loop(result: CheckResult, differences: Sequence[str]) -> CheckResult:
    reason = f"the proof is about another loop: {', '.join(differences)}"
    return replace(result, valid=False, reason=reason)


def _left_out(proof: Proof, model: Model, given: Networks) -> Iterator[str]:
    """What the proof brings, and that nothing was given to compare with."""
    if isinstance(proof.claim, Guarded) and not fails_over(model):
        yield "the model has no secures in [recovery], so nothing runs the guard that is meant"
    recovery = isinstance(proof.claim, Recovers | FailsToRecover)
    if not given.controller and (recovery or "controller" in proof.overrides):
        yield "the controller's weights were not compared: use --controller"
    if not given.policy and "detector_policy" in proof.overrides:
        yield "the detector's weights were not compared: use --detector-policy"
    if not given.recovery and RECOVERY_CONTROLLER in proof.overrides:
        yield "the recovery controller's weights were not compared: give the run as --model"
