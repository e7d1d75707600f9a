"""`reach` with noise and honest sensors, beside a cvxpy script with a program for each bound.

The script would take many minutes, so it is run at evenly spaced steps and its time is scaled up.
`python benchmarks/reaching.py --whole` runs it at every step. Times are of the whole process, on
the clock, and ours are the median of three. "Past start-up" takes the script's imports off its
time, and a one-step `reach` off ours.
"""

import argparse
import json
import math
import tempfile
import tomllib
from collections.abc import Sequence
from dataclasses import astuple
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measure import Measured, arrays, baseline, stealthbound

from stealthbound.models import catalogue, model_from_dict
from stealthbound.proofs.kernel.loop import Loop
from stealthbound.proofs.kernel.system import System
from stealthbound.verify.conic.float_system import FloatSystem
from stealthbound.verify.options import resolve_options
from stealthbound.verify.questions.reported import Reported

LQG: dict[str, tuple[str, dict[str, Any]]] = {
    "ttc": ("ttc", {}),
    "two-sensor": ("two-sensor", {}),
    "protected": ("two-sensor", {"protect": ["y2"]}),
    "quadruple-tank": ("quadruple-tank", {}),
    "platoon": ("platoon", {}),
}
"""Their script is written from A, B, C, K and L. The others' takes the matrices of our system."""
LOOPS = LQG | {
    "bounded": ("platoon", {"noise": "bounded"}),
    "cusum": ("quadruple-tank", {"detector": "cusum", "bias": 3, "far": 0.01}),
    "mewma": ("platoon", {"detector": "mewma", "beta": 0.2, "far": 0.01}),
    "water-tank": ("water-tank", {}),
    "two-area": ("two-area", {}),
    "dead-time": ("dead-time", {}),
    "dense": ("dense", {}),
    "unstable": ("unstable", {}),
}
SAMPLES = 5
TOLERANCE = 0.01


def random_loop(n: int, radius: float) -> dict[str, Any]:
    """LQG with three sensors, of which one is attacked."""
    rng = np.random.default_rng(0)
    A, B, C = (rng.standard_normal(shape) for shape in ((n, n), (n, 2), (3, n)))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    return {
        "format": 1,
        "horizon": 60,
        "plant": {"time": "discrete", "A": A, "B": B, "C": C},
        "noise": {"process": 1e-3, "sensor": 1e-2},
        "controller": {"Q": np.eye(n), "R": np.eye(2)},
        "detector": {"kind": "chi2", "window": 5, "far": 0.01},
        "attack": {"y1": [-math.inf, math.inf]},
    }


def late_heater() -> dict[str, Any]:
    """30 steps of dead time, an attack on the actuator, and an honest sensor."""
    data = tomllib.loads(catalogue("heater").text) | {"attack": {"heater": [-5, 5]}}
    return data | {"plant": data["plant"] | {"dt": 1, "delay": 30}}


MADE = {
    "dead-time": late_heater,
    "dense": partial(random_loop, 10, 0.95),
    "unstable": partial(random_loop, 4, 1.15),
}


def system_arrays(loop: Loop, rows: Any, path: Path, kappa: float) -> None:
    floats = FloatSystem(System(loop))
    detectors = [
        (own.start, own.stop, each.rule.kind, each.threshold, float(astuple(each.rule)[-1]))
        for each, own in floats.detectors
    ]
    np.savez(
        path,
        **{key: getattr(floats, key) for key in ("update", "watched", "start", "whiten")},
        gaussian=floats.gaussian,
        origin=floats.origin_ranges,
        inputs=floats.input_ranges,
        signals=floats.signal_ranges,
        detectors=json.dumps(detectors),
        rows=[floats.objective(row) for row in rows],
        kappa=kappa,
    )


def compare(folder: Path, name: str, whole: bool) -> None:
    plant, options = LOOPS[name]
    if plant in MADE:
        text, plant = model_from_dict(MADE[plant]()).text, folder / "made.toml"
        plant.write_text(text)
    flags = [f"--{key}={each}" for key, value in options.items() for each in np.ravel(value)]
    asked = ("reach", plant, *flags, "--out", folder)
    tight, rough, start_up = (
        stealthbound(*asked, *more, runs=3)
        for more in ((), ("--tolerance", TOLERANCE), ("--horizon", 1))
    )
    setting = resolve_options(plant, **options)
    horizon, loop, kappa = setting.horizon, setting.loop(), tight.data["kappa"] or 0.0
    signs = (1,) if loop.symmetric else (1, -1)
    rows = np.vstack([sign * np.array(Reported.of(loop).rows, dtype=float) for sign in signs])
    path = folder / "loop.npz"
    if name in LQG:
        arrays(setting.model, rows, path, kappa)
    else:
        system_arrays(loop, rows, path, kappa)
    count = horizon if whole else SAMPLES
    steps = [int((i + 0.5) * horizon / count) + 1 for i in range(count)]
    script = baseline("steps", path, *steps)
    solving = script.data["cpu"] * horizon / count
    seconds = script.cpu - script.data["cpu"] + solving
    truth = np.reshape(script.data["table"], (count, len(signs), -1))
    scales = np.maximum(np.abs(truth), 1e-2 * np.abs(truth).max(axis=0))
    outputs = Reported.of(loop).names[len(tight.data["states"]) :]

    def side(data: Any, key: str) -> Any:
        return np.column_stack([data[key], *(data["outputs"][name][key] for name in outputs)])

    def summary(ours: Measured) -> str:
        assert ours.data["complete"]
        sides = [side(ours.data, "upper"), -side(ours.data, "lower")][: len(signs)]
        gap = (np.abs(np.stack(sides, axis=1)[steps] - truth) / scales).max()
        work = max(ours.seconds - start_up.seconds, 0.1)
        return (
            f"{ours}, {ours.cpu:.1f} s of CPU; {seconds / ours.seconds:.1f} times, "
            f"{solving / work:.0f} past start-up; gap {gap:.1e}"
        )

    scaled = "" if whole else f", scaled up from {count} of {horizon} steps"
    print(f"{name}: cvxpy {seconds:.1f} s{scaled}; our start-up {start_up.seconds:.1f} s")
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
