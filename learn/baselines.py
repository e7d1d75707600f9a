"""The plain detectors that a learned one must beat: of each kind, the best for each figure."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..models import Detector
from ..models.overrides import with_detectors
from ..verify.questions.detector_audit import by_kind
from ..verify.synthesis.pushes import Pushes
from .added_pushes import AddedPush
from .recordings import matched
from .trial_set import SolverRates, TrialSet

Bank = tuple[Detector, ...]
FIGURES = {
    "tpr": 0.003,
    "proved_worst": 0.003,
    "additive_tpr": 0.02,
    "additive_caught": 0.02,
    "caught": 0.01,
    "caught_in_preferred": 0.01,
}
"""Each with the share of the best value within which tuning cannot tell two detectors apart. One
that is already chosen then serves, which saves measuring another."""


FEWEST_EPISODES = 100
"""Fewer tell no detectors apart, so each kind is then tuned for its worst case alone."""


class Tuned(NamedTuple):
    by_kind: dict[str, dict[str, Bank]]
    """[kind][figure]."""
    as_safe: Bank | None
    """The one with the highest `tpr` among those whose worst case seems no higher than asked."""


def design_rate(far: float, trials: TrialSet) -> float:
    """A rate near `far` for which thresholds can be worked out, as a start for `matched`."""
    return min(max(far, 1 / trials.quiet_steps, 1e-4), 0.5)


def tuned(trials: TrialSet, pushes: Sequence[AddedPush], far: float, worst: float) -> Tuned:
    """With each candidate set to the rate `far` on these trials. `worst` is the learned detector's
    proved worst case."""
    model, enough = trials.model, trials.added.runs >= FEWEST_EPISODES
    kinds = by_kind(model, design_rate(far, trials))
    if model.detector:
        kinds.setdefault(model.detector.kind, []).append((model.detector,))
    programs, winners = Pushes(model, trials.steps), {}
    figures: dict[Bank, dict[str, float]] = {}
    for kind, candidates in kinds.items():
        misses = {}
        for each in candidates:
            bank, raised = matched(model, each, trials.quiet, trials.warm, far)
            misses[bank] = abs(raised.mean() - far) / max(far, 1 / raised.size)
        own, least = {}, math.inf
        # With some biases no threshold gives the rate.
        for bank in (each for each, miss in misses.items() if miss <= min(misses.values()) + 0.05):
            share = programs.worst(bank, max(least, worst), quick=True)
            least = min(least, share)
            own[bank] = {"proved_worst": -share} | (_rates(trials, bank, pushes) if enough else {})
        winners[kind] = _winners(own)
        figures |= own
    safe = [bank for bank, each in figures.items() if -each["proved_worst"] <= worst < math.inf]
    best = max(safe, key=lambda bank: figures[bank]["tpr"]) if safe and enough else None
    return Tuned(winners, best)


def _rates(trials: TrialSet, bank: Bank, pushes: Sequence[AddedPush]) -> dict[str, float]:
    defended = with_detectors(trials.model, bank)
    solver = zip(SolverRates._fields, trials.solver_rates(defended))
    caught, tpr = trials.added.seen(defended, pushes).min(axis=1) if pushes else (0.0, 0.0)
    added = {"additive_caught": float(caught), "additive_tpr": float(tpr)}
    return added | {name: rate.value if rate else 0.0 for name, rate in solver}


def _winners(figures: dict[Bank, dict[str, float]]) -> dict[str, Bank]:
    """Higher is better in each figure. Ties go to one that is chosen, and else to the best."""
    winners: dict[str, Bank] = {}
    for name, share in FIGURES.items():
        if any(name not in each for each in figures.values()):
            continue
        best = max(each[name] for each in figures.values())
        tie = share * (abs(best) if math.isfinite(best) else 0)
        level = [bank for bank, each in figures.items() if each[name] >= best - tie]
        winners[name] = max(
            level,
            key=lambda bank: (
                bank in winners.values(),
                figures[bank][name],
                figures[bank]["proved_worst"],
            ),
        )
    return winners
