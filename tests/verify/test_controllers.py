"""Networks in the controller's place."""

import json
import tomllib
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from effort import examples
from hypothesis import given, settings
from hypothesis import strategies as st
from loops import INF, changed, model, random_loop
from running import run, run_json

from stealthbound.models import catalogue, model_from_dict, simulate
from stealthbound.models.network import Layer, Network
from stealthbound.models.onnx_export import onnx_bytes
from stealthbound.models.simulation.interpreter import Box
from stealthbound.proofs import check_proof, dumps, loads
from stealthbound.proofs.kernel.exact import Range
from stealthbound.proofs.networks.policy import Envelope
from stealthbound.verify import audit, certify, check, invariant, reach

TTC = tomllib.loads(catalogue("ttc").text)
INTEGRATOR = {
    "format": 1,
    "name": "integrator",
    "horizon": 3,
    "plant": {"time": "discrete", "A": [[1, 1], [0, 1]], "B": [[0.5], [1]], "C": [[1, 0], [0, 1]]},
    "controller": {"K": [[0.4, 1]]},
    "observer": {"L": [[1, 1], [0, 1]]},
    "detector": {"kind": "none"},
    "initial": {"x1": [1, 2], "x2": [1.5, 2.5]},
    "safe": {"x1": [-6, 6]},
}


def kicking(height, at=1.3):
    """The gain K, and a spike of 50 x height where x1 is within 1e-5 above `at`."""
    first = [[0.4, 1], [-0.4, -1], *[[1e7, 0]] * 3]
    bias = [0, 0, -1e7 * at, -1e7 * at - 50, -1e7 * at - 100]
    return Network([Layer.of(first, bias, 0), Layer.of([[-1, 1, height, -2 * height, height]])])


def random_network(rng, inputs, outputs, activation):
    first = Layer.of(rng.normal(size=(3, inputs)).round(2), rng.normal(size=3).round(2) / 4, 0)
    last = Layer.of(rng.normal(size=(outputs, 3)).round(2) / 2, 0.05)
    return Network([replace(first, activation=activation), last])


@pytest.mark.slow
def test_a_kick_in_a_sliver_is_found_and_its_twin_is_proved():
    broken = audit(model(INTEGRATOR), controller=kicking(1), noise="none").certification
    assert (broken.verdict, broken.first_unsafe_step) == ("unsafe", 1)
    assert 0 < broken.statement.run.x0[0] - 1.3 < 1e-5 and broken.replays_deployed
    for height in (0, 1e-4):
        twin = audit(model(INTEGRATOR), controller=kicking(height), noise="none", horizon=2)
        assert (twin.verdict, twin.certification.evidence) == ("safe", "certificate")


def test_a_network_that_is_the_gain_gets_the_gains_verdict():
    K = model(TTC).K
    pair = Network([Layer.of(np.vstack([K, -K]), 0, 0), Layer.of([[-1, 1]])])
    assert certify("ttc", controller=pair).first_unsafe_step == 23


def test_an_attack_through_tanh_replays():
    soft = Network([Layer.of(-model(TTC).K / 400, activation="tanh"), Layer.of([[400]])])
    loop = model(TTC, safe={"D": [-2, 2]}, initial={})
    result = certify(loop, controller=soft, noise="none", horizon=12)
    assert result.first_unsafe_step == certify(loop, noise="none").first_unsafe_step
    assert check_proof(loads(dumps(result.statement))).valid


