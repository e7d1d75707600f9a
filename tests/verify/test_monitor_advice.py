"""Each way in which a log can differ from its model is planted, and must be named."""

import re

import numpy as np
import pytest
from recordings import readings, save, sensors

from stealthbound import models
from stealthbound.report.monitoring import monitored
from stealthbound.verify import monitor

PLANT = sensors(operating_point={"s0": 20, "s1": 50})
SIGMA = np.sqrt(np.diag(PLANT.S))
CLEAN = readings(PLANT, 2000)


def changed(i, function, rows=slice(None)):
    y = CLEAN.copy()
    y[rows, i] = function(y[rows, i])
    return y


def advice(y, tmp_path, model=PLANT):
    return monitor(model, save(tmp_path / "a", model.outputs, y)).advice


NOISE = np.random.default_rng(5).normal(size=2000)
FAULTS = [
    ("rounding", "s1", changed(1, np.round)),
    ("offset", "s2", changed(2, lambda y: y + 2 * SIGMA[2])),
    ("unit", "s0", changed(0, lambda y: 1.8 * y + 32)),
    ("unit", "s1", changed(1, lambda y: y / 100)),
    ("unit", "s3", changed(3, lambda y: y * 1000)),
    ("stuck", "s3", changed(3, lambda y: y[0], slice(900, 1100))),
    ("stuck", "s4", changed(4, lambda y: 0)),
    ("change", "s4", changed(4, lambda y: y + 5 * SIGMA[4], slice(1500, None))),
    ("change", "s1", changed(1, lambda y: y + 30 * SIGMA[1], slice(700, 704))),
    ("noise", "s2", changed(2, lambda y: y + 0.5 * SIGMA[2] * NOISE)),
]


@pytest.mark.parametrize(("cause", "sensor", "y"), FAULTS, ids=[f"{a} {b}" for a, b, _ in FAULTS])
def test_the_cause_and_its_sensor_come_first(cause, sensor, y, tmp_path):
    assert advice(y, tmp_path)[0][:2] == (cause, (sensor,))


def test_a_log_that_fits_gets_no_advice(tmp_path):
    assert not advice(CLEAN, tmp_path) and not advice(CLEAN.round(2), tmp_path)


def test_rounding_adds_what_is_predicted(tmp_path):
    (found,) = advice(changed(2, np.round), tmp_path)
    added, seen = map(float, re.search(r"about (\S+) .* and (\S+) here", found.found).groups())
    assert found.commands[0][-2:] == ("--resolution", "1")
    assert added == pytest.approx(seen - 5, rel=0.15)


def test_the_size_of_an_offset_is_that_of_the_reading(tmp_path):
    (found,) = advice(changed(2, lambda y: y - 1.5), tmp_path)
    assert float(re.search(r"about (\S+) below", found.found)[1]) == pytest.approx(1.5, rel=0.05)


def test_a_switch_is_neither_stuck_nor_rounded(tmp_path):
    causes = {
        each.cause for each in advice(changed(2, lambda y: np.arange(2000) // 300 % 2), tmp_path)
    }
    assert causes and not causes & {"stuck", "rounding"}


@pytest.mark.parametrize(("step", "word"), [(1000, "--time-unit"), (3, "fit")])
def test_another_sample_time(step, word, tmp_path):
    path = save(tmp_path / "a", ["t", *PLANT.outputs], np.arange(99) * step, CLEAN[:99])
    (found,) = monitor(PLANT, path).advice
    assert found.cause == "sample_time" and word in found.commands[0]


def test_less_noise_than_designed_is_no_cause_for_alarm(tmp_path):
    y = PLANT.offset("outputs") + 0.6 * (CLEAN - PLANT.offset("outputs"))
    text = "\n".join(monitored(monitor(PLANT, save(tmp_path / "a", PLANT.outputs, y))))
    assert "ASSUMPTIONS CONSERVATIVE" in text and "NOT FIT" not in text


def test_ranges_of_parameters_do_not_silence_the_advice(here):
    text = models.load_model("heater").text.replace("= 147", "= 147, range = [140, 150]")
    (here / "my heater.toml").write_text(text, encoding="utf-8")
    log = save(here / "a.csv", ["temp", "heater"], 0.5 * NOISE, 0 * NOISE)
    result = monitor("my heater.toml", log.name, columns={"T": "temp"}, start=10)
    assert result.moot and result.advice[0].cause == "noise"
    command = 'monitor "my heater.toml" a.csv --column "T=temp" --from 10 --calibrate'
    assert f"stealthbound {command}" in "\n".join(monitored(result))
