from dataclasses import replace
from functools import cache

import loops
import numpy as np
import pytest
from agents import random_run
from running import run, run_json

from stealthbound import models
from stealthbound.models import InputError, load_model, with_detector
from stealthbound.models.logs import open_log, table
from stealthbound.report.monitoring import monitored
from stealthbound.verify import monitor, simulate
from stealthbound.verify.monitoring.assumptions import ResidualTests, alarm_rate

SKEWED = loops.model(loops.SKEWED)
DETUNED = loops.model(loops.SKEWED, observer={"L": 0.3 * SKEWED.L})
LOOPS = {
    "chi2": SKEWED,
    "long window": with_detector(SKEWED, window=90, far=0.2),
    "cusum": with_detector(SKEWED, detector="cusum", threshold=4),
    "mewma": with_detector(SKEWED, detector="mewma", threshold=5),
    "limits": loops.model(
        loops.SKEWED, detector={"kind": "none"}, limits={"u1": [-0.5, 0.6], "y2": [-0.6, 0.8]}
    ),
    "filtered": loops.model(
        loops.SKEWED,
        plant={key: value for key, value in loops.SKEWED["plant"].items() if key != "D"},
        controller=loops.SKEWED["controller"] | {"estimate": "filtered"},
    ),
}


def write(path, model, y, u=None, time=None):
    names = ["time", *model.outputs, *(() if u is None else model.inputs)]
    time = np.arange(len(y)) * float(model.dt) if time is None else time
    values = np.column_stack([time, y] if u is None else [time, y, u])
    np.savetxt(path, values, delimiter=",", header=",".join(names), comments="")
    return path


def played(model, steps, **options):
    return models.simulate(model, steps, xhat0=np.zeros(len(model.states)), **options)


@cache
def attacked(name):
    attack = np.zeros((600, 2))
    attack[300:330, 0] = 2
    return played(LOOPS[name], 600, sensor_attack=attack)


def verdicts(result):
    return {each.name: each.status for each in result.findings}


@pytest.mark.parametrize("logged", [True, False])
@pytest.mark.parametrize("rows", [37, 8192])
@pytest.mark.parametrize("name", LOOPS)
def test_alarms_are_the_simulators(name, rows, logged, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "BLOCK_ROWS", rows)
    model, truth = LOOPS[name], attacked(name)
    result = monitor(
        model, write(tmp_path / "a", model, truth.y[0], truth.u[0] if logged else None)
    )
    assert 0 < len(result.alarms) < 600 and result.logged_inputs == logged
    assert list(result.alarms) == np.flatnonzero(truth.alarm[0]).tolist()


def test_a_policys_alarms_are_the_simulators(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "BLOCK_ROWS", 37)
    model = loops.model(
        loops.SKEWED, initial=None, initial_error=None, limits={"u1": [-2, 2], "u2": [-2, 2]}
    )
    policy = random_run(model)
    truth = simulate(model, policy=policy, horizon=400, out=tmp_path)
    alarms = truth.as_dict()["alarms"]
    assert 0 < len(alarms) < 400
    assert list(monitor(model, truth.csv, policy=policy).alarms) == alarms


def test_the_log_is_in_physical_units(tmp_path):
    truth = played(SKEWED, 200)
    model = replace(SKEWED, operating_point={"outputs": (20, -3), "inputs": (5, 7)})
    y, u = truth.y[0] + model.offset("outputs"), truth.u[0] + model.offset("inputs")
    result = monitor(model, write(tmp_path / "a", model, y, u))
    assert list(result.alarms) == np.flatnonzero(truth.alarm[0]).tolist()


@pytest.mark.parametrize("model", [SKEWED, DETUNED, LOOPS["mewma"]])
def test_honest_data_fits_after_a_wrong_start(model, tmp_path):
    truth = played(model, 3000, runs=4, x0=[300, -200, 100])
    for y, u in zip(truth.y, truth.u):
        result = monitor(model, write(tmp_path / "a", model, y, u))
        assert set(verdicts(result).values()) == {"consistent"} and result.alarms[0] == 0


@pytest.mark.parametrize("model", [SKEWED, DETUNED])
@pytest.mark.slow(every=2)
def test_planted_departures_are_named(model, tmp_path):
    rng = np.random.default_rng(0)
    G, H = model.noise_factors
    w, v = rng.normal(size=(4000, 3)) @ G.T, rng.normal(size=(4000, 2)) @ H.T

    def failed(**noise):
        truth = played(model, 4000, **noise)
        result = monitor(model, write(tmp_path / "a", model, truth.y[0], truth.u[0]))
        return {name for name, status in verdicts(result).items() if status == "violated"}

    assert failed(w=1.3 * w, v=1.3 * v) == {"covariance", "alarm_rate"}
    assert "whiteness" in failed(v=(v + np.roll(v, 1, axis=0)) / 2**0.5)
    assert "mean" in failed(v=v + 0.3)


