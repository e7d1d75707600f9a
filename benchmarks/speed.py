"""The main job on ttc and the bundled plants, each row beside its baseline."""

import math
import tomllib
from collections.abc import Callable, Iterable
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from measure import arrays, baseline, stealthbound

from stealthbound.models import bundled_models, catalogue, load_model, model_from_dict
from stealthbound.proofs.kernel.exact import axes
from stealthbound.verify import certify
from stealthbound.verify.conic import ConicEngine
from stealthbound.verify.engine import Budget
from stealthbound.verify.exact_loop import exact_loop
from stealthbound.verify.symbolic.smtlib import query_text

TTC = tomllib.loads(catalogue("ttc").text or "")
SECONDS = 10


def ttc_file(folder: Path, limit: float, **tables: Any) -> Path:
    path, safe = folder / "loop.toml", {"D": [-limit, limit]}
    path.write_text(model_from_dict(TTC | {"safe": safe} | tables).text)
    return path


def worst_d(steps: int, noise: str = "none") -> float:
    result = certify(
        model_from_dict(TTC | {"safe": {"D": [-1e15, 1e15]}}), noise=noise, horizon=steps
    )
    assert result.closest
    return abs(result.closest.value)


def main_job(folder: Path) -> None:
    print(f"certify ttc: {stealthbound('certify', 'ttc', '--out', folder, runs=5)}")


def reach(folder: Path) -> None:
    ours = stealthbound(
        "reach", "ttc", "--noise", "none", "--horizon", 300, "--out", folder, runs=3
    )
    script = baseline("table", arrays(load_model("ttc"), np.eye(2), folder / "ttc.npz"), 300)
    gap = np.abs(np.array(ours.data["upper"][1:]) / script.data - 1).max()
    ratio = script.seconds / ours.seconds
    print(f"reach, 300 steps: {ours}; cvxpy {script}; {ratio:.1f} times; largest gap {gap:.1e}")


def _longest(
    folder: Path, ladder: Iterable[int], worst: Callable[[int], float], who: str, **tables: Any
) -> int:
    """The last horizon at which limits 5% either side of the worst case are decided in time."""
    reached = 0
    for steps in ladder:
        value = worst(steps)
        for factor, verdict, answer in ((1.05, "safe", "unsat"), (0.95, "unsafe", "sat")):
            path = ttc_file(folder, float(f"{factor * value:.6g}"), **tables)
            if who == "ours":
                flags = ("--noise", "none", "--horizon", steps, "--out", folder)
                data = stealthbound("certify", path, *flags, limit=SECONDS).data
                right = data is not None and data["verdict"] == verdict
            else:
                # Only the last step is asked of the bare solver, which makes its task the easier.
                query = folder / "query.smt2"
                query.write_text(query_text(exact_loop(load_model(path)), steps, steps))
                right = baseline(who, query, limit=SECONDS).data == answer
            if not right:
                return reached
        reached = steps
    return reached


def horizon(folder: Path) -> None:
    def at_last_step(steps: int) -> float:
        return baseline(
            "last", arrays(load_model("ttc"), [[1, 0]], folder / "ttc.npz"), steps
        ).data[0]

    ours = _longest(folder, (1000, 2000, 5000, 10_000, 20_000), worst_d, "ours")
    z3, cvc5 = (_longest(folder, range(2, 30), at_last_step, who) for who in ("z3", "cvc5"))
    print(f"longest horizon in {SECONDS} s: {ours}; z3 {z3}; cvc5 {cvc5}")


def saturation(folder: Path) -> None:
    tables = {"detector": {"kind": "chi2", "threshold": 4}, "limits": {"accel": [-36, 36]}}
    clipped = model_from_dict(TTC | tables)
    loop = arrays(clipped, [[1, 0]], folder / "clipped.npz")

    def proved(steps: int) -> float:
        row = axes(2)[:1]
        return float(
            max(ConicEngine().extent(exact_loop(clipped), row, steps, Budget(60), True).upper[0])
        )

    @cache
    def in_floats(steps: int) -> Any:
        return baseline("last", loop, steps, 36, limit=SECONDS).data

    def z3_decides(steps: int) -> bool:
        value = in_floats(steps)[0]
        return all(
            baseline("clipped", loop, steps, 36, factor * value, limit=SECONDS).data == answer
            for factor, answer in ((1.05, "unsat"), (0.95, "sat"))
        )

    ladder = (30, 40, 50, 60, 80, 100)
    ours = _longest(folder, ladder, proved, "ours", **tables)
    z3 = max(takewhile(z3_decides, (5, 10, 15, 20, 25, 30)), default=0)
    highs = max(takewhile(in_floats, ladder), default=0)
    print(f"longest horizon in {SECONDS} s, saturating: {ours}; z3 {z3}; HiGHS, unproved, {highs}")


def check(folder: Path) -> None:
    for name in bundled_models():
        found = stealthbound("certify", name, "--out", folder)
        checked = stealthbound("check", found.data["proof"])
        assert checked.data["valid"]
        print(f"{name}: certify {found.seconds:.2f} s, check {checked.seconds:.2f} s")


def growth(folder: Path) -> None:
    """One certify, with the limit 5% either side of the worst case, at growing horizons."""
    for steps in (100, 1000, 10_000):
        value = worst_d(steps, "gaussian")
        for factor in (1.05, 0.95):
            path = ttc_file(folder, math.ceil(factor * value))
            result = stealthbound("certify", path, "--horizon", steps, "--out", folder)
            size = Path(result.data["proof"]).stat().st_size / 1000
            print(f"ttc, {steps} steps, {result.data['verdict']}: {result}, proof {size:.0f} kB")
