import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from stealthbound.models import InputError, load_model, model_from_dict
from stealthbound.models.network import Layer, Network
from stealthbound.proofs import ProofFormatError, check_proof, dumps, loads
from stealthbound.proofs.kernel.claims import FailsToRecover
from stealthbound.proofs.kernel.exact import Range
from stealthbound.proofs.recovery import SCALE, Sweep
from stealthbound.report.recovery_audit import lines
from stealthbound.verify.engine import Budget
from stealthbound.verify.exact_loop import exact_network
from stealthbound.verify.recovering import audit_recovery, recovery_differences

TABLES = {
    "format": 1,
    "name": "skewed",
    "plant": {
        "time": "discrete",
        "A": [[0.9, 0.2], [-0.1, 1.0]],
        "B": [[0.1], [0.5]],
        "C": [[1, 0]],
    },
    "noise": {"process_bound": [0.01, 0.02]},
    "controller": {"K": [[0.3, 0.8]]},
    "observer": {"L": [[0.9], [0.5]]},
    "detector": {"kind": "none"},
    "safe": {"x1": [-4, 5], "x2": [-3, 3.5]},
    "preferred": {"x1": [-1, 1.2], "x2": [-1, 1]},
    "recovery": {"inputs": {"u1": [-8, 8]}, "length": 10},
}
MODEL = model_from_dict(TABLES)


def controller(kick=0.0, across=(1.0, 0.0), gain=(0.3, 0.8)):
    """u = -gain . z, and a spike of height `kick` where across . z is within 5e-6 of 1.4321."""
    steep, gain = 1e7 * np.array(across), np.array(gain)
    bias = [0, 0, *(-14_321_000 + np.array([50, 0, -50]))]
    hidden = Layer.of([gain, -gain, steep, steep, steep], bias, low=0)
    return Network([hidden, Layer.of([[-1, 1, kick / 50, -kick / 25, kick / 50]])], "float64")


def audit(network, model=MODEL, **options):
    return audit_recovery(model, network, budget=Budget(60), **options)


@pytest.fixture(scope="module")
def proved(tmp_path_factory):
    return audit(controller(kick=0.05), out=tmp_path_factory.mktemp("proofs"))


@pytest.fixture(scope="module")
def broken(tmp_path_factory):
    return audit(controller(kick=20), out=tmp_path_factory.mktemp("proofs"))


def test_the_clean_twin_is_proved(proved):
    assert (proved.verdict, proved.evidence) == ("safe", "certificate")
    assert proved.slowest_seen <= proved.proved_steps <= 10 and proved.hands_back_inside
    result = check_proof(proved.proof)
    assert result.valid and result.claim.startswith("recovers")
    assert json.loads(json.dumps(proved.as_dict()))["start"] == [[-1.5, 1.8], [-1.5, 1.5]]
    assert next(lines(proved)).startswith("SAFE")


def test_a_kick_in_a_sliver_is_found(broken):
    assert (broken.verdict, broken.failure, broken.fails_deployed) == ("unsafe", "leaves", True)
    assert check_proof(broken.proof).valid and next(lines(broken)).startswith("UNSAFE")
    run = broken.statement.run
    assert abs(run.x0[0] + run.sensor[0][0] - Fraction("1.4321")) < 5e-6
    assert broken.failures[0] == pytest.approx(np.array(run.x0, float))


@pytest.mark.parametrize(("across", "error"), [((1, 0), [0, 0]), ((0.8, 0.7), None)])
def test_a_sliver_is_found_with_no_error_and_at_a_slant(across, error):
    assert audit(controller(20, across), error=error).failure == "leaves"


def test_a_slow_controller_is_late():
    found = audit(controller(gain=(0, 0)), steps=3)
    assert found.failure == "late" and check_proof(found.statement).valid
    assert not check_proof(replace(found.statement, horizon=4)).valid


@pytest.mark.slow
def test_tanh_is_proved():
    network = Network([Layer.of([[0.1, 0.3]], activation="tanh"), Layer.of([[-3]])])
    assert audit(network).verdict == "safe"


def test_altered_proofs_do_not_check(proved):
    proof = proved.statement
    loop, cells = proof.loop, proof.cells
    wide = replace(loop.noise, sensor_bound=(Fraction(3), Fraction(3)))
    for change in (
        {"loop": replace(loop, controller=exact_network(controller(kick=20)))},
        {"loop": replace(loop, noise=wide)},
        {"loop": replace(loop, M=None)},
        {"loop": replace(loop, actuator_attack=(Range(Fraction(-1), Fraction(1)),))},
        {"cells": replace(cells, splits=[-1])},
        {"cells": replace(cells, splits=cells.splits[:-1])},
        {"cells": replace(cells, box=loop.initial)},
        {"cells": None},
        {"horizon": proved.proved_steps - 1},
        {"forever": True},
    ):
        assert not check_proof(loads(dumps(replace(proof, **change)))).valid, change.keys()
    with pytest.raises(ProofFormatError, match="splits"):
        loads(dumps(replace(proof, cells=replace(cells, splits=[2, -1, -1]))))


