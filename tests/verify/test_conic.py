"""The conic engine against an independent program, on loops that are hard for it."""

import math
import tomllib

import numpy as np
import pytest
from loops import CONTINUOUS, FREE, INF, SKEWED, UNSTABLE, changed, in_units, model, noise_options
from reference import worst

from stealthbound.models import catalogue
from stealthbound.proofs.gates.system import GatedSystem
from stealthbound.verify import attack, certify, check, reach
from stealthbound.verify.conic.prover import Prover
from stealthbound.verify.options import resolve_options

NO_FEED = SKEWED["plant"] | {"D": [[0, 0], [0, 0]]}
# The input reaches x1 after two steps, and the sensor sees it after one.
CHAIN = {
    "time": "discrete",
    "A": [[0.9, 0.3, 0], [0, 0.7, 0.4], [0.1, 0, 0.5]],
    "B": [[0, 0.3], [0, 0], [1, 0]],
    "C": [[1, 0.5, 0], [0, 1, 0]],
}

CASES = {
    "skewed": SKEWED,
    "continuous": CONTINUOUS,
    "unstable, one sensor": changed(UNSTABLE, horizon=80, attack={"y2": FREE}),
    "unstable, the other": changed(UNSTABLE, horizon=80, attack={"y1": FREE}),
    "unstable, both": changed(UNSTABLE, horizon=25, attack={"y1": FREE, "y2": FREE}),
    "unstable, ranges": changed(UNSTABLE, horizon=80, attack={"y1": [-3, 1], "y2": [-1, 2]}),
    "sensor ranges": changed(SKEWED, limits={"y1": [-0.6, 1.2], "y2": [-INF, 0.4]}),
    "one-sided sensor": changed(SKEWED, attack={"y1": [0, INF], "y2": [-INF, 0.3]}),
    "no detector": changed(SKEWED, detector={"kind": "none"}, attack={"y1": [-1, 2], "u1": [1, 2]}),
    "range as the only guard": changed(
        SKEWED, detector={"kind": "none"}, attack={"y1": FREE}, limits={"y1": [-2, 3]}
    ),
    "free actuator, seen at once": changed(SKEWED, attack={"u1": FREE}),
    "free actuators, seen at once": changed(SKEWED, horizon=5, attack={"u1": FREE, "u2": FREE}),
    "one-sided actuator": changed(SKEWED, attack={"u1": [-0.1, INF]}),
    "free actuator, seen late": changed(SKEWED, plant=CHAIN, attack={"u1": FREE}),
    "one-sided actuator, seen late": changed(SKEWED, plant=CHAIN, attack={"u1": [0, INF]}),
    "vast range": changed(SKEWED, attack={"y1": [-1e9, 1e9], "u2": [-0.2, 0.5]}),
    "filtered": changed(
        SKEWED, plant=NO_FEED, controller=SKEWED["controller"] | {"estimate": "filtered"}
    ),
    "singular noise": changed(
        SKEWED, noise=SKEWED["noise"] | {"process": np.outer([0.1, 0.2, 0], [0.1, 0.2, 0])}
    ),
    "cusum": changed(SKEWED, detector={"kind": "cusum", "bias": 2.5, "threshold": 6}),
    "mewma": changed(SKEWED, detector={"kind": "mewma", "beta": 0.2, "threshold": 7}),
    "mewma, unstable": changed(
        UNSTABLE,
        horizon=22,
        attack={"y1": FREE},
        detector={"kind": "mewma", "beta": 0.2, "threshold": 7},
    ),
    "open start": changed(SKEWED, initial_error={"x2": FREE}, attack={}),
}


def _bound_on_x1(loop, sign, **options):
    """The tight bound at the last step, without the cost of a whole table."""
    setting = resolve_options(loop, **options)
    system = GatedSystem(setting.loop())
    row = system.objective(system.loop.faces[0 if sign > 0 else 1].row)
    prover = Prover(system, setting.horizon, setting.budget)
    return prover.bound(row, setting.horizon, {}, setting.horizon)


