"""A log's alarms, and what it says of the model's assumptions, as a few plain lines."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..models.errors import listed
from .detectors import described
from .monitoring_outcomes import advised, calibrated, scored, shares, some, steps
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
_MILD = {
    "conservative": "ASSUMPTIONS CONSERVATIVE: the log has less noise than the model allows.",
    "held_out": "ASSUMPTIONS FIT ROUGHLY: alarms are few, but the residuals are not ideal noise.",
}
_MOST_COLUMNS, _MOST_SENSORS = 8, 6


def monitored(result: MonitorResult) -> Iterator[str]:
    from ..models.simulation.recorded import holds_inputs  # --help loads no numpy

    count = len(result.alarms)
    opening = f"ALARMS: on {count} of" if count else "NO ALARM: in"
    share = f" ({count / result.steps:.2%})" if count else ""
    yield f"{opening} {result.steps} steps{share} of {result.log}, against {result.model.name}."
    yield line("detector", _detector(result))
    yield line("columns", _columns(result))
    if result.ranged:
        yield line("range", _range(result))
    if result.model.inputs and not result.logged_inputs:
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
        yield line("LOST", f"{some(each.rows, 'value')} of {each.name}, {where}; {effect}")
    for note in result.notes:
        yield line("note", note)
    if result.residuals:
        yield line("wrote", str(result.residuals))
    if count and not result.calibration:
        yield from _alarms(result)
    parts = [scored(result.score, float(result.model.dt))] if result.score else []
    parts.append(_assumptions(result))
    parts += [calibrated(result.calibration)] if result.calibration else map(advised, result.advice)
    for part in parts:
        yield ""
        yield from part


def _columns(result: MonitorResult) -> str:
    """Of many, those that have the model's own name need no line each."""
    said = {name: f"{name} = {each}" for name, each in result.columns.items()}
    alike = [name for name, each in result.columns.items() if name == each.replace(" ", "")]
    if len(alike) > _MOST_COLUMNS:
        rest = [text for name, text in said.items() if name not in alike]
        return ", ".join([f"{len(alike)} under their own names", *rest])
    return ", ".join(said.values())


def _range(result: MonitorResult) -> str:
    first, (since, until) = result.first_step, result.stamps
    times = f" ({since} to {until})" if since and until else ""
    warm = f"; the observer has run over the {some(first, 'step')} before" * bool(first)
    return f"steps {steps(first, first + result.steps - 1)}{times}{warm}"


def _assumptions(result: MonitorResult) -> Iterator[str]:
    conclusion = _CONCLUSIONS[result.assumptions_hold]
    if result.assumptions_hold is None and result.findings[0].status != "untested":
        conclusion = _INCONCLUSIVE
    conclusion = conclusion.format(steps=result.tested_steps)
    if result.moot and result.assumptions_hold is None:
        conclusion = (
            "ASSUMPTIONS INCONCLUSIVE: the residuals are more than noise, but the model allows "
            f"{result.moot}, which may be why."
        )
    causes = {each.cause for each in result.advice}
    if result.assumptions_hold is False and len(causes) == 1:
        conclusion = _MILD.get(next(iter(causes)), conclusion)
    yield conclusion
    answers = _ANSWERS | ({"violated": "differs"} if causes == {"held_out"} else {})
    yield from table(
        [
            [_QUESTIONS[e.name], "conservative" if e.conservative else answers[e.status], e.detail]
            for e in result.findings
        ]
    )
    if any(each.status == "violated" and not each.conservative for each in result.findings):
        yield "  A certificate's risk and false-alarm rate may not hold for the plant in this log."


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
            yield line("UNEVEN", f"{some(rows, 'row')} {what}, {where}")


def _alarms(result: MonitorResult) -> Iterator[str]:
    if result.causes["detector"] < len(result.alarms) or result.causes["limits"]:
        parts = (f"{n} from {_CAUSES[cause]}" for cause, n in result.causes.items() if n)
        yield line("causes", ", ".join(parts))
    if len(result.detectors) > 1:
        fired = [f"{name} at {some(n, 'step')}" for name, n in result.detectors.items() if n]
        yield line("fired", listed(fired, _MOST_SENSORS) or "none")
    several = len(result.model.outputs) > 1
    if several and result.sensors:
        leads = [f"{name} at {n}" for name, n in result.sensors.items()]
        leads[0] += " step" + "s" * (max(result.sensors.values()) > 1)
        yield line("led by", listed(leads, _MOST_SENSORS))
    if result.warm_up == result.steps:
        yield line("start-up", "the estimate never settles: the log is too short, or too broken")
    elif early := result.start_up_alarms:
        yield line(
            "start-up",
            f"{some(early, 'alarm')} in the first {some(result.warm_up, 'step')}, while the "
            f"estimate settles from the operating point; {len(result.alarms) - early} besides",
        )
    yield ""
    yield from _episodes(result, several)


def _episodes(result: MonitorResult, several: bool) -> Iterator[str]:
    """Of many, the first few and the longest few, so that a real one is not lost among blips."""
    every, count = result.attributions, len(result.episodes)
    longest = sorted(every, key=lambda each: each.episode.first - each.episode.last)[: count // 2]
    shown = {each.episode.first: each for each in longest}
    for each in every[:count]:
        if len(shown) < count:
            shown[each.episode.first] = each
    mixed = len({each.raised_by for each in every}) > 1 or len(result.detectors) > 1
    rows = [["steps", "time", result.noun, "raised by", "sensors", ""]]
    for _, ((first, last, place, _), stamp, raised_by, sensors, early) in sorted(shown.items()):
        said = [", ".join(raised_by) * mixed, shares(sensors) * several, "start-up" * early]
        rows.append([steps(first, last), stamp or "", str(place), *said])
    yield from table(list(zip(*(column for column in zip(*rows) if any(column[1:])))))
    if more := result.episode_count - len(shown):
        yield f"  and {more} more, beside these first and longest; --json lists them all."
