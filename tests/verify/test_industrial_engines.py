"""Both engines on PID loops with rates, durations, loads and scalar detectors, against a MILP."""

import tomllib

import numpy as np
import pytest
from loops import FREE, changed, model
from pid_milp import LAG, with_load, worst

from stealthbound.models import InputError, catalogue
from stealthbound.verify import attack, certify, reach

CUSUM = {"scale": "physical", "bias": 0.05, "threshold": 0.2}
TAPS = {"kind": "filter", "scale": "physical", "threshold": 0.1, "taps": [0.4, 0.3, 0.2, 0.1] * 5}
LOAD = {"range": [-0.2, 0.4], "rate": 0.05}
CASES = {
    "duration": changed(LAG, attack={"y": {"range": FREE, "steps": 3}}),
    "duration, never zero": changed(LAG, attack={"y": {"range": [-1, -0.01], "steps": 3}}),
    "actuator's duration": changed(LAG, attack={"u": {"range": [-1, 2], "steps": 4}}),
    "rate": changed(LAG, attack={"y": {"range": [-0.2, 0.3], "rate": 0.02}}),
    "rate, no range": changed(LAG, attack={"y": {"range": FREE, "rate": 0.02}}),
    "constant": changed(LAG, attack={"y": {"range": FREE, "rate": 0}}),
    "rate and duration": changed(LAG, attack={"y": {"range": FREE, "rate": 0.02, "steps": 4}}),
    "actuator's rate": changed(LAG, attack={"u": {"range": [-1, 2], "rate": 0.05}}),
    "load": with_load(LOAD, detector=CUSUM | {"kind": "cusum-signed"}),
    "constant load": with_load(LOAD | {"rate": 0}, detector=CUSUM | {"kind": "cusum-abs"}),
    "set-point": changed(LAG, setpoint={"y": {"range": [-0.1, 0.5], "rate": 0.1}}),
    "estimate at zero": changed(LAG, initial={"x": [-0.3, 0.5], "estimate": "zero"}),
    "many taps": changed(LAG, detector=TAPS),
    "input noise": changed(LAG, noise={"input_bound": 0.1, "sensor_bound": 0}),
    "rate and clip": changed(
        LAG, attack={"y": {"range": FREE, "rate": 0.03, "steps": 3}}, limits={"u": [-0.2, 0.15]}
    ),
}


def verdicts_around(data, value, steps, share, **options):
    """With an upper limit that share below the value, and above it."""
    limits = (value - share * abs(value), value + share * abs(value))
    models = (model(data, safe={"x": [-1000, limit]}) for limit in limits)
    return [certify(each, horizon=steps, timeout=60, **options).verdict for each in models]


@pytest.mark.parametrize("name", CASES)
def test_the_conic_engine_meets_the_milp(name):
    data, steps = CASES[name], 6
    noise = "bounded" if "noise" in data else "none"
    result = reach(model(data), horizon=steps, noise=noise)
    assert result.complete and result.reason is None
    for k in (3, 6):
        low, high = (sign * worst(data, k, sign, noise != "none") for sign in (-1, 1))
        found = result.lower[k, 0], result.upper[k, 0]
        assert found == pytest.approx((low, high), rel=1e-5, abs=1e-6)
    limited = model(data, safe={"x": [-1000, 0.99 * result.upper.max()]})
    assert certify(limited, horizon=steps, noise=noise).verdict == "unsafe"


@pytest.mark.parametrize(
    "data",
    [
        changed(CASES["load"], **{k: CASES["rate and clip"][k] for k in ("attack", "limits")}),
        changed(
            CASES["set-point"],
            attack=CASES["constant"]["attack"],
            detector=TAPS,
            noise=CASES["input noise"]["noise"],
        ),
    ],
)
@pytest.mark.slow
def test_the_smt_engine_meets_the_milp(data):
    noise = "bounded" if "noise" in data else "none"
    peak = max(worst(data, k, 1, noise != "none") for k in range(1, 6))
    assert verdicts_around(data, peak, 5, 0.01, noise=noise, engine="smt") == ["unsafe", "safe"]


@pytest.mark.parametrize(("share", "answer"), [(0.99, "sat"), (1.01, "unsat")])
def test_the_exported_query_has_rates_and_durations(tmp_path, share, answer):
    import z3

    data = with_load(LOAD, attack=CASES["rate and duration"]["attack"])
    limit = share * max(worst(data, k) for k in range(1, 7))
    limited = model(data, safe={"x": [-100, limit]})
    result = certify(limited, horizon=6, noise="none", smtlib=True, out=tmp_path)
    solver = z3.Solver()
    solver.from_string(result.smtlib.read_text())
    assert str(solver.check()) == answer


