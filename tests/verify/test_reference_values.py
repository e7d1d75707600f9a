"""Values for the bundled loops that were computed apart from this package, in floats."""

import functools
import tomllib
from fractions import Fraction

import numpy as np
import pytest
from loops import model

from stealthbound.models import catalogue, load_model
from stealthbound.proofs.robust.family import at_point
from stealthbound.verify import certify, check, invariant, reach
from stealthbound.verify.conic import ConicEngine
from stealthbound.verify.engine import Budget
from stealthbound.verify.exact_loop import exact_loop

TTC, TWO = (tomllib.loads(catalogue(name).text) for name in ("ttc", "two-sensor"))
HEATER = tomllib.loads(catalogue("heater").text)


def assert_bounds(result, step, expected, decimals=5):
    """The bounds hold the published value, up to its rounding, and lie within 1e-5 of it."""
    expected, rounding = np.array(expected), 10.0**-decimals
    assert result.complete and result.reason is None
    assert np.array_equal(result.lower[step], -result.upper[step])
    assert np.all(result.upper[step] >= expected - rounding)
    assert np.all(result.upper[step] <= expected * (1 + 1e-5) + rounding)


@functools.cache
def ttc_reach():
    return reach("ttc", noise="none")


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (1, (7.54407, 15.92667)),
        (5, (2.43154, 14.46660)),
        (10, (3.05289, 6.39669)),
        (20, (10.77637, 10.58905)),
        (30, (23.70993, 15.44153)),
        (31, (25.27301, 15.89919)),
        (50, (64.30873, 25.22321)),
        (100, (251.54414, 49.70670)),
    ],
)
def test_ttc_worst_values(step, expected):
    assert_bounds(ttc_reach(), step, expected)


@pytest.mark.parametrize(("noise", "step"), [("none", 31), ("bounded", 29), ("gaussian", 23)])
def test_ttc_first_unsafe_step(noise, step):
    result = certify("ttc", noise=noise)
    assert (result.verdict, result.evidence, result.first_unsafe_step) == ("unsafe", "replay", step)
    assert (result.needs_noise, result.step_without_noise) == (noise != "none", 31)
    assert result.kappa == (pytest.approx(5.84717, abs=1e-5) if noise == "gaussian" else None)
    assert check(result.statement, model="ttc").valid


def largest(name, limit, sign, steps):
    """The conic engine's bound on one side of a limit, solved for at just these steps."""
    loop = exact_loop(load_model(name))
    row = next(face.row for face in loop.faces if (face.name, face.sign) == (limit, sign))
    found = [ConicEngine().extent(loop, [row], k, Budget(60), peaks=True) for k in steps]
    assert not any(each.reason for each in found)
    return [sign * float(each.upper[0][-1]) for each in found]


def test_heater_worst_values():
    expected = [0.4054894, 0.7550039, 0.8958999, 0.9221445]
    assert largest("heater", "T", 1, (20, 50, 100, 200)) == pytest.approx(expected, rel=1e-5)
    assert certify("heater", noise="none").first_unsafe_step == 26


@pytest.mark.parametrize(
    ("gain", "tau", "expected"),
    [("0.77", "132.3", 1.0219546), ("0.77", "161.7", 1.0074110), ("0.63", "161.7", 0.8242453)],
)
def test_heater_off_its_nominal_plant(gain, tau, expected):
    ranges = {
        "gain": {"value": 0.7, "range": [0.63, 0.77]},
        "tau": {"value": 147, "range": [132.3, 161.7]},
    }
    loop = at_point(exact_loop(model(HEATER, parameters=ranges)), (Fraction(gain), Fraction(tau)))
    found = ConicEngine().extent(loop, [loop.faces[0].row], 200, Budget(60), peaks=True)
    assert float(found.upper[0][200]) == pytest.approx(expected, rel=1e-5)


def test_heater_is_safe_for_all_time_for_a_limit_of_1():
    result = certify(model(HEATER, safe={"T": [-1, 1]}), noise="none", horizon="inf")
    assert (result.verdict, result.evidence) == ("safe", "certificate")
    assert 0.9221445 <= abs(result.closest.value) <= 1


@pytest.mark.parametrize(
    ("sign", "expected"),
    [(1, [0.00403487, 0.00508433, 0.00511825]), (-1, [-0.00502872, -0.00569320, -0.00574748])],
)
def test_two_area_worst_values(sign, expected):
    assert largest("two-area", "tie", sign, (20, 60, 120)) == pytest.approx(expected, rel=1e-5)


def test_ttc_with_noise():
    assert_bounds(reach("ttc", noise="bounded", horizon=20), 20, (12.77637, 12.58905))
    assert_bounds(reach("ttc", sigmas=6, horizon=20), 20, (20.57127, 19.07433))


def test_ttc_largest_safe_threshold():
    verdicts = [
        certify("ttc", noise="none", horizon=50, threshold=1.81352 * factor).verdict
        for factor in (1 - 1e-4, 1 + 1e-4)
    ]
    assert verdicts == ["safe", "unsafe"]


@pytest.mark.parametrize(("window", "worst"), [(1, 333.338), (5, 247.788), (10, 224.218)])
def test_ttc_windows_at_equal_false_alarm_rate(window, worst):
    result = certify(model(TTC, safe={"D": [-400, 400]}), noise="none", window=window, far=0.04)
    assert result.closest.step == 100
    assert result.closest.value == pytest.approx(worst, abs=1e-3)


@pytest.mark.slow
def test_ttc_with_only_the_actuator_attacked():
    result = reach(model(TTC, attack={"accel": [-50, 50]}), noise="none")
    assert_bounds(result, 100, (1.12577, 9.69282))


def test_ttc_returns_to_its_region_at_these_steps_only():
    holds = [
        steps
        for steps in range(1, 26)
        if invariant("ttc", steps=steps, noise="none", depth=0.3).verdict == "safe"
    ]
    assert holds == [5, *range(10, 26)]


def test_ttc_leaves_the_safe_set_on_its_way_back():
    result = invariant("ttc", steps=5, noise="none", depth=0.3)
    assert result.peak == pytest.approx((8.4, 72.50136), abs=1e-5)
    assert (result.verdict, result.stays_safe, result.leaves_at) == ("safe", False, 2)


@pytest.mark.parametrize(
    ("steps", "grid", "depth"), [(5, 0.1, 0.2), (5, 1e-5, 0.12844), (13, 1e-5, 0.04754)]
)
def test_ttc_least_depth_under_bounded_noise(steps, grid, depth):
    result = invariant("ttc", steps=steps, noise="bounded", grid=grid)
    assert result.depth == pytest.approx(depth, abs=1.1e-5)
    assert check(result.statement, model=load_model("ttc")).valid


def test_two_sensor():
    assert_bounds(reach("two-sensor", noise="none"), 50, (0.260418, 0.573440), 6)
    one = model(TWO, attack={"y1": TWO["attack"]["y1"]})
    assert_bounds(reach(one, noise="none"), 50, (0.106662, 0.265968), 6)
    long = reach("two-sensor", noise="none", window=1, horizon=200)
    assert_bounds(long, 200, (0.319680, 0.645047), 6)