@settings(max_examples=examples(9))
@given(st.integers(0, 10**6), st.sampled_from(["clip", "tanh", "sigmoid"]))
def test_bounds_hold_every_sampled_run(seed, activation):
    rng, data = np.random.default_rng(seed), changed(random_loop(seed), horizon=2)
    loop = model(data)
    loop = replace(loop, controller=random_network(rng, *loop.B.shape, activation))
    table = reach(loop, noise="bounded", timeout=2)

    def draw(ranges, *shape):
        return Box(ranges).clip(rng.uniform(-0.6, 0.6, (500, *shape, len(ranges))))

    x0 = draw(loop.initial)
    attacks = {
        "sensor_attack": draw(loop.sensor_attack, 2),
        "actuator_attack": draw(loop.actuator_attack, 2),
    }
    played = simulate(
        loop, 2, runs=500, noise="bounded", x0=x0, xhat0=x0 - draw(loop.initial_error), **attacks
    )
    x = played.x[~played.alarm.any(axis=1)]
    assert np.isfinite(table.upper).all() and len(x)
    assert ((table.lower - 1e-9 <= x) & (x <= table.upper + 1e-9)).all()


@settings(max_examples=examples(6))
@given(st.integers(0, 10**6))
def test_bounds_agree_with_z3(seed):
    network = random_network(np.random.default_rng(seed), 2, 1, "clip")
    data = changed(INTEGRATOR, horizon=2, initial={"x1": [-1, 1], "x2": [-0.5, 1]})
    peak = reach(model(data), controller=network, noise="none").upper[:, 0].max()
    for factor, verdict in ((1.001, "safe"), (0.99, "unsafe")):
        loop = model(data, safe={"x1": [-INF, round(peak * factor, 5)]})
        for engine in ("conic", "smt"):
            assert certify(loop, controller=network, noise="none", engine=engine).verdict == verdict


@pytest.mark.slow
def test_the_published_double_integrator_network(samples):
    loop = model(INTEGRATOR, horizon=6, limits={"u1": [-1, 1]})
    table = reach(loop, controller=samples / "reachsdp_double_integrator.mat", noise="none")
    for bounds, inner, sign in (
        (table.lower, [0.044, -1.0155], -1),
        (table.upper, [1.06523, -0.09561], 1),
    ):
        gap = sign * (bounds[6] - inner)
        assert (gap >= -1e-5).all() and (gap <= 0.01 * np.abs(inner)).all()


def test_a_proof_does_not_check_against_changed_weights():
    proof = certify(model(INTEGRATOR), controller=kicking(1e-4), noise="none", horizon=1).statement
    assert check(proof, model=model(INTEGRATOR), controller=kicking(1e-4)).valid
    assert "controller" in check(proof, controller=kicking(2e-4)).reason
    data = json.loads(dumps(proof))
    data["loop"]["controller"]["layers"][1]["weight"][0][2:] = [1, -2, 1]
    assert not check_proof(loads(json.dumps(data))).valid


def test_from_the_command_line(here):
    Path("loop.toml").write_text(model_from_dict(INTEGRATOR).text, encoding="utf-8")
    Path("net.onnx").write_bytes(onnx_bytes(kicking(1), {}))
    result = run_json("audit", "loop.toml", "--controller", "net.onnx", "--noise", "none", code=1)
    assert run_json("check", result["proof"], "--model", "loop.toml", "--controller", "net.onnx")[
        "valid"
    ]
    Path("wide.onnx").write_bytes(onnx_bytes(Network([Layer.of(np.ones((1, 3)))]), {}))
    poisoned = onnx_bytes(kicking(1), {}).replace(
        np.float32(0.4).tobytes(), np.float32("nan").tobytes()
    )
    Path("nan.onnx").write_bytes(poisoned)
    for name, cause in (("wide.onnx", "3"), ("nan.onnx", "NaN")):
        refused = run("audit", "loop.toml", "--controller", name, "--noise", "none")
        assert refused.exit_code == 2 and name in refused.stderr and cause in refused.stderr
    assert run("audit", "loop.toml", "--noise", "none").exit_code == 2


def test_alarms_do_not_narrow_a_claim_about_the_preferred_region():
    proof = invariant("ttc", steps=5, noise="none", depth=0.3).statement
    never = Envelope((), ((Fraction(1),),), (Range(Fraction(0), Fraction(0)),))
    assert proof.claim.region.loop(replace(proof.loop, envelope=never)).envelope is None
