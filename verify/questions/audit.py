"""Safety verification of a loop that has neural networks in it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from ...models import InputError, Model
from ...models.runs import TrainedRun, is_run, load_run
from ..display import Displayed
from ..options import Options, Setting, resolve_options
from ..recovery.audit import RecoveryAudit, audit_recovery
from ..results import Verdict
from ..seeds.attack_share import attack_share
from .certify import CertifyResult, decide
from .detector_audit import DetectorAudit, audit_detector


@dataclass(frozen=True)
class AuditResult(Displayed):
    """The answer of `audit`. Its `verdict` is that of `certification`.

    Attributes
    ----------
    certification : CertifyResult
        Can a stealthy attacker leave the safe set, with the networks in the loop?
    detector : DetectorAudit or None
        For a learned detector: its worst case, beside those of fixed detectors.
    recovery : RecoveryAudit or None
        For a run. Recovery begins with an alarm, so it has a verdict of its own.
    attack_share : float or None
        For a run: the trained attacker's impact under the fixed detector, over the proved worst.

    Examples
    --------
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.verify import audit
    >>> gain = Network([Layer.of([[-16.0, -5.5]], [0.0])])
    >>> audit("ttc", controller=gain, horizon=2, noise="none").certification.safe_through
    2
    """

    certification: CertifyResult
    detector: DetectorAudit | None = None
    recovery: RecoveryAudit | None = None
    attack_share: float | None = None

    @property
    def verdict(self) -> Verdict:
        return self.certification.verdict

    def as_dict(self) -> dict[str, Any]:
        return self.certification.as_dict() | {
            "detector": self.detector and self.detector.as_dict(),
            "recovery": self.recovery and self.recovery.as_dict(),
            "attack_share": self.attack_share,
        }


def audit(target: TrainedRun | Model | str | Path, **options: Unpack[Options]) -> AuditResult:
    """Verify a loop that has a neural controller or a learned detector in it.

    The verdict is that of `certify`, with the networks in the loop. A learned detector is also
    compared with fixed ones at the same false-alarm rate, and a run's recovery controller gets a
    verdict of its own.

    Parameters
    ----------
    target : TrainedRun, Model, str or Path
        A training run or its folder; or a model, with `controller` or `detector_policy`.
    **options
        Any of `Options`; usually `controller` or `detector_policy` (a network or its file), their
        `scaling` and `detector_scaling`, `shield`, `horizon` and `noise`. `timeout` covers all the
        parts.

    Returns
    -------
    AuditResult

    Raises
    ------
    InputError
        If there is no network to audit, or it does not fit the model.

    Examples
    --------
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.verify import audit
    >>> saturated = Network([Layer.of([[-16.0, -5.5]], [0.0], -36, 36)])
    >>> print(audit("ttc", controller=saturated, horizon=2, noise="none").verdict)
    safe
    """
    if isinstance(target, str | Path) and is_run(target):
        target = load_run(target)
    run = target if isinstance(target, TrainedRun) else None
    if run and options.get("detector_policy") is None:
        if options.get("detector_scaling"):
            raise InputError(
                "--detector-scaling: a run's detector is in the model's units. Leave it out."
            )
        options["detector_policy"] = run.detector
    setting = resolve_options(target.model if isinstance(target, TrainedRun) else target, **options)
    model = setting.model
    if not (model.controller or model.policy):
        raise InputError(
            f"{model.source}: found no network to audit. Give a run folder, or add --controller or "
            "--detector-policy. For a loop without networks, use `certify`."
        )

    def part(share: float) -> Setting:
        return replace(setting, budget=setting.budget.share(share))

    # The verdict may take most of the time. Each later part has a share of what is left.
    result = AuditResult(decide(part(0.7) if model.policy or run else setting))
    if model.policy and not setting.forever:
        result = replace(result, detector=audit_detector(part(0.6 if run else 1)))
    if run:
        budget, rng = part(0.8).budget, np.random.default_rng(0)
        steps = int(run.settings["steps"])
        result = replace(
            result,
            recovery=audit_recovery(run.model, run.controller, budget=budget, out=setting.out),
            attack_share=attack_share(run.model, run.attacker, rng, steps, setting.budget),
        )
    return result
