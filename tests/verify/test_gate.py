"""`check --model`, and `check --require safe`."""

import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from agents import random_run
from loops import INF, SKEWED, model
from running import run

from stealthbound.models import InputError, load_model, with_detector
from stealthbound.models.adaptive import DetectorPolicy
from stealthbound.models.network import Layer, Network
from stealthbound.models.runs import save_run
from stealthbound.proofs import check_proof, dumps, loads
from stealthbound.verify import certify, check, invariant, reach
from stealthbound.verify.engine import Budget
from stealthbound.verify.policy import with_shield

SCALAR = {
    "format": 1,
    "horizon": 25,
    "plant": {"time": "discrete", "A": 0.8, "B": 1, "C": 1},
    "noise": {"process": 1, "sensor": 1, "process_bound": 0.1, "sensor_bound": 0.1},
    "controller": {"K": 0.4},
    "detector": {"kind": "chi2", "threshold": 9},
    "attack": {"y1": [-INF, INF]},
    "safe": {"x1": [-40, 40]},
}


def nudged(loop, name, factor=1 + 3e-15):
    """The model as another machine might derive it."""
    return replace(loop, **{name: getattr(loop, name) * factor})


def unrecorded(proof, *keys):
    return replace(proof, overrides={k: v for k, v in proof.overrides.items() if k not in keys})


def test_a_tenth_digit_that_changes_the_detector_is_a_mismatch():
    twins = model(
        SCALAR,
        plant={"time": "discrete", "A": 0.8, "B": 1, "C": [[1], [1]]},
        noise={"process": 1, "sensor": [2e-10, 2e-10]},
        attack={"y1": [-INF, INF], "y2": [-INF, INF]},
        safe={"x1": [-6, 6]},
    )
    forged = replace(twins)
    forged.__dict__["S_inv"] = twins.S_inv + 8e-10 * np.abs(twins.S_inv)
    assert certify(twins, noise="none").verdict == "unsafe"
    proof = certify(forged, noise="none").statement
    assert check_proof(proof).claim.startswith("safe")
    result = check(proof, model=twins)
    assert not result.valid and "there is an attack" in result.reason
    # A huge bound elsewhere in a table buys the others no slack.
    table = reach(forged, noise="none").statement
    wide = replace(table.claim, lower=[[Fraction(-(10**9))] for _ in table.claim.lower])
    assert check_proof(replace(table, claim=wide)).valid
    assert not check(replace(table, claim=wide), model=twins).valid


def test_an_integrator_made_a_contraction_is_a_mismatch(monkeypatch):
    monkeypatch.setattr("stealthbound.verify.conic.endless.STRIDES", (16, 32))
    plant = {"time": "continuous", "dt": 1, "A": 0, "B": 1, "C": 1}
    true = model(SCALAR, plant=plant, observer={"L": 0.5}, safe={"x1": [-1e14, 1e14]})
    stride = 16
    data = json.loads(dumps(certify(true, noise="none", horizon=stride).statement))
    data["loop"]["A"] = [[1 - 5e-10]]
    data["claim"]["forever"], data["overrides"]["horizon"] = True, "inf"
    # A box so large that the slight contraction outweighs the attack.
    part = data["certificate"]
    part |= {"rows": [[1, 1], [1, 0], [0, 1]], "box": [[-20, 20], [-1e12, 1e12]]}
    (bound,) = part["cases"][0]["bounds"][-1:]

    def passes(first):
        bounds = [bound | {"row": i, "first": first, "steps": stride} for i in range(3)]
        return [{"phase": [], "bounds": bounds}]

    part |= {"cases": passes(0), "stride": part | {"cases": passes(stride), "box": []}}
    forged = loads(json.dumps(data))
    assert check_proof(forged).valid
    result = check(forged, model=true)
    assert not result.valid and "all time" in result.reason


