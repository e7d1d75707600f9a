"""Verdicts over ranges of parameters, for limits 3% either side of the worst plant's peak."""

import tomllib
from fractions import Fraction
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from measure import stealthbound

from stealthbound.models import load_model, model_from_dict
from stealthbound.proofs.robust.family import at_point
from stealthbound.verify.conic import ConicEngine
from stealthbound.verify.engine import Budget
from stealthbound.verify.exact_loop import exact_loop


def _within(**values: float) -> dict[str, Any]:
    return {
        name: {"value": value, "range": [round(0.9 * value, 6), round(1.1 * value, 6)]}
        for name, value in values.items()
    }


def _worst(data: dict[str, Any], points: int) -> tuple[float, list[float]]:
    """The highest T over a grid of single plants, and where it is."""
    loop = exact_loop(model_from_dict(data), "none")
    assert loop.family

    def peak(point: tuple[float, ...]) -> float:
        plant = at_point(loop, tuple(Fraction(f"{each:.6g}") for each in point))
        found = ConicEngine().extent(plant, [loop.C[0]], data["horizon"], Budget(), True)
        return float(max(found.upper[0]))

    grid = [np.linspace(float(low), float(high), points) for low, high in loop.family.box]
    return max((peak(point), [round(float(e), 4) for e in point]) for point in product(*grid))


def _either_side(
    folder: Path, parameters: dict[str, Any], plant: dict[str, Any], points: int
) -> None:
    data = tomllib.loads(load_model("heater").text)
    data |= {"parameters": parameters, "plant": data["plant"] | plant}
    worst, where = _worst(data, points)
    print(f"worst T {worst:.7f}, at {dict(zip(parameters, where))}", flush=True)
    for share in (1.03, 0.97):
        limit, path = round(share * worst, 5), folder / "heater.toml"
        path.write_text(model_from_dict(data | {"safe": {"T": [-limit, limit]}}).text)
        result = stealthbound("certify", path, "--noise", "none", "--out", folder, "--timeout", 300)
        size = Path(result.data["proof"]).stat().st_size / 1e6 if result.data["proof"] else 0
        verdict = f"{result.data['verdict']}, {result}, proof {size:.2f} MB"
        print(f"limit {limit}: {verdict} {result.data['reason'] or ''}", flush=True)


def two_parameters(folder: Path) -> None:
    _either_side(folder, _within(gain=0.7, tau=147), {}, points=3)


def worst_inside(folder: Path) -> None:
    """The gain depends on a valve's opening, and peaks within its range."""
    opening = {"opening": {"value": 0.35, "range": [0.3, 0.7]}}
    plant = {"num": ["3.08 * opening * (1 - opening)"]}
    _either_side(folder, opening | _within(tau=147), plant, points=5)


def four_parameters(folder: Path) -> None:
    """The dead time is uncertain too, and so is a second lag."""
    plant = {"den": ["tau * lag", "tau + lag", 1], "delay": "dead"}
    _either_side(folder, _within(gain=0.7, tau=147, lag=20, dead=17), plant, points=2)
