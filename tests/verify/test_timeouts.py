"""A time limit covers the whole question, and leaves nothing running."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from loops import FREE, SKEWED, model

from stealthbound import verify
from stealthbound.proofs.kernel.limits import pause
from stealthbound.report import write_report
from stealthbound.sweep import sweep
from stealthbound.verify import engine, results
from stealthbound.verify.conic import prover, search, solver
from stealthbound.verify.processes import child

pytestmark = pytest.mark.usefixtures("here")
GENEROUS = 90


def wide_loop(n=24):
    """Minutes of work for any question."""
    rng = np.random.default_rng(5)
    A = rng.normal(size=(n, n))
    plant = {"time": "discrete", "A": np.round(0.9 * A / abs(np.linalg.eigvals(A)).max(), 3)}
    plant |= {"B": rng.normal(size=(n, 2)).round(2), "C": rng.normal(size=(4, n)).round(2)}
    return model(
        {
            "format": 1,
            "horizon": 4000,
            "plant": plant,
            "noise": {"process": [1e-3] * n, "sensor": [1e-2] * 4},
            "controller": {"Q": [1] * n, "R": [1, 1]},
            "detector": {"kind": "chi2", "window": 4, "far": 0.01},
            "attack": {"y1": FREE, "u1": [-0.1, 0.1]},
            "safe": {f"x{i + 1}": [-500, 500] for i in range(n)},
        }
    )


def worker(monkeypatch, tmp_path, code):
    """Send every cone program to a child that runs this code."""
    (path := tmp_path / "worker.py").write_text(code, encoding="utf-8")
    monkeypatch.setattr(solver, "MOST_IN_PROCESS", 0)
    monkeypatch.setattr(solver, "Child", partial(child.Child, worker=path))


QUESTIONS = {
    "certify": verify.certify,
    "smt": partial(verify.certify, engine="smt"),
    "forever": partial(verify.reach, noise="none", horizon="inf", authenticate=["y1=1/9"]),
    "reach": verify.reach,
    "attack": partial(verify.attack, count=3),
    "invariant": partial(verify.invariant, steps=4000),
    "design": verify.design,
    "compare": verify.compare,
    "channels": verify.channels,
    "report": partial(write_report, horizon=400),
    "sweep": partial(sweep, threshold=range(5, 45), workers=1),
}


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.slow(every=2)
def test_each_question_ends_off_the_main_thread_and_says_why(question, children):
    loop, began = wide_loop(), time.monotonic()
    with ThreadPoolExecutor(1) as pool:
        data = pool.submit(QUESTIONS[question], loop, timeout=0.5).result().as_dict()
    assert time.monotonic() - began < GENEROUS
    assert data.get("verdict", "unknown") == "unknown" and not data.get("complete")
    assert "time limit" in str(data)


@pytest.mark.slow
def test_the_command_exits_with_3_from_within_a_large_program(tmp_path):
    (path := tmp_path / "wide.toml").write_text(wide_loop().text, encoding="utf-8")
    command = [sys.executable, "-c", "from stealthbound.cli import main; main()", "reach", path]
    done = subprocess.run([*command, "--timeout", "3"], capture_output=True, timeout=GENEROUS)
    assert done.returncode == 3 and b"time limit" in done.stdout.splitlines()[0]


def test_a_child_gives_the_same_bounds_and_small_programs_start_none(monkeypatch, children):
    here = verify.reach(model(SKEWED), horizon=4)
    assert not children
    monkeypatch.setattr(solver, "MOST_IN_PROCESS", 0)
    there = verify.reach(model(SKEWED), horizon=4)
    assert len(children) == 1 and there.evidence == "certificate"
    assert there.upper == pytest.approx(here.upper) and there.lower == pytest.approx(here.lower)


def test_a_solver_that_hangs_is_killed(monkeypatch, tmp_path, children):
    worker(monkeypatch, tmp_path, "import time; time.sleep(600)")
    result = verify.certify("ttc", noise="none", timeout=5)
    assert result.verdict == "unknown" and "time limit" in result.reason and children
    assert result.safe_through >= 2
    assert result.as_dict()["bounds"][0]["values"][1] == pytest.approx(7.54407, rel=1e-3)


def test_a_solver_that_dies_is_named(monkeypatch, tmp_path, children):
    worker(monkeypatch, tmp_path, "raise SystemExit(1)")
    result = verify.certify("ttc", noise="none", horizon=31)
    assert result.verdict == "unknown" and "the solver failed" in result.reason


@pytest.fixture
def endless_check(monkeypatch):
    """The check of any certificate lasts until it is interrupted, which is at once."""
    establish, clock, ahead = results.establish, time.monotonic, [0.0]

    def check(proof):
        for _ in range(10_000 if proof.certificate else 0):
            ahead[0] += 0.1
            pause()
        return establish(proof)

    monkeypatch.setattr(results, "establish", check)
    monkeypatch.setattr(engine, "GRACE", 60.0)
    monkeypatch.setattr(engine, "time", type("Time", (), {"monotonic": lambda: clock() + ahead[0]}))


def test_what_was_not_checked_in_time_is_not_reported(endless_check, tmp_path):
    safe = verify.certify("ttc", horizon=5, out=tmp_path / "out")
    reach = verify.reach("ttc", horizon=5, out=tmp_path / "out")
    assert (safe.verdict, safe.safe_through, reach.complete) == ("unknown", -1, False)
    for result in (safe, reach):
        assert (result.evidence, result.proof, result.statement.certificate) == (None,) * 3
        assert "could be checked" in result.headline
    assert np.isinf(reach.upper).all() and not (tmp_path / "out").exists()


def test_an_attack_is_kept_where_only_its_being_quickest_was_not_checked(endless_check):
    result = verify.certify("ttc")
    assert (result.verdict, result.attack_step, result.first_unsafe_step) == ("unsafe", 23, None)
    assert "time limit" in result.reason and result.statement.certificate is None


def test_time_is_kept_back_to_check_the_bounds_so_far(monkeypatch):
    """On a clock that moves only as the work looks at it, so that the machine does not matter."""
    ticks = iter(range(10**9))
    clock = type("Time", (), {"monotonic": lambda: next(ticks) * 1e-3})
    for module in (engine, prover, search):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(engine, "GRACE", 0.0)
    result = verify.reach(model(SKEWED), horizon=60, timeout=20)
    assert not result.complete and "time limit" in result.reason
    assert result.evidence == "certificate" and result.bounded_through == 60