def findings(z, used=None):
    tests = ResidualTests(SKEWED)
    tests.add(z, np.ones(len(z), bool) if used is None else used)
    return {each.name: each.status for each in tests.findings()}


def test_lack_of_evidence_is_no_fit():
    z = np.random.default_rng(0).normal(size=(600, 2))
    assert set(findings(z).values()) == {"consistent"}
    # A late offset widens the spread that the mean is measured against.
    assert findings(z + 15 * (np.arange(600) >= 540)[:, None])["mean"] == "inconclusive"
    assert findings(z, np.arange(600) % 2 == 0)["whiteness"] == "inconclusive"
    short = (z[:50] - z[:50].mean(axis=0)) / z[:50].std(axis=0)
    assert findings(short * [1.3, 1])["covariance"] == "inconclusive"
    rare = with_detector(SKEWED, far=1e-4)
    assert alarm_rate(rare, 0, 1000).status == alarm_rate(rare, 1, 1000).status == "inconclusive"
    assert alarm_rate(rare, 100, 10**6).status == "consistent"


def test_the_headline_says_when_a_log_cannot_tell(tmp_path):
    truth = played(SKEWED, 1000)
    result = monitor(SKEWED, write(tmp_path / "a", SKEWED, truth.y[0], truth.u[0]))
    mean, *rest = result.findings
    unsure = replace(result, findings=(replace(mean, status="inconclusive"), *rest))
    assert result.assumptions_hold and unsure.assumptions_hold is None
    assert "ASSUMPTIONS INCONCLUSIVE" in "\n".join(monitored(unsure))


def test_gaps_and_lost_values_are_reported_and_kept_out_of_the_tests(tmp_path):
    truth = played(SKEWED, 1000)
    y, u, time = (
        np.delete(a, range(400, 410), 0) for a in (truth.y[0], truth.u[0], np.arange(1e3))
    )
    y[100, 1], u[700, 0], time[50] = np.nan, np.inf, 50.3
    result = monitor(SKEWED, write(tmp_path / "a", SKEWED, y, u, time))
    assert result.lost == (("y2", 1, 102), ("u1", 1, 702)) and 100 in result.alarms
    assert result.sampling.gaps == ((400, 402, 11),) and result.sampling.uneven == 2
    assert result.assumptions_hold and result.tested_steps < 990 - 4 * 3
    assert not monitor(SKEWED, tmp_path / "a", time_unit="min").sampling.matches_dt


def test_an_unstable_controller_needs_logged_inputs(tmp_path):
    model = replace(SKEWED, K=20 * SKEWED.K)
    with pytest.raises(InputError, match="unstable on its own"):
        monitor(model, write(tmp_path / "a", model, np.ones((5, 2))))


def test_the_command(here):
    ttc = load_model("ttc")
    truth = played(ttc, 300)
    write(here / "a.csv", ttc, truth.y[0])
    assert run_json("monitor", "ttc", "a.csv")["alarms"] == np.flatnonzero(truth.alarm[0]).tolist()
    text = run("monitor", "ttc", "a.csv", "--detector", "none").stdout
    assert "NO ALARM" in text and "own controller" in text
    assert "no such file" in run_json("monitor", "ttc", "b.csv", code=2)["error"]


HEATERS = ["time=1", "u1=2", "u2=3", "y1=4", "y2=5"]


@pytest.mark.parametrize(
    ("name", "columns", "steps", "period", "first"),
    [
        ("tclab_mimo_data.txt", ["y1=temperature1", "y2=Temperature 2"], 201, 3, [21.09, 19.71]),
        ("tclab_no_headers.csv", HEATERS, 599, 1, [20.8, 19.9]),
        ("tclab_closed_loop.csv", ["y1=T1", "y2=T2"], 1558, 5, [20.9495, 20.9495]),
        ("cascaded_tanks.csv", ["y1=yEst", "y2=yVal"], 1024, None, [5.205, 4.9728]),
    ],
)
def test_other_peoples_logs(samples, name, columns, steps, period, first):
    if columns is HEATERS:  # Its inputs come first, which only the residuals can show.
        assert monitor(SKEWED, samples / name).advice[0].cause == "columns"
    else:
        with pytest.raises(InputError, match="no column for y1, y2"):
            monitor(SKEWED, samples / name)
    with open_log(samples / name, SKEWED, columns=columns) as log:
        assert next(iter(log)).y[0] == pytest.approx(first)
    result = monitor(SKEWED, samples / name, columns=columns)
    assert result.steps == steps and not result.lost and not result.assumptions_hold
    assert (result.sampling.gap_count if period else 0) == {5: 437, 1: 1}.get(period, 0)
    assert (result.sampling and round(result.sampling.period)) == period
