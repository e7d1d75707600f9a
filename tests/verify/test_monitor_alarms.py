"""The sensors behind alarms, a time range, labels, columns by position, and what is written."""

import csv
from datetime import datetime, timedelta

import numpy as np
import pytest
from recordings import readings, save, sensors
from running import run, run_json

from stealthbound.models import InputError, load_model
from stealthbound.models.logs import table
from stealthbound.report import plot
from stealthbound.report.monitoring import monitored
from stealthbound.verify import monitor
from stealthbound.verify.monitoring import trace

PLANT = sensors()
SIGMA = np.sqrt(np.diag(PLANT.S))
QUIET = np.zeros((60, 5))
SINGLE = sensors(detector={"kind": "chi2", "threshold": 30})


def during(result, first, last):
    own = [e for e in result.attributions if e.episode.last >= first and e.episode.first <= last]
    return max(own, key=lambda each: each.episode.last - each.episode.first)


@pytest.mark.parametrize(
    "detector",
    [
        {"kind": "chi2", "window": 4, "threshold": 50},
        {"kind": "chi2", "threshold": 25, "sensors": ["s0", "s1", "s3"]},
        {"kind": "cusum", "bias": 7, "threshold": 25},
        {"kind": "mewma", "beta": 0.2, "threshold": 25},
    ],
    ids=str,
)
@pytest.mark.parametrize("faulty", [0, 1, 3])
def test_a_bias_smaller_than_the_noise_is_pinned_on_its_sensor(detector, faulty, tmp_path):
    model, y = sensors(detector=detector), readings(PLANT, 300)
    y[200:260, faulty] += 2.5 * SIGMA[faulty]
    result = monitor(model, save(tmp_path / "a", model.outputs, y))
    assert next(iter(during(result, 200, 260).sensors)) == f"s{faulty}"
    assert next(iter(result.sensors)) == f"s{faulty}"


def test_a_fault_that_the_observer_spreads_stays_with_its_sensor(tmp_path):
    y = readings(PLANT, 200)
    y[100:, 2] += 30 * SIGMA[2]
    path = save(tmp_path / "a", PLANT.outputs, y)
    assert list(during(monitor(PLANT, path, start=120), 120, 200).sensors) == ["s2"]
    y[100:, 4] -= 30 * SIGMA[4]
    result = monitor(PLANT, save(path, PLANT.outputs, y))
    assert set(during(result, 100, 200).sensors) == {"s2", "s4"}


def test_a_bank_says_which_detector_fired(tmp_path):
    bank = [
        {"kind": "bound", "threshold": 8, "sensors": ["s0", "s1"]},
        {"kind": "filter", "taps": [[1, 1], [1, 1]], "threshold": 8, "sensors": ["s2", "s3"]},
        {"kind": "bound", "threshold": 80},
        {"kind": "cusum-signed", "bias": 3, "threshold": 9, "sensors": ["s4"]},
    ]
    model, y = sensors(detector=bank, limits={"s0": [-0.3, 0.3]}), QUIET.copy()
    y[10, 1], y[20, 3], y[30, 4] = 9 * SIGMA[1], -9 * SIGMA[3], 13 * SIGMA[4]
    y[40, 0], y[45, 2] = 0.4, np.nan
    result = monitor(model, save(tmp_path / "a", model.outputs, y[:48]))
    assert [(e.episode.first, e.raised_by, list(e.sensors)) for e in result.attributions] == [
        (10, ("bound #1",), ["s1"]),
        (20, ("filter",), ["s3"]),
        (30, ("cusum-signed",), ["s4"]),
        (40, ("limits",), ["s0"]),
        (45, ("lost",), ["s2"]),
    ]
    assert result.detectors["bound #3"] == 0 and "bound #1 at 1 step" in "".join(monitored(result))


@pytest.mark.parametrize("kind", ["chi2", "cusum", "mewma"])
def test_nothing_depends_on_the_size_of_a_block(kind, tmp_path, monkeypatch):
    own = {"chi2": {"window": 40}, "cusum": {"bias": 6}, "mewma": {"beta": 0.3}}[kind]
    model = sensors(detector={"kind": kind, "threshold": 260 if kind == "chi2" else 20} | own)
    y, labels = readings(PLANT, 400, start=40), np.zeros(400, int)
    y[100:170, 1] += 2 * SIGMA[1]
    y[250:300, 3], labels[100:160], labels[333:340] = y[250, 3], 1, 1
    path = save(tmp_path / "a", ["t", *model.outputs, "flag"], range(400), y, labels)
    monkeypatch.setattr(trace, "MOST_POINTS", 30)
    whole = monitor(model, path, labels="flag", start=7)
    monkeypatch.setattr(table, "BLOCK_ROWS", 17)
    parts = monitor(model, path, labels="flag", start=7)
    assert whole.attributions == parts.attributions and whole.episode_count > 1
    assert whole.score == parts.score and whole.advice == parts.advice
    assert whole.trace.width == 16 and whole.trace.high == pytest.approx(parts.trace.high)


