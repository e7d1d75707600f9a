"""A log's alarms, and what it says of the model's assumptions, as a few plain lines."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from .detectors import described
from .terminal import table
from .text import line

if TYPE_CHECKING:
    from ..verify.questions.monitor import MonitorResult

_QUESTIONS = {
    "mean": "zero mean",
    "covariance": "covariance S",
    "whiteness": "white",
    "alarm_rate": "alarm rate",
}
_ANSWERS = {
    "consistent": "fits",
    "violated": "DOES NOT FIT",
    "inconclusive": "inconclusive",
    "untested": "not tested",
}
_CAUSES = {"detector": "the detector", "limits": "output limits", "lost": "lost readings"}
_CONCLUSIONS = {
    True: "ASSUMPTIONS FIT: nothing in {steps} settled steps contradicts the model's noise.",
    False: "ASSUMPTIONS DO NOT FIT: the model is off, or the log holds a fault or an attack.",
    None: "ASSUMPTIONS NOT TESTED.",
}
_INCONCLUSIVE = "ASSUMPTIONS INCONCLUSIVE: {steps} settled steps are too few to tell."


def monitored(result: MonitorResult) -> Iterator[str]:
    from ..models.simulation.recorded import holds_inputs  # --help loads no numpy

    count = len(result.alarms)
    opening = f"ALARMS: on {count} of" if count else "NO ALARM: in"
    share = f" ({count / result.steps:.2%})" if count else ""
    yield f"{opening} {result.steps} steps{share} of {result.log}, against {result.model.name}."
    yield line("detector", _detector(result))
    yield line("columns", ", ".join(f"{name} = {each}" for name, each in result.columns.items()))
    if not result.logged_inputs:
        rest = ", with no recovery after an alarm" if result.policy else ""
        yield line("inputs", f"none is logged, so the model's own controller gives them{rest}")
    yield from _sampling(result)
    for each in result.lost:
        effect = "each is an alarm"
        if each.name in result.model.inputs:
            effect = "the model's controller stands in"
            if holds_inputs(result.model):
                effect = "the last logged value stands in"
        where = f"first at {result.noun} {each.first_line}"
        yield line("LOST", f"{_some(each.rows, 'value')} of {each.name}, {where}; {effect}")
    for note in result.notes:
        yield line("note", note)
    if count:
        yield from _alarms(result)
    yield ""
    conclusion = _CONCLUSIONS[result.assumptions_hold]
    if result.assumptions_hold is None and result.findings[0].status != "untested":
        conclusion = _INCONCLUSIVE
    conclusion = conclusion.format(steps=result.tested_steps)
    if result.moot and result.assumptions_hold is None:
        conclusion = (
            "ASSUMPTIONS INCONCLUSIVE: the residuals are more than noise, but the model allows "
            f"{result.moot}, which may be why."
        )
    yield conclusion
    yield from table(
        [[_QUESTIONS[each.name], _ANSWERS[each.status], each.detail] for each in result.findings]
    )
    if result.assumptions_hold is False:
        yield "  A certificate's risk and false-alarm rate may not hold for the plant in this log."


def _some(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _detector(result: MonitorResult) -> str:
    if run := result.policy:
        state = "" if run.finished else ", whose training is not finished"
        return f"trained, from {run.path or 'a run'}{state}"
    said = (
        f"{described(each, result.model.outputs)}, threshold {float(each.threshold):.7g}"
        for each in result.model.detectors
    )
    return "; ".join(said) or "none"


def _sampling(result: MonitorResult) -> Iterator[str]:
    found, dt, noun = result.sampling, f"{float(result.model.dt):g} s", result.noun
    if found is None:
        yield line("time", f"not logged, so gaps cannot be seen; rows are taken to be {dt} apart")
        return
    if found.matches_dt:
        yield line("time", f"a sample every {found.period:.4g} s, as in the model")
    else:
        yield line(
            "PERIOD",
            f"a sample every {found.period:.4g} s, but the model's dt is {dt}, so these results "
            "mean little. Change dt, or pass --time-unit if the times are not in seconds",
        )
    if found.gap_count:
        shown = [f"{each.seconds:.4g} s before {noun} {each.line}" for each in found.gaps[:3]]
        listed = ", ".join(shown + ["..."] * (found.gap_count > 3))
        yield line(
            "GAPS", f"{found.gap_count}: {listed}. They are not filled, and may cause alarms"
        )
    for kind, what in (
        ("uneven", "over 10% off the usual interval"),
        ("backwards", "timed no later than the row before"),
        ("untimed", "with no time"),
    ):
        if rows := getattr(found, kind):
            where = f"first at {noun} {found.first_lines[kind]}"
            yield line("UNEVEN", f"{_some(rows, 'row')} {what}, {where}")


def _alarms(result: MonitorResult) -> Iterator[str]:
    if result.causes["detector"] < len(result.alarms) or result.causes["limits"]:
        parts = (f"{n} from {_CAUSES[cause]}" for cause, n in result.causes.items() if n)
        yield line("causes", ", ".join(parts))
    if result.start_up == result.steps:
        yield line("start-up", "the estimate never settles: the log is too short, or too broken")
    elif result.alarms[0] < result.start_up:
        early = sum(step < result.start_up for step in result.alarms)
        yield line(
            "start-up",
            f"{_some(early, 'alarm')} in the first {_some(result.start_up, 'step')}, while the "
            "estimate settles from the operating point",
        )
    rows = [
        [
            f"{each.first}" + (f" to {each.last}" if each.last > each.first else ""),
            "" if each.time is None else f"{each.time:.7g} s",
            str(each.line),
        ]
        for each in result.episodes
    ]
    yield ""
    yield from table([["steps", "time" if result.sampling else "", result.noun], *rows])
    if more := result.episode_count - len(rows):
        yield f"  and {more} more; --json lists every step."
