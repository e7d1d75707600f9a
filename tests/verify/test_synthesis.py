"""Detectors made for a loop's limits, and the floor under all detectors."""

import math
import tomllib
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from running import run, run_json
from scipy.special import ndtri

from stealthbound.models import InputError, Range, load_model, parse_model, simulate
from stealthbound.models.detectors.filter import MAX_TAPS
from stealthbound.models.modelfile.editing import with_new_detectors
from stealthbound.models.overrides import with_detectors, with_protected
from stealthbound.proofs.kernel.loop import Limit
from stealthbound.verify import check, design, reach
from stealthbound.verify.options import resolve_options
from stealthbound.verify.questions.floor import NO_DETECTOR, floor, mahalanobis
from stealthbound.verify.synthesis import (
    best_plain,
    matched_bank,
    plain_candidates,
    run_alarm_chance,
    worst_case,
)
from stealthbound.verify.synthesis.pushes import Pushes

TTC = load_model("ttc")
NORM = 18.65096
"""That of D's response to whitened residuals over 100 steps."""
SCALAR = """format = 1
name = "tank"  # on the roof
horizon = 6

[plant]
time = "discrete"
dt = 1
states = ["h"]
inputs = ["pump"]
outputs = ["gauge"]
A = [[0.9]]
B = [[1]]
C = [[1]]

# As delivered.
[detector]
kind = "chi2"
far = 0.01

# Measured in March.
[noise]
process = [[0.01]]
sensor = [[0.04]]

[controller]
K = [[0.5]]

[attack]
gauge = [-inf, inf]

[safe]
h = [-1, 1]
"""
DETECTOR = '# As delivered.\n[detector]\nkind = "chi2"\nfar = 0.01\n'
NONE = '[detector]\nkind = "none"\n'


def tank(*changes):
    text = SCALAR
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return parse_model(text)


