"""What a page says about each kind of result."""

from collections.abc import Sequence
from dataclasses import replace

from .. import verify
from ..models.errors import InputError, printable
from ..models.runs import TrainedRun
from ..proofs import CheckResult, Proof
from ..proofs.kernel.claims import (
    Attack,
    Escapes,
    FailsThroughAlarm,
    FailsToRecover,
    Reach,
    Recovers,
    Returns,
    Safe,
)
from ..proofs.wording import assumptions, fingerprint, noise_text, recovery_assumptions
from ..verify.questions.caveats import beside_proof, caveat_fields
from ..verify.questions.tradeoff import Point
from ..verify.results import Result
from . import checking, design_plots, plots, run_plots, tube_plots
from .figures import figure_of
from .headlines import IN_DOUBT, caveat, hollow
from .html import Page, Section
from .summary import Statement, lines_of, statements

_STEALTH = (
    "The attacker knows the model, the state and the noise. An attack is a run that leaves the "
    "safe set with no alarm at any earlier step."
)
_NOISE = {
    "none": "Noise is left out: nothing here covers a noisy plant.",
    "bounded": "Every noise sample is taken to lie within the model's bounds.",
    "gaussian": "Noise is Gaussian and unbounded. A certificate fails with a chance of at most its "
    "risk. An attack may use noise of up to kappa standard deviations over the whole run.",
}
_SCOPE = (
    "Proofs are about the model as written and real arithmetic, not about the plant or the code "
    "that is deployed."
)
_ATTACK = (
    "The true state crosses its limit at the dot. The operator sees only the estimate, and the "
    "detector stays silent."
)
_RECOVERY = "The attacker is silent and then loud. The alarm comes, and the recovery fails."
_REACH = (
    "No run that is still stealthy leaves the band. Where the band is inside the dashed limits, no "
    "attack exists."
)
_TRADEOFF = (
    "The same detector at other thresholds, and the proved extremes of each state over all steps. "
    "A stricter threshold raises more false alarms, and leaves the attacker less room. These "
    "points have no proof files."
)


def of_result(result: object) -> Page:
    """From what the result holds. Nothing more is searched for."""
    if isinstance(result, verify.MonitorResult):
        raise InputError("found a MonitorResult, which has no report. Draw it with save_plot.")
    verdict, *others = statements(lines_of(result), without=("wrote",))
    if isinstance(result, verify.SimulateResult):
        verdict = with_doubts(verdict, result.model.doubts)
        return Page(
            result.model.name, verdict, sections=[Section("The run", "", figure_of(result))]
        )
    main = main_result(result)
    proof = main.statement
    title, words = ("The attack", _ATTACK) if proof.run else ("Reach against the limits", _REACH)
    words = _RECOVERY if isinstance(proof.claim, FailsThroughAlarm) else words
    assumed = _assumed(proof)
    if isinstance(result, verify.CompareResult):
        title, words, assumed = "The detectors side by side", "", assumed[1:]
    elif isinstance(result, verify.InvariantResult):
        title, words = "The region", ""
        assumed = dict(verdict.facts)["assumes"].split("; ")
    sections = [Section(title, words, figure_of(result))]
    if isinstance(result, verify.AuditResult):
        if result.detector and proof.run:
            sections.append(_reach(result.detector.reach))
        elif result.detector:
            sections = [_reach(result.detector.reach, result.certification)]
    if others:
        words = "The detector, the recovery controller and the attacker, as far as they were given."
        sections.append(Section("The audit", words, statements=others))
    verdict = replace(verdict, facts=[each for each in verdict.facts if each[0] != "assumes"])
    meaning = _meaning(proof, attacker=not isinstance(result, verify.InvariantResult))
    alarm_by = getattr(main, "every_run_alarms_by", None)
    caveats = caveat_fields(getattr(main, "without_attacker", None), alarm_by)
    caveats |= {"every_run_alarms_by": alarm_by, "reason": getattr(result, "reason", main.reason)}
    caveats |= {"doubts": list(main.doubts)}
    return Page(proof.loop.name, verdict, assumed, meaning, sections, caveats=caveats)


def of_model(
    result: verify.CertifyResult,
    reach: verify.ReachResult | str,
    points: Sequence[Point],
    own: Point | None,
    cut_short: bool,
) -> Page:
    """`reach` may be why there is none. `cut_short` says that the `points` ran out of time."""
    page = of_result(result)
    sections = page.sections[: bool(result.statement.run)]
    if not isinstance(reach, str):
        sections.append(_reach(reach, result))
    elif not sections:
        words = f"{_REACH} These are the verdict's own bounds, as the reach has none: "
        sections = [replace(page.sections[0], text=f"{words}{reach}")]
    else:
        sections.append(Section("Reach against the limits", f"There are no bounds: {reach}"))
    late = "There was no time for {}; `stealthbound sweep` has a time limit of its own."
    if points:
        figure = design_plots.far_against_reach(points, own)
        words = _TRADEOFF + f" {late.format('every rate')}" * cut_short
        sections.append(Section("False alarms against reach", words, figure))
    elif cut_short:
        sections.append(Section("False alarms against reach", late.format("this curve")))
    return replace(page, sections=sections)


