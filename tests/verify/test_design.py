"""Other detectors, authentication, proofs for all time, and `design`."""

import json
import math
import tomllib

import numpy as np
import pytest
from effort import examples
from hypothesis import given, settings
from loops import FREE, INF, SKEWED, UNSTABLE, changed, convex_loops, model
from reference import worst
from running import run, run_json

from stealthbound.models import catalogue, load_model, simulate
from stealthbound.proofs import check_proof, dumps, loads
from stealthbound.verify import attack, certify, check, compare, design, reach
from stealthbound.verify.options import resolve_options
from stealthbound.verify.questions.reach import bound_states

TTC = tomllib.loads(catalogue("ttc").text)


@pytest.mark.parametrize(
    ("detector", "horizon", "value"),
    [
        ({"detector": "cusum", "bias": 1.5, "threshold": 5}, 50, 53.58324),
        ({"detector": "mewma", "beta": 0.1, "threshold": 4}, 50, 25.66873),
        ({"detector": "mewma", "beta": 0.1, "far": 0.04}, 100, 90.008),
    ],
)
def test_other_detectors_on_ttc(detector, horizon, value):
    options = {"noise": "none", "horizon": horizon} | detector
    assert reach("ttc", **options).upper[horizon, 0] == pytest.approx(value, rel=1e-5)
    result = certify(model(TTC, safe={"D": [-INF, value * 0.9999]}), **options)
    assert result.first_unsafe_step == horizon


def test_the_most_lenient_threshold():
    result = design("ttc", noise="none", horizon=50)
    assert 1.81352 * 0.995 <= result.threshold <= 1.81353 <= result.fails_at
    assert result.far == pytest.approx(0.874, abs=0.002) and result.reason is None
    assert check(result.certification.statement, model="ttc").valid


def test_a_threshold_above_the_models_own():
    result = design("two-sensor", noise="none", window=1)
    assert (
        certify("two-sensor", noise="none", window=1, threshold=result.threshold * 1.005).verdict
        == "unsafe"
    )
    assert check(result.certification.statement, model="two-sensor").valid


def test_when_no_threshold_is_enough_or_none_is_needed(here):
    assert "even a threshold" in run_json("design", "ttc", code=1)["reason"]
    covert = model(TTC, attack={"position": FREE, "accel": [-20, 20]})
    assert "every sensor" in design(covert, noise="none").reason
    mild = design(model(TTC, attack={"position": [-0.1, 0.1]}), noise="none")
    assert (mild.verdict, mild.needless, mild.threshold) == ("safe", True, None)


def test_detectors_side_by_side():
    result = compare("ttc", noise="none", far=0.04)
    worst_d = {
        (c.detector.kind, *map(float, c.detector.parameters.values())): c.worst[0]
        for c in result.candidates
    }
    for key, value in {("chi2", 1): 333.338, ("chi2", 10): 224.218, ("mewma", 0.1): 90.008}.items():
        assert worst_d[key] == pytest.approx(value, rel=1e-5)
    assert result.candidates[0].detector.kind == "mewma"
    assert all(check(c.certification.statement, model="ttc").valid for c in result.candidates)


@pytest.mark.parametrize("data", [SKEWED, UNSTABLE], ids=["stable", "unstable"])
@pytest.mark.slow
def test_authentication_is_covered_in_every_phase(data):
    tables = {
        "attack": {"y1": FREE, "y2": FREE},
        "authentication": {"y1": {"steps": 2, "period": 5}},
    }
    tables["initial"] = {}
    loop = model(data, **tables)
    truth = max(worst(loop, [1, 0, 0], step) for step in (10, 11, 12))
    assert reach(loop, noise="none").upper[10:, 0].max() == pytest.approx(truth, rel=1e-5)
    tight = model(data, safe={"x1": [-INF, truth * 0.9999]}, **tables)
    (found,) = attack(tight, noise="none").attacks
    authentic = (np.arange(found.step) + found.phases[0]) % 5 < 2
    assert not found.sensor_attack[authentic, 0].any() and found.sensor_attack[:, 0].any()


def test_a_proof_must_cover_every_phase_and_an_attack_must_respect_one():
    proof = certify("ttc", noise="none", horizon=40, authenticate=["position=2/6"]).statement
    data = json.loads(dumps(proof))
    assert check(proof, model="ttc").valid
    data["certificate"]["cases"].pop()
    assert not check_proof(loads(json.dumps(data))).valid
    forged = json.loads(dumps(certify("ttc", noise="none").statement))
    forged["loop"]["authentication"] = data["loop"]["authentication"]
    assert "authentic step" in check_proof(loads(json.dumps(forged))).reason


