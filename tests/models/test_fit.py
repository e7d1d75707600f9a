"""`fit` on logs of known plants: the plant, its ranges, and the rate on a fresh log."""

from types import SimpleNamespace

import known_plants
import numpy as np
import pytest
from known_plants import pi_loop, save, two_states
from running import run, run_json

from stealthbound.models import InputError, fit_model, load_model, parse_model, with_detector
from stealthbound.models.identification.prediction_error import polynomial, reflections
from stealthbound.models.identification.process import Process
from stealthbound.models.modelfile.saving import model_text
from stealthbound.models.stats.empirical import held_out_threshold
from stealthbound.models.stats.rounding import resolution
from stealthbound.report.false_alarms import false_alarms
from stealthbound.verify import monitor

LAG = {"num": [1.5], "den": [60, 1], "delay": 9, "kp": 1.5, "ti": 50}
LOOPS = {
    "lag": (LAG, {"gain": 1.5, "tau": 60, "delay": 9}),
    "drifting": (LAG | {"drift": 0.05}, {"gain": 1.5, "tau": 60, "delay": 9}),
    "two lags": (
        {"num": [-2], "den": [1200, 100, 1], "delay": 5, "kp": -1, "ti": 80},
        {"gain": -2, "tau1": 86.06, "tau2": 13.94, "delay": 5},
    ),
    "oscillating": (
        {"num": [2], "den": [144, 9.6, 1], "delay": 3, "kp": 0.05, "ti": 8},
        {"gain": 2, "tau": 12, "zeta": 0.4, "delay": 3},
    ),
    "integrating": (
        {"num": [0.02], "den": [1, 0], "delay": 7, "kp": 2, "ti": 100},
        {"slope": 0.02, "leak": 0, "delay": 7},
    ),
}


def settled_rate(model, log):
    result = monitor(model, log)
    return np.sum(np.array(result.alarms) >= 200) / (result.steps - 200)


@pytest.mark.slow(every=5)
@pytest.mark.parametrize("name", LOOPS)
def test_a_closed_loop_gives_its_plant_and_its_rate(here, name):
    loop, truth = LOOPS[name]
    result = fit_model(save("log.csv", **pi_loop(**loop, rows=1200)), inputs="valve", far=0.02)
    assert (result.outputs, result.dt, result.identified) == (("level",), 2, True)
    assert result.parameters.keys() == truth.keys()
    for key, (_, low, high) in result.parameters.items():
        assert low <= truth[key] <= high
    value, low, high = next(iter(result.parameters.values()))
    assert high - low < 0.5 * abs(value)
    assert load_model(result.model).disturbances == ("load",) * (name == "drifting")
    fresh = save("fresh.csv", **pi_loop(**loop, rows=3000, seed=1))
    assert 0.003 < settled_rate(result.model, fresh) < 0.05


def test_a_fixed_set_point_does_not_identify_the_plant(here, caplog):
    log = save("log.csv", **pi_loop(**LAG, rows=400, move=0))
    result = run("fit", log, "--inputs", "valve", "--order", "1", "--out", "loop.toml")
    assert result.exit_code == 0 and result.stdout.startswith("NOT IDENTIFIED")
    assert "set-point" in result.stdout and not caplog.messages
    model = load_model("loop.toml")
    assert "did not identify" in caplog.messages[0]
    assert "did not identify" in model.doubts[0] and model.family is None
    assert parse_model(model_text(with_detector(model, window=2))).doubts == model.doubts
    assert settled_rate(model, log) < 0.05


