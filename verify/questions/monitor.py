"""Run the observer and the detector over a recorded log."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...models import InputError, Model, load_model, with_detector
from ...models.errors import located
from ...models.logs import Log, Sampling, SamplingReport, open_log
from ...models.runs import TrainedRun
from ...models.simulation.recorded import Alarms, Defender
from ...models.simulation.shield import with_policy
from ..monitoring.assumptions import Finding, ResidualTests, alarm_rate, excuse, excused
from ..monitoring.transients import TransientMask
from .simulate import policy_for

LARGEST = 1e100
"""A value beyond this counts as lost, as NaN does: its square could overflow."""
_LOCATED = 10


class Lost(NamedTuple):
    """The values that one signal lacks."""

    name: str
    rows: int
    first_line: int


class Episode(NamedTuple):
    """Alarms at consecutive steps."""

    first: int
    last: int
    line: int
    time: float | None
    """Seconds from the log's first timestamp."""


@dataclass(frozen=True, eq=False)
class MonitorResult:
    """A log's alarms, and whether its residuals are zero-mean, white and of the model's covariance.

    Attributes
    ----------
    model, log, policy
        The loop, the log's file, and the training run whose detector was used, if any.
    steps, alarms : int, tuple of int
        The number of samples, and those with an alarm, counted from 0.
    causes : mapping
        How many steps alarm through the `detector`, the `limits` and a `lost` reading.
    episodes, episode_count : tuple of Episode, int
        The first few stretches of consecutive alarms, and how many there are.
    findings : tuple of Finding
        The tests of the mean, the covariance, whiteness and the alarm rate.
    start_up, tested_steps : int
        The steps before the estimate and the detector first settle, and those that were tested.
    columns, logged_inputs, sampling, lost, notes
        How the log was read, and what it lacks.
    noun : str
        What the file's places are called: `line` or `row`.
    moot : str or None
        Set if a test failed in a way that the model's disturbances or ranges may explain: those.

    Examples
    --------
    >>> from stealthbound.verify import monitor
    >>> from pathlib import Path
    >>> _ = Path("log.csv").write_text("position,accel\\n0,0\\n0,0\\n5,0\\n", encoding="utf-8")
    >>> monitor("ttc", "log.csv").causes
    {'detector': 1, 'limits': 0, 'lost': 0}
    """

    model: Model
    log: str
    steps: int
    alarms: tuple[int, ...]
    causes: Mapping[str, int]
    episodes: tuple[Episode, ...]
    episode_count: int
    columns: Mapping[str, str]
    logged_inputs: bool
    sampling: SamplingReport | None
    lost: tuple[Lost, ...]
    start_up: int
    tested_steps: int
    findings: tuple[Finding, ...]
    notes: tuple[str, ...]
    noun: str
    policy: TrainedRun | None = None
    moot: str | None = None

    @property
    def assumptions_hold(self) -> bool | None:
        """False if a test fails, and None if the log is not enough to judge the residuals."""
        if any(each.status == "violated" for each in self.findings):
            return False
        if self.moot:
            return None
        residuals = (each for each in self.findings if each.name != "alarm_rate")
        return all(each.status == "consistent" for each in residuals) or None

    def as_dict(self) -> dict[str, Any]:
        sampling = self.sampling and asdict(self.sampling) | {
            "gaps": [each._asdict() for each in self.sampling.gaps]
        }
        return {
            "model": self.model.name,
            "log": self.log,
            "policy": self.policy and self.policy.path and str(self.policy.path),
            "steps": self.steps,
            "alarms": list(self.alarms),
            "alarm_rate": len(self.alarms) / self.steps,
            "causes": dict(self.causes),
            "columns": dict(self.columns),
            "inputs": "logged" if self.logged_inputs else "controller",
            "sampling": sampling,
            "lost": [each._asdict() for each in self.lost],
            "start_up": self.start_up,
            "tested_steps": self.tested_steps,
            "assumptions_hold": self.assumptions_hold,
            "moot": self.moot,
            "assumptions": {
                each.name: {key: value for key, value in asdict(each).items() if key != "name"}
                for each in self.findings
            },
            "notes": list(self.notes),
        }


