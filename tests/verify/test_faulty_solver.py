"""A solver that fails, lies, hangs or returns NaN never decides anything."""

import threading
import tomllib
from types import SimpleNamespace

import clarabel
import numpy as np
import pytest
from loops import model

from stealthbound.models import catalogue
from stealthbound.verify import certify, reach
from stealthbound.verify.conic import prover

# A range on the reading, though it never binds, leaves the search more than the weights to choose.
LOOP = model(tomllib.loads(catalogue("ttc").text), limits={"position": [-50, 50]})
REAL = clarabel.DefaultSolver


def _answer(status, fill):
    def make(P, q, A, b, cones, settings):
        x, z = np.full(len(q), fill), np.full(len(b), fill)
        return SimpleNamespace(solve=lambda: SimpleNamespace(status=status, x=x, z=z, s=z))

    return make


def _crash(*_):
    raise RuntimeError("out of memory")


def _other_problem(P, q, A, b, cones, settings):
    return REAL(P, np.sin(np.arange(len(q))), A, b * 0.5, cones, settings)


FAULTS = {
    "crash": _crash,
    "nan": _answer("Solved", np.nan),
    "zeros": _answer("Solved", 0.0),
    "huge": _answer("Solved", 1e30),
    "infeasible": _answer("PrimalInfeasible", 1.0),
    "unbounded": _answer("DualInfeasible", 1.0),
    "another problem": _other_problem,
}


@pytest.mark.parametrize("horizon", [30, 31], ids=["truly safe", "truly unsafe"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_solver_gives_unknown(monkeypatch, fault, horizon):
    monkeypatch.setattr(clarabel, "DefaultSolver", FAULTS[fault])
    result = certify(LOOP, noise="none", horizon=horizon)
    assert (result.verdict, result.evidence) == ("unknown", None)
    assert result.reason and result.safe_through < horizon


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_solver_gives_no_false_bound(monkeypatch, fault):
    monkeypatch.setattr(clarabel, "DefaultSolver", FAULTS[fault])
    result = reach(LOOP, noise="none", horizon=10)
    assert result.upper[10, 0] >= 3.05288 and not result.unbounded
    assert result.reason


def test_a_solver_that_hangs_is_left_behind_with_the_bounds_so_far(monkeypatch):
    release = threading.Event()

    def hang_on_long_programs(P, q, *rest):
        if len(q) > 100:
            release.wait(60)
        return REAL(P, q, *rest)

    monkeypatch.setattr(clarabel, "DefaultSolver", hang_on_long_programs)
    try:
        result = certify(LOOP, noise="none", timeout=2)
    finally:
        release.set()
    assert result.verdict == "unknown" and "time limit" in result.reason
    assert result.safe_through >= 2
    assert result.as_dict()["bounds"][0]["values"][1] == pytest.approx(7.54407, rel=1e-3)


@pytest.mark.parametrize("weight", [0.0, 1e-9, 1e9])
def test_wrong_weights_prove_nothing_false(monkeypatch, weight):
    monkeypatch.setattr(
        prover, "best_weights", lambda a, steps, *_: [np.full(n, weight) for n in steps]
    )
    assert reach("ttc", noise="none", horizon=10).upper[10, 0] >= 3.05288
    assert certify("ttc", noise="none", horizon=31).verdict == "unsafe"
