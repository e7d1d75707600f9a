"""A solver that fails, lies, hangs or returns NaN never decides anything."""

import tomllib
from types import SimpleNamespace

import clarabel
import numpy as np
import pytest
from loops import model

from stealthbound.models import catalogue
from stealthbound.verify import certify, reach
from stealthbound.verify.conic import batch, support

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
@pytest.mark.slow(every=3)
def test_a_faulty_solver_gives_unknown(monkeypatch, fault, horizon):
    monkeypatch.setattr(clarabel, "DefaultSolver", FAULTS[fault])
    result = certify(LOOP, noise="none", horizon=horizon)
    assert (result.verdict, result.evidence) == ("unknown", None)
    assert result.reason and result.safe_through < horizon


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_solver_gives_no_false_bound(monkeypatch, fault):
    monkeypatch.setattr(clarabel, "DefaultSolver", FAULTS[fault])
    monkeypatch.setattr(batch.Batch, "suits", lambda *_: False)
    result = reach(LOOP, noise="none", horizon=10)
    assert result.upper[10, 0] >= 3.05288 and not result.unbounded
    assert result.reason


def _gives_up(status):
    def make(*arguments):
        result = REAL(*arguments).solve()
        x, z, s = (0.5 * np.array(each) for each in (result.x, result.z, result.s))
        return SimpleNamespace(solve=lambda: SimpleNamespace(status=status, x=x, z=z, s=s))

    return make


STATUSES = ("NumericalError", "InsufficientProgress", "MaxIterations", "MaxTime", "Unsolved")
FAILURES = FAULTS | {status: _gives_up(status) for status in STATUSES}


@pytest.mark.parametrize("loop", ["ttc", LOOP], ids=["in the attack", "in the bounds"])
@pytest.mark.parametrize("fault", FAILURES)
@pytest.mark.slow(every=5)
def test_a_failing_solver_is_named_as_the_reason(monkeypatch, fault, loop):
    monkeypatch.setattr(clarabel, "DefaultSolver", FAILURES[fault])
    result = certify(loop, noise="none", horizon=31)
    assert result.verdict == "unknown" and "too close" not in result.reason
    assert "the solver failed" in result.headline and (fault in FAULTS or fault in result.reason)
    through = result.safe_through
    assert (f"no attack up to step {through}" if through >= 0 else "no step") in result.headline


def test_a_failing_solver_is_named_among_case_splits(monkeypatch):
    clipped = model(tomllib.loads(catalogue("ttc").text), limits={"accel": [-1, 1]})
    monkeypatch.setattr(clarabel, "DefaultSolver", _crash)
    result = certify(clipped, noise="none", horizon=2, timeout=20)
    assert result.verdict == "unknown" and "the solver failed" in result.reason


@pytest.mark.parametrize("weight", [0.0, 1e-9, 1e9])
def test_wrong_weights_prove_nothing_false(monkeypatch, weight):
    monkeypatch.setattr(
        support, "best_weights", lambda a, steps, *_: [np.full(n, weight) for n in steps]
    )
    assert reach("ttc", noise="none", horizon=10).upper[10, 0] >= 3.05288
    assert certify("ttc", noise="none", horizon=31).verdict == "unsafe"
