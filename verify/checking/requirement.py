"""What `check --require safe` demands of a proof that holds."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any, get_args

from ...models import InputError, Model, NoiseMode
from ...models.simulation.failover import fails_over
from ...proofs import CheckResult, Proof, ProofFormatError, Rejected
from ...proofs.kernel.claims import Safe, SafeThroughAlarm
from ...proofs.kernel.exact import FREE, ZERO, Range, Vector, axes
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run, settled, stealthy_states
from ...proofs.robust.family import at_point
from ...proofs.wording import number, overrides_text
from ..alarm.search import RECOVERY_CONTROLLER
from ..attacks.schedule import on_schedule
from ..attacks.witness import furthest
from ..engine import Budget
from ..engine_choice import certifying_engine
from ..exact_loop import exact_loop
from ..network_options import OWN_SHIELD
from ..options import MODEL_OPTIONS, choice, horizon_of, overridden
from ..risk import confidence
from .matching import Networks


@dataclass(frozen=True)
class Requirement:
    horizon: float
    noise: NoiseMode
    risk: Fraction | None
    through_alarm: bool = False

    @staticmethod
    def of(
        model: Model | None, require: Any, horizon: Any, noise: Any, risk: Any
    ) -> "Requirement | None":
        given = {"horizon": horizon, "noise": noise, "risk": risk}
        given = {key: value for key, value in given.items() if value is not None}
        if require is None:
            for key in given:
                raise InputError(f"--{key}: says what is required. Add --require safe.")
            return None
        choice(require, "--require", ("safe", "through-alarm"))
        if model is None:
            raise InputError("--require: a proof may be about any loop. Add --model with yours.")
        noise = choice(given.get("noise", "gaussian"), "--noise", get_args(NoiseMode))
        if (horizon := horizon_of(model, horizon)) == math.inf and noise == "gaussian":
            raise InputError(
                "--horizon inf: needs --noise none or bounded, as Gaussian noise passes any limit "
                "in the end."
            )
        return Requirement(horizon, noise, confidence(given, noise)[0], require != "safe")

    def __str__(self) -> str:
        span = "for all time" if self.horizon == math.inf else f"up to step {self.horizon}"
        noise = "no noise" if self.noise == "none" else f"{self.noise} noise"
        risk = f" at a risk of {number(self.risk)} or less" if self.risk else ""
        past = " and through the alarm" * self.through_alarm
        return f"safe {span}{past}, with {noise}{risk}, for the model as it stands"

    def unmet(
        self, result: CheckResult, model: Model, own: Loop, given: Networks, budget: Budget
    ) -> Iterator[str]:
        """`own` is the model's loop, for which the result's claim has been established."""
        proof, findings, mode = result.proof, result.findings, own.noise.mode
        assert findings
        if not isinstance(
            proof.claim, SafeThroughAlarm if self.through_alarm else Safe | SafeThroughAlarm
        ):
            wanted = "safe through the alarm" if self.through_alarm else "safe"
            yield f"its claim is {proof.claim.kind}, not {wanted}"
            return
        if not proof.forever and proof.horizon < self.horizon:
            wanted = "all time" if self.horizon == math.inf else self.horizon
            yield f"its horizon is {proof.horizon}, not {wanted}"
        # Either kind of noise includes none at all.
        if self.noise not in (mode, "none"):
            yield f"its noise is {mode}, not {self.noise}"
        elif self.risk and findings.risk is not None and findings.risk > self.risk:
            yield f"its risk is {number(findings.risk, 3)}, above {number(self.risk)}"
        changes = _changes(proof, model, given)
        if given.recovery or not self.through_alarm:
            changes.pop(RECOVERY_CONTROLLER, None)
        if self.through_alarm and not fails_over(model):
            yield "the model has no secures in [recovery], so its guard is not the one proved"
        if changes:
            yield f"it overrides {overrides_text(replace(proof, overrides=changes))}"
        steps = min(self.horizon, math.inf if proof.forever else proof.horizon)
        if steps == math.inf:
            steps = max(proof.horizon, model.horizon or 0)
        if findings.alarm_by is not None and findings.alarm_by < self.horizon:
            yield f"it is empty after step {findings.alarm_by}, by which every run alarms"
        elif doubt := _without_alarm_free_run(own, int(steps), budget):
            yield doubt


def _changes(proof: Proof, model: Model, given: Networks) -> dict[str, Any]:
    """The recorded settings that make the loop another than the one that the user named."""
    idle = {"horizon", "noise"}
    idle |= {"controller"} if given.controller else set()
    idle |= {"detector_policy", OWN_SHIELD, "window"} if given.policy else set()
    # A policy that was named has had its window compared, but with the recorded one.
    if given.policy and proof.loop.policy and proof.loop.policy.network.outputs == 1:
        idle -= {"window"}
    if exact_loop(overridden(model, proof.overrides)) == exact_loop(model):
        idle |= set(MODEL_OPTIONS)
    return {key: value for key, value in proof.overrides.items() if key not in idle}


def _without_alarm_free_run(loop: Loop, steps: int, budget: Budget) -> str | None:
    """Why the claim may be empty, or None if some run raises no alarm for so many steps.

    A certificate can rest on every run alarming and not say so. Only a run shows that it does not.
    """
    if loop.family:
        # Any plant's silent run shows that the claim is not empty.
        loop = at_point(loop, tuple(each.range.clip(each.value) for each in loop.family.parameters))
    if not loop.diagram.tests or _rests(loop) or _raises_no_alarm(loop, _quietest(loop, steps)):
        return None
    found = furthest(certifying_engine(loop), loop, axes(len(loop.states))[0], steps, budget)
    if found.run and found.run.steps == steps and _raises_no_alarm(loop, found.run):
        return None
    if found.alarm_by is not None:
        return f"it is empty after step {found.alarm_by}, by which every run alarms"
    return f"it may be empty, as no run was found that raises no alarm for {steps} steps"


def _rests(loop: Loop) -> bool:
    """Whether the run that stays at zero is allowed. It raises no alarm, for all time."""
    ranges = [*loop.diagram.ranges, *loop.output_limits, *(e.range for e in loop.initial_limits)]
    plain = not (loop.diagram.has_network or loop.envelope)
    return plain and all(each.holds(ZERO) for each in ranges)


def _quietest(loop: Loop, steps: int) -> Run:
    """No noise, and everything else as near to zero as its range allows."""

    def nearest(ranges: Sequence[Range | None]) -> Vector:
        return tuple((each or FREE).clip(ZERO) for each in ranges)

    x0, error = nearest(loop.initial), nearest(loop.initial_error or loop.initial)
    tables: dict[str, Any] = {
        name: on_schedule(loop, name, (nearest(ranges),) * steps)
        for name, ranges in loop.diagram.inputs.items()
    }
    return Run(x0, tuple(x - e for x, e in zip(x0, error)), **tables)


def _raises_no_alarm(loop: Loop, run: Run) -> bool:
    with suppress(Rejected, ProofFormatError):
        return bool(settled(partial(stealthy_states, loop, run)))
    return False