def test_a_deadbeat_observer_starts_up_in_one_step_and_a_window(tmp_path):
    y = readings(PLANT, 200, start=1000)
    path = save(tmp_path / "a", [*PLANT.outputs, "label"], y, [0] * 200)
    result = monitor(PLANT, path, labels="label")
    assert result.alarms == (0, 1, 2) and result.start_up_alarms == result.warm_up == 3
    assert result.attributions[0].start_up and result.score.false_alarms == 0
    assert result.as_dict()["inputs"] == "none" and "controller" not in "".join(monitored(result))


START = datetime(2024, 3, 11, 22)
HOURS = [START + timedelta(hours=k) for k in range(60)]


@pytest.mark.parametrize(
    ("form", "start", "end", "first", "last"),
    [
        (None, 5, "9", 5, 9),
        (lambda k: f"{k * 0.1:.1f}", "0.3", 0.7, 3, 7),
        (lambda k: HOURS[k].isoformat(), "2024-03-12", "2024-03-12", 2, 25),
        (lambda k: HOURS[k].isoformat(), "03:00", "01:30", 5, 27),
        (lambda k: f"{HOURS[k].isoformat()}+02:00", "2024-03-12 01:00", "2024-03-12T02Z", 3, 6),
        (lambda k: f"{HOURS[k]:%d/%m/%y %H}", "12/03/24 05", datetime(2024, 3, 13, 1), 7, 27),
        (lambda k: f"{HOURS[k]:%m/%d/%Y %H:%M}", "03/13/2024", None, 26, 59),
        (lambda k: f"{45362.5 + k / 86400:.9f}", "2024-03-11 12:00:04", "12:00:20", 4, 20),
        (lambda k: f"{HOURS[k]:%H:%M:%S}", "23:00", "02:00:00", 1, 4),
    ],
)
def test_a_range_has_the_alarms_of_the_whole_log(form, start, end, first, last, tmp_path):
    model = sensors(detector={"kind": "mewma", "beta": 0.2, "threshold": 4})
    times = [list(map(form, range(60)))] if form else []
    path = save(
        tmp_path / "a", ["time"] * len(times) + [*model.outputs], *times, readings(PLANT, 60)
    )
    result = monitor(model, path, start=start, end=end)
    assert (result.first_step, result.steps) == (first, last + 1 - first)
    assert result.alarms == tuple(k for k in monitor(model, path).alarms if first <= k <= last)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (None, {"start": "10:00"}, "no times. Give a step"),
        (None, {"start": 70}, "runs from step 0 to step 59"),
        (None, {"start": 9, "end": 3}, "is after --to"),
        (HOURS, {"end": 12}, "such as '2024-03-11 22:00:00'"),
        (HOURS, {"end": "2020-01-01"}, "starts at 2024-03-11"),
        (range(60), {"start": "nan"}, "no time of the log"),
        ([f"10:{k:02}" for k in range(60)], {"start": "2024-03-11"}, "have no date"),
        ([f"01/02/2024 10:{k:02}" for k in range(60)], {"end": "2024-02-01"}, "--dates"),
    ],
)
def test_a_range_that_cannot_be_met_is_refused(times, options, message, tmp_path):
    times = [list(times)] if times else []
    path = save(tmp_path / "a", ["time"] * len(times) + [*PLANT.outputs], *times, QUIET)
    with pytest.raises(InputError, match=message):
        monitor(PLANT, path, **options)


@pytest.mark.parametrize(
    "words", [(0, 1, -999), ("Normal", "A ttack", ""), ("FALSE", "True", "NaN"), ("0.0", 4, "-")]
)
def test_the_score_of_planted_alarms(words, tmp_path):
    y, labels = QUIET.copy(), np.zeros(60, int)
    y[[0, 5, 14, 19, 55], 1] = 100  # Each alarms at its step and the next.
    labels[10:20], labels[30:33], labels[50:] = 1, 1, 2
    path = save(tmp_path / "a", [*PLANT.outputs, "is it"], y, [words[k] for k in labels])
    score = monitor(SINGLE, path, labels="is it").score
    assert (score.clean_rows, score.false_alarms, score.lingering) == (36, 4, 1)
    assert (score.attack_rows, score.detections, score.found) == (13, 3, 1)
    assert (score.unlabelled_rows, score.unlabelled_alarms, score.start_up_rows) == (10, 2, 1)
    assert [(a.first, a.last, a.delay) for a in score.attacks] == [(10, 19, 4), (30, 32, None)]
    assert next(iter(score.attacks[0].sensors)) == "s1"


def test_finds_by_chance_are_those_of_labels_that_mean_nothing(tmp_path):
    model = sensors(detector={"kind": "chi2", "window": 8, "far": 0.05})
    labels = np.arange(12_000) % 60 >= 40
    path = save(tmp_path / "a", [*model.outputs, "x"], readings(model, 12_000), labels)
    score = monitor(model, path, labels=6).score
    assert score.found_by_chance == pytest.approx(score.found, abs=18) and score.found < 90


