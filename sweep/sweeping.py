"""Working through a grid of designs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..learn.settings import PRESETS
from ..models import InputError, Model, write_new
from ..models.errors import suggest
from ..models.values import whole_number
from ..verify.engine import Progress
from ..verify.setting import choice
from . import learning, proving
from .cluster import connected, run_on
from .grid import Point, listed, points
from .local import cores, run_locally
from .records import Records
from .results import Row, SweepResult
from .table import csv_text
from .tasks import Replies, Task

Runner = Callable[[Mapping[str, str]], Replies]
Axis = str | float | Iterable[str | float] | None
QUESTION = ("horizon", "noise", "risk", "sigmas", "bias", "beta", "protect", "authenticate")
QUESTION += ("engine", "timeout")


def sweep(
    models: Model | str | Path | Iterable[Model | str | Path],
    *,
    detector: Axis = None,
    window: Axis = None,
    far: Axis = None,
    threshold: Axis = None,
    attack: Axis = None,
    seed: Axis = None,
    preset: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: Progress | None = None,
    **question: Any,
) -> SweepResult:
    """Certify every combination, and bound its reach. With `seed`, also train and evaluate.

    Each axis is a value or several. `question` takes the options of `certify` that `QUESTION`
    names. The tasks go to `workers` local processes, or to the dask `scheduler` at that address.
    With `out`, the table, plot, proofs and runs are written there, and the same call resumes.
    """
    for key in sorted(question.keys() - set(QUESTION)):
        raise InputError(f"{key}: unknown option. {suggest(key, QUESTION)}")
    if question.get("engine") == "smt":
        raise InputError(
            "--engine smt: gives no certificate, and a sweep believes only those. Leave it out."
        )
    seeds = _seeds(seed, preset, trains_here=scheduler is None)
    if workers is not None and scheduler is not None and not seeds:
        raise InputError("--workers: counts local processes, and a cluster has its own. Omit it.")
    workers = cores() if workers is None else whole_number(workers, "--workers", most=1024)
    axes = {"detector": detector, "window": window, "far": far, "threshold": threshold}
    grid = points(models, axes | {"attack": attack}, question)
    timeout = None if question.get("timeout") is None else float(question["timeout"])
    with ExitStack() as stack:
        local = runner = partial(run_locally, workers=workers)
        if scheduler is not None:
            runner = partial(run_on, stack.enter_context(connected(scheduler)))
        records = Records(Path(stack.enter_context(TemporaryDirectory()) if out is None else out))
        work = _Work(grid, seeds, preset or "default", records, progress or (lambda *_: None))
        resumed = work.recall()
        work.perform(runner, timeout)
        work.measure(local)
    rows = work.rows()
    result = SweepResult(rows=rows, tasks=work.count, resumed=resumed)
    if out is None:
        unwritten = (replace(row, proof=None, reach_proof=None, run=None) for row in rows)
        return replace(result, rows=tuple(unwritten))
    from ..report.drawing import rendered
    from .plot import trade_off

    table = write_new(out, "sweep.csv", csv_text(rows))
    plot = write_new(out, "sweep.png", rendered(trade_off(rows), "png"))
    return replace(result, table=table, plot=plot)


def _seeds(given: Axis, preset: str | None, trains_here: bool) -> list[int]:
    values = listed(given, "--seed", int)
    seeds = [whole_number(each, "--seed", least=0, most=2**63 - 1) for each in values]
    if preset is not None:
        choice(preset, "--preset", list(PRESETS))
        if not seeds:
            raise InputError("--preset: applies to training. Add --seed, or leave it out.")
    if seeds and trains_here and not (find_spec("torch") and find_spec("onnx")):
        raise InputError(
            "--seed: training needs the extra `learn`: pip install 'stealthbound[learn]', or from "
            "a clone, pip install '.[learn]'."
        )
    return list(dict.fromkeys(seeds))


class _Work:
    """The tasks of a sweep and their answers so far, both by key."""

    def __init__(
        self,
        grid: Sequence[Point],
        seeds: Sequence[int],
        preset: str,
        records: Records,
        progress: Progress,
    ) -> None:
        self._grid, self._seeds, self._preset = grid, seeds, preset
        self._records, self._progress = records, progress
        possible = [point for point in grid if point.setting]
        self._points = {point.proving().key: point for point in possible}
        runs = (p.training(seed, preset) for p in possible if p.attack for seed in seeds)
        self._runs = {task.key: task for task in runs}
        self._answers: dict[str, proving.Answer] = {}
        self._trained: dict[str, learning.Trained] = {}
        self.count = len(self._points) + len(self._runs)

    @property
    def _done(self) -> int:
        return len(self._answers) + len(self._trained)

    def recall(self) -> int:
        for i, (key, point) in enumerate(self._points.items()):
            self._progress("checking stored proofs", i, len(self._points))
            if answer := proving.recalled(point, self._records):
                self._answers[key] = answer
        for key, task in self._runs.items():
            if trained := learning.recalled(task, self._records):
                self._trained[key] = trained
        return self._done

    def perform(self, runner: Runner, timeout: float | None) -> None:
        # The long tasks go first, so that no worker is left with one at the end.
        tasks: dict[str, Task] = {k: t for k, t in self._runs.items() if k not in self._trained}
        tasks |= {k: p.proving(timeout) for k, p in self._points.items() if k not in self._answers}
        with closing(runner({key: task.text for key, task in tasks.items()})) as replies:
            for key, reply in replies:
                if key in self._points:
                    self._answers[key] = proving.received(self._points[key], reply, self._records)
                else:
                    self._trained[key] = learning.received(tasks[key], reply, self._records)
                self._progress("sweeping", self._done, self.count)

    def measure(self, local: Runner) -> None:
        """A measurement has no proof, so it is never left to a cluster."""
        tasks = {
            key: learning.measuring(self._runs[key], each.run).text
            for key, each in self._trained.items()
            if each.run and not each.figures
        }
        with closing(local(tasks)) as replies:
            for done, (key, reply) in enumerate(replies, 1):
                self._trained[key] = learning.measured(self._runs[key], reply, self._records)
                self._progress("evaluating", done, len(tasks))

    def rows(self) -> tuple[Row, ...]:
        rows: list[Row] = []
        for point in self._grid:
            row = _row(point, self._answers.get(point.proving().key) if point.setting else None)
            rows += [self._seeded(row, point, seed) for seed in self._seeds] or [row]
        return tuple(rows)

    def _seeded(self, row: Row, point: Point, seed: int) -> Row:
        if not (point.setting and point.attack):
            return replace(row, seed=seed)
        trained = self._trained[point.training(seed, self._preset).key]
        reason = "; ".join(filter(None, (row.reason, trained.reason))) or None
        return replace(row, seed=seed, run=trained.run, learned=trained.figures, reason=reason)


def _row(point: Point, answer: proving.Answer | None) -> Row:
    asked = ("window", "bias", "beta", "threshold", "far", "horizon", "noise")
    row = Row(
        model=point.model.source,
        detector=point.kind,
        attack="+".join(point.attack) or "none",
        verdict="impossible",
        reason=point.reason,
        **{key: point.options[key] for key in asked if key in point.options},
    )
    if not (point.setting and answer):
        return row
    model, found = point.setting.model, answer.proved
    design: dict[str, Any] = {"far": 0.0}
    if detector := model.detector:
        design = {k: v if isinstance(v, int) else float(v) for k, v in detector.parameters.items()}
        design["threshold"] = float(detector.threshold)
        design["far"] = float(detector.far or model.false_alarm_rate)
    by_bounds = answer.paths.get("reach") if found.verdict == "safe" else None
    return replace(
        row,
        **design,
        **vars(found),
        unsafe_seconds=None if found.attack_step is None else float(found.attack_step * model.dt),
        proof=answer.paths.get("verdict", by_bounds),
        reach_proof=answer.paths.get("reach"),
        reason=answer.reason,
    )