def measured_rate(model, steps=400, runs=300):
    """With its standard error, from the simulator, once the filters are full."""
    honest = with_protected(model, model.inputs + model.outputs)
    rates = simulate(honest, steps, runs=runs, seed=5).alarm[:, steps // 3 :].mean(axis=1)
    return rates.mean(), rates.std() / math.sqrt(runs)


def test_the_matched_bank_meets_the_closed_form():
    designed = with_detectors(TTC, matched_bank(TTC, 0.037, 100))
    assert [each.kind for each in designed.detectors] == ["filter", "filter", "bound"]
    assert 0.0369 < designed.false_alarm_rate <= 0.037
    assert 25 * worst_case(designed, 100) == pytest.approx(-NORM * ndtri(0.037 / 2), rel=2e-3)
    assert run_alarm_chance(designed, 100) == pytest.approx(0.29, abs=0.03)


def test_a_stable_plant_gets_a_filter_of_few_states():
    model = tank()
    own, _ = matched_bank(model, 0.01, 400)
    assert not own.taps and len(own.A) <= 2


def test_given_rows_are_matched_in_place_of_the_limits():
    ahead = Limit("ahead", (Fraction(1), Fraction(3, 10)), Range(Fraction(-25), Fraction(25)))
    pushes = Pushes(TTC, 25, rows=[ahead])
    own, other = (matched_bank(TTC, 0.01, 25, rows=rows) for rows in ([ahead], None))
    assert len(own) == 2 and pushes.worst(own) < 0.99 * pushes.worst(other)


@pytest.mark.parametrize(
    "change",
    [
        ("gauge = [-inf, inf]", "pump = [-2, 2]"),
        ("[attack]", "[observer]\nL = [[0.8]]\n[attack]"),
        ("h = [-1, 1]", "h = [-inf, 1]"),
    ],
    ids=["actuator", "correlated", "one-sided"],
)
def test_the_estimate_is_the_proved_reach_at_the_measured_rate(change):
    model = tank(change)
    designed = with_detectors(model, matched_bank(model, 0.05, 6))
    proved = reach(designed, noise="none").upper.max()
    assert worst_case(designed, 6) == pytest.approx(proved, rel=2e-3)
    rate, error = measured_rate(designed)
    assert rate == pytest.approx(0.05, abs=3.5 * error)
    assert proved < worst_case(with_detectors(model, model.detectors), 6)


def test_the_chance_in_a_run_of_independent_steps():
    assert run_alarm_chance(tank(), 50) == pytest.approx(1 - 0.99**50, abs=0.025)
    rare = tank(("far = 0.01", "far = 1e-9"))
    assert run_alarm_chance(rare, 50) == pytest.approx(5e-8, rel=1e-3)


@pytest.mark.slow
def test_the_best_plain_detector_beats_its_whole_grid():
    candidates = [with_detectors(TTC, each) for each in plain_candidates(TTC, 0.01)]
    assert len({each.detector.kind for each in candidates}) == 6
    assert all(0.00999 < each.false_alarm_rate <= 0.01 for each in candidates)
    pushes = Pushes(TTC, 20)
    best = pushes.worst(best_plain(TTC, 0.01, 20))
    assert all(pushes.worst(each.detectors, best) >= best - 1e-4 for each in candidates)


def test_the_floor_of_ttc(tmp_path):
    found = floor(resolve_options(TTC, noise="none", out=tmp_path), 0.01)
    assert (found.push.name, found.push.step, found.conclusion) == ("D", 100, NO_DETECTOR)
    assert found.push.value == pytest.approx(43.39, abs=0.01)
    assert found.gain == pytest.approx(NORM, rel=1e-4)
    assert found.least_rate == pytest.approx(0.09, abs=1e-3)
    assert check(found.proof, model="ttc").valid


def test_the_floor_does_not_depend_on_the_observer_that_reads_it():
    """With an actuator attack and no feedback, every gain reads the same signals."""
    changes = ("gauge = [-inf, inf]", "pump = [-2, 2]"), ("K = [[0.5]]", "K = [[0]]")
    models = tank(*changes), tank(*changes, ("[attack]", "[observer]\nL = [[0.8]]\n[attack]"))
    kalman, other = (floor(resolve_options(each, horizon=30), 0.05) for each in models)
    assert not models[1].white
    assert other.push.value == pytest.approx(kalman.push.value, rel=1e-3)


def test_the_norm_of_correlated_residuals():
    law = tank(("[attack]", "[observer]\nL = [[0.8]]\n[attack]")).residues
    r = np.random.default_rng(0).standard_normal((5, 1))
    z = (r @ law.whitener.T).ravel()
    assert mahalanobis(law, r) ** 2 == pytest.approx(
        z @ np.linalg.solve(law.window_covariance(5), z)
    )


def test_a_floor_that_rests_on_a_saturated_actuator_concludes_nothing():
    attack = "gauge = [-inf, inf]\npump = [-2, 2]\n[limits]\npump = [-0.5, 0.5]"
    found = floor(resolve_options(tank(("gauge = [-inf, inf]", attack))), 0.01)
    assert found.passes and found.conclusion is None and "at its limit" in found.reason


def test_the_command_writes_a_model_and_its_proof(here):
    Path("tank.toml").write_text(SCALAR)
    data = run_json("design", "tank.toml", "--synthesize", "--noise", "none", "--horizon", 5)
    text, designed = Path(data["model"]).read_text(), load_model(data["model"])
    assert "# on the roof" in text and "# Measured in March.\n[noise]" in text
    assert "As delivered" not in text and designed.horizon == 5
    assert data["verdict"] == "safe" and data["asked_far"] == 0.01 >= designed.false_alarm_rate
    assert run("check", data["proof"], "--model", data["model"]).exit_code == 0
    assert run("check", data["proof"], "--model", "tank.toml").exit_code == 1
    assert check(data["floor"]["proof"]).valid and data["floor"]["conclusion"] is None
    assert data["floor"]["value"] < data["reach"]["value"] <= data["best_plain"]["reach"]["value"]
    assert data["reach_twice"]["horizon"] == data["best_plain"]["reach_twice"]["horizon"] == 10
    assert data["reach_twice"]["proved"] and data["run_alarm_chance"] > data["far"]


def test_where_the_floor_passes_a_limit_the_headline_says_so(here):
    Path("tank.toml").write_text(SCALAR.replace("[-1, 1]", "[-0.2, 0.2]").replace(DETECTOR, NONE))
    result = run("design", "tank.toml", "--synthesize", "--noise", "none", "--far", 0.01)
    assert result.exit_code == 1 and NO_DETECTOR in result.stdout.splitlines()[0]
    assert "worst up to step 12" in result.stdout and "best plain (" in result.stdout


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ([(DETECTOR, NONE)], {}, "--far 0.01"),
        ([], {"far": 1}, "strictly between"),
        ([], {"far": math.nan}, "strictly between"),
        ([], {"window": 3}, "--window: does not go"),
        ([], {"period": True}, "found both"),
        ([], {"horizon": "inf"}, "fitted to its horizon"),
        ([("[safe]\nh = [-1, 1]", "")], {}, "found no limit"),
    ],
)
def test_bad_questions_are_refused(changes, options, message):
    with pytest.raises(InputError, match=message):
        design(tank(*changes), synthesize=True, **options)


