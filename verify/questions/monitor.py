"""Run the observer and the detector over a recorded log."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...models import InputError, Model, load_model, with_detector
from ...models.errors import located
from ...models.fileio.files import atomic_file, check_target
from ...models.fileio.model_out import check_out, names_a_file, write_out
from ...models.logs import Log, SamplingReport, open_log
from ...models.logs.time_range import Moment, TimeRange
from ...models.modelfile.editing import own_text, with_new_detectors
from ...models.runs import TrainedRun
from ...models.simulation.shield import with_policy
from ...models.values import number
from ..display import Displayed
from ..monitoring.advice import Advice
from ..monitoring.assumptions import Finding, alarm_rate, excuse, excused
from ..monitoring.calibration import USUAL_FAR, Calibration, Recording, aimed_rate, calibrated
from ..monitoring.causes import advise
from ..monitoring.command_lines import Commands, commands_for, role_flags
from ..monitoring.episodes import Attribution, Episode, Lost, Tally
from ..monitoring.profile import Profile
from ..monitoring.residual_file import ResidualFile
from ..monitoring.scoring import Score, Scoring
from ..monitoring.stream import CleanRows, Stream
from ..monitoring.trace import Trace, Tracing
from .simulate import policy_for

LISTED = 10
"""The episodes that `MonitorResult.episodes` holds."""


@dataclass(frozen=True, eq=False)
class MonitorResult(Displayed):
    """A log's alarms, and whether its residuals are zero-mean, white and of the model's covariance.

    Attributes
    ----------
    model, log, policy
        The loop, the log's file, and the training run whose detector was used, if any.
    steps, alarms : int, tuple of int
        The number of samples in the range, and those with an alarm, counted from the log's first.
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
    first_step, stamps, ranged
        The range's first step; its first and last time as the log writes them; whether one was set.
    warm_up, start_up_alarms : int
        The steps in which the estimate leaves the operating point, and the alarms that it causes.
    attributions : tuple of Attribution
        Every episode, with the detectors that raised it and the sensors behind it.
    detectors, sensors : mapping
        At how many steps each detector alarms, and at how many each sensor leads.
    score : Score or None
        Against the labels.
    advice : tuple of Advice
        How the log differs from what the model was made for, and what to do.
    residuals, calibration, trace
        The file of residuals; the calibrated `model`, with its `path` and `rate`; what is plotted.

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
    first_step: int = 0
    stamps: tuple[str | None, str | None] = (None, None)
    ranged: bool = False
    warm_up: int = 0
    start_up_alarms: int = 0
    attributions: tuple[Attribution, ...] = ()
    detectors: Mapping[str, int] = field(default_factory=dict)
    sensors: Mapping[str, int] = field(default_factory=dict)
    score: Score | None = None
    advice: tuple[Advice, ...] = ()
    residuals: Path | None = None
    calibration: Calibration | None = None
    trace: Trace | None = None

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
        calibration = self.calibration
        return {
            "model": self.model.name,
            "log": self.log,
            "policy": self.policy and self.policy.path and str(self.policy.path),
            "steps": self.steps,
            "alarms": list(self.alarms),
            "alarm_rate": len(self.alarms) / self.steps,
            "causes": dict(self.causes),
            "columns": dict(self.columns),
            "inputs": "logged"
            if self.logged_inputs
            else "controller"
            if self.model.inputs
            else "none",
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
            "first_step": self.first_step,
            "warm_up": self.warm_up,
            "start_up_alarms": self.start_up_alarms,
            "episodes": [each.as_dict() for each in self.attributions],
            "detectors": dict(self.detectors),
            "sensors": dict(self.sensors),
            "score": self.score and self.score.as_dict(),
            "advice": [each.as_dict() for each in self.advice],
            "residuals": self.residuals and str(self.residuals),
            "calibrated": calibration and calibration.path and str(calibration.path),
            "calibration": calibration and calibration.as_dict(),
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
    start: Moment | None = None,
    end: Moment | None = None,
    labels: str | int | None = None,
    residuals: str | Path | None = None,
    calibrate: bool = False,
    out: str | Path | None = None,
    force: bool = False,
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
    start, end : str, float or datetime, optional
        `--from` and `--to`: the first and the last time to report on, as the log writes them, or
        steps if it has no times. Earlier rows still run the observer.
    labels : str or int, optional
        The header or number of a column that marks attacks, to score the alarms against.
    residuals : str or Path, optional
        A CSV file to write each step's residuals into.
    calibrate : bool
        Also estimate the noise and the thresholds anew, from the clean rows of the range.
    out : str or Path, optional
        The .toml file, or the folder, for the calibrated model. Without it none is written.
    force : bool
        Whether `residuals` and `out` may replace a file.
    **detector
        The keywords of `with_detector`. With `calibrate`, `far` is the rate to aim at.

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
    loaded, run = load_model(model), None
    reading = {"sheet": sheet, "decimal": decimal, "time_unit": time_unit, "dates": dates}
    flags = {"from": start, "to": end, "labels": labels, **reading}
    commands = commands_for(loaded, str(log), columns, flags, detector)
    far = _rate_to_calibrate(policy, detector) if calibrate else None
    if policy is None:
        model = with_detector(loaded, **detector)
    else:
        run = policy_for(policy, loaded, detector)
        model = with_policy(loaded, run.detector)
    if calibrate and not model.detectors:
        raise InputError(
            f"--calibrate: {model.source} has no detector. Add one, as with --detector chi2 --far "
            f"{USUAL_FAR}."
        )
    if out is not None and not calibrate:
        raise InputError("--out: is for the model that --calibrate writes. Add that, or drop it.")
    _check_files(Path(log), Path(model.source), residuals, out, force)
    with ExitStack() as stack:
        file = stack.enter_context(atomic_file(residuals)) if residuals is not None else None
        stack.enter_context(located(str(log)))
        stack.enter_context(np.errstate(over="ignore", invalid="ignore"))
        source = stack.enter_context(
            open_log(log, model, columns=columns, labels=labels, **reading)
        )
        stream = Stream(model, source, TimeRange(source, start, end))
        commands = commands._replace(fit=(*commands.fit, *role_flags(model, source)))
        writer = file and ResidualFile(model, file)
        result, recording = _watch(model, source, stream, commands, writer, calibrate)
        path = None if residuals is None else Path(residuals)
        result = replace(result, log=str(log), policy=run, residuals=path)
        if not recording:
            return result
        calibration = _calibration(result, loaded, recording, far or aimed_rate(model))
    if out is not None:
        new = calibration.model
        path = write_out(Path(out), f"{new.name}-calibrated", new.text, force)
        calibration = replace(calibration, path=path)
    return replace(result, calibration=calibration)


def _watch(
    model: Model,
    log: Log,
    stream: Stream,
    commands: Commands,
    writer: ResidualFile | None,
    calibrate: bool,
) -> tuple[MonitorResult, Recording | None]:
    tests, tally, tracing, clean_rows = stream.tests, Tally(model), Tracing(), CleanRows()
    scoring = Scoring(log.labels, model.outputs) if log.labels else None
    profile, recording, stamps = Profile(len(model.outputs)), Recording(model), []
    for steps in stream:
        clean, afresh = clean_rows(steps)
        if afresh:
            tests.forget()
            profile, recording = Profile(len(model.outputs)), Recording(model)
            tally.settled = tally.settled_alarms = 0
        tests.add(steps.z, steps.estimated & clean)
        tally.add(steps, clean, stream.origin)
        profile.add(steps, clean)
        for each in filter(None, (tracing, scoring, writer)):
            each.add(steps)
        if calibrate:
            recording.add(steps, clean, stream.lead_in if steps.first == tally.first else None)
        stamps = [stamps[0] if stamps else steps.rows.stamp(0), steps.rows.stamp(-1)]
    findings = (*tests.findings(), alarm_rate(model, tally.settled_alarms, tally.settled))
    why = excuse(model) if any(each.status == "violated" for each in findings) else None
    sampling, lost = stream.sampling.report(), tally.lost(stream.lead_in)
    result = MonitorResult(
        model=model,
        log="",
        steps=tally.steps,
        alarms=tuple(tally.alarms),
        causes=tally.causes,
        episodes=tuple(each.episode for each in tally.attributions[:LISTED]),
        episode_count=len(tally.attributions),
        columns=log.columns,
        logged_inputs=log.has_inputs,
        sampling=sampling,
        lost=lost,
        start_up=tally.start_up,
        tested_steps=tests.steps,
        findings=tuple(map(excused, findings)) if why else findings,
        moot=why if any(excused(each) != each for each in findings) else None,
        notes=tuple(stream.notes),
        noun=log.noun,
        first_step=tally.first,
        stamps=(stamps[0], stamps[1]),
        ranged=stream.ranged,
        warm_up=tally.unstarted,
        start_up_alarms=tally.start_up_alarms,
        attributions=tuple(tally.attributions),
        detectors=tally.detectors,
        sensors=dict(sorted(tally.sensors.items(), key=lambda each: -each[1])),
        score=scoring and scoring.score(),
        advice=advise(model, findings, profile, sampling, commands, log.guessed),
        trace=tracing.trace(),
    )
    return result, recording if calibrate else None


def _rate_to_calibrate(policy: object, detector: dict[str, Any]) -> float | None:
    """The rate is taken out of the detector's settings, unless a new kind needs it to be built."""
    if policy is not None:
        raise InputError(
            "--calibrate: a trained detector has no threshold to set. Leave out --policy, and "
            "train again on the calibrated model."
        )
    if any(detector.get(key) is not None for key in ("threshold", "threshold_factor")):
        raise InputError("--calibrate: sets the threshold itself. Give --far, and no --threshold.")
    far = detector.get("far") if detector.get("detector") else detector.pop("far", None)
    if far is not None and not 0 < float(number(far, "--far")) < 1:
        raise InputError(
            f"--far: found {far}. Give a rate strictly between 0 and 1, such as 0.05 for 5%."
        )
    return far and float(far)


def _calibration(
    result: MonitorResult, loaded: Model, recording: Recording, far: float
) -> Calibration:
    model, sampling = result.model, result.sampling
    if sampling and abs(sampling.period / float(model.dt) - 1) > 0.1:
        raise InputError(
            f"--calibrate: found a sample every {sampling.period:.4g} s, and the model's dt is "
            f"{float(model.dt):g} s. Change dt, pass --time-unit, or make a new model with fit."
        )
    text = own_text(model) if model is loaded else with_new_detectors(model, "")
    first, last = result.first_step, result.first_step + result.steps - 1
    source = f"steps {first} to {last} of {Path(result.log).name}"
    found = calibrated(model, text, recording, far, result.logged_inputs, source)
    doubts = [
        f"{each.found}. If that is a fault, leave it out, or the new model takes it for noise"
        for each in result.advice
        if each.cause in ("stuck", "change", "unit")
    ]
    return replace(found, notes=(*doubts, *found.notes))


def _check_files(
    log: Path, model: Path, residuals: str | Path | None, out: str | Path | None, force: bool
) -> None:
    """Before the work. No flag lets a result replace the log."""
    taken = {os.path.realpath(log): "the log"}
    if out is not None and names_a_file(Path(out)):
        check_out(Path(out), log, may_exist=force)
        taken[os.path.realpath(out)] = "the calibrated model"
    if residuals is not None:
        taken.setdefault(os.path.realpath(model), "the model")
        if what := taken.get(os.path.realpath(residuals)):
            raise InputError(f"--residuals: {residuals} is {what}. Choose another name.")
        check_target(Path(residuals), "--residuals", force)
        with suppress(OSError):  # The write then says what is wrong.
            Path(residuals).parent.mkdir(parents=True, exist_ok=True)
