"""An evaluation as small tables, each learned agent above its baselines."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from . import detection
from .rates import interval, wins
from .terminal import table
from .text import line

if TYPE_CHECKING:
    from ..learn.evaluation import Evaluation

_NAMES = {
    "constant": "a constant push",
    "gain": "the plain gain K",
    "tuned_gain": "a tuned LQR gain",
    "lqg": "LQG alone",
}
_BESIDE_COMPENSATOR = {"gain": "a plain state feedback", "lqg": "the loop's own controller"}


def evaluated(result: Evaluation, files: Sequence[Path] = ()) -> Iterator[str]:
    yield f"EVALUATED: {detection.verdict(result)}"
    yield line(
        "trials",
        f"{result.episodes} fresh episodes and {result.detection.quiet_steps:,} quiet steps "
        f"(noise: {result.noise}). Brackets hold 95% intervals",
    )
    tuned = "each table, on other episodes" if result.detection.fully_tuned else "the worst case"
    yield line("fixed", f"at the learned detector's FAR, and tuned for {tuned}")
    yield line("run FAR", f"the chance of a false alarm in {result.detection.steps} honest steps")
    if not result.run.finished:
        yield line("note", "training has not finished: these are the agents of its last checkpoint")
    if result.run.model.family:
        yield line(
            "note",
            "episodes draw plants from the ranges; the proved least step and worst case, and the "
            "shares of it, are for the nominal plant",
        )
    for section in (detection.lines, _attacker, _controller):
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
        [name, interval(each.success), "-" if each.share is None else f"{each.share:.3f}"]
        for name, each in (("learned", own), (_NAMES["constant"], plain))
    ]
    yield from table([["", "success", "share of the proved worst case"], *rows])
    if (share := result.attack_share_learned) is not None:
        yield line("also", f"{share:.3f} of the furthest push found against the learned detector")
    ahead = wins({"success": (plain.success, own.success)})
    if (plain.share or 0) > (own.share or 0) + 0.005:
        ahead.append("share of the worst case")
    yield from _beaten("constant", "attacker", ahead)


def _controller(result: Evaluation) -> Iterator[str]:
    from ..models.simulation.supervisor import recovery_of

    own, others = result.recovery, result.recovery_baselines
    if result.run.model.compensator:
        others = {_BESIDE_COMPENSATOR.get(name, name): each for name, each in others.items()}
    if result.takeover is None:
        yield "Controller, in the failover, from states that stealthy attacks reach:"
    else:
        yield f"Controller, taking over {result.takeover} steps into a full stealthy attack:"
    rows = [
        [
            _NAMES.get(name, name),
            *map(interval, (each.safe, each.returned, each.settled)),
            "-" if each.median_steps is None else str(each.median_steps),
            f"{each.mean_steps:.2f}",
        ]
        for name, each in {"learned": own, **others}.items()
    ]
    yield from table([["", "stays safe", "returns", "ends there", "median steps", "mean"], *rows])
    if result.recovery_obstacle:
        yield line("note", str(result.recovery_obstacle))
    elif (result.takeover or 0) > (age := recovery_of(result.run.model).age):
        yield line(
            "note",
            f"the supervisor goes back {age} steps, to an estimate that this attack has already "
            f"misled. Raise recovery.age to {result.takeover}, or add secures",
        )
    if not own.displaced:
        yield line("note", "no run starts outside the preferred region, so all count as back")
    elif own.displaced < 0.5:
        yield line(
            "note",
            f"these are the {own.displaced:.1%} of runs that start outside the preferred region",
        )
    for name, each in others.items():
        ahead = wins({"safety": (each.safe, own.safe), "returns": (each.returned, own.returned)})
        theirs, ours = (
            (math.inf if s.median_steps is None else s.median_steps, round(s.mean_steps, 1))
            for s in (each, own)
        )
        yield from _beaten(name, "controller", [*ahead, "speed"] if theirs < ours else ahead)


def _beaten(name: str, role: str, ahead: Sequence[str]) -> Iterator[str]:
    if ahead:
        yield line(
            "note", f"{_NAMES.get(name, name)} beats the learned {role} on {', '.join(ahead)}"
        )
