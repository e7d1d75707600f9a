"""What results say of loops with compensators, delays, loads, banks and ranges."""

import json
import tomllib

import numpy as np
import pytest
from loops import FREE, SKEWED, changed, model
from pid_milp import LAG, with_load

from stealthbound.models import InputError, catalogue
from stealthbound.models.network import Layer, Network
from stealthbound.proofs import dumps
from stealthbound.report.summary import lines_of
from stealthbound.verify import attack, audit, certify, channels, check, invariant, reach
from stealthbound.verify.structure.analysis import analyse, growth_cause, is_covert, unlimited

HEATER, GRID = (tomllib.loads(catalogue(n).text) for n in ("heater", "two-area"))
DELAYED = changed(LAG, plant=LAG["plant"] | {"delay": 1})


def ranged(data, low, high, **tables):
    plant = data["plant"] | {"B": [["b", *data["plant"]["B"][0][1:]]]}
    parameters = {"b": {"value": 0.2, "range": [low, high]}}
    return model(data, plant=plant, parameters=parameters, **tables)


def test_reach_of_a_transfer_function_has_outputs_alone():
    heater = model(HEATER, operating_point={"T": 50, "heater": 30}, safe={"T": [49, 51]})
    result = reach(heater, horizon=20, noise="none")
    data = result.as_dict()
    assert data["states"] == [] and result.upper.shape == (21, 0) and data["bounded_through"] == 20
    assert data["outputs"]["T"]["upper"][20] == pytest.approx(50.4054894, abs=1e-5)
    assert data["outputs"]["T"]["lower"][20] == pytest.approx(49.5945106, abs=1e-5)
    assert "50.4055" in "\n".join(lines_of(result))
    assert check(result.statement, model=heater).valid


def test_an_output_that_is_a_multiple_of_a_state_needs_no_row():
    plant = LAG["plant"] | {"C": [[-2]]}
    mirrored = {"observer": {"L": [[-0.1]]}, "controller": {"K": [[1]]}}
    mirrored |= {"noise": {"process": 1, "sensor": 1}, "detector": {"kind": "chi2", "threshold": 4}}
    result = reach(
        model(LAG, plant=plant, initial={"x": [0, 1]}, **mirrored), horizon=2, noise="none"
    )
    assert result.statement.claim.rows is None
    assert json.loads(dumps(result.statement))["version"] == 1
    assert result.outputs["y"].upper == pytest.approx(-2 * result.lower[:, 0])
    assert result.outputs["y"].lower == pytest.approx(-2 * result.upper[:, 0])


def test_a_mixed_output_is_tighter_than_the_box_and_a_direct_one_is_left_out():
    plant = SKEWED["plant"] | {"D": [[0, 0], [0.3, -0.2]]}
    result = reach(model(SKEWED, plant=plant), horizon=6, noise="none")
    assert list(result.outputs) == ["y1"]
    assert result.outputs["y1"].upper[0] == pytest.approx(1 + 0.2 * 0.3)
    assert result.outputs["y1"].upper[6] < result.upper[6] @ [1, 0.2, 0] - 1e-3


def test_reach_over_ranges_holds_the_nominal_plant():
    wide, nominal = (
        reach(m, horizon=4, noise="none") for m in (ranged(LAG, 0.18, 0.22), model(LAG))
    )
    assert wide.evidence == "certificate" and np.all(wide.upper[1:] > nominal.upper[1:])


def test_an_attack_is_given_in_physical_values_and_declared_states():
    data = with_load([0.9, 1.1], setpoint={"y": [4, 4.1]}, safe={"x": [3.8, 4.2]})
    data["plant"] |= {"delay": [1, 0]}
    result = attack(
        ranged(data, 0.18, 0.22, operating_point={"x": 4, "u": 1, "load": 1}), noise="none"
    )
    found = result.as_dict()["attacks"][0]
    assert found["x0"] == found["xhat0"] == [4] and result.as_dict()["states"] == ["x"]
    assert np.all(np.abs(np.array(found["disturbance"]) - 1) <= 0.1 + 1e-12)
    assert np.all(np.abs(np.array(found["setpoint"]) - 4.05) <= 0.05 + 1e-12)
    assert found["parameters"] == result.as_dict()["parameters"]
    assert f"on the plant with b = {found['parameters']['b']:g}" in result.headline


def test_a_doubt_about_an_integral_comes_first():
    plant = {"time": "discrete", "states": ["x", "sum"], "outputs": ["y", "total"]}
    plant |= {"A": [[0.9, 0], [1, 1]], "B": [[0.2], [0]], "C": [[1, 0], [0, 1]]}
    doubtful = model(
        LAG,
        plant=plant,
        observer=None,
        noise={"process": [0.01, 1e-4], "sensor": 0.01},
        controller={"K": [[2, 0.3]]},
    )
    for question in (certify, reach, attack):
        result = question(doubtful, noise="none", horizon=2)
        assert "sum is taken as a physical integral" in result.headline
        assert not result.headline.startswith("SAFE:")
        assert result.as_dict()["notes"] == list(doubtful.doubts)


