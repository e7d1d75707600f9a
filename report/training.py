"""A finished training as plain lines, and its learning curves."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from .terminal import table
from .text import line

if TYPE_CHECKING:
    from ..learn.training import TrainResult


def write_curves(result: TrainResult) -> Path:
    from ..models import write_new
    from . import plots

    figure = plots.learning_curves(result.as_dict()["history"], result.run.model.name)
    return write_new(result.folder, "learning-curves.png", plots.png(figure))


def trained(result: TrainResult, curves: Path) -> Iterator[str]:
    run, history = result.run, result.as_dict()["history"]
    how = "resumed, and " if result.resumed else ""
    yield (
        f"TRAINED: three agents for {run.model.name}, {history[-1]['episodes']} episodes each "
        f"({how}done in {result.seconds:.0f} s)."
    )
    best = max(
        (each for each in history if "attacker_reward" in each), key=lambda e: e["attacker_reward"]
    )
    stage = run.attack_record.get("finishing", {}).get("attacker")
    success = stage["finished"]["success"] if stage else best["attack_success"]
    yield line("attacker", f"beats the fixed detector in {success:.0%} of validation runs")
    if engines := Counter(each["engine"] for each in run.attack_record.get("seed_attacks", ())):
        yield line("seeds", ", ".join(f"{n} from the {name} engine" for name, n in engines.items()))
    yield line("detector", f"set for a false-alarm rate just under {run.settings['target_far']:g}")
    if run.shield:
        yield line(
            "shield",
            f"a fixed bank with {run.detector.filters} matched filter(s), within that rate; "
            "`stealthbound audit` proves on it",
        )
    if obstacle := result.recovery_obstacle:
        yield line("controller", "not trained: it is the best plain gain that was found")
        yield line(
            "note", "no controller can be sure to recover: {reason}. {remedy}.".format_map(obstacle)
        )
    elif kept := history[-1].get("controller_kept"):
        yield line("controller", f"the best on validation runs came from the stage `{kept}`")
    if result.rounds:
        yield line(
            "audits", "the worst stealthy push with no noise, where 1 is the safe set's edge"
        )
        keys = ("round", "proved_worst", "found_worst", "recovery", "kept")
        cells = [[_cell(each[key]) for key in keys] for each in result.rounds]
        yield from table([["round", "proved", "found", "recovery", "best so far"], *cells])
        yield line("note", "recovery is the controller's alone, from an assumed start and error")
    yield line("wrote", f"{result.folder}, with {curves.name}")
    yield line("next", f"`stealthbound evaluate {result.folder}` measures them on fresh episodes")


def _cell(value: object) -> str:
    return f"{value:.3f}" if isinstance(value, float) else "none" if value is None else str(value)