def of_run(run: TrainedRun, result: verify.AuditResult) -> Page:
    page = of_result(result)
    words = "Measured during training. These are estimates, and prove nothing."
    words += "" if run.finished else " Training is not finished."
    curves = Section("Learning curves", words, plots.learning_curves(run.history, run.model.name))
    return replace(page, sections=[*page.sections, *([curves] if run.history else [])])


def of_proof(result: CheckResult) -> Page:
    proof, claim = result.proof, result.proof.claim
    if not result.valid:
        facts = [("why", printable(result.reason or ""))]
        sentence = "this proof does not hold. It shows nothing about the loop, either way."
        return Page(proof.loop.name, Statement("REJECTED", sentence, facts))
    (checked,) = statements(checking.checked(result))
    facts = [("evidence", "the proof holds, checked in exact arithmetic"), *checked.facts[1:]]
    # A claim reads "kind: sentence. Loop name (fingerprint): assumptions."
    kind, _, rest = result.claim.partition(": ")
    sentence = rest.partition(f". Loop {proof.loop.name} ({fingerprint(proof.loop)})")[0]
    sections = []
    if isinstance(claim, Attack):
        sections = [Section("The attack", _ATTACK, run_plots.replayed(proof))]
    elif isinstance(claim, FailsThroughAlarm):
        sections = [Section("The attack", _RECOVERY, run_plots.replayed(proof))]
    elif isinstance(claim, Escapes):
        sections = [Section("The region", "", run_plots.replayed(proof))]
    elif isinstance(claim, Returns):
        sections = [Section("The region", "", tube_plots.proof_tube(proof))]
    elif not isinstance(claim, Recovers | FailsToRecover):
        sections = [Section("Reach against the limits", _REACH, tube_plots.proof_tube(proof))]
    word, alarm_by = kind.upper(), result.findings.alarm_by if result.findings else None
    unattacked = beside_proof(proof) if isinstance(claim, Safe | Reach | Attack) else None
    if first := caveat(proof.loop.name, unattacked, alarm_by):
        sentence = f"{first}; {sentence}"
        word = hollow(alarm_by) if isinstance(claim, Safe) or alarm_by is not None else word
    verdict = Statement(word, printable(f"{sentence}."), facts)
    meaning = _meaning(proof, attacker=claim.kind in (Safe.kind, Attack.kind, "reach"))
    caveats = caveat_fields(unattacked, alarm_by) | {"every_run_alarms_by": alarm_by}
    return Page(proof.loop.name, verdict, _assumed(proof), meaning, sections, caveats=caveats)


def with_doubts(verdict: Statement, doubts: Sequence[str]) -> Statement:
    """For a banner that does not have them yet."""
    if not doubts or verdict.word == "REJECTED":
        return verdict
    facts = [*(("warning", printable(each)) for each in doubts), *verdict.facts]
    return replace(verdict, word=IN_DOUBT if verdict.word == "SAFE" else verdict.word, facts=facts)


def main_result(result: object) -> Result:
    """The part that holds the statement and its proof."""
    if isinstance(result, verify.CompareResult):
        return result.candidates[0].certification
    main = getattr(result, "certification", result)
    assert isinstance(main, Result)
    return main


def _reach(reach: verify.ReachResult, certified: verify.CertifyResult | None = None) -> Section:
    words = _REACH
    if not reach.complete:
        words += f" The search did not finish: {printable(reach.reason or 'bounds are missing')}."
    return Section("Reach against the limits", words, tube_plots.reach_tube(reach, certified))


def _assumed(proof: Proof) -> list[str]:
    if isinstance(proof.claim, Recovers | FailsToRecover):
        return recovery_assumptions(proof.loop)
    if isinstance(proof.claim, Returns | Escapes):
        start = "at zero" if proof.claim.region.estimate == "zero" else "exact"
        return ["no attacker", f"estimate starts {start}", noise_text(proof)]
    return assumptions(proof)


def _meaning(proof: Proof, attacker: bool) -> list[str]:
    return [
        *([_STEALTH] if attacker else []),
        _NOISE[proof.loop.noise.mode],
        _SCOPE,
    ]
