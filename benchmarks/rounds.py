"""What `train --rounds` does for a weak detector on ttc, beside as much further training that is
kept from the audit's counterexamples."""

import shutil
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

from stealthbound.learn import rounds, train
from stealthbound.learn.rounds import Rounds
from stealthbound.verify.engine import Budget
from stealthbound.verify.recovering import audit_recovery

WEAK: dict[str, Any] = {"preset": "quick", "features": "means", "seed_attacks": False}
"""Briefly trained, and with no shield, so that its proof rests on its network."""
ROUNDS = 4


def _no_time(*given: Any, budget: Budget) -> Any:
    """The controller's audit has no bearing on the detector, and would take most of the time."""
    return audit_recovery(*given, budget=Budget(0))


def main(folder: Path, seeds: int = 3) -> None:
    for seed in range(seeds):
        start = train("ttc", out=folder / f"weak-{seed}", seed=seed, **WEAK).folder
        for name, change in (
            ("with counterexamples", nullcontext()),
            ("without", patch.object(Rounds, "feed_back")),
        ):
            run = shutil.copytree(start, folder / f"weak-{seed}-{name.split()[0]}")
            with change, patch.object(rounds, "audit_recovery", _no_time):
                audits = train("ttc", out=run, seed=seed, rounds=ROUNDS, **WEAK).rounds
            bounds = [each["proved_worst"] or float("inf") for each in audits]
            print(
                f"seed {seed}, {name}: proved {', '.join(f'{each:.2f}' for each in bounds)} times "
                f"the limit; lowered by {1 - min(bounds) / bounds[0]:.0%}, "
                f"FAR {max(each['far'] for each in audits):.4f} at most",
                flush=True,
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *map(int, sys.argv[1:]))
