"""Evaluation, on agents whose right scores are known."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from planted import HISTORY, mean_detector, planted_run
from running import run, run_json
from scipy.stats import binomtest

from stealthbound.learn import evaluate
from stealthbound.models.network import Layer, Network
from stealthbound.models.runs import save_run
from stealthbound.models.stats.rates import Rate
from stealthbound.report import plots
from stealthbound.report.evaluation import evaluated

SMALL = {"episodes": 100, "attacks": 3, "quiet_steps": 2500}


@pytest.fixture(scope="module")
def result():
    return evaluate(planted_run(), episodes=2000, attacks=9, quiet_steps=100_000)


def test_a_constant_residue_is_as_good_as_any_attack(result):
    data = result.as_dict()
    assert (data["least_step"], data["attack_steps"]) == (31, 40)
    for each in (data, data["baselines"]["constant"]):
        assert each["attack_success"] > 0.99 and 0.99 < each["attack_share"] <= 1


def test_a_test_of_the_mean_has_its_known_rate_and_the_baselines_match_it(result):
    data = result.as_dict()
    assert data["far_ci"][0] < 0.04 < data["far_ci"][1] < 0.045
    assert data["caught"] == data["caught_in_preferred"] == 1 and data["tpr"] > 0.85
    for kind in ("chi2", "cusum", "mewma"):
        assert data["baselines"][kind]["far"] == pytest.approx(data["far"], abs=2e-4)
    assert data["baselines"]["chi2"]["threshold"] == pytest.approx(11.64, abs=0.3)
    assert data["baselines"]["chi2"]["tpr"] < data["baselines"]["mewma"]["tpr"]


def test_the_gain_recovers_and_lqg_alone_does_not(result):
    assert result.recovery == result.recovery_baselines["gain"]
    assert result.recovery.safe.value == 1 and result.recovery.median_steps == 13
    assert result.recovery.returned.value == pytest.approx(0.976, abs=0.012)
    assert result.recovery_baselines["lqg"].safe.value < 0.005


def test_useless_agents_score_nothing_and_the_text_says_what_beats_them():
    loud = planted_run(action=1.6)
    idle = Network([Layer.of(np.zeros((1, 2)))])
    found = evaluate(
        replace(loud, controller=idle, detector=mean_detector(loud.model, 99)), **SMALL
    )
    data, text = found.as_dict(), "\n".join(evaluated(found))
    assert data["attack_success"] == data["far"] == data["caught"] == 0
    assert data["returned"] < 0.1 and data["median_return_steps"] is None
    assert "a constant push beats the learned attacker on success" in text
    assert "the plain gain K beats the learned controller" in text
    assert "mewma beats the learned detector" in text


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


def test_the_command_writes_its_files_and_refuses_another_model(tmp_path):
    save_run(tmp_path / "run", planted_run())
    flags = ("--episodes", 50, "--attacks", 2, "--out", tmp_path / "out")
    data = run_json("evaluate", tmp_path / "run", "--seed", 3, "--model", "ttc", *flags)
    assert data["quiet_steps"] >= 10**6
    for key in ("attack_success", "far", "tpr", "caught", "recovered_safe", "returned"):
        assert data[f"{key}_ci"][0] <= data[key] <= data[f"{key}_ci"][1]
    assert [Path(each).read_bytes()[1:4] for each in data["plots"]] == [b"PNG"] * 4
    assert json.loads(Path(data["report"]).read_text(encoding="utf-8"))["far"] == data["far"]
    for wrong in (("--model", "esp"), ("--seed", -1), ("--episodes", 0)):
        assert run("evaluate", tmp_path / "run", *wrong).exit_code == 2


def test_evaluation_needs_no_torch():
    code = "import sys; sys.modules['torch'] = None; from stealthbound.learn import evaluate"
    subprocess.run([sys.executable, "-c", code], check=True)
