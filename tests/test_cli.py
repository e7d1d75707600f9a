import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import z3
from running import run, run_json

from stealthbound import verify
from stealthbound.models import catalogue

pytestmark = pytest.mark.usefixtures("here")
TTC = catalogue("ttc").text


def edited_ttc(old, new):
    assert old in TTC
    Path("loop.toml").write_text(TTC.replace(old, new), encoding="utf-8")
    return "loop.toml"


def test_certify_then_check():
    unsafe = run_json("certify", "ttc", code=1)
    safe = run_json("certify", "ttc", "--horizon", 20, "--threshold", 11.5)
    assert (unsafe["verdict"], unsafe["first_unsafe_step"], unsafe["evidence"]) == (
        "unsafe",
        23,
        "replay",
    )
    assert (safe["verdict"], safe["horizon"], safe["evidence"]) == ("safe", 20, "certificate")
    for result, word in ((unsafe, "unsafe:"), (safe, "safe:")):
        checked = run_json("check", result["proof"], "--model", "ttc")
        assert checked["valid"] and checked["claim"].startswith(word)
    assert "horizon 20" in checked["claim"] and "threshold 11.5" in checked["claim"]
    other = edited_ttc("D = [-25, 25]", "D = [-25, 25.000000000000000000001]")
    assert not run_json("check", safe["proof"], "--model", other, code=1)["valid"]


def test_sigmas_give_their_risk():
    result = run_json("certify", "ttc", "--horizon", 10, "--sigmas", 4)
    assert result["risk"] == pytest.approx(40 * 3.167124e-5, rel=1e-5)
    assert run_json("check", result["proof"])["risk"] == pytest.approx(result["risk"])


def test_a_second_result_leaves_the_first_file_alone():
    first = Path(run_json("certify", "ttc", "--horizon", 5, "--out", "o")["proof"])
    text = first.read_text(encoding="utf-8")
    second = Path(run_json("certify", "ttc", "--horizon", 6, "--out", "o")["proof"])
    assert second != first and first.read_text(encoding="utf-8") == text


def test_an_attack_plays_back_from_each_of_its_files():
    result = run_json("attack", "ttc", "--count", 2)
    Path("printed.json").write_text(json.dumps(result))
    first = result["attacks"][0]
    assert len(result["attacks"]) == 2 and first["step"] == 23
    assert np.shape(first["sensor_attack"]) == (23, 1) and np.shape(first["w"]) == (23, 2)
    with open(first["csv"], encoding="utf-8") as file:
        assert float(list(csv.DictReader(file))[-1]["x_D"]) == pytest.approx(
            first["crossing"]["value"]
        )
    for path in (first["proof"], first["csv"], "printed.json"):
        played = run_json("simulate", "ttc", "--attack", path)
        assert (played["first_alarm"], played["first_unsafe_step"]) == (None, 23)
    assert run_json("simulate", "ttc", "--attack", first["csv"], "--threshold", 6)["alarms"]
    assert run("simulate", "two-sensor", "--attack", first["proof"]).exit_code == 2


def test_attack_exits_with_one_when_there_is_none():
    assert run_json("attack", "ttc", "--horizon", 10, code=1)["attacks"] == []


@pytest.mark.slow
def test_the_smt_engine_finds_an_attack_by_itself(monkeypatch):
    monkeypatch.delattr("clarabel.DefaultSolver")
    result = run_json("attack", "ttc", "--noise", "none", "--engine", "smt", "--horizon", 35)
    assert result["attacks"][0]["step"] == 31
    assert run_json("check", result["proof"])["valid"]


def test_the_smt_engine_answers_the_other_questions_and_says_so():
    flags = ("--noise", "none", "--engine", "smt")
    assert run_json("certify", "ttc", "--horizon", 4, *flags)["evidence"] == "solver"
    table = run_json("reach", "ttc", "--horizon", 1, *flags)
    assert table["upper"][1] == pytest.approx([7.54407, 15.92667], rel=1e-5)
    region = run_json("invariant", "ttc", "--steps", 5, "--depth", 0.3, *flags)
    assert region["peak"] == pytest.approx([8.4, 72.50136]) and region["stays_safe"] is False


