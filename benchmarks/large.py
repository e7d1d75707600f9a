"""Plants of real size. Two are read from the folder that STEALTHBOUND_SAMPLES names: SLICOT's
building.mat and cdplayer.mat, as slicot_building.mat and slicot_cdplayer.mat."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from measure import Measured, arrays, baseline, stealthbound

from stealthbound.models import load_model, model_from_dict
from stealthbound.models.fileio.matlab import read_variables
from stealthbound.verify import certify

FREE = [-math.inf, math.inf]


def _sample(name: str) -> dict[str, Any] | None:
    path = Path(os.environ.get("STEALTHBOUND_SAMPLES", "."), f"slicot_{name}.mat")
    if not path.exists():
        print(f"{name}: skipped, because STEALTHBOUND_SAMPLES has no {path.name}")
        return None
    return read_variables(path)


def _certified(folder: Path, data: dict[str, Any], *flags: object) -> tuple[Measured, str]:
    path = folder / "plant.toml"
    path.write_text(model_from_dict(data).text)
    result = stealthbound("certify", path, "--out", folder, *flags)
    size = Path(result.data["proof"]).stat().st_size / 1e6 if result.data["proof"] else 0
    step = result.data["attack_step"]
    verdict = result.data["verdict"] + (f" at step {step}" if step is not None else "")
    return result, f"{verdict}, {result}, proof {size:.2f} MB"


def _open_loop(A: Any, B: Any, C: Any, steps: int, **plant: Any) -> dict[str, Any]:
    return {
        "format": 1,
        "horizon": steps,
        "plant": {"A": A, "B": B, "C": C} | plant,
        "controller": {"K": np.zeros(B.T.shape)},
        "observer": {"L": np.zeros(C.T.shape)},
        "detector": {"kind": "none"},
    }


def building(folder: Path) -> None:
    """ARCH-COMP's building: x25 <= 5.1e-3 holds, and x25 <= 4e-3 fails."""
    if not (file := _sample("building")):
        return
    data = _open_loop(file["A"], file["B"], file["C"], 2000, time="continuous", dt=0.01)
    data["initial"] = {f"x{i}": [2e-4, 2.5e-4] for i in range(1, 11)} | {"x25": [-1e-4, 1e-4]}
    for limit in (5.1e-3, 4e-3):
        tables = {"attack": {"u1": [0.8, 1]}, "safe": {"x25": [-math.inf, limit]}}
        result, text = _certified(folder, data | tables, "--noise", "none")
        print(f"building, x25 <= {limit}: {text}; x25 {result.data['closest']['value']:.6e}")


def cd_player(folder: Path) -> None:
    """An LQG loop with window 10 and limits on both outputs, 5% either side of the worst case."""
    if not (file := _sample("cdplayer")):
        return
    A, B, C = (file[key] for key in "ABC")
    data = {
        "format": 1,
        "horizon": 200,
        "plant": {"time": "continuous", "dt": 1e-4, "A": A, "B": B, "C": C},
        "noise": {"process": 1e-8 * np.eye(len(A)), "sensor": 1e-2 * np.eye(2)},
        "controller": {"Q": C.T @ C, "R": np.eye(2)},
        "detector": {"kind": "chi2", "window": 10, "far": 0.01},
    }

    def limited(limits: Any) -> dict[str, Any]:
        pairs = enumerate(zip(C, limits))
        return {
            "constraint": [{"name": f"c{i}", "row": row, "range": [-v, v]} for i, (row, v) in pairs]
        }

    for held in (["y1", "y2"], ["y1"]):
        data["attack"] = dict.fromkeys(held, FREE)
        loop = model_from_dict(data | limited([1e9, 1e9]))
        worst = np.max(certify(loop, noise="none").bounds, axis=1)[::2]
        for factor in (1.05, 0.95):
            _, text = _certified(folder, data | limited(factor * worst), "--noise", "none")
            print(f"cd player, {'+'.join(held)} attacked: {text}", flush=True)
        _, text = _certified(folder, data | limited(20 * worst))
        print(f"cd player, {'+'.join(held)} attacked, gaussian noise: {text}", flush=True)
        script = baseline("last", arrays(load_model(loop), C, folder / "cd.npz"), 200, limit=60)
        print(
            f"cd player, cvxpy at the last step alone: {script}, {script.data} beside {worst}",
            flush=True,
        )


def dense(folder: Path, sizes: tuple[int, ...] = (30, 300)) -> None:
    """A random stable plant with no zero in A, whose slowest mode takes 2000 steps to settle."""
    for n in sizes:
        rng = np.random.default_rng(0)
        basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
        A = (basis * np.linspace(0.5, 0.999, n)) @ basis.T
        B, C = rng.standard_normal((n, 1)), rng.standard_normal((1, n))
        row, worst = np.eye(n)[0], 0.0
        for _ in range(2000):
            worst, row = worst + abs(row @ B[:, 0]), row @ A
        data = _open_loop(A, B, C, 2000, time="discrete") | {"attack": {"u1": [-1, 1]}}
        for factor in (1.05, 0.95):
            _, text = _certified(
                folder, data | {"safe": {"x1": [-math.inf, factor * worst]}}, "--noise", "none"
            )
            print(f"{n} states, 2000 steps: {text}", flush=True)
        closed = {
            "controller": {"K": 1e-3 * B.T},
            "observer": {"L": 1e-3 * C.T},
            "noise": {"process": 1e-4, "sensor": 1e-2},
            "detector": {"kind": "chi2", "window": 5, "threshold": 15},
            "attack": {"y1": FREE},
            "safe": {"x1": [-100, 100], "x2": [-100, 100]},
        }
        _, text = _certified(folder, data | closed)
        print(f"{n} states, with feedback, a detector, noise and two limits: {text}", flush=True)
