"""What would make a true result mislead is said in its first line."""

import os
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
from loops import FREE, changed, model, noise_options, random_loop
from running import run, run_json

from stealthbound import verify
from stealthbound.models import model_from_dict
from stealthbound.models.network import Layer, Network
from stealthbound.proofs import check_proof
from stealthbound.report import write_report
from stealthbound.report.quoting import command_line
from stealthbound.sweep import sweep
from stealthbound.verify.attacks.unattacked import honest_exit
from stealthbound.verify.options import resolve_options

pytestmark = pytest.mark.usefixtures("here", "no_layout", "few_false_alarms")

TANK = {
    "format": 1,
    "name": "tank",
    "horizon": 8,
    "plant": {"time": "discrete", "A": 0.8, "B": 0.5, "C": 1},
    "noise": {"process": 0.04, "sensor": 0.02, "process_bound": 0.3, "sensor_bound": 0.1},
    "controller": {"K": 0.4},
    "detector": {"kind": "chi2", "far": 0.02},
    "attack": {"y1": [-0.01, 0.01]},
    "safe": {"x1": [-1.3, 1.3]},
}
ROOMY = changed(TANK, safe={"x1": [-9, 9]})
# x2 starts inside its own limits, and pours into x1.
POURING = changed(
    TANK,
    plant={"time": "discrete", "A": [[0.5, 2], [0, 0.5]], "B": [[1], [0]], "C": [[1, 0]]},
    noise={"process": [1e-4, 1e-4], "sensor": 100},
    controller={"K": [[0.1, 0]]},
    initial={"x2": [0, 1]},
)
BIASED = changed(ROOMY, attack={"y1": [40, 41]})
HONEST = "with no attacker at all"


@pytest.mark.parametrize(
    ("data", "options", "cause", "step"),
    [
        (TANK, {}, "noise", 2),
        (TANK, {"protect": ["y1"]}, "noise", 2),
        (changed(TANK, safe={"x1": [-0.5, 0.5]}), {"noise": "bounded"}, "noise", 2),
        (changed(TANK, initial={"x1": [-1.4, 0]}), {}, "start", 0),
        (POURING, {}, "transient", 1),
        (POURING, {"noise": "none", "horizon": "inf"}, "transient", 1),
        (POURING, {"noise": "none", "engine": "smt"}, "transient", 1),
        (changed(TANK, limits={"u1": [-0.01, 0.01]}), {"horizon": 3}, "noise", 2),
    ],
)
def test_a_loop_that_fails_by_itself_says_so_first(data, options, cause, step):
    result = verify.certify(loop := model(data), out="out", **options)
    found = result.as_dict()["without_attacker"]
    assert result.headline.startswith(f"UNSAFE: {HONEST}") and result.verdict == "unsafe"
    assert (found["cause"], found["step"]) == (cause, step)
    checked = verify.check(found["proof"], model=loop)
    assert checked.valid and checked.proof.run.steps == step
    assert not np.any(checked.proof.run.sensor_attack + checked.proof.run.actuator_attack)


@pytest.mark.parametrize("noise", ["none", "bounded", "gaussian"])
@pytest.mark.parametrize("seed", range(8))
def test_the_honest_exit_is_the_quickest_attack_of_an_attacker_with_no_channel(seed, noise):
    data = changed(random_loop(seed), detector={"kind": "none"}, attack={}, limits={})
    options = noise_options(noise)
    widest = verify.reach(model(data), **options)
    for share in (0.9, 1.1):
        ends = [share * widest.lower[:, 0].min() - 1e-6, share * widest.upper[:, 0].max() + 1e-6]
        setting = resolve_options(model(data, safe={"x1": ends}), **options)
        quickest = setting.engine.decide(setting.loop(), setting.horizon, setting.budget).run
        found = honest_exit(setting.loop(), setting.horizon)
        assert (found and found.steps) == (quickest and quickest.steps)


def test_every_question_says_it():
    loop = model(TANK)
    network = Network((Layer.of(-0.4),))
    results = [verify.attack(loop), verify.reach(loop), verify.design(loop), write_report(loop)]
    for result in (*results, verify.audit(loop, controller=network, horizon=3)):
        data = result.as_dict()
        assert data["headline"].partition(": ")[2].startswith(HONEST)
        assert data["unsafe_without_attacker"] and not data["vacuous"]


def test_the_terminal_and_json_have_one_headline():
    data = run_json("certify", "two-sensor", "--horizon", 3, code=1)
    assert run("certify", "two-sensor", "--horizon", 3).stdout.splitlines()[0] == data["headline"]
    assert HONEST in data["headline"]
    plain = run_json("certify", "ttc", code=1)
    assert plain["headline"].startswith("UNSAFE: a stealthy attack")
    assert not (plain["unsafe_without_attacker"] or plain["vacuous"])


