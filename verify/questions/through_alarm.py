"""One claim about the whole guard: from the first forged sample, past the alarm, to the return."""

from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from ...models import InputError, write_new
from ...models.network import Network
from ...models.simulation.failover import fails_over
from ...proofs import Rejected, dumps
from ...proofs.alarm.failover import Failover
from ...proofs.checker import TooRisky
from ...proofs.formats.write import float_up
from ...proofs.kernel.claims import SafeThroughAlarm
from ...proofs.kernel.exact import Range
from ..alarm.covering import Covered
from ..alarm.failures import Failure
from ..alarm.search import RECOVERY_CONTROLLER, decide_recoveries, exact_failover
from ..engine import OutOfTime
from ..options import Setting
from ..results import Evidence, Verdict, checked, finite, unchecked, with_enough_kappa
from .approach import Approach
from .caveats import written
from .stealthy import CertifyResult, decide_with

_RANGES = "a proof through the alarm covers one plant, and this model has ranges of parameters"
_NOTHING_SECURED = (
    "[recovery] has no secures, so the attacker keeps every channel. The simulator and Guard run "
    "the recovery that is meant here only if the file has that key, if only as secures = []"
)
_LARGE_KAPPA = (
    "the proof's many bounds need so large a kappa that a recovery fails. Allow a larger --risk"
)


