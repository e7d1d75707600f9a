from decimal import Decimal

import loops
import numpy as np
import pytest
from recordings import readings, save, sensors
from running import run, run_json

from stealthbound import models
from stealthbound.models import InputError, load_model, parse_model
from stealthbound.models.modelfile.editing import stated_tables, with_thresholds, with_values
from stealthbound.verify import monitor

TANK = """# A tank.
format = 1

[plant]
time = "discrete"
dt = 1
states = ["level", "flow"]
inputs = ["pump"]
outputs = ["gauge", "meter"]
A = [[0.9, 0.2], [0, 0.7]]
B = [[0], [0.5]]
C = [[1, 0], [0.3, 2]]

[Noise]  # guessed
process = [0.04,  # level
           0.01]
sensor = [0.01, 0.09]  # from the data sheet

[controller]
K = [[0.2, 0.1]]

# The one that runs.
[detector]
kind = "chi2"
window = 2
far = 0.02

[operating_point]
level = 50

[safe]
level = [40, 60]
"""
TRUE = parse_model(TANK)
GUESS = with_values(TANK, "noise", {"process": [1e-5, 3.0], "sensor": [1e-4, 1e-4]})


def log_of(model, path, steps=2000, seed=0, offset=0.0, logged=True):
    truth = models.simulate(model, steps, seed=seed)
    y, u = truth.y[0] + model.offset("outputs") + offset, truth.u[0] + model.offset("inputs")
    return save(path, model.outputs + model.inputs * logged, y, *[u] * logged)


def rate(model, path):
    result = monitor(model, path)
    return (len(result.alarms) - result.start_up_alarms) / result.steps


def test_the_noise_and_the_operating_point_are_found_again(tmp_path):
    offset, guess = np.array([3, -1]), parse_model(GUESS)
    found = monitor(
        guess, log_of(TRUE, tmp_path / "a", 4000, offset=offset), calibrate=True
    ).calibration
    new = found.model
    assert np.diag(new.W) == pytest.approx([0.04, 0.01], rel=0.3)
    assert np.diag(new.V) == pytest.approx([0.01, 0.09], rel=0.4)
    assert new.offset("outputs") - TRUE.offset("outputs") == pytest.approx(offset, abs=0.2)
    assert new.offset("states")[0] == pytest.approx(53, abs=0.2)
    fresh = log_of(TRUE, tmp_path / "b", seed=1, offset=offset)
    assert rate(guess, fresh) > 0.9 and 0.008 < rate(new, fresh) < 0.03
    assert found.rate.low < 0.02 < found.rate.high and found.path is None
    for kept in ("# A tank.", "[Noise]  # guessed", "  # from the data sheet", "# The one that"):
        assert kept in new.text


@pytest.mark.parametrize(
    "detector",
    [
        {"kind": "cusum", "bias": 3, "threshold": 2},
        {"kind": "bound", "threshold": [1, 2]},
        pytest.param(
            {"kind": "cusum-abs", "bias": [1, 1.2], "threshold": [1, 2]}, marks=pytest.mark.slow
        ),
        pytest.param(
            [
                {"kind": "mewma", "beta": 0.3, "threshold": 1},
                {"kind": "filter", "taps": [1, 1], "sensors": ["meter"], "threshold": 9},
            ],
            marks=pytest.mark.slow,
        ),
    ],
    ids=str,
)
def test_any_detectors_get_the_rate_under_heavy_tails(detector, tmp_path):
    model = loops.model(stated_tables(TANK), detector=detector)
    y = np.random.default_rng(0).standard_t(3, size=(6000, 2)) + model.offset("outputs")
    path = save(tmp_path / "a", ["gauge", "meter", "pump"], y, np.zeros(6000))
    found = monitor(model, path, calibrate=True, far=0.02, end=2999).calibration
    assert 0.01 < found.rate_after <= 0.021 and len(found.thresholds) == len(model.detectors)
    assert 0.007 < len(monitor(found.model, path, start=3000).alarms) / 3000 < 0.035


