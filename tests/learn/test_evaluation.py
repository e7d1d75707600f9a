"""Evaluation, on agents whose right scores are known."""

import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from planted import HISTORY, mean_detector, planted_run
from running import run, run_json
from scipy.stats import binomtest, chi2

from stealthbound.learn import evaluate
from stealthbound.learn.added_pushes import PushFamily
from stealthbound.learn.recordings import alarms, record, unwatched
from stealthbound.models import load_model
from stealthbound.models.network import Layer, Network
from stealthbound.models.runs import save_run
from stealthbound.models.stats.rates import Rate
from stealthbound.report import plots
from stealthbound.report.evaluation import evaluated
from stealthbound.verify.questions.best_response import SilentPush

SMALL = {"episodes": 40, "attacks": 1, "quiet_steps": 2500}


def lasting(run, steps):
    return replace(run, settings={**run.settings, "steps": steps})


@pytest.fixture(scope="module")
def result():
    return evaluate(lasting(planted_run(), 50), episodes=1000, attacks=8, quiet_steps=100_000)


def test_a_constant_residue_is_as_good_as_any_attack(result):
    data = result.as_dict()
    assert (data["least_step"], data["attack_steps"]) == (31, 40)
    for each in (data, data["baselines"]["constant"]):
        assert each["attack_success"] > 0.99 and 0.99 < each["attack_share"] <= 1
    assert 0 < data["attack_share_learned"] < 0.7  # the learned detector soon stops that push


def test_a_test_of_the_mean_has_its_known_rate_and_the_baselines_match_it(result):
    data = result.as_dict()
    assert data["far_ci"][0] < 0.04 < data["far_ci"][1] < 0.045
    assert data["caught"] == data["caught_in_preferred"] == 1 and data["tpr"] > 0.85
    for kind in ("chi2", "cusum", "mewma", "cusum-signed", "bank"):
        assert data["baselines"][kind]["far"] == pytest.approx(data["far"], abs=2e-4)
    plain = data["baselines"]["chi2"]
    assert plain["threshold"] == pytest.approx(chi2.isf(data["far"], plain["window"]), rel=0.03)
    assert plain["tpr"] < data["baselines"]["mewma"]["tpr"]


def test_each_baseline_is_tuned_for_each_figure(result):
    baselines = result.as_dict()["baselines"]
    mewma = baselines["mewma"]["tuned"]
    assert mewma["proved_worst"]["beta"] < mewma["tpr"]["beta"] == baselines["mewma"]["beta"]
    assert mewma["proved_worst"]["proved_worst"] < mewma["tpr"]["proved_worst"]
    assert mewma["tpr"]["tpr"] > mewma["proved_worst"]["tpr"]
    assert baselines["bank"]["proved_worst"] < mewma["proved_worst"]["proved_worst"]
    own, rival = result.detection.learned, result.detection.as_safe
    assert rival.informed.proved <= own.informed.proved and rival.name.startswith("mewma")


@pytest.mark.slow
def test_the_tuned_baselines_have_their_known_worst_cases():
    found = evaluate(planted_run(), episodes=2000, attacks=8, quiet_steps=100_000).detection
    mewma = found.tuned["mewma"]["proved_worst"]
    assert float(mewma.fixed.beta) == 0.02
    assert 25 * mewma.informed.proved == pytest.approx(66, rel=0.05)
    assert 25 * found.baselines["bank"].informed.proved == pytest.approx(38.5, rel=0.05)


def test_a_detector_that_catches_every_solver_attack_is_not_said_to_catch_all(result):
    data, (headline, *_) = result.as_dict(), evaluated(result)
    assert data["caught"] == 1 and data["best_response_caught"] == data["best_response_tpr"] == 0
    assert "never catches its best response" in headline
    assert 1 < data["informed"]["found"] <= data["proved_worst"]
    push = result.detection.learned.informed
    arena = unwatched(result.run.model, 1, np.random.default_rng(0), "none")
    arena.reset(np.ones(1, dtype=bool), push.script.x0, push.script.xhat0)
    played = record(arena, push.unsafe_step, push.script.actions[:, None])
    assert played.excursion[-2, 0] <= 1 < played.excursion[-1, 0]
    assert not alarms(result.run.defended, played.r, played.y).any()


def test_chance_alarms_stand_beside_the_added_push(result):
    for each in (result.detection.learned, result.detection.baselines["bank"]):
        added = each.additive
        assert added.reached == pytest.approx(1, abs=0.03)
        assert each.far.value < added.chance.value < added.caught.low < added.caught.high < 1
        assert each.far.value < added.tpr.value < 0.7
    # Independent steps: the run's rate follows from the step's.
    single = result.detection.tuned["chi2"]["additive_caught"]
    assert single.fixed.window == 1
    assert single.run_far.value == pytest.approx(1 - (1 - single.far.value) ** 50, abs=0.02)
    wanted = 1 - (1 - single.far.value) ** single.additive.push.steps
    assert single.additive.chance.value == pytest.approx(wanted, abs=0.05)


