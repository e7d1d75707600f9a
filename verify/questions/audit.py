"""Safety verification of a loop that has neural networks in it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from ...models import InputError, Model
from ...models.runs import TrainedRun, is_run, load_run
from ...models.simulation.failover import fails_over
from ..display import Displayed
from ..options import Options, Setting, resolve_options
from ..recovery.assumptions import as_deployed
from ..recovery.audit import RecoveryAudit, audit_recovery
from ..results import Verdict
from ..seeds.attack_share import attack_share
from .certify import CertifyResult, decide
from .detector_audit import DetectorAudit, audit_detector
from .through_alarm import decide_through_alarm

_SUPERVISOR = (
    "no proof covers this run's guard after an alarm, as its model has no secures in [recovery]"
)
_OTHER_ENGINE = "with --engine smt or --smtlib, what follows an alarm is not covered"


@dataclass(frozen=True)
class AuditResult(Displayed):
    """The answer of `audit`. Its `verdict` is that of `certification`.

    Attributes
    ----------
    certification : CertifyResult
        Can an attacker leave the safe set, with the networks in the loop? A `ThroughAlarmResult`
        if that covers the recovery.
    detector : DetectorAudit or None
        For a learned detector: its worst case, beside those of fixed detectors.
    recovery : RecoveryAudit or None
        For a run whose model has no `secures`: its controller alone, from a stated start.
    attack_share : float or None
        For a run: the trained attacker's impact under the fixed detector, over the proved worst.
    uncovered : str or None
        For a run: why the verdict ends at the alarm, if it does.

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
    uncovered: str | None = None

    @property
    def verdict(self) -> Verdict:
        return self.certification.verdict

    def as_dict(self) -> dict[str, Any]:
        whole = Verdict.UNSAFE if self.verdict is Verdict.UNSAFE else Verdict.UNKNOWN
        open_end = {"through_alarm": {"verdict": whole, "reason": self.uncovered}}
        return (
            self.certification.as_dict()
            | (open_end if self.uncovered else {})
            | {
                "detector": self.detector and self.detector.as_dict(),
                "recovery": self.recovery and self.recovery.as_dict(),
                "attack_share": self.attack_share,
            }
        )


def audit(
    target: TrainedRun | Model | str | Path,
    *,
    through_alarm: bool = False,
    **options: Unpack[Options],
) -> AuditResult:
    """Verify a loop that has a neural controller or a learned detector in it.

    The verdict is that of `certify`, with the networks in the loop. A learned detector is also
    compared with fixed ones at the same false-alarm rate, and a run's recovery is audited too.

    Parameters
    ----------
    target : TrainedRun, Model, str or Path
        A training run or its folder; or a model, with `controller` or `detector_policy`.
    through_alarm : bool
        Make one claim that also covers the recovery, by the run's controller if it is a run. That
        is the default for a run whose model has `secures` in [recovery]. No proof covers the guard
        of a run without it, whose verdict is then "unknown" unless a stealthy attack is found.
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
    main = part(0.7) if model.policy or run else setting
    uncovered = _SUPERVISOR if run and not fails_over(model) else None
    provable = not (setting.forever or setting.engine_name == "smt" or setting.smtlib)
    if through_alarm or (run and not uncovered and provable):
        result = AuditResult(decide_through_alarm(main, run and run.controller, uncovered))
    else:
        result = AuditResult(decide(main), uncovered=run and (uncovered or _OTHER_ENGINE))
    if model.policy and not setting.forever:
        result = replace(result, detector=audit_detector(part(0.6 if run else 1)))
    if run and uncovered:
        found = audit_recovery(run.model, run.controller, budget=part(0.8).budget, out=setting.out)
        reach = result.detector and (result.detector.reach.lower, result.detector.reach.upper)
        result = replace(result, recovery=as_deployed(found, run.model, reach))
    if run:
        steps, rng = int(run.settings["steps"]), np.random.default_rng(0)
        share = attack_share(run.model, run.attacker, rng, steps, setting.budget)
        result = replace(result, attack_share=share)
    return result
