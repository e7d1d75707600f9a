"""Checking and storing a worker's trained run, and the figures measured on it here."""

import base64
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..learn.settings import settings_for
from ..models import InputError, with_detector
from ..models.fileio import staging
from ..models.runs import EXPORTS, INDEX, MODEL, WEIGHTS, load_run
from ..models.runs.identity import text_of
from .records import Records
from .replies import Failed, opened, remark
from .tasks import Task, to_train

FIGURES = ("attack_success", "far", "tpr", "caught", "recovered_safe", "returned")
FIGURES += ("best_response_caught", "run_far")


@dataclass(frozen=True)
class Trained:
    run: Path | None = None
    figures: Mapping[str, Any] = field(default_factory=dict)
    """Empty until the run is measured."""
    reason: str | None = None


def received(task: Task, text: object, records: Records) -> Trained:
    try:
        sent = opened(text, "files")["files"]
        names = (name for name in (INDEX, MODEL, WEIGHTS, *EXPORTS) if name in sent)
        files = {name: base64.b64decode(sent[name], validate=True) for name in names}
        with TemporaryDirectory() as draft:
            for name, data in files.items():
                Path(draft, name).write_bytes(data)
            _require_asked(task, Path(draft))
    except Failed as error:
        return Trained(reason=str(error))
    except (TypeError, ValueError) as error:
        return Trained(reason=remark(f"the worker's run is rejected: {error}"))
    folder, index = _folder(task, records), files.pop(INDEX).decode(errors="replace")
    staging.commit(folder, files, (INDEX, index), ())
    return Trained(folder)


def recalled(task: Task, records: Records) -> Trained | None:
    """The stored run, if it is whole. The figures are kept if they are of these very files."""
    folder = _folder(task, records)
    try:
        _require_asked(task, folder, may_predate=True)
    except InputError:
        return None
    record = records.read(task.key)
    same = record.get("run") == _digest(folder) and isinstance(record.get("figures"), dict)
    return Trained(folder, record["figures"] if same else {})


def measuring(task: Task, run: Path) -> Task:
    options = {"run": str(run.absolute()), "seed": task.options["seed"]}
    return Task("evaluate", "", task.source, options)


def measured(task: Task, text: object, records: Records) -> Trained:
    folder = _folder(task, records)
    try:
        found = opened(text, "figures")["figures"]
    except Failed as error:
        return Trained(folder, reason=str(error))
    figures = {key: found.get(key) for name in FIGURES for key in (name, f"{name}_ci")}
    records.write(task.key, {"options": task.options, "run": _digest(folder), "figures": figures})
    return Trained(folder, figures)


def _folder(task: Task, records: Records) -> Path:
    return records.out / "sweep-runs" / f"seed-{task.options['seed']}-{task.key[:12]}"


def _digest(folder: Path) -> str:
    """The index holds the hash of every other file."""
    return staging.digest((folder / INDEX).read_bytes())


def _require_asked(task: Task, folder: Path, may_predate: bool = False) -> None:
    """A run that was stored before a setting existed is kept if it `may_predate` it."""
    model, detector = to_train(task)
    run = load_run(folder, model)
    chosen = {key: task.options[key] for key in ("seed", "noise")}
    wanted = settings_for(task.options["preset"], overrides=detector, **chosen).as_dict()
    wanted = {key: value for key, value in wanted.items() if key in run.settings or not may_predate}
    if not run.finished or run.settings != json.loads(json.dumps(wanted)):
        raise InputError("it is unfinished, or has other settings")
    if run.model.text != text_of(with_detector(model, **detector), detector):
        raise InputError("it was trained on another model")