def test_no_threshold_is_offered_that_only_alarms_on_honest_noise():
    jumpy = verify.certify(model(TANK), threshold=0.01)
    assert jumpy.verdict == "safe" and jumpy.without_attacker.alarms_first
    assert jumpy.headline.startswith(f"SAFE ONLY BY ALARM: {HONEST}")
    design = verify.design(model(TANK), out="out")
    assert (design.verdict, design.threshold) == ("unsafe", None)
    assert check_proof(design.proof).valid


def test_an_empty_claim_says_so_first_and_is_not_green():
    loop = model(BIASED)
    result = verify.certify(loop, out="out")
    assert (result.verdict, result.every_run_alarms_by) == ("safe", 0)
    pages = [write_report(loop), write_report(result.proof)]
    for each in (result, verify.reach(loop), verify.attack(loop), *pages):
        assert each.headline.startswith("EMPTY CLAIM: every run alarms by step 0")
        assert each.as_dict()["vacuous"]
    for page in pages:
        assert page.verdict == "safe" and 'class="statement good"' not in page.path.read_text(
            encoding="utf-8"
        )
    assert 'class="statement good"' in write_report(model(ROOMY)).path.read_text(encoding="utf-8")


def test_a_sweep_marks_both():
    result = sweep([model(TANK), model(BIASED, name="biased")], workers=1)
    marks = [(row.step_without_attacker, row.every_run_alarms_by) for row in result.rows]
    assert marks == [(2, None), (None, 0)]
    assert HONEST in result.headline and "empty claim" in result.headline


def test_runs_exactly_on_the_threshold_are_named():
    # S is 1, so that the injection of 3 gives a statistic of exactly 9 at step 0.
    data = changed(
        TANK,
        plant={"time": "discrete", "A": 0, "B": 1, "C": 1},
        noise={"process": 0, "sensor": 0.75},
        observer={"L": 0.5},
        detector={"kind": "chi2", "threshold": 9},
        attack={"y1": [3, 3]},
        safe={"x1": [-0.2, 0.2]},
    )
    result = verify.certify(model(data), noise="none", horizon=2)
    assert result.verdict == "unknown" and "exactly on the detector's threshold" in result.headline


def test_too_close_is_said_where_it_is_true():
    data = changed(TANK, attack={"y1": FREE}, safe={"x1": [-9, 9]})
    worst = verify.reach(model(data), noise="none", horizon=3).upper[3, 0]
    edge = model(data, safe={"x1": [-9, worst * (1 - 1e-14)]})
    result = verify.certify(edge, noise="none", horizon=3)
    assert result.verdict == "unknown" and "too close to the limit" in result.headline


def test_a_bound_beyond_doubles_is_named():
    data = changed(ROOMY, detector={"kind": "none"}, attack={}, initial={"x1": [-1, 1]})
    data |= {"plant": {"time": "discrete", "A": 0, "B": 1, "C": 1}, "observer": {"L": 0}}
    data |= {"controller": {"K": 0}, "initial_error": {"x1": [0, 0]}}
    network = Network((Layer.of(1e30),))
    result = verify.reach(model(data), controller=network, noise="none", horizon=12)
    assert not result.complete and result.bounded_through == 10
    assert "outgrows doubles at step 11" in result.headline


NAMES = ["my plant/a b.json", "it's (v2) & co;^.json", "a$HOME %PATH%!x.json", "Größe.json"]


@pytest.mark.parametrize("name", NAMES)
def test_the_check_command_is_quoted_for_both_shells(name):
    line = command_line(["check", name])
    assert shlex.split(line) == ["check", name]
    # cmd.exe knows only double quotes, and expands %NAME% within them.
    assert line.replace('"', "") == f"check {name}" and "%PATH%" not in line
    assert not set(" &^();'") & set("".join(line.removeprefix("check ").split('"')[::2]))
    if os.name == "posix":
        said = subprocess.run(["sh", "-c", f"printf '%s\\n' {line}"], capture_output=True)
        assert said.stdout.decode().splitlines() == ["check", name]


def test_the_reports_commands_run():
    report = write_report(model(TANK), out=Path("my reports"))
    assert len(report.commands) == 3
    for command in report.commands:
        assert '"my reports/' in command and run(*shlex.split(command)[1:]).exit_code == 0


def test_the_closest_bound_for_all_time_includes_the_late_steps():
    slow = {
        "format": 1,
        "plant": {"time": "discrete", "A": 0.97, "B": 1, "C": 1},
        "controller": {"K": 0},
        "observer": {"L": 0},
        "detector": {"kind": "none"},
        "attack": {"u1": [-0.03, 0.03]},
        "safe": {"x1": [-1.5, 1.5]},
    }
    result = verify.certify(model_from_dict(slow), horizon="inf", noise="none")
    assert result.verdict == "safe" and abs(result.closest.value) >= 1
