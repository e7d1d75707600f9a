"""One step of the exported C guard, beside the same step of `Guard`.

Takes a run folder of ttc, and otherwise trains a quick one. Both sides take the readings of the
`online` benchmark, and must decide alike. Times are of CPU, and means over all the steps.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from online import episodes, run_of

from stealthbound.models.guard import Guard
from stealthbound.models.linalg import Array
from stealthbound.models.runs import TrainedRun
from stealthbound.verify import export

ROUNDS = 20
DRIVER = """
#include <stdio.h>
#include <time.h>
#include "loop.h"

static double starts[EPISODES][LOOP_STATES], y[EPISODES][STEPS][LOOP_OUTPUTS];
static double found[EPISODES][STEPS][1 + LOOP_INPUTS];

int main(void)
{
    static loop_guard guard;
    FILE *given = fopen("given.bin", "rb"), *out = fopen("found.bin", "wb");
    clock_t start;
    if (!fread(starts, sizeof starts, 1, given) || !fread(y, sizeof y, 1, given)) return 1;
    start = clock();
    for (int round = 0; round < ROUNDS; round++) {
        for (int i = 0; i < EPISODES; i++) {
            loop_guard_reset(&guard, starts[i]);
            for (int k = 0; k < STEPS; k++) {
                found[i][k][0] = loop_guard_step(&guard, y[i][k], found[i][k] + 1) != 0;
            }
        }
    }
    printf("%g %d", (double)(clock() - start) / CLOCKS_PER_SEC / ROUNDS, (int)sizeof guard);
    return !fwrite(found, sizeof found, 1, out) || fclose(out);
}
"""


def in_python(run: TrainedRun, starts: Array, readings: Array) -> tuple[float, Array]:
    """The seconds, and each step's alarm and input."""
    guard, rows, start = Guard(run), [], time.process_time()
    for first, episode in zip(starts, readings):
        guard.reset(first)
        rows += map(guard.step, episode)
    return time.process_time() - start, np.array([[alarm, *u] for alarm, u in rows])


def compare(run: TrainedRun, folder: Path) -> None:
    starts, readings, _ = episodes(run)
    seconds, wanted = in_python(run, starts, readings)
    (folder / "given.bin").write_bytes(starts.tobytes() + readings.tobytes())
    (folder / "driver.c").write_text(DRIVER, encoding="utf-8")
    sizes = {"ROUNDS": ROUNDS, "EPISODES": len(readings), "STEPS": readings.shape[1]}
    command = [os.environ.get("CC", "cc"), "-std=c99", "-O2", "driver.c", "loop.c", "-lm"]
    command += [*(f"-D{key}={value}" for key, value in sizes.items()), "-o", "driver.exe"]
    for float32 in (False, True):
        result = export(run, out=folder, name="loop", float32=float32, force=True)
        subprocess.run(command, cwd=folder, check=True)
        printed = subprocess.check_output([folder / "driver.exe"], cwd=folder)
        own, state = map(float, printed.split())
        found = np.fromfile(folder / "found.bin").reshape(wanted.shape)
        alike = np.isclose(found, wanted, atol=1e-2 if float32 else 1e-6).all(axis=1).mean()
        if alike < 0.99:
            raise SystemExit(f"the two sides agree on only {alike:.1%} of the steps")
        print(
            f"exported guard, {'float' if float32 else 'double'} ({len(wanted):,} steps, "
            f"{alike:.3%} alike): C {1e6 * own / len(wanted):.2f} us, Guard "
            f"{1e6 * seconds / len(wanted):.1f} us, ratio {seconds / own:.0f}; "
            f"{result.table_bytes:,} bytes of tables, {state:,.0f} of state",
            flush=True,
        )


def main(run_folder: str | Path | None = None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        compare(run_of(run_folder, Path(scratch)), Path(scratch))


if __name__ == "__main__":
    main(*sys.argv[1:2])