def test_many_signals_under_feedback(here):
    log = save("log.csv", **two_states(3000, 0))
    data = run_json("fit", log, "--inputs", "p", "q", "--dt", "0.5", "--far", "0.02")
    assert (data["order"], data["outputs"], data["identified"]) == (2, ["a", "b", "c"], True)
    model = load_model(data["model"])
    for k in range(12):
        found = model.C @ np.linalg.matrix_power(model.A, k) @ model.B
        true = known_plants.C @ np.linalg.matrix_power(known_plants.A, k) @ known_plants.B
        assert found == pytest.approx(true, abs=0.03)
    gain = known_plants.C @ np.linalg.solve(np.eye(2) - known_plants.A, known_plants.B)
    balance = model.offset("outputs") - gain @ (model.offset("inputs") - [5, -3])
    assert balance == pytest.approx([100, 0, 7], abs=0.1)
    assert all(
        0.8 < low < 1 < high < 1.2
        for low, high in (p["range"] for p in data["parameters"].values())
    )
    fresh = two_states(5000, 1)
    assert 0.01 < settled_rate(model, save("fresh.csv", **fresh)) < 0.04
    fresh["b"][4000:] += 1.5
    assert np.sum(np.array(monitor(model, save("fault.csv", **fresh)).alarms) >= 4000) > 950


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"dither": 0}, "p, q follow from the readings"),
        ({"q": lambda log: 0 * log["q"]}, "no move of q"),
        ({"q": lambda log: 2 * log["p"] + 1}, "q only moves together"),
    ],
)
def test_inputs_that_cannot_show_the_plant(here, change, said):
    log = two_states(500, 0, dither=change.get("dither", 1))
    log |= {"q": change["q"](log)} if "q" in change else {}
    result = fit_model(save("log.csv", **log), inputs=["p", "q"])
    assert result.identified is False and said in result.warnings[0] and not result.to_fill


def test_sensors_alone_among_other_columns(here):
    log, rows = two_states(600, 0), np.arange(600)
    columns = {"index": rows, "time (min)": rows + 3 * (rows > 300), "a [bar]": log["a"].round(1)}
    columns |= {"b": log["b"], "spare": 0 * rows + 4, "attack": (rows > 560) * 1}
    columns["b"][[50, 200]], columns["b"][561:] = np.nan, 1e3
    result = fit_model(save("log.csv", **columns))
    assert (result.outputs, result.inputs, result.dt) == (("a", "b", "spare"), (), 60)
    notes = " ".join(result.notes)
    assert all(word in notes for word in ("index", "39 rows", "gap", "constant", "2 rows"))
    model = load_model(result.model)
    assert model.units == {"a": "bar"} and result.residual_deviation["b"] < 2
    assert max(monitor(model, "log.csv").alarms) == 599
    refused = run("certify", result.model, "--horizon", "3")
    assert refused.exit_code == 2 and "no loop to close" in refused.output


def test_a_row_for_each_signal(here):
    table = np.array([*two_states(300, 0).values()])
    np.savetxt("wide.dat", table)
    np.savetxt("long.dat", table.T)
    wide, long = fit_model("wide.dat"), fit_model("long.dat")
    assert wide.outputs == long.outputs == tuple(f"column{i}" for i in range(1, 6))
    assert wide.rate == long.rate
    assert monitor(long.model, "wide.dat").alarms == monitor(long.model, "long.dat").alarms


def test_the_measured_rate_holds_for_its_own_detector_alone(here):
    result = fit_model(save("log.csv", **two_states(500, 0)))
    model = load_model(result.model)
    assert model.measured_far.low < 0.01 < model.measured_far.high
    assert "where the threshold was set" in monitor(model, "log.csv").findings[-1].detail
    section, data = false_alarms(SimpleNamespace(**vars(model)), model)
    assert data["measured_far"] == [*map(float, model.measured_far)] and data["far"] < 0.011
    assert section.facts[0][0] == "measured on the plant's log"
    changed = with_detector(model, window=2)
    assert changed.measured_far is None and "measured_far" not in model_text(changed)
    with pytest.raises(InputError, match=r"detector\.measured_far"):
        parse_model(model.text.replace("measured_far = [", "measured_far = [-"))


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--inputs", "pp"], "log.csv: --inputs pp: the log has no such column. Did you mean 'p'?"),
        (["--inputs", "p", "--outputs", "p"], "named twice"),
        (["--outputs", "9"], "numbered 1 to 5"),
        (["--far", "1"], "--far"),
        (["--dt", "-1"], "--dt"),
        (["--window", "100"], "--window"),
        (["--order", "400"], "--order"),
    ],
)
def test_bad_flags(here, flags, said):
    result = run("fit", save("log.csv", **two_states(120, 0)), *flags)
    assert result.exit_code == 2 and said in result.output
    assert not (here / "stealthbound-out").exists()


