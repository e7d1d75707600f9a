"""What must be said before a verdict: that the loop fails with no attacker at all."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from ...models import write_new
from ...proofs import Proof, Rejected, dumps
from ...proofs.kernel.claims import Attack
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run
from ..attacks.unattacked import honest_exit, uses_noise, without_alarms, without_attacker
from ..attacks.witness import succeeds
from ..engine import Budget, OutOfTime
from ..exact_loop import exact_ranges
from ..network_options import OWN_SHIELD
from ..options import DEFAULT_TIMEOUT, DETECTOR_OPTIONS, Setting
from ..results import through_checker
from ..structure.weak_plants import WeakPlants, named, weak_plants
from .approach import Approach

Cause = Literal["start", "transient", "disturbance", "setpoint", "noise"]
_SHARE_OF_TIME = 1 / 3
"""Of the time limit, so that most is left for the question itself."""
_LONGEST = 16_384
"""With no horizon, the last step that is looked at."""


@dataclass(frozen=True)
class Unattacked:
    """A run with no injection that leaves the safe set. It was replayed exactly."""

    cause: Cause
    """It is outside at step 0; or it leaves with no noise: by itself, under a disturbance, or after
    a set-point alone; or it needs the noise."""
    crossing: Approach
    alarms_first: bool
    """This run raises an alarm before it leaves. No attacker is there to be caught."""
    statement: Proof
    """The run, as an attack on the loop with every channel protected."""
    proof: Path | None = None

    @property
    def step(self) -> int:
        return self.crossing.step

    @property
    def parameters(self) -> dict[str, float]:
        """The plant, where its parameters have ranges."""
        assert self.statement.run
        return named(self.statement.loop, self.statement.run.parameters)

    def as_dict(self) -> dict[str, Any]:
        return {
            "cause": self.cause,
            "step": self.step,
            "crossing": self.crossing.as_dict(),
            "parameters": self.parameters,
            "alarms_first": self.alarms_first,
            "proof": self.proof and str(self.proof),
        }


def caveat_fields(unattacked: Unattacked | None, alarm_by: int | None) -> dict[str, Any]:
    """For a result's JSON."""
    return {
        "vacuous": alarm_by is not None,
        "unsafe_without_attacker": unattacked is not None,
        "without_attacker": unattacked and unattacked.as_dict(),
    }


def find_weak_plants(setting: Setting) -> WeakPlants | None:
    return weak_plants(setting.loop(), None if setting.forever else setting.horizon, setting.budget)


def find_unattacked(setting: Setting, loop: Loop) -> Unattacked | None:
    """Look for such a run, in a share of the time that is left."""
    return _find(setting.statement(loop, Attack()), setting.budget)


def beside_proof(proof: Proof) -> Unattacked | None:
    """The same, for the loop and the horizon of a proof in hand."""
    return _find(proof, Budget(DEFAULT_TIMEOUT))


def _find(question: Proof, budget: Budget) -> Unattacked | None:
    try:
        with budget.share(_SHARE_OF_TIME).searching():
            run = honest_exit(question.loop, _LONGEST if question.forever else question.horizon)
    except (OutOfTime, OverflowError):
        return None
    return run and unattacked_by(question, run, budget)


def unattacked_by(question: Proof, run: Run, budget: Budget) -> Unattacked | None:
    """Put a run with no injection through the checker. None if that fails, or does not fit."""
    loop, overrides = question.loop, dict(question.overrides)
    channels = zip(loop.inputs + loop.outputs, loop.actuator_attack + loop.sensor_attack)
    if held := [name for name, allowed in channels if any(allowed)]:
        before = overrides.get("protect", [])
        overrides["protect"] = [*(before if isinstance(before, list) else [str(before)]), *held]
    loop = without_attacker(loop)
    if alarms := not succeeds(loop, run):
        gone = (*DETECTOR_OPTIONS, "detector_policy", "shield", OWN_SHIELD)
        overrides = {k: v for k, v in overrides.items() if k not in gone} | {"detector": "none"}
        sources = {key: value for key, value in loop.sources.items() if not key.startswith("far")}
        loop = replace(without_alarms(loop), output_limits=loop.output_limits, sources=sources)
        if not succeeds(loop, run):
            loop = without_alarms(loop)
    proof = Proof(loop, max(question.horizon, run.steps), Attack(), run=run, overrides=overrides)
    try:
        with budget.share().checking(spare=0.5):
            _, findings = through_checker(proof)
    except (Rejected, OutOfTime):
        return None
    assert findings.crossing
    face, value = findings.crossing
    return Unattacked(_cause(run), Approach.of(loop, face, run.steps, value), alarms, proof)


def _cause(run: Run) -> Cause:
    if uses_noise(run):
        return "noise"
    if any(map(any, run.disturbance)):
        return "disturbance"
    return "setpoint" if any(map(any, run.setpoint)) else "transient" if run.steps else "start"


def written(setting: Setting, found: Unattacked | None) -> Unattacked | None:
    """With its proof file, unless that could not be matched with the model: no flag takes away the
    range of a reading."""
    if not (found and setting.out):
        return found
    loop = found.statement.loop
    if loop.output_limits != exact_ranges(setting.model.output_limits):
        return found
    path = write_new(setting.out, f"{loop.name}-no-attacker.json", dumps(found.statement))
    return replace(found, proof=path)