def monitor(
    model: Model | str | Path,
    log: str | Path,
    *,
    policy: TrainedRun | str | Path | None = None,
    columns: Mapping[str, str | int] | Sequence[str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
    dates: str | None = None,
    **detector: Any,
) -> MonitorResult:
    """Run the observer and the detector over a log, and test the residuals against the model.

    Parameters
    ----------
    model : Model, str or Path
        A model, its file, or a bundled name.
    log : str or Path
        Readings, and inputs if any, in physical units. The estimate starts at the operating point.
    policy : TrainedRun, str or Path, optional
        A training run whose detector takes the place of the model's.
    columns : mapping or sequence, optional
        A header, or a number from 1, for an input, an output, `setpoint_OUTPUT` or `time`.
    sheet, decimal, time_unit, dates : str, optional
        How to read the file, where that cannot be told from it. They are the command's flags.
    **detector
        The keywords of `with_detector`.

    Returns
    -------
    MonitorResult

    Examples
    --------
    >>> from stealthbound.verify import monitor
    >>> from pathlib import Path
    >>> _ = Path("log.csv").write_text("position,accel\\n0,0\\n0,0\\n5,0\\n", encoding="utf-8")
    >>> monitor("ttc", "log.csv").alarms
    (2,)
    """
    model, run = load_model(model), None
    if policy is None:
        model = with_detector(model, **detector)
    else:
        run = policy_for(policy, model, detector)
        model = with_policy(model, run.detector)
    options = {"sheet": sheet, "decimal": decimal, "time_unit": time_unit, "dates": dates}
    with (
        located(str(log)),
        open_log(log, model, columns=columns, **options) as source,
        np.errstate(over="ignore", invalid="ignore"),
    ):
        return _watch(model, source, str(log), run)


def _watch(model: Model, log: Log, path: str, run: TrainedRun | None) -> MonitorResult:
    defender, detector, tests = Defender(model, log.has_inputs), Alarms(model), ResidualTests(model)
    sampling, tally = Sampling(float(model.dt)), _Tally(model)
    radius, n = max(defender.radius, tests.radius), len(model.states)
    estimate = TransientMask(radius, n)
    memory = TransientMask(
        max(radius, defender.memory_radius, detector.radius), n, detector.window - 1
    )
    gaps, varied = 0, [i for i, (low, high) in enumerate(model.setpoint) if low < high]
    for (lines, time, y, u), setpoint in log.with_setpoints():
        y = _deviation(y, model.offset("outputs"))
        u = None if u is None else _deviation(u, model.offset("inputs"))
        lost, blind = np.isnan(y if u is None else np.hstack([y, u])), np.isnan(y)
        upset = np.asarray(lost.any(axis=1))
        if time is not None:
            upset |= sampling.add(time, lines)
        if setpoint is not None:
            setpoint = _deviation(setpoint, model.offset("outputs"))
            gaps += int(np.isnan(setpoint[:, varied]).any(axis=1).sum())
            upset |= np.isnan(setpoint[:, varied]).any(axis=1)
        signals = defender.signals(y, u, setpoint)
        causes, z = detector(signals, blind), tests.whitened(signals["r"])
        tests.add(z, estimate(z, upset))
        tally.add(lines, time, causes, lost, memory(z, upset))
    if not tally.steps:
        raise InputError("found no samples. Give a table with a row for each.")
    if gaps == tally.steps:
        raise InputError("no row has a value for every set-point. Choose columns with --column.")
    notes = [*log.notes, *[f"{gaps} rows lack a set-point; the last one stands in"] * bool(gaps)]
    if defender.integrates:
        notes.append(
            "the controller's integral is taken to start at the operating point; if it did not, "
            "the residuals keep an offset. Log the inputs to be sure"
        )
    findings = (*tests.findings(), alarm_rate(model, tally.settled_alarms, tally.settled))
    why = excuse(model) if any(each.status == "violated" for each in findings) else None
    return MonitorResult(
        model=model,
        log=path,
        steps=tally.steps,
        alarms=tuple(tally.alarms),
        causes=tally.causes,
        episodes=tuple(tally.episodes),
        episode_count=tally.episode_count,
        columns=log.columns,
        logged_inputs=log.has_inputs,
        sampling=sampling.report(),
        lost=tally.lost(),
        start_up=tally.start_up,
        tested_steps=tests.steps,
        findings=tuple(map(excused, findings)) if why else findings,
        moot=why if any(excused(each) != each for each in findings) else None,
        notes=tuple(notes),
        noun=log.noun,
        policy=run,
    )


def _deviation(values: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return np.where(abs(values) <= LARGEST, values - offset, np.nan)


class _Tally:
    def __init__(self, model: Model) -> None:
        self._names, self._origin = model.outputs + model.inputs, np.nan
        self._lost: dict[str, Lost] = {}
        self.steps = self.start_up = self.settled = self.settled_alarms = self.episode_count = 0
        self.alarms: list[int] = []
        self.episodes: list[Episode] = []
        self.causes: dict[str, int] = {}

    def add(
        self,
        lines: np.ndarray,
        time: np.ndarray | None,
        causes: Mapping[str, np.ndarray],
        lost: np.ndarray,
        settled: np.ndarray,
    ) -> None:
        for cause, flags in causes.items():
            self.causes[cause] = self.causes.get(cause, 0) + int(flags.sum())
        for name, flags in zip(self._names, lost.T):
            if flags.any():
                so_far = self._lost.get(name, Lost(name, 0, int(lines[flags.argmax()])))
                self._lost[name] = so_far._replace(rows=so_far.rows + int(flags.sum()))
        if not self.settled:
            self.start_up += int(settled.argmax()) if settled.any() else len(settled)
        self.settled += int(settled.sum())
        self.settled_alarms += int((settled & causes["detector"]).sum())
        if time is not None and np.isnan(self._origin):
            self._origin = time[np.isfinite(time).argmax()]
        for k in np.flatnonzero(np.any(list(causes.values()), axis=0)).tolist():
            self._alarm(self.steps + k, int(lines[k]), np.nan if time is None else time[k])
        self.steps += len(lines)

    def _alarm(self, step: int, line: int, time: float) -> None:
        if not self.alarms or self.alarms[-1] != step - 1:
            self.episode_count += 1
            if self.episode_count <= _LOCATED:
                since = float(time - self._origin)
                self.episodes.append(Episode(step, step, line, None if np.isnan(since) else since))
        elif self.episode_count <= _LOCATED:
            self.episodes[-1] = self.episodes[-1]._replace(last=step)
        self.alarms.append(step)

    def lost(self) -> tuple[Lost, ...]:
        for each in self._lost.values():
            if each.rows == self.steps:
                raise InputError(
                    f"the column for {each.name} holds no value. Choose another with --column. "
                    "If it holds a workbook's formulas, open and save the workbook first."
                )
        return tuple(self._lost.values())
