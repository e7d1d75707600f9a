"""A parameter sweep over a grid of designs."""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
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
from ..verify.engine import Budget, OutOfTime, Progress
from ..verify.options import choice
from ..verify.processes.cores import cores
from ..verify.questions.caveats import find_unattacked
from . import learning, proving
from .cluster import connected, run_on
from .grid import Point, listed, points
from .local import run_locally
from .records import Records
from .results import Row, SweepResult
from .table import csv_text
from .tasks import Replies, Task

Runner = Callable[[Mapping[str, str]], Replies]
Axis = str | float | Iterable[str | float] | None
QUESTION = ("horizon", "noise", "risk", "sigmas", "bias", "beta", "protect", "authenticate")
QUESTION += ("engine", "timeout")
_WORKERS_SHARE = 0.6
"""Of the time limit. The rest is for starting the workers, and for checking their proofs here."""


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
    """A parameter sweep: `certify` and `reach` for every combination, in parallel.

    Each axis, from `detector` to `seed`, is one value or several. Default: the model's own.

    Parameters
    ----------
    models : Model, str, Path or several of them
    detector : {"chi2", "cusum", "mewma", "none"}
    window : int
        Windows of the chi-squared detector.
    far, threshold : float
        False-alarm rates per step, and thresholds to try beside them.
    attack : str
        The channels that stay attacked, joined with +.
    seed : int
        Also `train` and `evaluate` with each of these seeds. Default: no training.
    preset : {"default", "paper", "quick"}, optional
        How to train.
    workers : int, optional
        The number of local processes. Default: one for each core.
    scheduler : str, optional
        The address of a dask cluster to run on. Its proofs are checked again here.
    out : str or Path, optional
        A folder for the table, plot, proofs and runs. The same call then resumes.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.
    **question
        `horizon`, `noise`, `risk`, `sigmas`, `bias`, `beta`, `protect`, `authenticate` and
        `engine`, as in `verify.Options`. `timeout` covers the whole call; without it, a point has
        twice the default of `certify`.

    Returns
    -------
    SweepResult

    Examples
    --------
    >>> from stealthbound.sweep import sweep
    >>> result = sweep("ttc", threshold=[4, 12], horizon=3, noise="none", workers=1)
    >>> [(row.threshold, row.verdict) for row in result.rows]
    [(4.0, 'safe'), (12.0, 'safe')]
    """
    began = time.monotonic()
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
    timeout = math.inf if question.get("timeout") is None else float(question["timeout"])
    budget = Budget(timeout, progress)
    budget.keep_back(time.monotonic() - began)
    with ExitStack() as stack:
        local = runner = partial(run_locally, workers=workers)
        lanes = workers
        if scheduler is not None:
            client = stack.enter_context(connected(scheduler))
            runner, lanes = partial(run_on, client), sum(client.nthreads().values()) or 1
        records = Records(Path(stack.enter_context(TemporaryDirectory()) if out is None else out))
        work = _Work(grid, seeds, preset or "default", records, budget)
        resumed = work.recall()
        work.find_unattacked_exits()
        work.perform(runner, lanes, unlimited=question.get("timeout") == math.inf)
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
        budget: Budget,
    ) -> None:
        self._grid, self._seeds, self._preset = grid, seeds, preset
        self._records, self._budget, self._progress = records, budget, budget.report
        possible = [point for point in grid if point.setting]
        self._points = {point.proving().key: point for point in possible}
        runs = (p.training(seed, preset) for p in possible if p.attack for seed in seeds)
        self._runs = {task.key: task for task in runs}
        self._answers: dict[str, proving.PointResult] = {}
        self._trained: dict[str, learning.Trained] = {}
        self._exits: dict[str, int] = {}
        self.count = len(self._points) + len(self._runs)

    @property
    def _done(self) -> int:
        return len(self._answers) + len(self._trained)

    def recall(self) -> int:
        with suppress(OutOfTime), self._budget.share().checking():
            for i, (key, point) in enumerate(self._points.items()):
                self._progress("checking stored proofs", i, len(self._points))
                if answer := proving.recalled(point, self._records):
                    self._answers[key] = answer
        for key, task in self._runs.items():
            if trained := learning.recalled(task, self._records):
                self._trained[key] = trained
        return self._done

    def find_unattacked_exits(self) -> None:
        """Neither the detector nor the attack matters to that, so points share the answer."""
        budget, known = self._budget.share(0.3), dict[object, int | None]()
        for key, point in self._points.items():
            setting = point.setting
            assert setting
            same = point.model.text, setting.horizon, setting.noise
            if same not in known and not budget.spent:
                found = find_unattacked(replace(setting, budget=budget), setting.loop())
                known[same] = found.step if found else None
            if (step := known.get(same)) is not None:
                self._exits[key] = step

    def perform(self, runner: Runner, lanes: int, unlimited: bool) -> None:
        """Under a time limit each point has an equal share, and then those that need more share
        what is left."""
        # The long tasks go first, so that no worker is left with one at the end.
        runs = {key: task for key, task in self._runs.items() if key not in self._trained}
        keys, before = [key for key in self._points if key not in self._answers], 0.0
        while runs or keys:
            seconds, timeout = self._seconds(), math.inf if unlimited else None
            if seconds is not None:
                timeout = _WORKERS_SHARE * seconds / max(math.ceil(len(keys) / lanes), 1)
                if self._budget.spent or timeout < 2 * before:
                    return
            tasks = runs | {key: self._points[key].proving(timeout) for key in keys}
            self._round(runner, tasks)
            if seconds is None or timeout is None:
                return
            keys = [key for key in keys if key in self._answers and self._answers[key].timed_out]
            runs, before = {}, timeout

    def _round(self, runner: Runner, tasks: Mapping[str, Task]) -> None:
        texts = {key: task.text for key, task in tasks.items()}
        with suppress(OutOfTime), self._budget.searching(), closing(runner(texts)) as replies:
            for key, reply in replies:
                if key in self._points:
                    with self._budget.share().checking():
                        answer = proving.received(self._points[key], reply, self._records)
                    if key not in self._answers or answer.proved.verdict != "unknown":
                        self._answers[key] = answer
                else:
                    self._trained[key] = learning.received(tasks[key], reply, self._records)
                self._progress("sweeping", self._done, self.count)

    def _seconds(self) -> float | None:
        """The time that is left; None if there is no limit."""
        try:
            return None if self._budget.seconds == math.inf else self._budget.left()
        except OutOfTime:
            return 0.0

    def measure(self, local: Runner) -> None:
        """A measurement has no proof, so it is never left to a cluster."""
        tasks = {
            key: learning.measuring(self._runs[key], each.run).text
            for key, each in self._trained.items()
            if each.run and not each.figures
        }
        with suppress(OutOfTime), self._budget.searching(), closing(local(tasks)) as replies:
            for done, (key, reply) in enumerate(replies, 1):
                self._trained[key] = learning.measured(self._runs[key], reply, self._records)
                self._progress("evaluating", done, len(tasks))

    def rows(self) -> tuple[Row, ...]:
        rows: list[Row] = []
        for point in self._grid:
            key, late = point.proving().key, proving.PointResult(reason=self._budget.late)
            row = _row(point, self._answers.get(key, late))
            row = replace(row, step_without_attacker=self._exits.get(key))
            rows += [self._seeded(row, point, seed) for seed in self._seeds] or [row]
        return tuple(rows)

    def _seeded(self, row: Row, point: Point, seed: int) -> Row:
        if not (point.setting and point.attack):
            return replace(row, seed=seed)
        trained = self._trained.get(point.training(seed, self._preset).key)
        if not trained or (trained.run and not (trained.figures or trained.reason)):
            trained = replace(trained or learning.Trained(), reason=self._budget.late)
        reason = "; ".join(filter(None, (row.reason, trained.reason))) or None
        return replace(row, seed=seed, run=trained.run, learned=trained.figures, reason=reason)


def _row(point: Point, answer: proving.PointResult | None) -> Row:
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
        alone = None if model.more_detectors else detector.far
        design["far"] = None if model.S is None else float(alone or model.false_alarm_rate)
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
