"""The audit's targets on ttc, with and without the shield. Takes the folder of learning.py's runs,
and trains those that are missing."""

import shutil
import sys
import tempfile
from pathlib import Path

from measure import stealthbound


def audited(run: Path, *flags: str) -> None:
    result = stealthbound("audit", run, "--noise", "none", "--out", run.parent / "proofs", *flags)
    detector, recovery = result.data["detector"], result.data["recovery"]
    proved, found = (
        max(abs(each[key]) for each in detector["worst"] if each["name"] == "D")
        for key in ("proved", "found")
    )
    fixed = {each["name"]: round(each["proved"][0], 1) for each in detector["baselines"]}
    print(
        f"{run.name} {' '.join(flags)}: worst D proved {proved:.1f}, found {found:.1f}, ratio "
        f"{proved / found:.2f}, FAR {detector['far']:.4f}, fixed detectors {fixed}, recovery "
        f"{recovery['verdict']} in {recovery['proved_steps']} steps, {result.seconds:.0f} s",
        flush=True,
    )


def main(folder: Path) -> None:
    for seed in range(3):
        run = folder / f"ttc-{seed}"
        stealthbound("train", "ttc", "--seed", seed, "--out", run)
        audited(run)
        audited(run, "--shield")
    run = shutil.copytree(folder / "ttc-0", folder / "ttc-0-rounds", dirs_exist_ok=True)
    result = stealthbound("train", "ttc", "--seed", 0, "--out", run, "--rounds", 2)
    print(f"two rounds, {result.seconds:.0f} s:", *result.data["rounds"], sep="\n  ")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))
