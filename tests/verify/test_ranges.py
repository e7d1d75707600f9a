"""Plants that are known only to within ranges of their parameters."""

import itertools
import json
from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from loops import INF, model

from stealthbound.proofs import Rejected, check_proof, dumps, loads
from stealthbound.proofs.kernel.limits import TooLarge
from stealthbound.proofs.kernel.system import System
from stealthbound.proofs.robust.cells import Cell, RobustTable
from stealthbound.proofs.robust.family import at_point
from stealthbound.verify import certify, check
from stealthbound.verify.conic import ConicEngine
from stealthbound.verify.engine import Budget
from stealthbound.verify.exact_loop import exact_loop

LAG = {
    "format": 1,
    "horizon": 12,
    "parameters": {
        "k": {"value": 2, "range": [1.8, 2.3]},
        "dead": {"value": 0.9, "range": [0.7, 1.2]},
    },
    "plant": {"time": "continuous", "dt": 1, "num": ["k"], "den": [6, 1], "delay": "dead"},
    "noise": {"input": 0.01, "sensor": 0.01, "input_bound": 0.02, "sensor_bound": 0.02},
    "controller": {"pid": [{"kp": 0.7, "ti": 6}]},
    "detector": {"kind": "cusum-abs", "bias": 1, "threshold": 2},
    "attack": {"y1": [-INF, INF]},
}
# The gain k (4 - k) is greatest inside the range.
HUMP = LAG | {
    "parameters": {"k": {"value": 1.5, "range": [1.4, 2.9]}},
    "plant": LAG["plant"] | {"num": ["k * (4 - k) / 2"], "delay": 0.5},
}
HONEST = LAG | {
    "parameters": {"k": LAG["parameters"]["k"]},
    "plant": LAG["plant"] | {"delay": 0.5},
    "attack": {"u1": [-0.4, 0.3]},
    "setpoint": {"y1": [0, 0.1]},
}
CLIPPED = LAG | {
    "parameters": HONEST["parameters"],
    "plant": HONEST["plant"],
    "horizon": 5,
    "limits": {"u1": [-0.15, 0.15]},
}


def worst(data, noise="none", points=5):
    """The largest true output over a grid of single plants."""
    loop = exact_loop(model(data), noise)
    grid = [np.linspace(low, high, points) for low, high in loop.family.box]
    rows = [loop.C[0], tuple(-entry for entry in loop.C[0])]
    plants = (at_point(loop, tuple(map(Fraction, point))) for point in itertools.product(*grid))
    found = (ConicEngine().extent(p, rows, data["horizon"], Budget(), True) for p in plants)
    return float(max(max(map(max, each.upper)) for each in found))


def limited(data, limit):
    return model(data, safe={"y1": [-round(limit, 5), round(limit, 5)]})


@pytest.mark.parametrize(
    ("data", "noise"),
    [
        (LAG, "none"),
        (HUMP, "bounded"),
        (HONEST, "none"),
        pytest.param(CLIPPED, "none", marks=pytest.mark.slow),
    ],
    ids=["ranged delay", "worst inside", "honest sensor", "saturating"],
)
@pytest.mark.slow(every=3)
def test_opposite_verdicts_either_side_of_the_worst_plant(data, noise):
    peak = worst(data, noise, points=3 if data is LAG else 6)
    safe = certify(limited(data, 1.06 * peak), noise=noise, timeout=60)
    assert safe.verdict == "safe" and abs(safe.closest.value) >= peak
    assert check(
        safe.statement, model=limited(data, 1.06 * peak), require="safe", noise=noise
    ).valid
    unsafe = certify(limited(data, 0.97 * peak), noise=noise)
    assert (
        unsafe.verdict == "unsafe" and "the plant with k = " in check_proof(unsafe.statement).claim
    )
    if data is HUMP:
        assert 1.5 < unsafe.statement.run.parameters[0] < 2.5


@pytest.fixture(scope="module")
def proved():
    return certify(limited(HUMP, 1.1 * worst(HUMP, points=6)), noise="none").statement


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda d: d["certificate"]["nodes"].pop(), "do not cover"),
        (lambda d: d["certificate"]["nodes"][-1]["parts"].pop(), "corners"),
        (lambda d: d["certificate"]["nodes"][-1]["levels"].__setitem__(0, 0), "levels"),
        (lambda d: d["loop"]["family"]["parameters"][0].update(range=[-9, 9]), "not proved"),
        (lambda d: d["loop"]["family"]["paths"][0].update(delay=2.5), "delay line"),
    ],
)
def test_a_corrupted_cover_of_the_ranges_is_rejected(proved, edit, cause):
    data = json.loads(dumps(proved))
    assert data["version"] == 2 and len(data["certificate"]["nodes"]) > 1
    edit(data)
    assert cause in check_proof(loads(json.dumps(data))).reason


