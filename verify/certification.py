"""Is there a stealthy attack within the horizon?"""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

from ..models import InputError, Model
from ..proofs import Proof, Rejected
from ..proofs.checker import TooRisky
from ..proofs.claims import Attack, Safe, float_up
from ..proofs.exact import NOTHING, Extended
from ..proofs.loop import Face, Loop, Noise
from ..proofs.replay import Run
from .conic import ConicEngine
from .engine import Decision
from .results import (
    NO_RISK_BOUND,
    Evidence,
    Result,
    Verdict,
    checked,
    finite,
    physical_up,
    solver_suffices,
    with_enough_kappa,
    write_query,
)
from .setting import Options, Setting, settle
from .structure import growth_cause
from .witness import confirmed, succeeds


@dataclass(frozen=True)
class Approach:
    """Where a run, or a bound, stands against one safety limit, in physical units."""

    name: str
    side: str
    """`upper` or `lower`."""
    limit: float
    step: int
    time: float
    value: float
    unit: str | None = None

    @staticmethod
    def of(loop: Loop, face: Face, step: int, value: Extended) -> "Approach":
        side = "upper" if face.sign > 0 else "lower"
        offset = loop.offset(face.row)
        limit, time = float(face.sign * (face.level + offset)), float(step * loop.dt)
        value = face.sign * physical_up(value, offset)
        return Approach(face.name, side, limit, step, time, value, loop.units.get(face.name))

    @property
    def margin(self) -> float:
        """The distance to the limit: negative beyond it."""
        return self.limit - self.value if self.side == "upper" else self.value - self.limit

    def as_dict(self) -> dict[str, Any]:
        value, margin = finite([self.value, self.margin])
        return vars(self) | {"value": value, "margin": margin}


@dataclass(frozen=True, kw_only=True)
class CertifyResult(Result):
    verdict: Verdict
    safe_through: int
    """No attack at steps 0..safe_through; -1 if not even step 0 is proved."""
    first_unsafe_step: int | None = None
    """The least step with an attack, where it is proved to be the least."""
    attack_step: int | None = None
    closest: Approach | None = None
    """The limit that the attack crosses; or else the one that the proved bounds come nearest."""
    needs_noise: bool | None = None
    """Whether an attack this quick needs the noise's help. None if that was not settled."""
    step_without_noise: int | None = None
    """The step of the quickest attack found that needs no noise."""
    safe_without_noise: bool | None = None
    every_run_alarms_by: int | None = None
    """Set if no run gets past this step without an alarm, which makes later steps safe."""
    covert: bool = False
    """The attacker holds every sensor and some actuator, so no residue detector can help."""
    replays_deployed: bool | None = None
    """With networks: whether the attack also succeeds in their own precision."""
    growth: str | None = None
    """With no horizon: why the reach grows without bound, if it does."""
    bounds: tuple[tuple[float, ...], ...] = ()
    """[face][step]: the proved upper bounds on the rows of `statement.loop.faces`."""

    def as_dict(self) -> dict[str, Any]:
        names = ("safe_through", "first_unsafe_step", "attack_step", "needs_noise")
        names += (
            "step_without_noise",
            "safe_without_noise",
            "every_run_alarms_by",
            "covert",
            "growth",
            "replays_deployed",
        )
        data = {"verdict": self.verdict} | super().as_dict()
        data |= {name: getattr(self, name) for name in names}
        data["closest"] = self.closest and self.closest.as_dict()
        if self.verdict is Verdict.UNKNOWN:
            data["bounds"] = [
                {"name": face.name, "side": "upper" if face.sign > 0 else "lower"}
                | {"values": finite(face.sign * value for value in values)}
                for face, values in zip(self.statement.loop.faces, self.bounds)
            ]
        return data


def certify(model: Model | str | Path, **options: Unpack[Options]) -> CertifyResult:
    """Prove that no stealthy attack leaves the safe set within the horizon, or find the quickest.

    `model` is a Model, a file, or a bundled name. See `Options` for the rest.
    """
    return decide(settle(model, **options))


def decide(setting: Setting, *, explain: bool = True) -> CertifyResult:
    """`explain` also asks whether an attack needs the noise."""
    return with_enough_kappa(lambda count: _decide(setting, explain, count))