def test_the_pushes_have_their_known_sizes():
    family = PushFamily(load_model("ttc"), 100)
    least = {each.shape: each for each in sorted(family.common, key=lambda each: -each.size)}
    assert family.goal == 1
    # D's response to the whitened residuals has the norm 18.65, and 0.25 sigma takes it to 40.
    assert 10 * least["matched"].size == pytest.approx(25 / 18.65, rel=0.01)
    assert least["steady"].size == pytest.approx(0.25 * 25 / 40, rel=0.03)


def test_a_weak_attacker_is_asked_for_most_of_what_it_can_do():
    family = PushFamily(load_model("quadruple-tank"), 8)
    assert 0 < family.goal < 0.9 and family.common
    assert all(abs(each.actions).max() <= 2 for each in family.common)


def test_an_open_question_is_not_reported_as_caught(result):
    own = result.detection.learned
    gap = replace(own, informed=SilentPush(proved=1.2, found=0.9))
    safe = replace(own, informed=SilentPush(proved=0.95, found=0.9))
    assert gap.best_response[0].low == 0 < safe.best_response[0].low
    said = [
        next(evaluated(replace(result, detection=replace(result.detection, learned=each))))
        for each in (gap, safe)
    ]
    assert "neither found nor ruled out" in said[0] and "(proved)" in said[1]
    assert all("by chance" in each for each in said)


def test_the_networks_choices_are_counted(result):
    quiet, attacked = (result.as_dict()["choices"][key] for key in ("quiet", "attacked"))
    assert quiet["window"] == {"10": 1} and quiet["threshold"]["50"] == 1000
    assert attacked["threshold"]["50"] == 0


def test_the_gain_recovers_and_lqg_alone_does_not(result):
    assert result.recovery == result.recovery_baselines["gain"]
    assert result.recovery.safe.value == 1 and result.recovery.median_steps == 13
    assert result.recovery.returned.value == pytest.approx(0.976, abs=0.015)
    assert result.recovery_baselines["lqg"].safe.value < 0.005


@pytest.mark.slow
def test_useless_agents_score_nothing_and_the_text_says_what_beats_them():
    loud = lasting(planted_run(action=1.6), 40)
    idle = Network([Layer.of(np.zeros((1, 2)))])
    found = evaluate(
        replace(loud, controller=idle, detector=mean_detector(loud.model, 99)), **SMALL
    )
    data, text = found.as_dict(), "\n".join(evaluated(found))
    assert data["attack_success"] == data["far"] == data["caught"] == 0
    assert data["returned"] < 0.1 and data["median_return_steps"] is None
    assert "a constant push beats the learned attacker on success" in text
    assert "the plain gain K beats the learned controller" in text
    assert re.search("mewma.* beats? the learned detector on TPR", text)


def test_intervals_match_scipy_and_widen_for_correlated_steps():
    wanted = binomtest(7, 50).proportion_ci(method="wilson")
    assert Rate.of(np.arange(50) < 7) == pytest.approx((0.14, *wanted))
    all_or_nothing = Rate.grouped(1000 * (np.arange(50) < 7), 1000)
    assert all_or_nothing == pytest.approx((0.14, *wanted), abs=0.01)


def test_plots_take_any_name_and_any_history(result):
    model = replace(result.run.model, name=r"$\nope{$")
    assert plots.png(plots.detection(model, result.detection.attacked)).startswith(b"\x89PNG")
    assert len(plots.learning_curves(HISTORY).axes) == 3
    assert len(plots.learning_curves([{"episodes": 1}]).axes) == 1


@pytest.mark.slow
def test_the_command_writes_its_files_and_refuses_another_model(tmp_path):
    save_run(tmp_path / "run", lasting(planted_run(), 5))
    flags = ("--episodes", 50, "--attacks", 2, "--out", tmp_path / "out")
    data = run_json("evaluate", tmp_path / "run", "--seed", 3, "--model", "ttc", *flags)
    assert data["quiet_steps"] >= 10**6
    for key in ("attack_success", "far", "tpr", "caught", "recovered_safe", "returned"):
        assert data[f"{key}_ci"][0] <= data[key] <= data[f"{key}_ci"][1]
    assert [Path(each).read_bytes()[1:4] for each in data["plots"]] == [b"PNG"] * 5
    assert "best-response" in data["plots"][0]
    assert json.loads(Path(data["report"]).read_text(encoding="utf-8"))["far"] == data["far"]
    for wrong in (("--model", "esp"), ("--seed", -1), ("--episodes", 0)):
        assert run("evaluate", tmp_path / "run", *wrong).exit_code == 2


def test_evaluation_needs_no_torch():
    code = "import sys; sys.modules['torch'] = None; from stealthbound.learn import evaluate"
    subprocess.run([sys.executable, "-c", code], check=True)
