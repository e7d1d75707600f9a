"""From a model, a proof file, a run or a result to a dossier on disk."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from .. import verify
from ..models import InputError, Model, bundled_models, load_model, write_new
from ..models.runs import TrainedRun, is_run, load_run
from ..models.simulation.variants import without_networks
from ..proofs import CheckResult, Proof, dumps, load_proof
from ..proofs.kernel.claims import Safe, SafeThroughAlarm
from ..proofs.kernel.exact import FREE, NOTHING
from ..proofs.wording import fingerprint, overrides_text
from ..verify.codegen.fingerprints import fingerprints
from ..verify.engine import Budget
from ..verify.options import Setting, resolve_options
from ..verify.questions.certify import decide
from ..verify.questions.reach import bound_states
from ..verify.questions.tradeoff import RATES, Point, tradeoff
from . import pages
from .datasheet import described
from .enclosures import HONEST, NETWORK_OPTIONS, RECOVERY, Enclosures, Evidence, check_command
from .folder import Folder
from .html import Contents, Page, document
from .relative import without_paths
from .subject import Subject, behind, differences

_SHARE_OVER_RANGES = 0.1
"""Of the time that is left, for each plot. Over ranges, tight bounds can take any time there is."""
_NO_ATTACKER = (
    "the attacker holds no channel, so this says nothing about an attack. Name the channels that "
    "can be forged in [attack]"
)
_VERDICT = "The verdict"
_NO_MODEL = "No model file is enclosed, {}. Each proof states its whole loop."
_VERDICTS = {
    "safe": "safe",
    "attack": "unsafe",
    "safe_through_alarm": "safe",
    "fails_through_alarm": "unsafe",
}


@dataclass(frozen=True)
class Report:
    path: Path
    verdict: str | None
    """safe, unsafe or unknown. For a proof file it may be rejected, or valid if it holds and claims
    something else. None for a result that has no verdict."""
    headline: str
    commands: tuple[str, ...]
    """Each checks one proof, from the folder where the report was asked for."""
    caveats: Mapping[str, Any] = field(default_factory=dict)
    """The result's `reason`, `vacuous`, `unsafe_without_attacker` and the like, as JSON data."""
    files: tuple[str, ...] = ()
    """The whole dossier, by name within `folder`."""
    folder_commands: tuple[str, ...] = ()
    """Those on the page, which are run from `folder`, wherever it is."""
    fingerprint: str | None = None

    @property
    def folder(self) -> Path:
        return self.path.parent

    def as_dict(self) -> dict[str, Any]:
        data = {"report": str(self.path), "verdict": self.verdict, "check": list(self.commands)}
        data |= {"headline": self.headline, **self.caveats}
        data |= {"folder": str(self.folder), "files": list(self.files)}
        return data | {"folder_check": list(self.folder_commands), "fingerprint": self.fingerprint}


@dataclass(frozen=True)
class _Case:
    """What there is to hand on."""

    result: object
    page: Page
    proofs: Sequence[Evidence]
    statement: Proof | None
    subject: Subject | None
    model: Any = None
    """The model or the run, as the caller named it."""
    about_subject: bool = True
    budget: Budget = field(default_factory=Budget)


def write(target: object, out: Path, model: str | Path | None, options: dict[str, Any]) -> Report:
    """See `write_report`."""
    given = {k: v for k, v in options.items() if not (v is None or v is False or v == [])}
    networks = {key: given[key] for key in NETWORK_OPTIONS if key in given}
    if isinstance(target, str | Path) and _is_proof(target):
        _refuse(given.keys() - networks.keys(), "a proof file, which states its own question")
        case = _of_proof(Path(target), model, networks)
    elif isinstance(target, str | Path | Model | TrainedRun):
        if model is not None:
            raise InputError("--model: applies to a proof file. Leave it out.")
        case = _asked(target, out, given)
    else:
        _refuse(given.keys(), "a result, which is already worked out")
        case = _in_hand(target, out, model)
    return _handed_on(case, out, networks)


def _of_proof(path: Path, model: Any, networks: dict[str, Any]) -> _Case:
    result = verify.check(path, model=model, **networks)
    page, subject = pages.of_proof(result), None
    if model is not None:
        subject = Subject(_model_of(model), result.proof.overrides if result.valid else {})
        page = replace(page, verdict=pages.with_doubts(page.verdict, subject.given.doubts))
    proofs = [Evidence("The proof", path, result.proof, path.read_bytes())]
    return _Case(result, page, proofs, result.proof, subject, model, result.valid)