@dataclass(frozen=True, kw_only=True)
class ThroughAlarmResult(CertifyResult):
    """The answer of `certify` with `through_alarm`. Its `verdict` is about the whole guard.

    Attributes
    ----------
    before_alarm : Verdict
        That of the stealthy part alone. `safe_through` and `bounds` are about this part.
    failover : Failover
        What the guard does from the first alarm on.
    guard_is_covered : bool
        False if no proof is about this guard or this plant. `reason` then says why.
    failure : {"stealthy", "leaves", "late", None}
        How the replayed run fails: it leaves the safe set with no alarm, or after one, or it is
        not back in the preferred region in time.
    alarm_step : int or None
        That run's first alarm.
    recovered_by : int or None
        Every run has been in the preferred region within so many steps of its alarm.
    settles : bool or None
        Whether every run is also proved to be in it when the recovery's steps end.
    start, error : tuple of Range
        What the stealthy part's proof gives for x and for x - xhat at the alarm, as deviations.

    Examples
    --------
    >>> from stealthbound.verify import certify
    >>> result = certify("ttc", through_alarm=True, horizon=40, noise="none")
    >>> result.failure, result.attack_step
    ('stealthy', 31)
    """

    before_alarm: Verdict
    failover: Failover
    guard_is_covered: bool = True
    failure: Literal["stealthy", "leaves", "late"] | None = None
    alarm_step: int | None = None
    recovered_by: int | None = None
    settles: bool | None = None
    start: tuple[Range, ...] = ()
    error: tuple[Range, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        loop, failover = self.statement.loop, self.failover
        secures = [loop.outputs[i] for i in failover.sensors]
        secures += [loop.inputs[j] for j in failover.actuators]

        def outward(box: Any) -> list[list[float | None]]:
            return [finite([-float_up(-low), float_up(high)]) for low, high in box][: loop.declared]

        names = ("before_alarm", "failure", "alarm_step", "recovered_by", "settles")
        own = {name: getattr(self, name) for name in ("verdict", "reason", *names)} | {
            "secures": secures,
            "latency": failover.latency,
            "length": failover.length,
            "controller": "network" if failover.controller else "model",
            "start": outward(map(Range.moved, self.start, loop.offsets("states"))),
            "error": outward(self.error),
        }
        return super().as_dict() | {"through_alarm": own}


def decide_through_alarm(
    setting: Setting, controller: Network | None = None, unproved: str | None = None
) -> ThroughAlarmResult:
    """`controller` recovers in place of the model's own. `unproved` says why no proof covers what
    the guard does after an alarm, and then only a stealthy attack gives a verdict."""
    model = setting.model
    if setting.forever or setting.engine_name == "smt" or setting.smtlib:
        raise InputError(
            "--through-alarm: needs a number of steps as the horizon, and works with neither "
            "--engine smt nor --smtlib. Leave those out."
        )
    if not model.diagram.tests:
        raise InputError(
            f"{model.source}: detector: found none, so there is no alarm to go through. Add one, "
            "or leave out --through-alarm."
        )
    failover = exact_failover(model, controller)
    if not (fails_over(model) or unproved):
        setting = replace(setting, notes=(*setting.notes, _NOTHING_SECURED))
    unproved = unproved or (_RANGES if model.family else None)
    result = with_enough_kappa(lambda count: _decide(setting, failover, unproved, count))
    return replace(result, without_attacker=written(setting, result.without_attacker))


def _decide(
    setting: Setting, failover: Failover, unproved: str | None, count: int | None
) -> ThroughAlarmResult:
    loop, horizon = setting.loop(), setting.horizon
    rows = (
        len(loop.faces) + 4 * len(loop.A) + 2 * len(loop.compensator.A if loop.compensator else ())
    )
    noise = 2 * (len(loop.A) + len(loop.outputs) + len(loop.inputs) + len(loop.disturbance))
    expected = count or setting.dual_bounds(rows) + noise * (horizon + failover.length)
    part = replace(setting, out=None, budget=setting.budget.share(1.0 if unproved else 0.5))
    silent = decide_with(
        part, explain=True, count=None if unproved else expected, raised=bool(count)
    )
    result = ThroughAlarmResult(
        **{each.name: getattr(silent, each.name) for each in fields(silent)},
        before_alarm=silent.verdict,
        failover=failover,
        guard_is_covered=not unproved,
    )
    if silent.verdict is Verdict.UNSAFE:
        name = f"{loop.name}-attack.json"
        path = setting.out and write_new(setting.out, name, dumps(silent.statement))
        return replace(result, failure="stealthy", proof=path)
    result = replace(result, verdict=Verdict.UNKNOWN, evidence=None)
    if unproved:
        return replace(result, reason="; ".join(filter(None, [silent.reason, unproved])))
    if failover.controller:
        overrides = {**setting.overrides, RECOVERY_CONTROLLER: "given"}
        result = replace(result, statement=replace(result.statement, overrides=overrides))
    found = decide_recoveries(silent.statement.loop, failover, horizon, setting.budget)
    try:
        if found.failure and not count:
            return _unsafe(setting, result, found.failure)
        if found.covered and silent.verdict is Verdict.SAFE:
            return _safe(setting, result, found.covered)
    except TooRisky:
        raise
    except (Rejected, OutOfTime) as error:
        return replace(result, reason=unchecked(error))
    if found.failure:
        found.reason = _LARGE_KAPPA
    return replace(result, reason=silent.reason or found.reason)


def _safe(setting: Setting, result: ThroughAlarmResult, covered: Covered) -> ThroughAlarmResult:
    claim = SafeThroughAlarm(result.failover, covered.settles)
    proof = replace(result.statement, claim=claim, join=covered.join)
    proof, findings, path = checked(setting, proof, "through-alarm")
    return replace(
        result,
        verdict=Verdict.SAFE,
        evidence=Evidence.CERTIFICATE,
        statement=proof,
        proof=path,
        recovered_by=findings.recovered_by,
        settles=covered.settles,
        start=tuple(covered.reach),
        error=tuple(covered.error),
    )


def _unsafe(setting: Setting, result: ThroughAlarmResult, failure: Failure) -> ThroughAlarmResult:
    claim, run = failure
    proof = replace(result.statement, claim=claim, run=run, certificate=None, risk=None)
    proof, findings, path = checked(setting, proof, "failed-recovery")
    crossing = findings.crossing
    return replace(
        result,
        verdict=Verdict.UNSAFE,
        evidence=Evidence.REPLAY,
        statement=proof,
        proof=path,
        reason=None,
        failure="leaves" if claim.leaves else "late",
        alarm_step=claim.alarm,
        attack_step=run.steps if claim.leaves else None,
        closest=crossing and Approach.of(proof.loop, crossing[0], run.steps, crossing[1]),
    )
