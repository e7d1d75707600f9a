"""`simulate` and `monitor` on loops with PID control, dead time, loads and ranges."""

import csv
import json

import numpy as np
import pytest

from stealthbound import verify
from stealthbound.models import InputError, simulate
from stealthbound.report.monitoring import monitored
from tests.support.industrial import RANGES, basin, oven


def without(path, *prefixes):
    rows = list(csv.reader(path.read_text("utf-8").splitlines()))
    kept = [i for i, name in enumerate(rows[0]) if not name.startswith(prefixes)]
    other = path.with_name("cut.csv")
    other.write_text("\n".join(",".join(row[i] for i in kept) for row in rows) + "\n", "utf-8")
    return other


def test_a_point_of_the_ranges_is_that_plant():
    pushed = verify.simulate(oven(parameters=RANGES), parameters=["gain=0.8", "tau=25"], seed=1)
    x, u, w = pushed.simulation.x[0], pushed.simulation.ua[0], pushed.simulation.w[0]
    typed = oven(parameters={"gain": {"value": 0.8}, "tau": {"value": 25}})
    assert np.allclose(x[1:], x[:-1] @ typed.A.T + u @ typed.B.T + w, atol=1e-12)
    assert not np.allclose(typed.A, oven().A)
    assert pushed.as_dict()["parameters"] == {"gain": 0.8, "tau": 25}


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"parameters": ["gain=0.9"]}, "within its range"),
        ({"parameters": ["gian=0.7"]}, "gain"),
        ({"parameters": ["gain"]}, "NAME=NUMBER"),
        ({"parameters": ["gain=nan"]}, "gain"),
        ({"disturbance": ["load=1"]}, "has none"),
        ({"vary": True}, "--vary"),
    ],
)
def test_bad_choices_are_refused(given, words):
    with pytest.raises(InputError, match=words):
        verify.simulate(oven(parameters=RANGES), **given)


def test_a_missing_controller_is_refused():
    with pytest.raises(InputError, match="controller: missing"):
        verify.simulate(oven(controller=None))


def test_bounded_input_noise_enters_through_the_inputs():
    model = basin(
        noise={"input_bound": [0.1, 0.3], "sensor_bound": [0, 0], "input": [1, 1], "sensor": [1, 1]}
    )
    w, ways = simulate(model, 400, noise="bounded").w[0], np.hstack([model.B, model.E])
    n = np.linalg.lstsq(ways, w.T, rcond=None)[0]
    assert np.allclose(ways @ n, w.T)
    assert np.allclose(np.abs(n).max(axis=1), [0.1, 0.3], rtol=0.03)


def test_outside_signals_keep_their_ranges_and_rates():
    data = verify.simulate(basin(), horizon=300, vary=True).as_dict()
    load, aim = np.array(data["disturbance"])[:, 0], np.array(data["setpoint"])[:, 0]
    assert 2.9 <= load.min() < load.max() - 0.1 < 3.1
    assert np.abs(np.diff(load)).max() == pytest.approx(0.02)
    assert 7.9 <= aim.min() < aim.max() <= 8.1
    assert data["states"] == ["level", "inflow"] and len(data["x"][0]) == 2
    assert np.allclose(data["outputs"]["gauge"], 2 * np.array(data["x"])[:, 0])


def test_the_integral_reaches_the_set_point_against_a_load():
    held = {"disturbance": {"demand": 3.2}, "setpoint": ["gauge=8.1"]}
    data = verify.simulate(basin(), horizon=300, noise="none", **held).as_dict()
    assert data["outputs"]["gauge"][-1] == pytest.approx(8.1)


def test_the_statistic_is_the_first_detectors_largest():
    model = basin()
    played = simulate(model, 30)
    sigmas = np.sqrt(np.diag(model.S))
    assert np.allclose(played.statistic[0], np.abs(played.r[0] / sigmas).max(axis=1))


@pytest.mark.parametrize(
    ("model", "given"),
    [(basin(), {"vary": True}), (oven(parameters=RANGES), {"parameters": {"tau": 26}})],
)
def test_a_runs_table_replays(model, given, tmp_path):
    first = verify.simulate(model, out=tmp_path, **given)
    again = verify.simulate(model, attack=first.csv)
    assert np.allclose(again.simulation.x, first.simulation.x, atol=1e-12)
    assert again.parameters == first.parameters
    header = first.csv.read_text("utf-8").partition("\n")[0].split(",")
    assert not [name for name in header if name.startswith("x") and "[k-" in name]
    assert f"true_{model.outputs[0]}" in header


@pytest.mark.parametrize("model", [basin(), oven(parameters=RANGES, safe={"T": [49.8, 50.2]})])
def test_an_attack_replays_from_each_of_its_files(model, tmp_path):
    result = verify.attack(model, noise="none", out=tmp_path)
    found, listed = result.attacks[0], tmp_path / "listed.json"
    listed.write_text(json.dumps(result.as_dict()), "utf-8")
    for source in (found, found.proof, found.csv, listed):
        data = verify.simulate(model, attack=source).as_dict()
        assert (data["first_unsafe_step"], data["alarms"]) == (found.step, [])


@pytest.mark.parametrize("dropped", [("setpoint_",), ("u_",)])
def test_monitor_repeats_the_simulators_alarms(dropped, tmp_path):
    model = basin(limits={"pump": [4.9, 5.1]})
    run = verify.simulate(model, horizon=400, vary=True, out=tmp_path)
    seen = verify.monitor(model, without(run.csv, *dropped))
    assert list(seen.alarms) == run.as_dict()["alarms"] != []
    assert seen.logged_inputs == (dropped != ("u_",))


def test_monitor_says_what_is_missing(tmp_path):
    log = verify.simulate(basin(), out=tmp_path).csv
    with pytest.raises(InputError, match="--column setpoint_gauge="):
        verify.monitor(basin(), without(log, "u_", "setpoint_"))
    bare = basin(controller=None, setpoint=None)
    assert verify.monitor(bare, log).steps == 12
    with pytest.raises(InputError, match=r"no \[controller\]"):
        verify.monitor(bare, without(log, "u_"))


def test_a_load_makes_the_tests_moot(tmp_path):
    log = verify.simulate(basin(), horizon=600, disturbance={"demand": 3.2}, out=tmp_path).csv
    rule = {"kind": "chi2", "window": 1, "threshold": 9}
    seen = verify.monitor(basin(detector=rule), log)
    assert seen.assumptions_hold is None
    assert "demand" in next(line for line in monitored(seen) if line.startswith("ASSUMPTIONS"))
    calm = basin(detector=rule, disturbance={"demand": [3, 3]})
    assert verify.monitor(calm, log).assumptions_hold is False


def test_a_physical_bound_needs_no_covariance(tmp_path):
    rule = {"kind": "bound", "scale": "physical", "threshold": 0.5}
    model = oven(noise=None, detector=rule, observer={"L": [[0], [0], [0]]})
    (log := tmp_path / "log.csv").write_text("T,power\n50,40\n50.4,\n50.6,40\n", "utf-8")
    seen = verify.monitor(model, log)
    assert seen.alarms == (2,)
    assert "last logged value" in "\n".join(monitored(seen))