@pytest.mark.slow
def test_a_pid_that_saturates_is_decided_at_40_steps():
    detector = LAG["detector"] | {"threshold": 0.05}
    data = changed(LAG, limits={"u": [-0.4, 0.4]}, detector=detector, setpoint={"y": [0.5, 0.5]})
    peak = worst(data, 40)
    below, above = (model(data, safe={"x": [-1, share * peak]}) for share in (0.97, 1.03))
    assert certify(above, horizon=40, noise="none").verdict == "safe"
    found = attack(below, horizon=40, noise="none")
    step = found.certification.first_unsafe_step
    assert worst(data, step - 1) <= 0.97 * peak < worst(data, step)
    assert np.count_nonzero(found.attacks[0].play(below).u == 0.4) >= 3


def test_gaussian_noise_on_the_inputs():
    data = changed(LAG, noise={"input": 0.01, "sensor": 1e-4})
    peak = reach(model(data), horizon=3, sigmas=3).upper.max()
    assert peak > 1.2 * worst(data, 3)
    assert verdicts_around(data, peak, 3, 0.02, sigmas=3, engine="smt") == ["unsafe", "safe"]


def test_an_attack_that_must_alarm_makes_an_empty_claim():
    forced = model(LAG, attack={"y": {"range": [1, 2], "steps": 2}})
    assert certify(forced, noise="none").every_run_alarms_by == 0


@pytest.mark.parametrize("name", ["rate, no range", "load"])
def test_for_all_time(name):
    data = CASES[name]
    limit = 1.5 * max(worst(changed(data, attack=LAG["attack"]), 60, sign) for sign in (1, -1))
    result = certify(model(data, safe={"x": [-limit, limit]}), horizon="inf", noise="none")
    assert (result.verdict, result.evidence) == ("safe", "certificate")


def test_a_proof_for_all_time_says_that_it_cannot_use_a_duration(monkeypatch):
    monkeypatch.setattr("stealthbound.verify.conic.endless.LONGEST_TIMED_STRIDE", 16)
    data = changed(CASES["duration"], safe={"x": [-0.3, 0.3]})
    result = certify(model(data), horizon="inf", noise="none")
    assert result.verdict == "unknown" and "cannot use the end of an attack" in result.reason


def test_attacks_of_several_kinds_keep_to_their_schedule():
    data = with_load(LOAD, attack=CASES["rate and duration"]["attack"], safe={"x": [-0.1, 0.15]})
    found = attack(model(data), count=2, noise="none").attacks
    assert {each.crossing.side for each in found} == {"lower", "upper"}
    for each in found:
        assert not each.sensor_attack[4:].any() and each.disturbance.shape == (each.step, 1)


def test_both_engines_agree_on_a_short_attack_under_a_bound_on_the_residual():
    data = changed(
        tomllib.loads(catalogue("ttc").text),
        detector={"kind": "bound", "scale": "physical", "threshold": 4},
        attack={"position": {"range": FREE, "steps": 11}},
        initial={"D": [-1, 1], "V": [-1, 1], "estimate": "zero"},
        initial_error=None,
        limits=None,
    )
    peak = reach(model(data), horizon=13, noise="none").upper[:, 0].max()
    for share, verdict in ((0.99, "unsafe"), (1.01, "safe")):
        limited = model(data, safe={"D": [-share * peak, share * peak]})
        conic, smt = (
            certify(limited, horizon=13, noise="none", engine=name) for name in ("conic", "smt")
        )
        assert conic.verdict == smt.verdict == verdict
        assert conic.first_unsafe_step == smt.first_unsafe_step


def test_with_ranges_the_smt_engine_does_not_get_the_credit(tmp_path):
    plant = LAG["plant"] | {"B": [["b"]]}
    ranged = model(LAG, plant=plant, parameters={"b": {"value": 0.2, "range": [0.18, 0.22]}})
    result = certify(ranged, horizon=2, noise="none", engine="smt")
    assert (result.verdict, result.engine, result.evidence) == ("safe", "conic", "certificate")
    assert "only looks for attacks" in result.notes[0]
    with pytest.raises(InputError, match=r"--smtlib.*ranges"):
        certify(ranged, noise="none", smtlib=True, out=tmp_path)
