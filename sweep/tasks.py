"""What a worker does. A task and its reply are JSON text, so that they can go anywhere."""

import base64
import json
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..models import InputError, Model
from ..models.modelfile.load import parse_model
from ..proofs import dumps
from ..verify.options import DEFAULT_TIMEOUT, DETECTOR_OPTIONS, overridden, resolve_options
from ..verify.questions.certify import decide
from ..verify.questions.reach import bound_states
from ..verify.results import Evidence, Result

VERSION = 1
"""Of tasks, replies and records."""

Replies = Generator[tuple[str, str], None, None]
"""Each task's key with its reply, in the order in which they end."""


@dataclass(frozen=True)
class Task:
    kind: str
    """`prove`, `train` or `evaluate`."""
    model: str
    """The text of a model file."""
    source: str
    options: Mapping[str, Any]
    timeout: float | None = None

    @property
    def key(self) -> str:
        """Stands for the question. Neither the file's name nor the time limit changes that."""
        question = json.dumps([VERSION, self.kind, self.model, self.options], sort_keys=True)
        return sha256(question.encode()).hexdigest()[:32]

    @property
    def text(self) -> str:
        return json.dumps({"version": VERSION, **vars(self)})


def perform(text: str) -> str:
    """The reply to a task. A failure is a reply too, so that it costs one row only."""
    try:
        fields = json.loads(text)
        if (version := fields.pop("version")) != VERSION:
            return failure(f"the worker takes tasks of version {VERSION}, not {version}")
        task = Task(**fields)
        return json.dumps(_WORK[task.kind](task))
    except InputError as error:
        return failure(str(error))
    except Exception as error:
        return failure(f"the task failed with {error!r}")


def failure(reason: str) -> str:
    return json.dumps({"error": reason})


def to_train(task: Task) -> tuple[Model, dict[str, Any]]:
    """The model with the attacker's channels as the task has them, and its detector's changes."""
    channels = {k: v for k, v in task.options.items() if k in ("protect", "authenticate")}
    detector = {key: task.options[key] for key in DETECTOR_OPTIONS if key in task.options}
    return overridden(parse_model(task.model, task.source), channels), detector


def _prove(task: Task) -> dict[str, Any]:
    model = parse_model(task.model, task.source)
    whole = resolve_options(model, timeout=task.timeout or 2 * DEFAULT_TIMEOUT, **task.options)
    # A hard verdict must not cost the bounds.
    setting = replace(whole, budget=whole.budget.share(0.5))
    decided = decide(setting, explain=False)
    proofs, reason = {"verdict": _proof(decided)}, decided.reason
    timed_out = bool(reason) and setting.budget.spent
    setting = whole
    try:
        reached = bound_states(setting, peaks=True)
    except InputError as error:
        reason = reason or str(error)
    else:
        proofs["reach"] = _proof(reached)
        if not reached.complete:
            reason, timed_out = reason or reached.reason, timed_out or setting.budget.spent
    files = {name: text for name, text in proofs.items() if text}
    return {"files": files, "reason": reason, "timed_out": timed_out}


def _proof(result: Result) -> str | None:
    checkable = result.evidence in (Evidence.CERTIFICATE, Evidence.REPLAY)
    return dumps(result.statement) if checkable else None


def _train(task: Task) -> dict[str, Any]:
    from ..learn import train

    model, detector = to_train(task)
    chosen = {key: task.options[key] for key in ("preset", "seed", "noise")}
    with TemporaryDirectory() as folder:
        train(model, out=folder, **chosen, **detector)
        paths = (path for path in Path(folder).glob("[!.]*") if path.is_file())
        return {"files": {p.name: base64.b64encode(p.read_bytes()).decode() for p in paths}}


def _evaluate(task: Task) -> dict[str, Any]:
    """Only ever given to the client's own processes, which share its disk."""
    from ..learn import evaluate

    return {"figures": evaluate(task.options["run"], seed=task.options["seed"]).as_dict()}


_WORK: dict[str, Callable[[Task], dict[str, Any]]] = {
    "prove": _prove,
    "train": _train,
    "evaluate": _evaluate,
}
