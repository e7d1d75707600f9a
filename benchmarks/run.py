"""Every benchmark, or those that are named: `python benchmarks/run.py reach building`."""

import sys
import tempfile
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

import large
import ranges
import speed

ROWS: dict[str, Callable[[Path], object]] = {
    "certify": speed.main_job,
    "reach": speed.reach,
    "reaching": lambda folder: import_module("reaching").main(folder),
    "horizon": speed.horizon,
    "saturation": speed.saturation,
    "check": speed.check,
    "growth": speed.growth,
    "building": large.building,
    "cd-player": large.cd_player,
    "dense": large.dense,
    "ranges": ranges.two_parameters,
    "ranges-inside": ranges.worst_inside,
    "ranges-four": ranges.four_parameters,
    "synthesis": lambda folder: import_module("synthesis").main(folder),
    "through-alarm": lambda folder: import_module("through_alarm").main(folder),
    "fit-ranges": lambda folder: import_module("fitting").coverage(folder),
    "fit-public": lambda folder: import_module("fitting").public(folder),
    "fit-long": lambda folder: import_module("fitting").long_log(folder),
    "monitor": lambda _: import_module("monitoring").main(),
    "learning": lambda folder: import_module("learning").main(folder),
    "seeding": lambda _: import_module("seeding").main(),
    "audit": lambda folder: import_module("audit").main(folder),
    "policies": lambda folder: import_module("policies").carts(folder),
    "policies-ppo": lambda folder: import_module("policies").trained(folder),
    "adapting": lambda _: import_module("adapting").main(),
    "rounds": lambda folder: import_module("rounds").main(folder),
    "online": lambda folder: import_module("online").main(
        run if (run := folder / "ttc-0").exists() else None
    ),
    "export": lambda folder: import_module("exported").main(
        run if (run := folder / "ttc-0").exists() else None
    ),
    "training-speed": lambda _: import_module("training_speed").main(),
}


def main(names: list[str]) -> None:
    if unknown := set(names) - ROWS.keys():
        sys.exit(f"no benchmark {', '.join(unknown)}. Choose from: {', '.join(ROWS)}")
    with tempfile.TemporaryDirectory() as folder:
        for name in names or ROWS:
            print(f"== {name}", flush=True)
            ROWS[name](Path(folder))
            sys.stdout.flush()


if __name__ == "__main__":
    main(sys.argv[1:])
