"""The verdict before any alarm: is there a stealthy attack within the horizon?"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ...models import InputError
from ...proofs import Proof, Rejected
from ...proofs.checker import TooRisky
from ...proofs.formats.write import float_up
from ...proofs.kernel.claims import Attack, Safe
from ...proofs.kernel.diagram import Noise
from ...proofs.kernel.exact import ZERO
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run
from ..attacks.unattacked import stripped
from ..attacks.witness import confirmed, succeeds
from ..engine import Decision, OutOfTime
from ..engine_choice import certifying_engine
from ..options import Setting
from ..results import (
    NO_RISK_BOUND,
    Evidence,
    Result,
    Verdict,
    checked,
    finite,
    physical_row,
    solver_suffices,
    unchecked,
    with_enough_kappa,
    write_query,
)
from ..structure.analysis import growth_within, is_covert
from ..structure.weak_plants import named
from .approach import Approach
from .caveats import (
    Unattacked,
    caveat_fields,
    find_unattacked,
    find_weak_plants,
    unattacked_by,
    written,
)


@dataclass(frozen=True, kw_only=True)
class CertifyResult(Result):
    """The answer of `certify`.

    Attributes
    ----------
    verdict : Verdict
    safe_through : int
        No attack succeeds at steps 0..safe_through; -1 if not even step 0 is proved.
    first_unsafe_step : int or None
        The least step with an attack, where it is proved to be the least.
    attack_step : int or None
        The step at which the attack that was found leaves the safe set.
    closest : Approach or None
        The limit that the attack crosses; or else the one that the proved bounds come nearest.
    needs_noise : bool or None
        Whether an attack this quick needs the noise's help. None if that was not decided.
    step_without_noise : int or None
        The step of the quickest attack found that needs no noise.
    safe_without_noise : bool or None
        For an unsafe loop: whether it would be safe with no noise, over the whole horizon.
    every_run_alarms_by : int or None
        Set if no run gets past this step without an alarm, so that later steps are vacuously safe.
    covert : bool
        The attacker holds every watched sensor and some actuator, so no residual detector can help.
    replays_deployed : bool or None
        With networks: whether the attack also succeeds in their own precision.
    growth : str or None
        With no horizon: why the reachable set grows without bound, if it does.
    bounds : tuple of tuple of float
        [face][step]: the proved upper bounds on the rows of `statement.loop.faces`.
    without_attacker : Unattacked or None
        Set if a run with no injection was found that leaves the safe set, alarms or not.
    parameters : dict
        With ranges of parameters: the plant that the attack is on. Otherwise empty.
    statement, horizon, kappa, engine, evidence, reason, proof, smtlib, notes, doubts, weak_plants
        As in every `Result`: the question, what backs the answer, what is left open, the files.

    Examples
    --------
    >>> from stealthbound.verify import certify
    >>> result = certify("ttc", noise="none")
    >>> result.safe_through, result.first_unsafe_step, result.closest.name
    (30, 31, 'D')
    """

    verdict: Verdict
    safe_through: int
    first_unsafe_step: int | None = None
    attack_step: int | None = None
    closest: Approach | None = None
    needs_noise: bool | None = None
    step_without_noise: int | None = None
    safe_without_noise: bool | None = None
    every_run_alarms_by: int | None = None
    covert: bool = False
    replays_deployed: bool | None = None
    growth: str | None = None
    bounds: tuple[tuple[float, ...], ...] = ()
    without_attacker: Unattacked | None = None

    @property
    def parameters(self) -> dict[str, float]:
        run = self.statement.run
        return named(self.statement.loop, run.parameters) if run else {}

    def as_dict(self) -> dict[str, Any]:
        names = ("safe_through", "first_unsafe_step", "attack_step", "needs_noise")
        names += (
            "step_without_noise",
            "safe_without_noise",
            "every_run_alarms_by",
            "covert",
            "growth",
            "replays_deployed",
            "parameters",
        )
        data = {"verdict": self.verdict} | super().as_dict()
        data |= {name: getattr(self, name) for name in names}
        data |= caveat_fields(self.without_attacker, self.every_run_alarms_by)
        data["closest"] = self.closest and self.closest.as_dict()
        if self.verdict is Verdict.UNKNOWN:
            data["bounds"] = [
                {"name": face.name, "side": "upper" if face.sign > 0 else "lower"}
                | {"values": finite(face.sign * value for value in values)}
                for face, values in zip(self.statement.loop.faces, self.bounds)
            ]
        return data


def decide(setting: Setting, *, explain: bool = True) -> CertifyResult:
    """`explain` also asks whether an attack needs the noise, and whether it needs an attacker."""
    result = with_enough_kappa(lambda count: decide_with(setting, explain, count, bool(count)))
    return replace(result, without_attacker=written(setting, result.without_attacker))


def decide_with(setting: Setting, explain: bool, count: int | None, raised: bool) -> CertifyResult:
    """With a kappa for `count` dual bounds. If that was `raised` for a proof's sake, a run that
    needs so much noise is no verdict. Raises TooRisky."""
    loop = setting.loop(count)
    if not loop.faces:
        raise InputError(
            f"{setting.model.source}: safe: found no limit, so there is nothing to attack. "
            "Add the range of a state to [safe], or a [[constraint]]."
        )
    query, cause = write_query(setting, loop), None
    unattacked = find_unattacked(setting, loop) if explain else None
    weak = find_weak_plants(setting) if explain else None
    if setting.forever:
        cause = growth_within(setting.model, setting.budget)
        stride, decision = certifying_engine(loop).decide_forever(
            loop, setting.budget, cause is not None
        )
        setting = replace(setting, horizon=stride)
    else:
        decision = setting.engine.decide(loop, setting.horizon, setting.budget)
    if raised and decision.run:
        reason = (
            f"the proof's many dual bounds need a kappa of {float(loop.noise.kappa):.4g}, "
            "and noise that large allows an attack. Allow a larger --risk"
        )
        decision = replace(decision, run=None, reason=reason)
    elif unattacked and not raised:
        decision = _with_run(loop, decision, unattacked)
        if setting.forever and decision.run:
            setting = replace(setting, horizon=max(setting.horizon, decision.run.steps))
    result = CertifyResult(
        statement=setting.statement(loop, Safe()),
        engine=setting.engine_name,
        notes=setting.notes,
        doubts=setting.model.doubts,
        model=setting.model,
        weak_plants=weak,
        smtlib=query,
        verdict=Verdict.UNKNOWN,
        reason=decision.reason or None,
        without_attacker=unattacked,
        safe_through=decision.safe_through,
        closest=None if decision.run else _closest(loop, decision),
        every_run_alarms_by=decision.alarm_by,
        growth=cause,
        covert=is_covert(setting.model),
        bounds=tuple(
            physical_row(values, loop.offset(face.row))
            for face, values in zip(loop.faces, decision.upper)
        ),
    )
    try:
        if decision.run:
            return _unsafe(setting, result, decision, decision.run, explain)
        if decision.safe_through >= setting.horizon and (_closed(decision) or not setting.forever):
            return _safe(setting, result, decision)
    except TooRisky:
        raise
    except (Rejected, OutOfTime) as error:
        unproved = {"safe_through": -1, "closest": None, "bounds": (), "every_run_alarms_by": None}
        return replace(result, reason=unchecked(error), **unproved)
    reason = result.reason or f"step {result.safe_through + 1} was left undecided"
    return replace(result, reason=reason)


def _closed(decision: Decision) -> bool:
    """Whether what was proved of one stride holds for all time."""
    return bool(decision.certificate and getattr(decision.certificate, "stride", True))


def _with_run(loop: Loop, decision: Decision, unattacked: Unattacked) -> Decision:
    """An attacker may do nothing. That counts where the search has found nothing as quick."""
    run = unattacked.statement.run
    assert run
    idle = all(each.holds(ZERO) for each in (*loop.sensor_attack, *loop.actuator_attack))
    if unattacked.alarms_first or not idle or (decision.run and decision.run.steps <= run.steps):
        return decision
    quickest = decision.safe_through == run.steps - 1
    return replace(decision, run=run, reason="" if quickest else decision.reason)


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
    if explain:
        result = replace(result, without_attacker=_better_witness(setting, result, run))
    quickest = decision.safe_through == run.steps - 1
    proof = bare = attack_proof(setting, loop, run)
    if quickest and decision.certificate:
        proof = replace(proof, claim=Attack(quickest=True), certificate=decision.certificate)
    try:
        # The attack must not be lost to a long check that it is the quickest.
        spare = 0.0 if proof is bare else 0.5
        proof, findings, path = checked(setting, proof, "attack", spare)
    except OutOfTime:
        if proof is bare:
            raise
        proof, findings, path = checked(setting, bare, "attack")
        reason = f"{setting.budget.late} before the proof that no attack is quicker was checked"
        quickest, result = False, replace(result, safe_through=-1, reason=reason)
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


def _better_witness(setting: Setting, result: CertifyResult, attack: Run) -> Unattacked | None:
    """The attack may succeed without its injections, and then perhaps with no false alarm."""
    loop, known = result.statement.loop, result.without_attacker
    if known.alarms_first if known else loop.saturates:
        with suppress(OutOfTime), setting.budget.share(0.5).searching():
            run = stripped(loop, attack)
            found = run and unattacked_by(result.statement, run, setting.budget)
            if found and not (known and (found.step > known.step or found.cause != known.cause)):
                return found
    return known


def _without_noise(setting: Setting, result: CertifyResult, run: Run) -> tuple[CertifyResult, Run]:
    """Ask again with no noise. If that attack is as quick, it is the one to report."""
    loop = result.statement.loop
    budget = setting.budget.share(0.5)  # the attack in hand is still to be checked
    # A run with no noise is one of the noisy runs. Other searches gain nothing from that.
    first = 0 if loop.saturates or loop.policy or loop.family else result.safe_through + 1
    noiseless = replace(loop, noise=Noise())
    calm = setting.engine.decide(noiseless, setting.horizon, budget, first)
    needs_noise = True if calm.safe_through >= run.steps else None
    if calm.run and calm.run.steps <= run.steps:
        needs_noise, quiet = False, calm.run
        if loop.noise.mode == "gaussian":
            quiet = replace(
                quiet,
                process=tuple(row[: len(loop.noise.G[0])] for row in quiet.process),
                sensor=tuple(row[: len(loop.noise.H[0])] for row in quiet.sensor),
            )
        if entries := replace(loop, family=None).diagram.inputs.get("input_noise"):
            quiet = replace(quiet, input_noise=((ZERO,) * len(entries),) * quiet.steps)
        run = quiet if confirmed(loop, quiet) else run
    proved_safe = calm.safe_through >= setting.horizon
    if proved_safe and setting.forever:
        # That was only as far as the noisy search went. The verdict must not wait long for more.
        grows, engine = result.growth is not None, certifying_engine(noiseless)
        stride, calm = engine.decide_forever(noiseless, budget.share(0.1), grows)
        proved_safe = calm.safe_through >= stride and _closed(calm)
    return replace(
        result,
        needs_noise=needs_noise,
        step_without_noise=calm.run.steps if calm.run else None,
        safe_without_noise=False if calm.run else proved_safe or None,
    ), run


def _closest(loop: Loop, decision: Decision) -> Approach | None:
    gaps: list[tuple[float, int, int]] = []
    for i, (face, values) in enumerate(zip(loop.faces, decision.upper)):
        proved = enumerate(values[: decision.safe_through + 1])
        peaks = [(value, step) for step, value in proved if abs(value) != math.inf]
        if peaks:
            step = max(peaks)[1]
            gap = float_up(face.level - values[step]) / (abs(float(face.level)) or 1)
            gaps.append((gap, -step, i))
    if not gaps:
        return None
    _, back, i = min(gaps)
    return Approach.of(loop, loop.faces[i], -back, decision.upper[i][-back])
