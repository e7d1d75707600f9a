"""A loop around an operating point is the same loop, with its numbers moved."""

import csv
import tomllib
from pathlib import Path

import numpy as np
import pytest
from loops import model
from running import run, run_json

from stealthbound.models import catalogue
from stealthbound.verify import reach

TTC = tomllib.loads(catalogue("ttc").text)
MOVED = model(
    TTC,
    operating_point={"D": 100, "accel": 3},
    units={"D": "m", "V": "m/s", "position": "=cmd()"},
    safe={"D": [75, 125], "V": [-30, 30]},
    initial={"D": [92.5, 107.5], "V": [-9, 9]},
    preferred=None,
    recovery=None,
)


def test_bounds_are_physical():
    plain, moved = (reach(each, noise="none", horizon=10) for each in ("ttc", MOVED))
    assert moved.upper == pytest.approx(plain.upper + np.array([100, 0]))
    assert moved.lower == pytest.approx(plain.lower + np.array([100, 0]))


def test_an_attack_is_physical_in_every_output_and_plays_back(here):
    Path("loop.toml").write_text(MOVED.text, encoding="utf-8")
    result = run_json("attack", "loop.toml", "--noise", "none")
    (found,) = result["attacks"]
    assert found["step"] == 31 and 92.5 <= found["x0"][0] <= 107.5 and result["units"]["D"] == "m"
    assert abs(found["crossing"]["value"] - 100) == pytest.approx(25.27, abs=0.01)
    with open(found["csv"], encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert float(rows[-1][header.index("x_D [m]")]) == pytest.approx(found["crossing"]["value"])
    assert not any(name.startswith(("=", "+", "-", "@")) for name in header)
    Path("printed.json").write_text(
        run("attack", "loop.toml", "--noise", "none", "--json").stdout, encoding="utf-8"
    )
    for path in (found["proof"], found["csv"], "printed.json"):
        played = run_json("simulate", "loop.toml", "--attack", path)
        assert (played["first_alarm"], played["first_unsafe_step"]) == (None, 31)
        assert played["x"][0] == pytest.approx(found["x0"])
    claim = run_json("check", found["proof"], "--model", "loop.toml")["claim"]
    assert "D in [75, 125] m" in claim
    assert "limit of 125 m" in run("certify", "loop.toml", "--noise", "none").stdout