@pytest.mark.parametrize("noise", ["none", "bounded", "gaussian"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow(every=11)
def test_bounds_hold_the_truth_and_are_tight(case, noise):
    loop, options = model(CASES[case]), noise_options(noise)
    for sign in (1, -1):
        truth = worst(loop, [sign, 0, 0], loop.horizon, **options)
        bound = float(_bound_on_x1(loop, sign, **options).best.values[-1])
        assert truth - 1e-6 * abs(truth) - 1e-8 <= bound <= truth + 1e-5 * abs(truth) + 1e-8


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow(every=12)
def test_limits_either_side_of_the_worst_case_get_opposite_verdicts(case):
    data = changed(CASES[case], horizon=min(CASES[case]["horizon"], 40))
    data["initial"] = {"x1": [-0.01, 0.02]}
    table = reach(model(data), noise="bounded")
    peak = table.upper[:, 0].max()
    assert table.complete
    step = int(table.upper[:, 0].argmax())
    assert peak == pytest.approx(worst(model(data), [1, 0, 0], step, "bounded"), rel=1e-5)
    for factor, verdict in ((1 + 1e-4, "safe"), (1 - 1e-4, "unsafe")):
        loop = model(data, safe={"x1": [-INF, peak * factor]})
        result = certify(loop, noise="bounded")
        assert result.verdict == verdict, result.reason
        assert check(result.statement, model=loop).valid
    assert result.first_unsafe_step == np.argmax(table.upper[:, 0] > peak * factor)


@pytest.mark.parametrize("noise", ["none", "gaussian"])
@pytest.mark.parametrize("data", [SKEWED, UNSTABLE, CONTINUOUS], ids=lambda data: data["name"])
@pytest.mark.slow(every=4)
def test_units_eleven_orders_apart(data, noise):
    units = np.array([1e-6, 1, 1e5])
    plain, odd = (reach(model(each), noise=noise) for each in (data, in_units(data, units)))
    assert odd.complete and odd.reason is None
    assert odd.upper / units == pytest.approx(plain.upper, rel=1e-5)
    assert odd.lower / units == pytest.approx(plain.lower, rel=1e-5)
    for factor, verdict in ((1 + 1e-4, "safe"), (1 - 1e-4, "unsafe")):
        safe = {"x1": [-INF, plain.upper[:, 0].max() * factor]}
        loop = model(in_units(changed(data, safe=safe), units))
        assert (
            certify(loop, noise=noise, risk=None if noise == "none" else 1e-6 / 6).verdict
            == verdict
        )


@pytest.mark.parametrize(
    "data",
    [
        changed(SKEWED, plant=NO_FEED, attack={"u1": FREE}),
        changed(SKEWED, attack={"u1": FREE, "y1": FREE, "y2": FREE}),
        changed(SKEWED, detector={"kind": "none"}, attack={"y1": FREE}),
        changed(SKEWED, plant=NO_FEED, attack={"u1": [0, INF]}),
    ],
)
def test_a_reach_with_no_bound_is_reported_as_such(data):
    table = reach(model(data), noise="none", horizon=5)
    assert table.complete
    assert table.upper[5, 0] == math.inf and table.as_dict()["upper"][5][0] is None
    assert "x1" in dict(table.unbounded)
    assert np.isfinite(table.upper[0]).all()
    result = certify(model(data), noise="none")
    assert (result.verdict, result.first_unsafe_step) == ("unsafe", result.attack_step)


def test_it_is_said_when_every_run_alarms():
    loop = model(SKEWED, attack={"u1": [3, 3.1]}, safe={"x1": [-2.5, 2.5]})
    result = certify(loop, noise="none", horizon=50)
    assert result.verdict == "safe"
    step = result.every_run_alarms_by
    assert worst(loop, [1, 0, 0], step + 1) == -math.inf
    assert math.isfinite(worst(loop, [1, 0, 0], step))
    assert check(result.statement).findings.alarm_by == step
    assert reach(loop, noise="none").every_run_alarms_by == step


def test_a_start_outside_the_safe_set_is_an_attack_at_step_zero():
    assert certify(model(SKEWED, safe={"x1": [-1, 0.9]})).first_unsafe_step == 0


def test_a_bound_that_touches_the_limit_is_safe():
    plant = {"time": "discrete", "A": [[0.5]], "B": [[1]], "C": [[1]]}
    data = {
        "format": 1,
        "horizon": 20,
        "plant": plant,
        "controller": {"K": [[0]]},
        "observer": {"L": [[0]]},
        "detector": {"kind": "none"},
        "attack": {"u1": [-0.05, 0.05]},
        "initial": {"x1": [-0.1, 0.1]},
        "safe": {"x1": [-0.1, 0.1]},
    }
    assert certify(model(data), noise="none").verdict == "safe"


def test_a_constraint_is_a_limit_too():
    loop = model(SKEWED, safe=None)
    truth = max(worst(loop, [1, -2, 0.5], step) for step in range(1, 13))
    for factor, verdict in ((1 + 1e-4, "safe"), (1 - 1e-4, "unsafe")):
        constraint = {"name": "gap", "row": [1, -2, 0.5], "range": [-INF, truth * factor]}
        result = certify(model(SKEWED, safe=None, constraint=[constraint]), noise="none")
        assert (result.verdict, result.closest.name) == (verdict, "gap")


def test_attacks_differ_in_kind():
    attacks = attack("ttc", noise="none", horizon=40, count=5).attacks
    assert len(attacks) == 5 and attacks[0].step == 31
    assert {each.crossing.side for each in attacks} == {"upper", "lower"}
    assert len({tuple(np.round(each.x0)) for each in attacks}) >= 3


def test_a_long_horizon():
    loop = model(tomllib.loads(catalogue("ttc").text), safe={"D": [-20000, 20000]})
    result = certify(loop, noise="none", horizon=1000)
    assert result.verdict == "unsafe" and 850 < result.first_unsafe_step < 950