def test_a_file_that_cannot_be_edited_is_written_afresh():
    model = tank(("gauge = [-inf, inf]", "gauge = [-inf, inf]\npump = [-1, 1]"))
    model = with_detectors(with_protected(model, ["pump"]), matched_bank(model, 0.01, 6))
    text = with_new_detectors(model, "")
    assert "pump" not in tomllib.loads(text)["attack"]
    assert parse_model(text).detectors == model.detectors


RANGES = ("[plant]", "[parameters]\na = { value = 0.9, range = [0.88, 0.92] }\n[plant]")
CASES = {
    "ranges": ([RANGES, ("[[0.9]]", '[["a"]]')], {}, "safe"),
    "gaussian": ([("[-1, 1]", "[-4, 4]")], {"noise": "gaussian"}, "safe"),
    "output": ([("h = [-1, 1]", "gauge = [-inf, 1]")], {}, "safe"),
    "covert": ([("[attack]", "[attack]\npump = [-inf, inf]")], {}, "unsafe"),
    "timed": ([("[-inf, inf]", "{ range = [-9, 9], steps = 2 }")], {}, "safe"),
    "authenticated": ([], {"authenticate": ["gauge=1/3"]}, "safe"),
    "protected": ([], {"protect": ["gauge"]}, "safe"),
    "no steps": ([], {"horizon": 0}, "safe"),
    "no attacker needed": ([("[safe]", "[initial]\nh = [-2, 2]\n[safe]")], {}, "unsafe"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_other_loops(case, tmp_path):
    changes, options, verdict = CASES[case]
    options = {"noise": "none", "far": 0.01, "out": tmp_path} | options
    result = design(tank(*changes), synthesize=True, **options)
    assert result.verdict == verdict and result.far <= 0.01
    assert check(result.proof, model=result.model).valid
    assert result.bank.reach.proved and result.bank.reach.share <= result.best_plain.reach.share
    assert (NO_DETECTOR in result.headline) == (case == "covert")
    assert result.as_dict()["model"] == str(result.model)


@pytest.mark.slow
def test_a_horizon_beyond_the_taps():
    horizon = 2 * MAX_TAPS
    designed = with_detectors(TTC, matched_bank(TTC, 0.037, horizon))
    least = floor(resolve_options(TTC, horizon=horizon), 0.037 / 2).push.value
    assert least <= 25 * worst_case(designed, horizon) < 1.1 * least


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [65, 100])
def test_the_targets_on_ttc(horizon):
    result = design(TTC, synthesize=True, far=0.037, noise="none", horizon=horizon)
    filters = result.matched or result.bank
    assert result.verdict == "safe" and result.bank.reach.share <= result.best_plain.reach.share
    assert filters.reach.proved and 25 * filters.reach.share <= (25 if horizon == 65 else 42)
    rate, error = measured_rate(result.designed, 900)
    assert rate <= 0.037 + 3 * error