@pytest.mark.parametrize(
    "ask",
    [
        lambda loop: certify(loop, horizon=4),
        lambda loop: certify(loop, horizon="inf", noise="none"),
        lambda loop: certify(replace(loop, constraints=()), horizon=4, noise="bounded"),
        lambda loop: reach(loop, horizon=6),
        lambda loop: reach(loop, horizon="inf", noise="bounded"),
        lambda loop: invariant(loop, steps=12, noise="none", depth=0.5),
    ],
)
def test_a_proof_from_another_machine_is_proved_again(ask):
    loop = model(SCALAR)
    proof = ask(nudged(loop, "L")).statement
    result = check(proof, model=loop)
    assert result.valid and "proved again" in result.notes[0]
    assert check(proof, model=nudged(loop, "L")).notes == ()


def test_an_attack_survives_another_factor_of_the_noise():
    loop = model(SKEWED, safe={"x1": [-0.3, 0.3]}, initial={}, initial_error={})
    other = replace(loop)
    other.__dict__["noise_factors"] = tuple(-each[:, ::-1] for each in loop.noise_factors)
    found = certify(other)
    assert found.verdict == "unsafe" and found.needs_noise
    assert check(found.statement, model=loop).valid


def test_a_short_or_calm_proof_must_record_that():
    proof = certify("ttc", horizon=2, noise="none").statement
    assert check(proof, model="ttc").valid
    assert "horizon is 2" in check(unrecorded(proof, "horizon"), model="ttc").reason
    assert "noise is none" in check(unrecorded(proof, "noise"), model="ttc").reason
    longer = certify(model(SCALAR), horizon=30).statement
    assert check(unrecorded(longer, "horizon", "noise"), model=model(SCALAR)).valid


def constant(threshold, window=1):
    return DetectorPolicy(Network([Layer.of([[0.0, 0.0]], [threshold])]), (), window)


@pytest.mark.parametrize("forgery", ["S_inv", "threshold", "envelope"])
def test_a_shield_is_the_one_that_the_model_gives(forgery):
    loop, policy = model(SCALAR, safe={"x1": [-1, 1]}), constant(9.0)
    genuine = certify(loop, noise="none", detector_policy=policy, shield=True)
    assert genuine.verdict == "unsafe"
    assert check(genuine.statement, model=loop, detector_policy=policy).valid
    shielded = with_shield(replace(loop, detector=None, policy=policy), Budget())
    if forgery == "S_inv":
        shielded = replace(shielded, S=shielded.S * 1e-6)
    elif forgery == "threshold":
        shielded = with_detector(shielded, threshold=0.01)
    else:
        fence = shielded.envelope
        narrow = tuple(each.scaled(Fraction(1, 99)) for each in fence.ranges)
        shielded = replace(shielded, envelope=replace(fence, ranges=narrow))
    proof = certify(shielded, noise="none").statement
    proof = replace(
        proof,
        loop=replace(proof.loop, policy=genuine.statement.loop.policy),
        overrides=genuine.statement.overrides,
    )
    assert check_proof(proof).valid and check_proof(proof).claim.startswith("safe")
    assert not check(proof, model=loop, detector_policy=policy).valid


def test_a_policy_s_window_is_compared():
    loop = model(SCALAR)
    proof = certify(loop, noise="none", detector_policy=constant(9.0, 4)).statement
    assert "window 4" in check(proof, model=loop).claim
    assert "not compared" in check(proof, model=loop).notes[0]
    assert check(proof, model=loop, detector_policy=constant(9.0, 4)).valid
    assert "window" in check(proof, model=loop, detector_policy=constant(9.0).network).reason


def test_a_proof_about_a_run_holds_its_networks(tmp_path):
    save_run(folder := tmp_path / "run", random_run(load_model("ttc")))
    fixed = certify(load_model("ttc"), horizon=3).statement
    assert check(fixed, model="ttc").valid
    assert "no detector policy" in check(fixed, model=folder).reason


