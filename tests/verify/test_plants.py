"""Every bundled plant loads, and gets the verdict that the manual gives, with a checked proof."""

import math

import numpy as np
import pytest

from stealthbound.models import bundled_models, load_model
from stealthbound.verify import certify, check

FIRST_UNSAFE_STEP = {
    "aircraft-pitch": None,
    "dc-motor": None,
    "esp": 3,
    "platoon": 34,
    "quadruple-tank": 41,
    "ttc": 23,
}
INDUSTRIAL = {"heater": 26, "two-area": None, "water-tank": None}
"""The first unsafe step with no noise, up to step 30."""


@pytest.mark.parametrize(("name", "step"), INDUSTRIAL.items())
def test_an_industrial_loop_gets_a_proof_that_checks(name, step, tmp_path):
    result = certify(name, noise="none", horizon=30, out=tmp_path)
    assert (result.verdict, result.first_unsafe_step) == ("unsafe" if step else "safe", step)
    assert check(result.proof, model=name).valid


@pytest.mark.parametrize("name", [name for name in bundled_models() if name not in INDUSTRIAL])
@pytest.mark.slow(every=3)
def test_the_verdict_comes_with_a_proof_that_checks(name, tmp_path):
    result = certify(name, out=tmp_path)
    assert result.verdict != "unknown", result.reason
    assert check(result.proof, model=name).valid
    if name in FIRST_UNSAFE_STEP:
        step = FIRST_UNSAFE_STEP[name]
        assert (result.verdict, result.first_unsafe_step) == ("unsafe" if step else "safe", step)


@pytest.mark.parametrize("name", FIRST_UNSAFE_STEP)
def test_a_plant_has_what_every_command_needs(name):
    model = load_model(name)
    assert model.name == name and model.preferred and model.S is not None
    assert model.process_bound and model.sensor_bound
    assert all(math.isfinite(end) for each in model.actuator_attack for end in each)


@pytest.mark.parametrize("name", ["esp", "quadruple-tank"])
def test_the_attacker_does_harm_without_the_noise(name):
    assert certify(name, noise="none").verdict == "unsafe"


def test_the_tank_is_built_from_its_published_parameters():
    a, T, (k1, k2), (g1, g2) = [28, 32, 28, 32], [63, 91, 39, 56], (3.14, 3.29), (0.43, 0.34)
    A = np.diag(-1 / np.array(T))
    A[0, 2], A[1, 3] = a[2] / (a[0] * T[2]), a[3] / (a[1] * T[3])
    flows = np.array([[g1 * k1, 0], [0, g2 * k2], [0, (1 - g2) * k2], [(1 - g1) * k1, 0]])
    typed = load_model("quadruple-tank").typed
    assert np.array(typed["A_continuous"], float) == pytest.approx(A, rel=1e-7)
    assert np.array(typed["B_continuous"], float) == pytest.approx(flows / np.c_[a], rel=1e-7)
