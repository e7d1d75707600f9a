"""What follows from a log's alarms, in words: their score, advice, and a calibration."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from ..models.errors import listed
from .quoting import command_line
from .terminal import table
from .text import line

if TYPE_CHECKING:
    from ..verify.monitoring.advice import Advice
    from ..verify.monitoring.calibration import Calibration
    from ..verify.monitoring.scoring import Score

_MOST_ATTACKS, _MOST_SENSORS, _MOST_CHANGES = 20, 4, 4
_CAUSES = {
    "sample_time": "SAMPLE TIME",
    "columns": "COLUMNS",
    "stuck": "STUCK SENSOR",
    "unit": "UNIT",
    "rounding": "ROUNDING",
    "change": "CHANGE",
    "offset": "OFFSET",
    "noise": "NOISE",
    "dynamics": "DYNAMICS",
    "gaps": "GAPS",
    "tails": "TAILS",
    "held_out": "RATE",
    "conservative": "MARGIN",
}


def some(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def steps(first: int, last: int) -> str:
    return f"{first} to {last}" if last > first else f"{first}"


def shares(sensors: Mapping[str, float]) -> str:
    """One that stands alone needs no figure."""
    said = [name if share > 0.995 else f"{name} {share:.0%}" for name, share in sensors.items()]
    return listed(said, _MOST_SENSORS)


def scored(score: Score, dt: float) -> Iterator[str]:
    false, count = score.false_alarm_rate, len(score.attacks)
    found = f"{score.found} of {some(count, 'attack')} found" if count else "no attack is labelled"
    clean = "no row is labelled clean" if false is None else f"{false:.2%} false alarms"
    yield f"SCORE: {found}, and {clean}, by the column {score.column}."
    if score.clean_rows:
        on = f"; {score.lingering} of them run on from an attack" * bool(score.lingering)
        yield line("clean", f"{score.false_alarms} of {score.clean_rows} rows alarm{on}")
    for label, alarms, rows in (
        ("attacks", score.detections, score.attack_rows),
        ("no label", score.unlabelled_alarms, score.unlabelled_rows),
    ):
        if rows:
            yield line(label, f"{alarms} of {rows} rows alarm ({alarms / rows:.2%})")
    if (chance := score.found_by_chance) is not None:
        like = "the false alarms" if score.clean_rows else "those of the rows with no label"
        weak = ", so go by the rows and the delays" * (chance > score.found / 2 > 0)
        yield line("chance", f"alarms like {like} would find {chance:.1f} of {count}{weak}")
    if score.start_up_rows:
        yield line("start-up", f"{some(score.start_up_rows, 'row')} not scored")
    rows = [
        [
            steps(each.first, each.last),
            each.stamp or "",
            ("missed" if each.rows else "in the start-up")
            if each.delay is None
            else some(each.delay, "step") + f" ({each.delay * dt:g} s)" * bool(each.delay),
            f"{each.alarms / each.rows:.0%}" if each.rows else "",
            shares(each.sensors),
        ]
        for each in score.attacks[:_MOST_ATTACKS]
    ]
    if rows:
        yield ""
        timed = "time" if any(row[1] for row in rows) else ""
        yield from table([["attack at steps", timed, "delay", "alarms", "sensors"], *rows])
    if count > len(rows):
        yield f"  and {count - len(rows)} more; --json lists them all."


def advised(advice: Advice) -> Iterator[str]:
    yield f"{_CAUSES[advice.cause]}: {advice.found}."
    yield line("do", f"{advice.remedy[0].lower()}{advice.remedy[1:]}")
    for i, words in enumerate(advice.commands):
        yield line("or" if i else "run", command_line(["stealthbound", *words]))


def calibrated(found: Calibration) -> Iterator[str]:
    rate = found.rate
    yield (
        f"CALIBRATED: for {100 * rate.far:.3g}% false alarms; the true rate is between "
        f"{round(100 * rate.low, 3):.2g}% and {100 * rate.high:.2g}% (95%), in conditions "
        "like these."
    )
    yield line(
        "held out",
        f"{rate.steps} rows, worth {rate.independent} independent ones; {found.rate_before:.2%} of "
        f"them alarmed before, and {found.rate_after:.2%} do now",
    )
    if rate.extrapolated:
        yield line("SHORT", "too few rows to show so low a rate, so the tail was extrapolated")
    if found.deviations:
        moved = sorted(found.deviations.items(), key=lambda e: -max(e[1]) / min(e[1]))
        said = [f"{name} {old:.3g} to {new:.3g}" for name, (old, new) in moved]
        text = f"from {found.noise_rows} earlier rows; the residual's sigma goes, for "
        yield line("noise", text + listed(said, _MOST_CHANGES))
    if found.offsets:
        said = [f"{name} by {each:+.4g}" for name, each in found.offsets.items()]
        text = "the operating point moves, as a biased sensor or a wrong gain would make it: "
        yield line("offset", text + listed(said, _MOST_CHANGES))
    said = [f"{name} from {old:.6g} to {new:.6g}" for name, (old, new) in found.thresholds.items()]
    yield line("alarm at", listed(said, _MOST_CHANGES))
    for note in found.notes:
        yield line("note", note)
    yield line("PROOFS", "those of the old model do not cover the new one: certify it again")
    if found.path:
        yield line("wrote", str(found.path))