@pytest.mark.parametrize(
    ("asked", "demanded", "unmet"),
    [
        ({}, {}, None),
        ({"horizon": 30, "risk": 1e-9}, {}, None),
        ({"threshold": 9, "window": 1}, {}, None),
        ({}, {"noise": "none"}, None),
        ({"horizon": 24}, {}, "horizon is 24"),
        ({"horizon": 24}, {"horizon": 24}, None),
        ({}, {"horizon": 26}, "horizon is 25"),
        ({"noise": "none"}, {}, "noise is none"),
        ({"noise": "bounded"}, {}, "noise is bounded"),
        ({}, {"noise": "bounded"}, "noise is gaussian"),
        ({"noise": "none"}, {"noise": "none", "horizon": "inf"}, "not all time"),
        ({"noise": "bounded", "horizon": "inf"}, {"noise": "bounded", "horizon": "inf"}, None),
        ({"risk": 1e-3}, {}, "risk is 0.001"),
        ({"sigmas": 3}, {}, "risk is"),
        ({"risk": 1e-3}, {"risk": 1e-3}, None),
        ({"threshold": 5}, {}, "overrides threshold 5"),
        ({"protect": ["y1"]}, {}, "overrides protect y1"),
        ({"authenticate": ["y1=1/2"]}, {}, "overrides authenticate"),
        ({"detector_policy": constant(4.0)}, {}, "overrides detector_policy"),
        ({"detector_policy": constant(4.0)}, {"detector_policy": constant(4.0)}, None),
    ],
)
def test_the_gate(asked, demanded, unmet):
    loop = model(SCALAR)
    found = certify(loop, **asked)
    assert found.verdict == "safe"
    result = check(found.statement, model=loop, require="safe", **demanded)
    assert result.valid == (unmet is None) and len(result.unmet) == (unmet is not None)
    assert unmet is None or unmet in result.reason


def test_the_gate_wants_a_safe_claim():
    for proof in (certify("ttc").statement, reach("ttc", horizon=3).statement):
        assert check(proof, model="ttc").valid
        assert "not safe" in check(proof, model="ttc", require="safe").reason


def test_the_gate_refuses_an_empty_claim_even_if_the_certificate_hides_that():
    loop = model(SCALAR, attack={"u1": [5, 5]})
    proof = certify(loop, noise="none").statement
    assert "empty after" in check(proof, model=loop, require="safe", noise="none").reason
    data = json.loads(dumps(proof))
    plain = {"first": 0, "steps": 25, "schedule": 0, "given": [[0]] * 25, "weights": []}
    bounds = [plain | {"row": i, "start": [], "exact": False} for i in (0, 1)]
    data["certificate"] |= {"rows": [[1, 1], [-1, -1]], "schedules": [[]]}
    data["certificate"]["cases"] = [{"phase": [], "bounds": bounds}]
    hidden = check(loads(json.dumps(data)), model=loop)
    assert hidden.valid and hidden.every_run_alarms_by is None
    assert "empty after" in check(hidden.proof, model=loop, require="safe", noise="none").reason


def test_the_gate_finds_a_silent_run_that_is_not_the_obvious_one():
    loop = model(SCALAR, attack={"u1": [5, 5], "y1": [-INF, INF]})
    proof = certify(loop, noise="none").statement
    assert check(proof, model=loop, require="safe", noise="none").valid


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"require": "safe"}, "--model"),
        ({"model": "ttc", "horizon": 5}, "--require"),
        ({"model": "ttc", "require": "valid"}, "--require"),
        ({"model": "ttc", "require": "safe", "horizon": "inf"}, "--noise"),
        ({"model": "ttc", "require": "safe", "noise": "none", "risk": 0.1}, "--risk"),
        ({"model": "ttc", "require": "safe", "risk": Fraction(2)}, "--risk"),
    ],
)
def test_a_demand_that_makes_no_sense_is_bad_input(options, cause):
    with pytest.raises(InputError, match=cause):
        check(certify("ttc", horizon=1).statement, **options)


def test_the_gate_on_the_command_line(here):
    path = certify("ttc", horizon=4, out=here).proof
    gate = ("check", path, "--model", "ttc", "--require", "safe", "--json")
    refused, passed = run(*gate), run(*gate, "--horizon", "4")
    assert (refused.exit_code, passed.exit_code) == (1, 0)
    assert json.loads(refused.stdout)["unmet"] == ["its horizon is 4, not 100"]
