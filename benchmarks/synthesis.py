"""The synthesised bank, the best plain detector and the floor, on all plants or those named.

With no noise, at a FAR of 0.037 on both ttc plants and 0.01 elsewhere. A figure is a share of the
limit that fares worst. A ~ marks an estimate, where no proof came in time.
"""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from measure import stealthbound

from stealthbound.models import bundled_models

COLUMNS = (
    "plant | verdict | bank | at 2N | runs with a false alarm | filters alone | at 2N | runs | "
    "best plain | share | at 2N | runs | floor | seconds"
)


def share(reach: dict[str, Any]) -> str:
    return (
        "none" if reach["share"] is None else f"{'~' * (not reach['proved'])}{reach['share']:.3f}"
    )


def cells(contender: dict[str, Any]) -> list[str]:
    reaches = (share(contender[key]) for key in ("reach", "reach_twice"))
    return [*reaches, f"{contender['run_alarm_chance']:.0%}"]


def main(folder: Path, names: Sequence[str] = ()) -> None:
    print(f"| {COLUMNS} |\n{'|---' * (COLUMNS.count('|') + 1)}|")
    for name in names or bundled_models():
        flags = "--far", 0.037 if name.startswith("ttc") else 0.01, "--noise", "none"
        result = stealthbound("design", name, "--synthesize", *flags, "--out", folder)
        data, (plain,) = result.data, result.data["best_plain"]["detectors"]
        tuned = (f"{key} {plain[key]:g}" for key in ("window", "bias", "beta") if key in plain)
        floor = data["floor"]
        row = [name, data["verdict"], *cells(data), *cells(data["matched"] or data)]
        row += [", ".join([plain["kind"], *tuned]), *cells(data["best_plain"])]
        row += [f"{floor['value'] / floor['limit']:.3f}" if floor["limit"] else "none"]
        print(f"| {' | '.join(row)} | {result.seconds:.0f} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), sys.argv[1:])