@pytest.mark.slow
def test_the_longest_period():
    loop, options = model(TTC, safe={"D": [-2, 2]}, initial={}), {"noise": "none", "horizon": 16}
    result = design(loop, period=True, authenticate=["position=2/3"], **options)
    assert result.fails_at == result.period + 1
    for period, broken in ((result.period, False), (result.period + 1, True)):
        scheduled = model(
            TTC, initial={}, authentication={"position": {"steps": 2, "period": period}}
        )
        assert (worst(scheduled, [1, 0], 16) > 2) == broken


def test_two_sensor_for_all_time(here):
    result = run_json("reach", "two-sensor", "--noise", "none", "--window", 1, "--horizon", "inf")
    (upper,), truth = result["upper"], np.array([0.319680, 0.645047])
    assert np.all(truth - 1e-6 <= upper) and np.all(upper <= 1.01 * truth)
    assert "all time" in run_json("check", result["proof"], "--model", "two-sensor")["claim"]


def test_ttc_for_all_time(here):
    table = reach("ttc", noise="none", horizon=math.inf)
    assert table.complete and table.growth and np.isinf(table.upper).all()
    result = certify("ttc", noise="bounded", horizon="inf")
    assert result.first_unsafe_step == 29 and check(result.statement, model="ttc").valid
    cured = certify("ttc", noise="bounded", horizon="inf", authenticate=["position=2/8"])
    assert cured.verdict == "safe" and check(cured.statement, model="ttc").valid
    assert run("certify", "ttc", "--horizon", "inf").exit_code == 2


@pytest.mark.parametrize("kind", [{"kind": "cusum", "bias": 2.5}, {"kind": "mewma", "beta": 0.05}])
@pytest.mark.slow
def test_an_unstable_plant_that_an_honest_sensor_watches_is_bounded(kind):
    loop = model(UNSTABLE, detector=kind | {"threshold": 6})
    always = reach(loop, noise="bounded", horizon="inf").upper[0]
    finite = bound_states(resolve_options(loop, noise="bounded", horizon=40), peaks=True).upper.max(
        axis=0
    )
    assert np.all(finite * (1 - 1e-5) <= always) and np.all(always <= 1.02 * finite)


@settings(max_examples=examples(6))
@given(convex_loops)
@pytest.mark.slow
def test_a_bound_for_all_time_holds_far_out(data):
    always = reach(model(data), noise="bounded", horizon="inf", timeout=4)
    row = np.eye(len(data["plant"]["A"]))[0]
    if np.isfinite(bound := always.upper[0, 0]):
        assert bound >= worst(model(data), row, 37, "bounded") - 1e-6 * (1 + abs(bound))


def test_an_induction_is_checked():
    slow = changed(TTC, safe={"D": [-2000, 2000]})
    finite = json.loads(dumps(certify(model(slow), noise="none", horizon=16).statement))
    finite["claim"]["forever"] = True
    assert "stride" in check_proof(loads(json.dumps(finite))).reason
    data = json.loads(dumps(certify("two-sensor", noise="none", horizon="inf").statement))
    assert check_proof(loads(json.dumps(data))).valid
    data["certificate"]["box"] = [[low / 3, high / 3] for low, high in data["certificate"]["box"]]
    assert "box" in check_proof(loads(json.dumps(data))).reason


def test_unsafe_stealthy_runs_are_rarer_than_the_certified_risk():
    """The attacker reads the noise, and holds the residual on the worst-case path."""
    steps, runs, risk = 12, 4000, 0.3
    tables = {"initial": {}, "horizon": steps}
    limit = reach(model(TTC, safe={"D": [-INF, 1]}, **tables), sigmas=1.97).upper[:, 0].max()
    loop = model(TTC, safe={"D": [-INF, round(limit, 3)]}, **tables)
    assert certify(loop, risk=risk).verdict == "safe"
    calm_limit = reach(loop, noise="none").upper[-1, 0]
    (plan,) = attack(
        model(TTC, safe={"D": [-INF, 0.99 * calm_limit]}, **tables), noise="none"
    ).attacks
    assert plan.step == steps
    calm = simulate(load_model("ttc"), steps, runs=runs, x0=0)
    error, forged = np.zeros((runs, 2)), np.zeros((runs, steps, 1))
    for k, residue in enumerate(plan.play(loop).r[0]):
        forged[:, k] = residue - error @ loop.C.T - calm.v[:, k]
        error = error @ loop.A.T + calm.w[:, k] - loop.L @ residue
    played = simulate(loop, steps, runs=runs, sensor_attack=forged, w=calm.w, v=calm.v)
    share = (played.first_unsafe >= 0).mean()
    assert not played.alarm.any() and 0.005 < share < risk