@pytest.mark.parametrize("limits", [None, {"u": [-0.3, 0.3]}])
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (with_load({"range": [-1, 1], "rate": 0.05}), "disturbance"),
        (with_load({"range": [0.5, 1], "rate": 0}), "disturbance"),
        (with_load(FREE), "disturbance"),
        (changed(LAG, setpoint={"y": [0, 1]}), "setpoint"),
        (changed(LAG, noise={"input": 1, "sensor": 1e-6}), "noise"),
    ],
)
def test_loads_set_points_and_input_noise_can_do_it_alone(data, cause, limits):
    limited = model(data, safe={"x": [-0.25, 0.25]}, limits=limits)
    result = certify(limited, noise="gaussian" if "noise" in data else "none")
    assert result.without_attacker.cause == cause and "no attacker at all" in result.headline


def test_a_rate_keeps_a_load_from_doing_it_alone():
    def leaves(load):
        unwatched = with_load(load, attack={}, detector={"kind": "none"})
        limited = model(unwatched, safe={"x": [-0.7, 0.7]})
        result = certify(limited, horizon=30, noise="none")
        assert result.verdict == ("unsafe" if result.without_attacker else "safe")
        return result.without_attacker is not None

    assert leaves([-1, 1]) and leaves({"range": [-1, 1], "rate": 0.5})
    assert not leaves({"range": [-1, 1], "rate": 0.01})


def test_a_corner_of_the_ranges_fails_with_no_attacker():
    data = changed(LAG, setpoint={"y": [0, 1]}, safe={"x": [-1, 0.35]}, horizon=1)
    assert certify(model(data), noise="none").without_attacker is None
    assert certify(ranged(data, 0.2, 0.3), noise="none").without_attacker.parameters == {"b": 0.3}


def test_plants_that_are_unstable_or_alarm_are_named():
    unstable = certify(ranged(LAG, 0.2, 2), horizon=1, noise="none")
    assert unstable.as_dict()["weak_plants"]["unstable"] == {"b": 2}
    assert unstable.headline.startswith("SAFE WITH A WARNING: the loop is unstable, on the plant")
    alarming = certify(ranged(LAG, 0.2, 0.3, setpoint={"y": [0, 1]}), horizon=2, noise="none")
    assert (alarming.weak_plants.unstable, alarming.weak_plants.alarm_step) == (None, 1)
    assert "alarms at step 1 with no attacker" in alarming.headline
    assert certify(ranged(LAG, 0.18, 0.22), horizon=2, noise="none").weak_plants is None


def test_invariant_refuses_what_a_region_cannot_describe():
    gain = {"K": [[1]]}
    for refused, cause in (
        (model(LAG), "compensator"),
        (model(DELAYED, controller=gain), "delay"),
        (ranged(LAG, 0.18, 0.22, controller=gain), "ranges"),
    ):
        with pytest.raises(InputError, match=cause):
            invariant(refused, steps=3, noise="none")
    assert invariant(model(with_load([-1, 1]), controller=gain), steps=3, noise="none").depth == 0.1


def test_a_rate_or_a_duration_is_a_limit():
    assert is_covert(covert := model(DELAYED, attack={"u": FREE, "y": FREE}))
    assert "covert" in growth_cause(covert)
    for limit in ({"rate": 0.1}, {"steps": 3}):
        limited = model(DELAYED, attack={"u": FREE, "y": {"range": FREE} | limit})
        assert unlimited(limited) == ("u",) and not is_covert(limited)
        assert growth_cause(limited) is None


def test_a_sensor_that_no_detector_watches():
    plant = LAG["plant"] | {"outputs": ["y", "z"], "C": [[1], [1]]}
    data = changed(LAG, plant=plant, observer={"L": [[0.2, 0.1]]})
    one = LAG["detector"] | {"sensors": ["y"]}
    for held in ({"u": FREE, "y": FREE}, {"y": FREE, "z": FREE}):
        blind = model(data, detector=one, attack=held)
        assert "no detector watches z" in growth_cause(blind)
        assert reach(blind, horizon=3, noise="none").unbounded
        assert is_covert(blind) == ("u" in held)
        assert growth_cause(model(data, attack=held)) is None
    assert not analyse(model(data, detector=one), ["y"]).grows


def test_channels_with_a_delay_and_a_bank():
    result = channels("heater", horizon=30, noise="none")
    assert result.best.channels == ("T",)
    assert [each.channels for each in result.minimal] == [("heater", "T")]
    grid = channels(model(GRID, horizon=2), noise="none")
    assert grid.complete and grid.attack.structure.honest == ("f1", "f2")


def test_audit_with_networks_beside_a_compensator():
    data = with_load(
        {"range": [0, 0.1], "rate": 0.01},
        noise={"input": 0.01, "sensor": 0.01},
        attack={"y": {"range": [-1, 1], "steps": 2}},
        safe={"x": [-0.05, 0.05]},
        observer=None,
        horizon=3,
    )
    gain = Network([Layer.of([[-0.5]], [0.0], -1, 1)])
    assert audit(model(data), controller=gain, noise="none").verdict == "unsafe"
    fixed = Network([Layer.of([[0, 0]], [9])])
    assert certify(model(data), detector_policy=fixed, noise="none").verdict == "unsafe"
    with pytest.raises(InputError, match="ranges"):
        audit(ranged(data, 0.18, 0.22), controller=gain, noise="none")