@pytest.mark.parametrize("other", [0, -999])
def test_the_assumptions_are_tested_on_clean_rows(other, tmp_path):
    y, labels = readings(PLANT, 1000), np.full(1000, other)
    y[400:600, 0] += 5
    labels[400:600] = 1
    path = save(tmp_path / "a", [*PLANT.outputs, "x"], y, labels)
    assert monitor(PLANT, path).assumptions_hold is False
    assert monitor(PLANT, path, labels="x").assumptions_hold


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("x", "line 4, labels: found '0.5'"),
        ("y", "--labels y: the log has no"),
        ("s1", "is s1"),
        ("z", "labels none of these rows"),
    ],
)
def test_bad_labels_are_refused(labels, message, tmp_path):
    path = save(tmp_path / "a", [*PLANT.outputs, "x", "z"], QUIET[:3], [0, 1, 0.5], [""] * 3)
    with pytest.raises(InputError, match=message):
        monitor(PLANT, path, labels=labels)


def test_columns_are_matched_by_position(tmp_path):
    ttc, path = load_model("ttc"), tmp_path / "a"
    (y, u), time = np.random.default_rng(0).normal(size=(2, 20)), np.arange(20) / 10
    for columns, options, places in (
        ((time, y, u), {}, {"time": 1, "position": 2, "accel": 3}),
        ((y, u), {}, {"position": 1, "accel": 2}),
        ((y,), {}, {"position": 1}),
        ((y, ["Normal"] * 20, u), {"labels": 2}, {"position": 1, "accel": 3}),
        ((y, time), {"columns": ["time=2"]}, {"position": 1, "time": 2}),
    ):
        result = monitor(ttc, save(path, [], *columns), **options)
        assert result.columns == {name: f"column {i}" for name, i in places.items()}
        assert "no header" in result.notes[0]
    for columns in ((time, y), (y, u, u), (time, y, u, u)):
        with pytest.raises(InputError, match=r"no header, .*--column position=NUMBER"):
            monitor(ttc, save(path, [], *columns))
    model = sensors(2, names=["column4", "column2"])
    result = monitor(model, save(path, [], 10 * time, y, y, u))
    assert result.columns == {"column4": "column 4", "column2": "column 2", "time": "column 1"}
    with pytest.raises(InputError, match="reads column4"):
        monitor(model, save(path, [], y, u))


def test_the_residuals_are_written_whole_or_not_at_all(here):
    model = sensors(2, names=["=cmd()", "b;@c"])
    y = readings(model, 50)
    y[20, 0] += 9
    y[30, 1] = np.nan
    log = save(here / "a.csv", ["t", "p", "q"], range(-5, 45), y)
    options = {"columns": dict(zip(model.outputs, "pq")), "residuals": "new/r.csv"}
    result = monitor(model, log, **options)
    with open("new/r.csv", encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header[:5] == ["step", "time", "r_=cmd()", "r_b;'@c", "level_chi2"]
    assert [float(row[2]) for row in rows[1:30]] == pytest.approx(
        (y[1:30] - y[:29] @ model.A.T)[:, 0]
    )
    assert tuple(int(row[0]) for row in rows if row[5] == "1") == result.alarms
    assert (rows[0][1], rows[20][6], rows[30][3]) == ("-5", "'=cmd()", "")
    with pytest.raises(InputError, match="--force"):
        monitor(model, log, **options)
    with pytest.raises(InputError, match="is the log"):
        monitor(model, log, **options | {"residuals": log}, force=True)
    before = (here / "new/r.csv").read_bytes()
    log.write_text(log.read_text(encoding="utf-8") + "45,oops,1\n", encoding="utf-8")
    with pytest.raises(InputError, match="oops"):
        monitor(model, log, **options, force=True)
    assert [each.read_bytes() for each in (here / "new").iterdir()] == [before]


def test_the_picture_of_a_long_log_keeps_its_one_peak(here):
    y = np.zeros((5000, 5))
    y[3333, 4] = 77
    result = monitor(PLANT, save(here / "a.csv", PLANT.outputs, y))
    axes = plot(result).axes[1]
    drawn = axes.lines[0].get_ydata()
    assert "s4" in axes.get_ylabel() and len(drawn) <= 2400 and drawn.max() == 77
    assert "<img" in result._repr_html_() and "ALARMS" in repr(result)


def test_the_flags(here):
    save(here / "a.csv", ["position", "accel", "bad"], [0] * 8 + [5, 0], [0] * 10, [0] * 8 + [1, 1])
    words = ["monitor", "ttc", "a.csv", "--from", "2", "--to", "8", "--labels", "bad"]
    data = run_json(*words, "--residuals", "r.csv", "--plot", "p.svg")
    assert data["steps"] == 7 and data["episodes"][0]["sensors"] == {"position": 1}
    assert (here / data["plot"]).exists() and (here / data["residuals"]).exists()
    assert "SCORE" in run(*words, "--residuals", "r.csv", "--force").stdout
    assert "--calibrate" in run_json(*words, "--out", "x.toml", code=2)["error"]