def _decide(setting: Setting, explain: bool, count: int | None) -> CertifyResult:
    loop = setting.loop(count)
    if not loop.faces:
        raise InputError(
            f"{setting.model.source}: safe: found no limit, so there is nothing to attack. "
            "Add the range of a state to [safe], or a [[constraint]]."
        )
    query, cause = write_query(setting, loop), None
    if setting.forever:
        cause = growth_cause(setting.model)
        stride, decision = ConicEngine().decide_forever(loop, setting.budget, cause is not None)
        setting = replace(setting, horizon=stride)
    else:
        decision = setting.engine.decide(loop, setting.horizon, setting.budget)
    if count and decision.run:
        reason = (
            f"the proof's many dual bounds need a kappa of {float(loop.noise.kappa):.4g}, "
            "and noise that large allows an attack. Allow a larger --risk"
        )
        decision = replace(decision, run=None, reason=reason)
    result = CertifyResult(
        statement=setting.statement(loop, Safe()),
        engine=setting.engine_name,
        notes=setting.notes,
        smtlib=query,
        verdict=Verdict.UNKNOWN,
        reason=decision.reason or None,
        safe_through=decision.safe_through,
        closest=_closest(loop, decision),
        every_run_alarms_by=decision.alarm_by,
        growth=cause,
        covert=NOTHING not in loop.sensor_attack
        and not loop.authentication
        and set(loop.actuator_attack) != {NOTHING},
        bounds=tuple(
            tuple(physical_up(value, loop.offset(face.row)) for value in values)
            for face, values in zip(loop.faces, decision.upper)
        ),
    )
    try:
        if decision.run:
            return _unsafe(setting, result, decision, decision.run, explain)
        closed = decision.certificate and decision.certificate.stride
        if decision.safe_through >= setting.horizon and (closed or not setting.forever):
            return _safe(setting, result, decision)
    except TooRisky:
        raise
    except Rejected as rejection:
        reason = f"the checker rejected what the search found: {rejection}"
        return replace(result, reason=reason, safe_through=-1, closest=None, bounds=())
    return result


def attack_proof(setting: Setting, loop: Loop, run: Run) -> Proof:
    return Proof(loop, setting.horizon, Attack(), run=run, overrides=setting.overrides)


def _safe(setting: Setting, result: CertifyResult, decision: Decision) -> CertifyResult:
    if decision.certificate is None:
        if not solver_suffices(result.statement.loop):
            return replace(result, reason=NO_RISK_BOUND, safe_through=-1)
        return replace(result, verdict=Verdict.SAFE, evidence=Evidence.SOLVER, reason=None)
    proof = replace(result.statement, certificate=decision.certificate)
    proof, _, path = checked(setting, proof, "certificate")
    return replace(
        result, verdict=Verdict.SAFE, evidence=Evidence.CERTIFICATE, statement=proof, proof=path
    )


def _unsafe(
    setting: Setting, result: CertifyResult, decision: Decision, run: Run, explain: bool
) -> CertifyResult:
    loop = result.statement.loop
    if loop.noise.mode == "none":
        result = replace(result, needs_noise=False, step_without_noise=run.steps)
    elif explain:
        result, run = _without_noise(setting, result, run)
    quickest = decision.safe_through == run.steps - 1
    proof = attack_proof(setting, loop, run)
    if quickest and decision.certificate:
        proof = replace(proof, claim=Attack(quickest=True), certificate=decision.certificate)
    proof, findings, path = checked(setting, proof, "attack")
    assert findings.crossing
    return replace(
        result,
        verdict=Verdict.UNSAFE,
        evidence=Evidence.REPLAY,
        statement=proof,
        proof=path,
        first_unsafe_step=run.steps if quickest else None,
        attack_step=run.steps,
        replays_deployed=succeeds(loop, run, deployed=True)
        if loop.controller or loop.policy
        else None,
        closest=Approach.of(loop, findings.crossing[0], run.steps, findings.crossing[1]),
    )


def _without_noise(setting: Setting, result: CertifyResult, run: Run) -> tuple[CertifyResult, Run]:
    """Ask again with no noise. If that attack is as quick, it is the one to report."""
    loop = result.statement.loop
    calm = setting.engine.decide(replace(loop, noise=Noise()), setting.horizon, setting.budget)
    needs_noise = True if calm.safe_through >= run.steps else None
    if calm.run and calm.run.steps <= run.steps:
        needs_noise, quiet = False, calm.run
        if loop.noise.mode == "gaussian":
            quiet = replace(
                quiet,
                process=tuple(row[: len(loop.noise.G[0])] for row in quiet.process),
                sensor=tuple(row[: len(loop.noise.H[0])] for row in quiet.sensor),
            )
        run = quiet if confirmed(loop, quiet) else run
    proved_safe = True if calm.safe_through >= setting.horizon else None
    return replace(
        result,
        needs_noise=needs_noise,
        step_without_noise=calm.run.steps if calm.run else None,
        safe_without_noise=False if calm.run else proved_safe,
    ), run


def _closest(loop: Loop, decision: Decision) -> Approach | None:
    gaps = [
        (float_up(face.level - value) / (abs(float(face.level)) or 1), -step, i)
        for i, (face, values) in enumerate(zip(loop.faces, decision.upper))
        for step, value in enumerate(values[: decision.safe_through + 1])
        if abs(value) != math.inf
    ]
    if not gaps:
        return None
    _, back, i = min(gaps)
    return Approach.of(loop, loop.faces[i], -back, decision.upper[i][-back])