def _asked(target: Any, out: Path, options: dict[str, Any]) -> _Case:
    folder = isinstance(target, str | Path) and os.path.isdir(target)
    # A folder that is named like a bundled model hides it only if it is a run.
    run = load_run(target) if folder and (is_run(target) or not _bundled(target)) else target
    if isinstance(run, TrainedRun):
        audit = verify.audit(run, out=out, **options)
        statement, page = audit.certification.statement, pages.of_run(run, audit)
        subject = Subject(run.model, statement.overrides)
        return _Case(audit, page, list(_proofs(audit, out)), statement, subject, target)
    model = load_model(target)
    _require_complete(model, networked="controller" in options)
    setting = resolve_options(model, out=out, **options)
    # The verdict may take all of the time. The plots get what it leaves.
    result = decide(replace(setting, budget=setting.budget.share()))
    page, reach = _with_plots(result, setting)
    proofs = [*_proofs(result, out), *(_proofs(reach, out) if reach else ())]
    subject = Subject(without_networks(model), result.statement.overrides)
    return _Case(result, page, proofs, result.statement, subject, target, budget=setting.budget)


def _with_plots(
    result: verify.CertifyResult, setting: Setting
) -> tuple[Page, verify.ReachResult | None]:
    def part() -> Setting:
        share = _SHARE_OVER_RANGES if setting.model.family else 0.8
        return replace(setting, budget=setting.budget.share(share))

    model, first = setting.model, part()
    try:
        reach = bound_states(first)
    except InputError as error:
        return pages.of_model(result, str(error), [], None, False), None
    points, own, trial = [], None, part()
    # Each point of the curve is as much work as the reach.
    if not (late := first.budget.spent and not reach.complete):
        points = tradeoff(trial)
        late = trial.budget.spent and len(points) < len(RATES)
    cut_short = late and bool(model.detectors) and model.S is not None and not model.policy
    if not (reach.complete or reach.evidence):
        why = f"{reach.reason or 'the search found no bound'}."
        return pages.of_model(result, why, points, None, cut_short), None
    with suppress(InputError):
        if points and reach.complete and (far := model.false_alarm_rate) > 0:
            own = Point(far, reach)
    return pages.of_model(result, reach, points, own, cut_short), reach


def _in_hand(result: object, out: Path, model: Any) -> _Case:
    page = pages.of_proof(result) if isinstance(result, CheckResult) else pages.of_result(result)
    if isinstance(result, verify.SimulateResult):
        return _Case(result, page, [], None, Subject(without_networks(result.model), {}))
    proofs, valid = list(_proofs(result, out)), getattr(result, "valid", True)
    main = None if isinstance(result, CheckResult) else pages.main_result(result)
    statement = main.statement if main else proofs[0].statement
    if model is None:
        return _Case(result, page, proofs, statement, behind(statement, main and main.model))
    if other := differences(statement, own := _model_of(model)):
        doubt = f"this is about another loop than {own.source}: {', '.join(other)}"
        page = replace(page, verdict=pages.with_doubts(page.verdict, [doubt]))
    subject = Subject(own, {} if other else statement.overrides)
    return _Case(result, page, proofs, statement, subject, model, valid and not other)


def _handed_on(case: _Case, out: Path, networks: dict[str, Any]) -> Report:
    page, statement, subject = case.page, case.statement, case.subject
    valid = _verdict(case.result) != "rejected"
    enclosed = Enclosures(folder := Folder(out), page.name)
    if subject:
        enclosed.add_model(subject)
    if _is_run(case.model):
        enclosed.against = enclosed.add_run(case.model)
    if statement and valid and case.about_subject:
        enclosed.notes += _exported(case, statement, enclosed)
    if not (enclosed.model or enclosed.against):
        why = "as none gives this model" if subject else "as the report was made without one"
        enclosed.notes.append(_NO_MODEL.format(why))
    enclosed.add_networks(networks, statement if valid else None, subject and subject.given)
    checks = enclosed.add_proofs(case.proofs, valid, case.budget)
    if checks and getattr(case.result, "verdict", None) and checks[0].what != _VERDICT:
        enclosed.notes.append("No proof file backs the verdict itself.")
    for each in getattr(case.result, "attacks", ()):
        if each.csv and each.csv.is_file():
            name = folder.add(each.csv.name, each.csv.read_bytes(), "an attack's injections")
            enclosed.renamed[str(each.csv)] = name
    doubts = enclosed.disputes + [_NO_ATTACKER] * (valid and _unopposed(statement))
    page = replace(page, verdict=pages.with_doubts(page.verdict, doubts))
    headline = f"{page.verdict.word}: {page.verdict.sentence}"
    if valid:
        own = subject if case.about_subject else None
        file = (own and enclosed.model) or (checks[0].file if checks else "the model")
        page = described(page, case.result, statement, own, file)
    mark = fingerprint(statement.loop) if statement else None
    made = f"{datetime.now(UTC):%Y-%m-%d}", f"stealthbound {_version()}"
    stamp = [("date", made[0]), ("made by", made[1])]
    stamp += [("loop fingerprint", mark)] if mark else []
    stamp += (
        [("asked with", asked)]
        if valid and statement and (asked := overrides_text(statement))
        else []
    )
    page = replace(without_paths(page, enclosed.renamed), stamp=stamp)
    files = list(folder.entries.values())
    contents = Contents(checks, files, folder.sums_mark, bool(enclosed.against), enclosed.notes)
    footer = ", ".join([*made, *([f"loop {mark}"] if mark else [])])
    path, sums = folder.seal(f"{page.name}-report.html", document(page, contents, footer))
    return Report(
        path,
        _verdict(case.result),
        headline,
        tuple(check_command(each, case.model, networks) for each in case.proofs),
        page.caveats,
        files=(path.name, *folder.entries, sums.name),
        folder_commands=tuple(line for each in checks for _, line in each.commands if line),
        fingerprint=mark,
    )


