"""An evaluation as three small tables, each learned agent above its baselines."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .terminal import table
from .text import line

if TYPE_CHECKING:
    from ..learn.evaluation import Evaluation
    from ..models.stats.rates import Rate

_NAMES = {"constant": "a constant push", "gain": "the plain gain K", "lqg": "LQG alone"}
_BESIDE_COMPENSATOR = {"gain": "a plain state feedback", "lqg": "the loop's own controller"}


def evaluated(result: Evaluation, files: Sequence[Path] = ()) -> Iterator[str]:
    yield (
        f"EVALUATED: the agents for {result.run.model.name}, on {result.episodes} fresh episodes "
        f"(noise: {result.noise}). Brackets hold 95% intervals."
    )
    if not result.run.finished:
        yield line("note", "training has not finished: these are the agents of its last checkpoint")
    if result.run.model.family:
        yield line(
            "note",
            "episodes draw plants from the ranges; the proved least step and worst case, and the "
            "shares of it, are for the nominal plant",
        )
    for section in (_attacker, _detector, _controller):
        yield ""
        yield from section(result)
    if paths := [each for each in (result.path, *files) if each]:
        yield ""
        yield from (line("wrote", str(path)) for path in paths)


def _attacker(result: Evaluation) -> Iterator[str]:
    least = f"; with no noise the proved least is {result.least_step}" if result.least_step else ""
    yield f"Attacker, against the model's detector, within {result.attack_steps} steps{least}:"
    own, plain = result.attacker, result.constant_attacker
    rows = [
        [name, _rate(each.success), "-" if each.share is None else f"{each.share:.3f}"]
        for name, each in (("learned", own), (_NAMES["constant"], plain))
    ]
    yield from table([["", "success", "share of the proved worst case"], *rows])
    wins = _wins({"success": (plain.success, own.success)})
    if (plain.share or 0) > (own.share or 0) + 0.005:
        wins.append("share of the worst case")
    yield from _beaten("constant", "attacker", wins)


def _detector(result: Evaluation) -> Iterator[str]:
    found, own = result.detection, result.detection.learned
    played = "attacks" if result.attacks_cross else "pushes, none of which leaves the safe set"
    yield f"Detector, on {found.quiet_steps:,} quiet steps and {result.attacks} solver {played}:"
    rows = [
        [name, _rate(each.far, 4), *map(_rate, (each.tpr, each.caught, each.caught_in_preferred))]
        for name, each in {"learned": own, **found.baselines}.items()
    ]
    yield from table([["", "FAR", "TPR", "caught", "caught in preferred region"], *rows])
    for name, each in found.baselines.items():
        pairs = {
            "TPR": (each.tpr, own.tpr),
            "attacks caught": (each.caught, own.caught),
            "attacks caught early": (each.caught_in_preferred, own.caught_in_preferred),
        }
        yield from _beaten(name, "detector", _wins(pairs))


def _controller(result: Evaluation) -> Iterator[str]:
    own, others = result.recovery, result.recovery_baselines
    if result.run.model.compensator:
        others = {_BESIDE_COMPENSATOR[name]: each for name, each in others.items()}
    yield "Controller, taking over from a full-strength stealthy attack:"
    rows = [
        [
            _NAMES.get(name, name),
            *map(_rate, (each.safe, each.returned)),
            "-" if each.median_steps is None else str(each.median_steps),
        ]
        for name, each in {"learned": own, **others}.items()
    ]
    yield from table([["", "stays safe", "returns", "median steps"], *rows])
    model = result.run.model
    if all(map(any, model.sensor_attack)) and any(map(any, model.actuator_attack)):
        yield line(
            "note",
            "the attacker holds every sensor and an actuator, so no controller can see its push",
        )
    if own.displaced < 0.5:
        share = f"{1 - own.displaced:.0%} of runs"
        yield line(
            "note", f"{share} are in the preferred region at the takeover, and count as back"
        )
    for name, each in others.items():
        wins = _wins({"safety": (each.safe, own.safe), "returns": (each.returned, own.returned)})
        theirs, ours = (math.inf if s.median_steps is None else s.median_steps for s in (each, own))
        yield from _beaten(name, "controller", [*wins, "speed"] if theirs < ours else wins)


def _rate(rate: Rate | None, digits: int = 3) -> str:
    if rate is None:
        return "-"
    return f"{rate.value:.{digits}f} [{rate.low:.{digits}f}, {rate.high:.{digits}f}]"


def _wins(pairs: Mapping[str, tuple[Rate | None, Rate | None]]) -> list[str]:
    """The measures on which the first of a pair, the baseline, is ahead."""
    return [
        name if theirs.low > ours.high else f"{name} (the intervals overlap)"
        for name, (theirs, ours) in pairs.items()
        if theirs and ours and round(theirs.value, 3) > round(ours.value, 3)
    ]


def _beaten(name: str, role: str, wins: Sequence[str]) -> Iterator[str]:
    if wins:
        yield line(
            "note", f"{_NAMES.get(name, name)} beats the learned {role} on {', '.join(wins)}"
        )