def test_a_file_is_replaced_only_when_asked_and_the_log_never(here):
    np.savetxt("log.txt", np.random.default_rng(0).normal(size=(120, 2)))
    (mine := here / "mine.toml").write_text("# mine", encoding="utf-8")
    assert run_json("fit", "log.txt", "--out", "mine.toml")["model"] == "mine-2.toml"
    assert mine.read_text(encoding="utf-8") == "# mine"
    assert run_json("fit", "log.txt", "--out", "mine.toml", "--force")["model"] == "mine.toml"
    assert load_model(mine).name == "mine"
    with pytest.raises(InputError, match="is the log"):
        fit_model("log.txt", out="log.txt", force=True)
    (here / "folder.toml").mkdir()
    assert fit_model("log.txt", out="folder.toml").model.as_posix() == "folder.toml/log.toml"


def test_a_column_of_unread_numbers_is_not_passed_over(here):
    rows = "".join(f"{k % 7},({k % 5}.5),pump on\n" for k in range(60))
    (here / "log.csv").write_text(f"a,b,remark\n{rows}", encoding="utf-8")
    with pytest.raises(InputError, match=r"line 2, b: found '\(0\.5\)'"):
        fit_model("log.csv")
    assert "left out remark: text" in fit_model("log.csv", ignore="b").notes


def test_a_short_log_is_refused(here):
    with pytest.raises(InputError, match=r"log\.csv: found \d+ whole rows"):
        fit_model(save("log.csv", **two_states(20, 0)))


@pytest.mark.parametrize("den", [(0.1,), (0.0,), (0.5, 0.04), (0.2, 0.3)])
def test_the_sampled_plant_is_that_of_a_model_file(den):
    model = parse_model(
        f'format = 1\n[plant]\ntime = "continuous"\ndt = 1\nnum = [0.7]\nden = {[1, *den]}\n'
        'delay = 2.3\n[noise]\ninput = 1\nsensor = 1\n[detector]\nkind = "none"'
    )
    pulse = [model.C @ np.linalg.matrix_power(model.A, k) @ model.B for k in range(19)]
    assert Process(0.7, den, 2.3).response(np.eye(20)[0])[1:] == pytest.approx(np.ravel(pulse))


def test_reflection_coefficients():
    coefficients = np.poly([0.9, -0.3, 0.5 + 0.4j, 0.5 - 0.4j]).real
    assert polynomial(reflections(coefficients)) == pytest.approx(coefficients)


def test_a_held_out_rate_is_as_sure_as_it_says():
    from scipy.stats import chi2

    rng, held = np.random.default_rng(0), 0
    for _ in range(200):
        sums = np.convolve(rng.normal(size=3000) ** 2, np.ones(8), "valid")
        rate = held_out_threshold([sums], 0.02)
        held += rate.low <= chi2.sf(rate.threshold, 8) <= rate.high
    assert held >= 185 and rate.independent < 1500 and not rate.extrapolated
    assert held_out_threshold([sums], 1e-6).threshold > sums.max()


def test_the_grid_of_a_rounded_signal():
    values = np.random.default_rng(0).normal(30, 3, 2000)
    assert resolution(values) == 0 == resolution(0 * values)
    assert resolution(values.round(2)) == 0.01
    assert resolution(((values / 0.3223).round() * 0.3223).round(2)) == pytest.approx(0.3223, 0.01)


@pytest.mark.slow
def test_tennessee_eastman(here, samples):
    model = load_model(fit_model(samples / "tep_d00.dat").model)
    assert monitor(model, samples / "tep_d00_te.dat").as_dict()["alarm_rate"] <= 0.02
    for fault in ("01", "04"):
        assert sum(k >= 160 for k in monitor(model, samples / f"tep_d{fault}_te.dat").alarms) >= 792


@pytest.mark.slow
def test_batadal(here, samples):
    model = fit_model(samples / "batadal_clean.csv").model
    score = monitor(model, samples / "batadal_attacks.csv", labels="ATT_FLAG").as_dict()["score"]
    assert score["found"] == 7 and score["false_alarm_rate"] < 0.05
