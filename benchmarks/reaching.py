"""`reach` with noise and honest sensors, beside a cvxpy script with a program for each bound.

The script would take minutes, so it is run at evenly spaced steps and its time is scaled up.
`python benchmarks/reaching.py --whole` runs it at every step. Times are of the whole process, in
seconds of CPU.
"""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from measure import Measured, arrays, baseline, stealthbound

from stealthbound.verify.options import resolve_options
from stealthbound.verify.questions.reported import Reported

LOOPS: dict[str, tuple[str, list[str]]] = {
    "ttc": ("ttc", []),
    "two-sensor": ("two-sensor", []),
    "protected": ("two-sensor", ["y2"]),
    "quadruple-tank": ("quadruple-tank", []),
    "platoon": ("platoon", []),
}
"""Each is a bundled plant, and the sensors that are taken from its attacker."""
SAMPLES = 5
TOLERANCE = 0.01


def compare(folder: Path, name: str, whole: bool) -> None:
    plant, protected = LOOPS[name]
    flags = (*(word for each in protected for word in ("--protect", each)), "--out", folder)
    tight = stealthbound("reach", plant, *flags)
    rough = stealthbound("reach", plant, *flags, "--tolerance", TOLERANCE)
    setting = resolve_options(plant, protect=protected)
    horizon, loop = setting.horizon, setting.loop()
    rows = np.array(Reported.of(loop).rows, dtype=float)
    signs = (1,) if loop.symmetric else (1, -1)
    path = folder / "loop.npz"
    arrays(setting.model, np.vstack([sign * rows for sign in signs]), path, tight.data["kappa"])
    count = horizon if whole else SAMPLES
    steps = [int((i + 0.5) * horizon / count) + 1 for i in range(count)]
    script = baseline("steps", path, *steps)
    seconds = script.cpu + script.data["cpu"] * (horizon / count - 1)
    states = len(tight.data["states"])
    truth = np.reshape(script.data["table"], (count, len(signs), -1))[..., :states]

    def summary(ours: Measured) -> str:
        assert ours.data["complete"]
        sides = [ours.data["upper"], np.negative(ours.data["lower"])][: len(signs)]
        gap = np.abs(np.stack(sides, axis=1)[steps] / truth - 1).max()
        return (
            f"{ours.cpu:.1f} s ({ours.seconds:.1f} s on the clock, {ours.megabytes:.0f} MB), "
            f"{seconds / ours.cpu:.1f} times, largest gap {gap:.1e}"
        )

    scaled = "" if whole else f", scaled up from {count} of {horizon} steps"
    print(f"{name}: cvxpy {seconds:.1f} s{scaled}")
    print(f"  reach: {summary(tight)}")
    print(f"  --tolerance {TOLERANCE}: {summary(rough)}", flush=True)


def main(folder: Path, names: Sequence[str] = (), whole: bool = False) -> None:
    for name in names or LOOPS:
        compare(folder, name, whole)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loop", action="append", choices=LOOPS, help="only this; repeatable")
    parser.add_argument("--whole", action="store_true", help="run the script at every step")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), asked.loop, asked.whole)