def test_many_sensors_that_are_rounded_shifted_and_attacked(tmp_path):
    model = sensors(20, detector={"kind": "chi2", "threshold": 200})
    y, labels = (readings(model, 5000) + 0.3).round(1), np.zeros(5000, int)
    labels[300:500] = labels[2000:2100] = 1
    y[labels == 1, 3] += 5
    path = save(tmp_path / "a", [*model.outputs, "x"], y, labels)
    found = monitor(model, path, calibrate=True, labels="x", end=2999).calibration
    new, later = found.model, monitor(found.model, path, start=3000)
    assert found.rate.far == 0.01 and np.array_equal(new.L, model.L) and not new.V.any()
    assert 0.003 < len(later.alarms) / later.steps < 0.02
    assert len(monitor(new, path, start=300, end=499).alarms) == 200


def test_noise_at_the_input_of_a_transfer_function(tmp_path):
    heater = load_model("heater")
    guess = parse_model(with_values(heater.text, "noise", {"input": 100.0, "sensor": 1e-4}))
    new = monitor(guess, log_of(heater, tmp_path / "a", offset=2), calibrate=True).calibration.model
    assert pytest.approx(heater.S, rel=0.1) == new.S and "process" not in new.text
    assert new.offset("outputs") == pytest.approx([2], abs=0.1)


def test_one_wild_reading_does_not_become_noise(tmp_path):
    truth = models.simulate(TRUE, 1000, seed=0)
    y = truth.y[0] + TRUE.offset("outputs")
    y[200, 0] = 9999
    path = save(tmp_path / "a", ["gauge", "meter", "pump"], y, truth.u[0])
    found = monitor(TRUE, path, calibrate=True).calibration
    assert np.diag(found.model.S) == pytest.approx(np.diag(TRUE.S), rel=0.2)
    assert any("wild" in note for note in found.notes)


def test_rebuilt_inputs_keep_the_observer_that_gave_them(tmp_path):
    guess = parse_model(with_values(TANK, "noise", {"process": [4, 1], "sensor": [1, 9]}))
    path = log_of(TRUE, tmp_path / "a", logged=False)
    new = monitor(guess, path, calibrate=True).calibration.model
    assert np.array_equal(new.L, guess.L) and np.diag(new.S) == pytest.approx(np.diag(TRUE.S), 0.1)


def test_the_command_writes_a_new_file(here):
    (here / "tank.toml").write_text(GUESS, encoding="utf-8")
    words = ["monitor", "tank.toml", str(log_of(TRUE, here / "a.csv", 400)), "--calibrate"]
    data = run_json(*words, "--window", "3")
    assert data["model"] == "tank" and load_model(data["calibrated"]).detector.window == 3
    assert "--force" in run_json(*words, "--out", "tank.toml", code=2)["error"]
    assert (here / "tank.toml").read_text(encoding="utf-8") == GUESS
    assert "certify it again" in run(*words, "--out", "tank.toml", "--force").stdout
    text = (here / "tank.toml").read_text(encoding="utf-8")
    assert "# Calibrated on steps 0 to 399" in text and "# from the data sheet" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end": 50}, "51 clean rows, and it takes 80"),
        ({"threshold": 3}, "sets the threshold itself"),
        ({"far": 2}, "between 0 and 1"),
        ({"detector": "none"}, "has no detector"),
        ({"columns": {"meter": "flat"}}, "meter never changes"),
        ({"columns": {"time": "slow"}}, "a sample every 2 s"),
    ],
)
def test_refusals(options, message, tmp_path):
    noise = np.random.default_rng(0).normal(size=(200, 3))
    names = ["gauge", "meter", "pump", "flat", "slow"]
    with pytest.raises(InputError, match=message):
        path = save(tmp_path / "a", names, noise, [1] * 200, range(0, 400, 2))
        monitor(TRUE, path, calibrate=True, **options)


@pytest.mark.parametrize(
    "table",
    [
        '[detector]\nkind = "chi2"\nFAR = 0.01 # kept\n',
        "[[detector]]\n'threshold' = 3 # kept\nkind = \"chi2\"",
        'detector = { kind = "chi2", far = 0.01 }\n# kept\n',
        'detector.kind = "chi2"\n# kept\ndetector.far = 0.01\n',
    ],
)
def test_a_table_is_edited_in_any_form(table):
    top = 'name = """\n[detector]\nfar = 1 # "\n"""\n'
    text = with_thresholds(top + table, [Decimal("7.5")], [0.004, 0.02])
    found = stated_tables(text)["detector"]
    own = {"kind": "chi2", "threshold": Decimal("7.5")}
    own |= {"measured_far": [Decimal("0.004"), Decimal("0.02")]}
    assert found in (own, [own])
    assert text.startswith(top) and "# kept" in text