def test_the_nominal_plant_s_proof_is_none_for_the_ranges(proved):
    with pytest.raises(Rejected, match="ranges"):
        System(proved.loop)
    nominal = replace(model(HUMP, safe={"y1": [-9, 9]}), family=None)
    proof = certify(nominal, noise="none").statement
    assert "family differs" in check(proof, model=model(HUMP, safe={"y1": [-9, 9]})).reason


def test_an_attack_s_plant_lies_in_the_ranges():
    proof = certify(limited(HUMP, 0.1), noise="none").statement
    outside = replace(proof, run=replace(proof.run, parameters=(Fraction(3),)))
    assert check_proof(proof).valid and "ranges" in check_proof(outside).reason


def test_gaussian_noise_and_all_time():
    loop = limited(HUMP | {"horizon": 5}, 3)
    result = certify(loop)
    findings = check_proof(result.statement).findings
    # Each corner's faces and levels count, at each step.
    assert result.verdict == "safe" and findings.risk <= 1e-6 and findings.count > 2 * 2 * 5
    narrow = LAG | {"parameters": {"k": {"value": 2, "range": [1.95, 2.05]}, "dead": 0.5}}
    forever = certify(limited(narrow, 1), noise="none", horizon="inf")
    assert forever.verdict == "safe" and check_proof(forever.statement).valid


@pytest.mark.parametrize("den", [["tau", 1], ["tau * lag", "tau + lag", 1], [1, "1 / tau", "lag"]])
def test_a_plant_s_run_is_a_mean_of_the_corners_runs(den):
    ranges = {"k": [1, 3], "dead": [0.2, 0.8], "tau": [2, 3], "lag": [0.9, 1.2]}
    used = {name: {"value": ends[0], "range": ends} for name, ends in ranges.items()}
    used = {name: each for name, each in used.items() if name != "lag" or len(den) > 2}
    data = LAG | {"parameters": used, "plant": LAG["plant"] | {"den": den}}
    loop, rng, closest = exact_loop(model(data), "none"), np.random.default_rng(0), 0
    cell, n = Cell(loop, loop.family.box, vertices=True), len(loop.A)
    nothing, gains = (Fraction(0),) * len(cell.watched), np.array(cell.gains, float)
    plants = [cell.covering(corner, nothing).plant for corner in cell.corners]
    A, B, E = (np.array([each[i] for each in plants], float) for i in range(3))
    for _ in range(12):
        deltas = [Fraction(int(e), 2) for e in rng.integers(-2, 3, len(used))]
        point = tuple((a + b + d * (b - a)) / 2 for (a, b), d in zip(loop.family.box, deltas))
        true_A, true_B = (np.array(each, float) for each in at_point(loop, point).plant[:2])
        weights = np.prod((1 + np.array(cell.corners) * np.array(deltas, float)) / 2, axis=1)
        x, corners = np.zeros(n), np.zeros((len(plants), cell.size))
        for u in rng.choice([-1.0, 1.0, 1.0], (15, 1)):
            x, after = true_A @ x + true_B @ u, np.einsum("cij,cj->ci", A, corners) + B @ u
            corners[:, -1:] = u
            allowed = gains @ abs(corners @ np.array(cell.watched, float).T).max(axis=0)
            left_out = (x - weights @ after[:, :n])[cell.uncertain]
            assert (abs(left_out) <= allowed + 1e-12).all()
            closest, corners = max(closest, *abs(left_out) / (allowed + 1e-9)), after + E @ left_out
            assert weights @ corners[:, :n] == pytest.approx(x, abs=1e-12)
    assert closest > 0.3


def test_a_cover_that_asks_too_much_is_refused(proved):
    with pytest.raises(TooLarge, match="bounds"):
        check_proof(replace(proved, horizon=10**6))


@pytest.mark.parametrize(("forever", "step"), [(True, 3), (False, None)])
def test_an_alarm_counts_only_where_the_levels_are_shown(proved, forever, step):
    part = SimpleNamespace(work=0, kept=0, alarm_by=3, upper=lambda _, steps: [0] * len(steps))
    table = RobustTable(proved.loop, proved.certificate, lambda *_: part, forever)
    table.upper(proved.loop.C[0], [0])
    assert table.alarm_by == step
