"""Trains, evaluates and audits bundled plants, two at a time, and prints the tables as Markdown.

Each step's JSON and wall time are kept in the folder, so a second call does only what is missing.
Delete a step's file to have it done again.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import audit
from trained import (
    MISSING,
    STEPS,
    Column,
    Results,
    cell,
    command_line,
    default_jobs,
    entry,
    measured,
    shown,
    table,
)

OWN, OTHERS = "evaluate.data", "evaluate.data.baselines"


def _best_plain(results: Results, figure: str, path: str) -> Any:
    """Of the kinds, each tuned for the figure, the one with the highest value at the path. Alarms
    that come by chance do not count as catches."""

    def value(score: Any) -> float:
        chance = entry(score, "additive.chance") if figure == "additive_caught" else None
        return (entry(score, path) or 0) - (chance or 0)

    kinds = (results(OTHERS) or {}).values()
    tuned = [each for kind in kinds if (each := entry(kind, f"tuned.{figure}"))]
    return max(tuned, key=value, default=None)


def _score(score: Any, first: str, beside: str) -> str:
    if not score:
        return MISSING
    name = f"{score['name']}: " if score.get("name", "bank") != "bank" else ""
    return f"{name}{shown(entry(score, first))} ({shown(entry(score, beside))})"


def _side_by_side(figure: str, first: str, beside: str) -> dict[str, Column]:
    return {
        "learned": lambda r: _score(r(OWN), first, beside),
        "bank": lambda r: _score(r(f"{OTHERS}.bank"), first, beside),
        "best plain": lambda r: _score(_best_plain(r, figure, first), first, beside),
    }


def _informed(results: Results) -> str:
    if not (push := results(f"{OWN}.informed")):
        return MISSING
    return {False: f"never (step {push['unsafe_step']})", True: "always"}.get(
        push["caught"], "open"
    )


def _windows(results: Results) -> str:
    shares = results(f"{OWN}.choices.quiet.window") or {}
    common = sorted(shares.items(), key=lambda pair: -pair[1])[:3]
    return ", ".join(f"{size} ({share:.0%})" for size, share in common if share >= 0.01) or MISSING


def _smt_seeds(results: Results) -> str:
    seeds = results("train.data.seed_attacks") or []
    return f"{sum(each['engine'] == 'smt' for each in seeds)} of {len(seeds)}" if seeds else MISSING


def _training(results: Results) -> str:
    """The time of a run that was resumed is only that of its last part."""
    return shown(results("train.seconds"), ".0f") + " (resumed)" * bool(
        results("train.data.resumed")
    )


def _pair(field: str, baseline: str, form: str = ".3f") -> Column:
    return cell(f"{OWN}.{field}", f"{OTHERS}.{baseline}.{field}", form=form)


def tables(results: Sequence[Results]) -> list[str]:
    cost = {
        "train, seconds": _training,
        "its CPU seconds": cell("train.cpu", form=".0f"),
        "MB": cell("train.megabytes", form=".0f"),
        "evaluate, seconds": cell("evaluate.seconds", form=".0f"),
        "audit, seconds": cell("audit.seconds", form=".0f"),
    }
    detector = {
        "FAR": cell(f"{OWN}.far", form=".4f"),
        "run FAR": cell(f"{OWN}.run_far", form=".2f"),
        "best response caught": _informed,
        "worst case: proved, found": cell(f"{OWN}.proved_worst", f"{OWN}.informed.found"),
        "window": _windows,
        "threshold: 5%, 50%, 95%": cell(
            *(f"{OWN}.choices.quiet.threshold.{each}" for each in (5, 50, 95)), form=".3g"
        ),
        "network's share of alarms": cell(f"{OWN}.choices.quiet.own_alarms", form=".2f"),
    }
    caught = _side_by_side("additive_caught", "additive.caught", "additive.chance")
    faint = _side_by_side("additive_tpr", "additive.tpr", "far")
    solver = _side_by_side("tpr", "tpr", "proved_worst") | {
        "best plain that is as safe": lambda r: _score(
            r(f"{OWN}.as_safe_baseline"), "tpr", "proved_worst"
        ),
        "learned: caught": cell(f"{OWN}.caught"),
    }
    attacker = {
        "success: learned, constant": _pair("attack_success", "constant"),
        "share of the proved worst: learned, constant": _pair("attack_share", "constant"),
        "share against the learned detector": cell(f"{OWN}.attack_share_learned"),
        "seeds from the SMT engine": _smt_seeds,
    }
    controller = {
        "stays safe: learned, gain": _pair("recovered_safe", "gain"),
        "returns: learned, gain": _pair("returned", "gain"),
        "median steps: learned, gain": _pair("median_return_steps", "gain", ".0f"),
        "mean steps: learned, gain, tuned gain": cell(
            *(
                f"{each}.mean_return_steps"
                for each in (OWN, f"{OTHERS}.gain", f"{OTHERS}.tuned_gain")
            ),
            form=".2f",
        ),
        "obstacle": cell(f"{OWN}.recovery_obstacle.kind"),
    }
    return [
        table("Wall time, with two runs at once", results, cost),
        table("The learned detector", results, detector),
        table("Caught under its own best added push (and by chance)", results, caught),
        table("TPR under its own best added push (and the FAR)", results, faint),
        table("TPR on the solver's attacks (and the proved worst case)", results, solver),
        table("The attacker", results, attacker),
        table("The recovery controller", results, controller),
    ]


def main(folder: Path) -> None:
    print(*tables(measured(folder, default_jobs(), STEPS)), sep="\n")


if __name__ == "__main__":
    found = command_line(__doc__, STEPS)
    print(*tables(found), *audit.tables(found), sep="\n")