@pytest.mark.parametrize(
    ("arguments", "code", "answer"),
    [
        (("invariant", "ttc", "--steps", 5), 0, z3.unsat),
        (("invariant", "ttc", "--steps", 4), 1, z3.sat),
        (("certify", "ttc", "--horizon", 2), 0, z3.unsat),
        (("reach", "ttc", "--horizon", 2), 0, z3.unsat),
    ],
)
def test_questions_are_written_as_smtlib(arguments, code, answer):
    result = run_json(*arguments, "--noise", "none", "--smtlib", code=code)
    solver = z3.Solver()
    solver.from_file(result["smtlib"])
    assert solver.check() == answer
    assert run_json("check", result["proof"], "--model", "ttc")["valid"]


def test_simulation_without_attack_alarms_at_the_designed_rate():
    result = run_json("simulate", "ttc", "--runs", 400, "--horizon", 500)
    assert result["alarm_rate"] == pytest.approx(0.034788, abs=0.003)


def test_a_time_out_is_unknown():
    result = run_json("reach", "ttc", "--horizon", 3000, "--timeout", 0.05, code=3)
    assert "time limit" in result["reason"] and len(result["upper"]) == 3001


def test_holding_every_channel_is_explained():
    loop = edited_ttc("position = [-inf, inf]", "position = [-inf, inf]\naccel = [-20, 20]")
    assert "No residual detector helps" in run("certify", loop, "--noise", "none").stdout


def test_names_are_not_markup():
    loop = edited_ttc('name = "ttc"', 'name = "[red]../a|b)"')
    assert "[red]../a|b)" in run("certify", loop, "--horizon", 3, "--out", "o").stdout
    assert [path.parent.name for path in Path().glob("**/*.json")] == ["o"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("B = [[0.005], [0.1]]", "B = [[0.005, 0.1]]", "plant.B"),
        ("C = [[1, 0]]", "C = [[nan, 0]]", "NaN"),
        ("sensor = [[0.0001]]", "sensor = [[-0.0001]]", "noise.sensor"),
        ("threshold = 12", "treshold = 12", "threshold"),
        ("D = [-25, 25]", "D = [25, -25]", "reversed"),
        ("K = [[16.0302, 5.6622]]", "K = [[-16.0302, -5.6622]]", "unstable"),
        (TTC[TTC.index("0.005], [0.1]]") :], "", "cut off"),
        ("[safe]\nD = [-25, 25]\nV = [-30, 30]", "", "no limit"),
    ],
)
def test_a_bad_model_names_its_cause(old, new, cause):
    result = run("certify", edited_ttc(old, new))
    assert (result.exit_code, result.stdout) == (2, "")
    assert "loop.toml" in result.stderr and cause in result.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("certify tcc", "ttc"),
        ("certify ttc --noise gauss", "gaussian"),
        ("certify ttc --horizon -1", "--horizon"),
        ("certify ttc --risk 2", "--risk"),
        ("certify ttc --sigmas nan", "--sigmas"),
        ("certify ttc --timeout 0", "--timeout"),
        ("certify two-sensor --noise bounded", "process_bound"),
        ("attack ttc --count 0", "--count"),
        ("invariant ttc --steps 5 --depth 3", "--depth"),
        ("check missing.json", "missing.json"),
        ("simulate ttc --attack missing.csv", "missing.csv"),
        ("models tcc", "ttc"),
    ],
)
def test_a_bad_argument_names_its_cause(arguments, cause):
    result = run(*arguments.split())
    assert result.exit_code == 2 and cause in result.stderr


def test_a_cut_off_proof_is_bad_input():
    path = Path(run_json("certify", "ttc", "--horizon", 5)["proof"])
    path.write_text(path.read_text(encoding="utf-8")[:-200], encoding="utf-8")
    assert "valid JSON" in run_json("check", path, code=2)["error"]


def test_a_fault_of_ours_has_its_own_exit_code(monkeypatch):
    monkeypatch.setattr(verify, "certify", lambda *_, **__: 1 / 0)
    result = run("certify", "ttc")
    assert result.exit_code == 4 and "ZeroDivisionError" in result.stderr


def test_a_headline_loads_no_other_question():
    code = "import sys; from stealthbound.verify import certify; certify('ttc', horizon=3).headline"
    code += "; assert not {'scipy.optimize', 'stealthbound.verify.policy.beam'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_help_imports_nothing_heavy():
    code = "import sys, stealthbound.cli; assert not {'numpy', 'pydantic'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
