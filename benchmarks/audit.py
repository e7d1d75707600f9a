"""Trains and audits bundled plants with no noise, and prints the audit's tables as Markdown.

It shares its folder with learning.py, and does only the steps that are not in it yet.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from trained import (
    MISSING,
    Results,
    cell,
    command_line,
    default_jobs,
    measured,
    ratio,
    shown,
    table,
)

STEPS = ("train", "audit")
OWN, WHOLE = "audit.data.detector", "audit.data.through_alarm"


def _baselines(results: Results, kind: str | None = None) -> list[dict[str, Any]]:
    """Those of one kind, or else the plain ones; the least worst case first."""
    named = [(each["name"].partition(",")[0], each) for each in results(f"{OWN}.baselines") or ()]
    kept = [each for own, each in named if (own == kind if kind else own != "bank")]
    return sorted(kept, key=lambda each: each["proved_worst"] or math.inf)


def _best(results: Results, kind: str | None = None) -> str:
    for each in _baselines(results, kind):
        name = "" if kind == "bank" else f"{each['name']}: "
        return f"{name}{shown(each['proved_worst'])} ({shown(each['run_far'], '.2f')})"
    return MISSING


def _over(results: Results, *kinds: str | None) -> str:
    bounds = [each["proved_worst"] for kind in kinds for each in _baselines(results, kind)]
    return ratio(results(f"{OWN}.proved_worst"), min(filter(None, bounds), default=None))


def _worst_limit(results: Results) -> str:
    def share(each: dict[str, Any]) -> float:
        if each["proved"] is None:
            return math.inf
        beyond = (each["proved"] - each["limit"]) * (1 if each["side"] == "upper" else -1)
        return beyond / (abs(each["limit"] - each["offset"]) or 1)

    if not (limits := results(f"{OWN}.worst")):
        return MISSING
    worst = max(limits, key=share)
    proved, found, limit = (shown(worst[key], ".4g") for key in ("proved", "found", "limit"))
    return f"{worst['name']}: {proved}, {found}, {limit}"


def tables(results: Sequence[Results]) -> list[str]:
    own = {
        "worst limit: proved, found, limit": _worst_limit,
        "share proved": cell(f"{OWN}.proved_worst"),
        "share found": cell(f"{OWN}.found_worst"),
        "proved / found": lambda r: ratio(r(f"{OWN}.proved_worst"), r(f"{OWN}.found_worst")),
        "FAR": cell(f"{OWN}.far", form=".4f"),
        "run FAR": cell(f"{OWN}.run_far", form=".2f"),
        "seconds": cell("audit.seconds", form=".0f"),
    }
    beside = {
        "learned": lambda r: (
            f"{shown(r(f'{OWN}.proved_worst'))} ({shown(r(f'{OWN}.run_far'), '.2f')})"
        ),
        "bank": lambda r: _best(r, "bank"),
        "best MEWMA": lambda r: _best(r, "mewma"),
        "best plain": _best,
        "learned / bank": lambda r: _over(r, "bank"),
        "learned / best of all": lambda r: _over(r, "bank", None),
    }
    whole = {
        "horizon": cell("audit.data.horizon"),
        "verdict": cell("audit.data.verdict"),
        "safe through step": cell("audit.data.safe_through"),
        "through the alarm": cell(f"{WHOLE}.verdict"),
        "back within": cell(f"{WHOLE}.recovered_by"),
        "controller alone": cell("audit.data.recovery.verdict"),
    }
    return [
        table("The learned detector's worst case, with no noise", results, own),
        table("Proved share of the limit at the same FAR (and the run FAR)", results, beside),
        table("Verdicts", results, whole),
    ]


def main(folder: Path) -> None:
    print(*tables(measured(folder, default_jobs(), STEPS)), sep="\n")


if __name__ == "__main__":
    print(*tables(command_line(__doc__, STEPS)), sep="\n")
