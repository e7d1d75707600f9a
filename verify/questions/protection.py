"""The smallest sets of channels whose protection makes a loop safe, each tried with `certify`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, islice
from pathlib import Path
from typing import Any

from ...models import Model
from ..engine import Budget, OutOfTime
from ..options import Options
from ..results import Verdict
from ..structure.analysis import analyse, attacked
from .certify import CertifyResult, certify

MOST_TRIALS = 64
# One hard case must not use up the time of those after it, nor many cases starve each one.
_MOST_SHARES = 4


@dataclass(frozen=True)
class Protection:
    """What `certify` says once these channels are taken from the attacker."""

    channels: tuple[str, ...]
    certification: CertifyResult
    grows: bool
    """Whether the channels that are left would allow unbounded growth, but for their limits."""

    @property
    def verdict(self) -> Verdict:
        return self.certification.verdict

    @property
    def proof(self) -> Path | None:
        return self.certification.proof

    def as_dict(self) -> dict[str, Any]:
        return {"protect": list(self.channels), "grows": self.grows} | self.certification.as_dict()


def rank_protections(
    source: Model, model: Model, options: Options, budget: Budget
) -> tuple[tuple[Protection, ...], str | None]:
    """Try sets of attacked channels by size, through the first size at which one is safe.

    `model` is `source` with the options applied; each proof is about `source`, and records them.
    Returns the trials, best first, and why they were cut short, if they were.
    """
    held = attacked(model)
    trials: list[Protection] = []

    def attempt(names: Sequence[str], shares: int) -> Protection:
        changed = options.copy()
        changed["protect"] = [*_protected(options), *names]
        changed["progress"] = None
        with budget.searching():
            grows = analyse(model, set(held) - set(names)).grows
        changed["timeout"] = budget.left() / min(shares, _MOST_SHARES)
        return Protection(tuple(names), certify(source, **changed), grows)

    cut = None
    try:
        for size in range(len(held) + 1):
            count, room = math.comb(len(held), size), MOST_TRIALS - len(trials)
            for done, names in enumerate(islice(combinations(held, size), room)):
                budget.report(f"protecting {size} of {len(held)} channels", done, count)
                trials.append(attempt(names, 2 ** len(held) - len(trials)))
            if count > room:
                cut = f"only {MOST_TRIALS} sets are certified, which ended among those of {size}"
            if cut or any(each.verdict is Verdict.SAFE for each in trials):
                break
    except OutOfTime as error:
        cut = str(error)
    return tuple(sorted(trials, key=_rank)), cut


def _protected(options: Options) -> Sequence[str]:
    names = options.get("protect") or []
    return [names] if isinstance(names, str) else names


def _rank(trial: Protection) -> tuple[float, ...]:
    """Safe sets by the growth and the margin that they leave; the others by the time they buy."""
    result, size = trial.certification, len(trial.channels)
    if result.verdict is Verdict.SAFE:
        closest = result.closest
        margin = closest.margin / (abs(closest.limit) or 1) if closest else 0
        return 0, size, trial.grows, -margin
    if result.verdict is Verdict.UNKNOWN:
        return 1, size, -result.safe_through
    return 2, -(result.attack_step or 0), size
