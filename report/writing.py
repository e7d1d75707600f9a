"""From a model, a proof file, a run or a result to a page on disk."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from .. import verify
from ..models import InputError, Model, bundled_models, load_model, write_new
from ..models.runs import TrainedRun, is_run, load_run
from ..proofs import CheckResult, dumps, loads
from ..verify.options import resolve_options
from ..verify.questions.certify import decide
from ..verify.questions.reach import bound_states
from ..verify.questions.tradeoff import Point, tradeoff
from . import pages
from .html import Page, document
from .quoting import command_line

_NETWORKS = ("controller", "detector_policy", "scaling", "detector_scaling")
_RECOVERY = "The recovery"
_HONEST = "The run with no attacker"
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
    """Each checks one proof."""
    caveats: Mapping[str, Any] = field(default_factory=dict)
    """The result's `reason`, `vacuous`, `unsafe_without_attacker` and the like, as JSON data."""

    def as_dict(self) -> dict[str, Any]:
        data = {"report": str(self.path), "verdict": self.verdict, "check": list(self.commands)}
        return data | {"headline": self.headline, **self.caveats}


def write(target: object, out: Path, model: str | Path | None, options: dict[str, Any]) -> Report:
    """See `write_report`."""
    given = {k: v for k, v in options.items() if not (v is None or v is False or v == [])}
    networks = {key: given[key] for key in _NETWORKS if key in given}
    if isinstance(target, str | Path) and _is_proof(target):
        _refuse(given.keys() - networks.keys(), "a proof file, which states its own question")
        result = verify.check(target, model=model, **networks)
        page, proofs = pages.of_proof(result), [("The proof", Path(target))]
        if model is not None and result.valid and (isinstance(model, Model) or not is_run(model)):
            page = replace(page, verdict=pages.with_doubts(page.verdict, load_model(model).doubts))
    elif isinstance(target, str | Path | Model | TrainedRun):
        if model is not None:
            raise InputError("--model: applies to a proof file. Leave it out.")
        result, page, proofs = _asked(target, out, given)
        model = target if isinstance(target, str | Path) else None
    else:
        _refuse(given.keys(), "a result, which is already worked out")
        result = target
        page = (
            pages.of_proof(result) if isinstance(result, CheckResult) else pages.of_result(result)
        )
        proofs = list(_proofs(result, out))
    commands = [(what, _command(path, model, networks, what)) for what, path in proofs]
    path = write_new(out, f"{page.name}-report.html", document(replace(page, commands=commands)))
    headline = f"{page.verdict.word}: {page.verdict.sentence}"
    checks = tuple(command for _, command in commands)
    return Report(path, _verdict(result), headline, checks, page.caveats)


def _asked(
    target: Any, out: Path, options: dict[str, Any]
) -> tuple[object, Page, list[tuple[str, Path]]]:
    folder = isinstance(target, str | Path) and os.path.isdir(target)
    # A folder that is named like a bundled model hides it only if it is a run.
    if folder and (is_run(target) or str(target) not in bundled_models()):
        target = load_run(target)
    if isinstance(target, TrainedRun):
        audit = verify.audit(target, out=out, **options)
        return audit, pages.of_run(target, audit), list(_proofs(audit, out))
    setting = resolve_options(target, out=out, **options)
    # The verdict may take most of the time. The plots get what it leaves.
    result = decide(replace(setting, budget=setting.budget.share(0.8)))
    reach = bound_states(replace(setting, budget=setting.budget.share(0.8)))
    points, own = tradeoff(setting), None
    with suppress(InputError):
        if points and reach.complete and (far := setting.model.false_alarm_rate) > 0:
            own = Point(far, reach)
    proofs = [*_proofs(result, out), *_proofs(reach, out)]
    return result, pages.of_model(result, reach, points, own), proofs


def _proofs(result: object, out: Path) -> Iterator[tuple[str, Path]]:
    """The result's proof files. One that it holds only in memory is written to `out`."""
    if isinstance(result, CheckResult):
        yield (
            "The proof",
            write_new(out, f"{result.proof.loop.name}-proof.json", dumps(result.proof)),
        )
        return
    if isinstance(result, verify.SimulateResult):
        return
    main = pages.main_result(result)
    parts: dict[str, Any] = {
        "The reach" if main.statement.claim.kind == "reach" else "The verdict": main
    }
    if isinstance(result, verify.AuditResult):
        parts |= {
            "The reach": result.detector and result.detector.reach,
            _RECOVERY: result.recovery,
        }
    for what, part in parts.items():
        if part and part.evidence in ("certificate", "replay"):
            name = f"{part.statement.loop.name}-{part.statement.claim.kind}.json"
            yield what, part.proof or write_new(out, name, dumps(part.statement))
    if (honest := getattr(main, "without_attacker", None)) and honest.proof not in (
        None,
        main.proof,
    ):
        yield _HONEST, honest.proof


def _command(proof: Path, model: str | Path | None, networks: dict[str, Any], what: str) -> str:
    named = {"model": model} | ({} if what == _RECOVERY else networks)
    if (
        what == _HONEST
        and "detector_policy" in named
        and not loads(proof.read_text("utf-8")).loop.policy
    ):
        named = {key: value for key, value in named.items() if not key.startswith("detector")}
    words = ["stealthbound", "check", _path(proof)]
    for key, value in named.items():
        for each in value if isinstance(value, list | tuple) else [value]:
            if isinstance(each, str | Path):
                words += [f"--{key.replace('_', '-')}", _path(each)]
    return command_line(words)


def _path(path: str | Path) -> str:
    """With forward slashes, which Windows takes too. Never one that reads as a flag."""
    text = str(path).replace(os.sep, "/")
    return f"./{text}" if text.startswith("-") else text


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
