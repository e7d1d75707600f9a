"""Time and peak memory of `monitor` on CSV logs of growing length."""

import random
import tempfile
from pathlib import Path

from measure import stealthbound


def write_log(path: Path, rows: int) -> None:
    """An honest run of ttc."""
    gauss = random.Random(0).gauss
    position = rate = position_hat = rate_hat = 0.0
    with path.open("w", encoding="utf-8") as file:
        file.write("time,position,accel\n")
        for k in range(rows):
            y, u = position + gauss(0, 0.01), -16.0302 * position_hat - 5.6622 * rate_hat
            file.write(f"{k / 10},{y:.9g},{u:.9g}\n")
            r, w = y - position_hat, gauss(0, 0.1**0.5)
            position, rate = position + 0.1 * rate + 0.005 * u + 0.05 * w, rate + 0.1 * u + w
            position_hat += 0.1 * rate_hat + 0.005 * u + 1.8721 * r
            rate_hat += 0.1 * u + 9.6532 * r


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for rows in (100_000, 1_000_000):
            write_log(path := Path(scratch, "log.csv"), rows)
            result = stealthbound("monitor", "ttc", path)
            print(
                f"monitor, {rows:,} rows: {result.seconds:.1f} s, {result.megabytes:.0f} MB, "
                f"{len(result.data['alarms']):,} alarms, "
                f"assumptions hold: {result.data['assumptions_hold']}",
                flush=True,
            )


if __name__ == "__main__":
    main()