def test_a_coarser_grid_does_not_check():
    ttc = load_model("ttc")
    found = audit(Network([Layer.of([[-3, -2]])]), ttc)
    assert found.verdict == "safe"
    proof = replace(found.statement, horizon=found.proved_steps)
    assert not check_proof(replace(proof, cells=replace(proof.cells, grid=[(), ()]))).valid


def test_altered_failures_do_not_check(broken):
    proof = broken.statement
    for change in (
        {"loop": replace(proof.loop, controller=exact_network(controller()))},
        {"claim": FailsToRecover(broken.target, leaves=False)},
        {"claim": FailsToRecover(broken.start, leaves=True)},
        {"run": None},
    ):
        assert not check_proof(replace(proof, **change)).valid, change.keys()


def test_sampled_runs_obey_the_claim(proved):
    rng, network = np.random.default_rng(1), controller(kick=0.05)
    x = rng.uniform(*np.array(proved.start, float).T, (20_000, 2))
    for step in range(proved.proved_steps + 1):
        assert ((x >= [-4, -3]) & (x <= [5, 3.5])).all()
        x = x[((x < -1) | (x > [1.2, 1])).any(axis=1)]
        assert step < proved.proved_steps or not len(x)
        v, w = rng.choice([-1, 1], (2, *x.shape))
        x = x @ MODEL.A.T + network(x + v * proved.error) @ MODEL.B.T + w * [0.01, 0.02]


@pytest.mark.parametrize("activation", ["clip", "sigmoid"])
def test_images_hold_sampled_steps_of_random_networks(proved, activation):
    rng = np.random.default_rng(2)
    hidden = Layer.of(rng.normal(size=(6, 2)), rng.normal(size=6), 0, activation=activation)
    network = Network([hidden, Layer.of(8 * rng.normal(size=(1, 6)))])
    loop = replace(proved.statement.loop, controller=exact_network(network))
    sweep = Sweep(loop, proved.target, proved.statement.cells)
    for low in rng.uniform(-2, 2, (60, 2)):
        image = sweep._image([(int(a * SCALE), int((a + 0.3) * SCALE)) for a in low], 0)
        x = low + rng.uniform(-0.1, 0.4, (300, 2)).clip(0, 0.3)
        v, w = rng.choice([-1, 1], (2, *x.shape))
        u = network(x + v * proved.error).clip(-8, 8)
        after = x @ MODEL.A.T + u @ MODEL.B.T + w * [0.01, 0.02]
        least, most = np.array(image, float).T / SCALE
        assert ((after >= least - 1e-12) & (after <= most + 1e-12)).all()


def test_a_proof_is_compared_with_the_model(proved):
    proof = loads(dumps(proved.statement))
    assert not list(recovery_differences(proof, MODEL, controller(kick=0.05)))
    assert list(recovery_differences(proof, MODEL, controller())) == ["controller differs"]
    for key, value in (("error", [0.1, 0.1]), ("length", 5), ("start", {"x1": [-2, 2]})):
        other = model_from_dict(TABLES | {"recovery": TABLES["recovery"] | {key: value}})
        assert list(recovery_differences(proof, other))


def test_an_early_hand_back_is_reported_and_settings_are_no_mismatch():
    found = audit(controller(), start={"x1": [1, 2]}, error=[0.2, 0], steps=12)
    assert not found.hands_back_inside and any("hand back" in each for each in lines(found))
    assert not list(recovery_differences(loads(dumps(found.statement)), MODEL))


def test_no_time_gives_unknown():
    found = audit_recovery(MODEL, controller(), budget=Budget(0))
    assert (found.verdict, found.evidence) == ("unknown", None) and "time limit" in found.reason
    assert next(lines(found)).startswith("UNKNOWN")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"x3": [0, 1]}}, "not the name of a state"),
        ({"start": {"x1": [0, 9]}}, "within the safe set"),
        ({"start": {"x1": [0, 1], "x2": [0, 1]}}, "nothing to recover"),
        ({"error": [-1, 0]}, "0 or more"),
        ({"steps": 0}, "steps"),
        ({"network": Network([Layer.of([[1, 2, 3]])])}, "wanted 2 inputs"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        audit(**{"network": controller()} | options)