def _proofs(result: object, out: Path) -> Iterator[Evidence]:
    """The result's proofs. One that it holds only in memory is written to `out`."""

    def held(what: str, statement: Proof, path: Path | None, suffix: str) -> Evidence:
        text = dumps(statement)
        path = path or write_new(out, f"{statement.loop.name}-{suffix}.json", text)
        return Evidence(what, path, statement, text.encode())

    if isinstance(result, CheckResult):
        yield held("The proof", result.proof, None, "proof")
        return
    main = pages.main_result(result)
    parts: dict[str, Any] = {
        "The reach" if main.statement.claim.kind == "reach" else _VERDICT: main
    }
    if isinstance(result, verify.AuditResult):
        parts |= {"The reach": result.detector and result.detector.reach, RECOVERY: result.recovery}
    for what, part in parts.items():
        if part and part.evidence in ("certificate", "replay"):
            yield held(what, part.statement, part.proof, part.statement.claim.kind)
    honest = getattr(main, "without_attacker", None)
    if honest and honest.proof not in (None, main.proof):
        yield held(HONEST, honest.statement, honest.proof, "no-attacker")
    for i, each in enumerate(getattr(result, "attacks", ()), 1):
        if each.proof not in (None, main.proof) and each.proof.is_file():
            yield held(f"Attack {i}", load_proof(each.proof), each.proof, "attack")


def _exported(case: _Case, statement: Proof, enclosed: Enclosures) -> list[str]:
    """Under Gaussian noise a proof's fingerprint changes with its horizon. That of C cannot."""
    if _is_run(case.model):
        source, model = enclosed.against, _run_of(case.model).defended
    elif (
        case.subject and enclosed.model and not (statement.loop.controller or statement.loop.policy)
    ):
        source, model = enclosed.model, case.subject.proved
    else:
        return []
    marks = ", ".join(f"{mark} (noise {noise})" for noise, mark in fingerprints(model).items())
    return [f"C code that is exported from {source} carries the fingerprints {marks}."]


def _require_complete(model: Model, networked: bool) -> None:
    """A fitted model lacks several tables, and its author should hear of all of them at once."""
    missing = {}
    if not (model.controlled or networked):
        missing["controller"] = "a [controller] with K, or with Q and R, or a [[controller.pid]]"
        missing["controller"] += ", on a plant with inputs, as this has none" * (not model.inputs)
    if all(each == FREE for each in (*model.safe, *(c.range for c in model.constraints))):
        missing["safe"] = "a range in [safe] for each state or output that must keep to one"
    if missing and all(each == NOTHING for each in (*model.actuator_attack, *model.sensor_attack)):
        missing["attack"] = "a range in [attack] for each channel that can be forged"
    if missing:
        raise InputError(
            f"{model.source}: {', '.join(missing)}: missing, so there is no claim to report on. "
            f"Add {'; and '.join(missing.values())}."
        )


def _unopposed(statement: Proof | None) -> bool:
    if not (statement and isinstance(statement.claim, Safe | SafeThroughAlarm)):
        return False
    return all(
        e == NOTHING for e in (*statement.loop.actuator_attack, *statement.loop.sensor_attack)
    )


def _is_run(model: object) -> bool:
    return isinstance(model, TrainedRun) or (isinstance(model, str | Path) and is_run(model))


def _bundled(target: object) -> bool:
    return str(target) in bundled_models()


def _run_of(run: Any) -> TrainedRun:
    return run if isinstance(run, TrainedRun) else load_run(run)


def _model_of(model: Any) -> Model:
    return _run_of(model).model if _is_run(model) else load_model(model)


def _version() -> str:
    try:
        return metadata.version("stealthbound")
    except metadata.PackageNotFoundError:
        return "of unknown version"


def _verdict(result: object) -> str | None:
    if isinstance(result, CheckResult):
        return _VERDICTS.get(result.proof.claim.kind, "valid") if result.valid else "rejected"
    return getattr(result, "verdict", None)


def _is_proof(path: str | Path) -> bool:
    """By its name or by its first brace, with which no model file can start."""
    with suppress(OSError, ValueError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                if file.read(4096).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
                    return True
    return Path(path).suffix.lower() == ".json"


def _refuse(options: Iterable[str], target: str) -> None:
    if unused := sorted(set(options) - {"progress"}):
        flag = unused[0].replace("_", "-")
        raise InputError(f"--{flag}: has no effect on {target}. Leave it out.")
