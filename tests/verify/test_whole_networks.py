"""Controllers that are too large for a gate for each unit."""

import json
import math
from dataclasses import replace
from fractions import Fraction
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from effort import LONG
from hulls import OneSweep
from loops import INF, changed, model, random_loop

from stealthbound.models import simulate
from stealthbound.models.network import Layer, Network
from stealthbound.models.simulation.interpreter import Box
from stealthbound.proofs import Proof, ProofFormatError, check_proof, dumps, loads
from stealthbound.proofs.checker import table_of
from stealthbound.proofs.kernel.claims import Safe
from stealthbound.proofs.kernel.exact import axes
from stealthbound.proofs.networks.cells import RESTRICT
from stealthbound.verify import attack, certify, engine, invariant, reach
from stealthbound.verify.conic import (
    ConicEngine,
    gates,
    hulls,
    split_search,
    splitting,
    supervise,
    sweeps,
    turns,
    whole_search,
)
from stealthbound.verify.conic.settings import Effort
from stealthbound.verify.engine import Budget, OutOfTime
from stealthbound.verify.exact_loop import exact_loop

CART = {
    "format": 1,
    "name": "cart",
    "horizon": 8,
    "plant": {"time": "discrete", "A": [[1, 0.2], [0, 1]], "B": [[0.02], [0.2]], "C": "eye(2)"},
    "controller": {"K": [[1, 1.6]]},
    "observer": {"L": [[1, 0.2], [0, 1]]},
    "detector": {"kind": "none"},
    "attack": {"u1": [-0.1, 0.1]},
    "initial": {"x1": [0.5, 1], "x2": [0.5, 1]},
    "safe": {"x1": [-INF, 1.7]},
}


def policy(K, kind="tanh", width=20, squash=1.0, seed=0):
    """Two hidden layers that roughly give -K x, squashed to within +-squash."""
    rng, (p, n) = np.random.default_rng(seed), np.shape(K)
    own = {"low": 0} if kind == "relu" else {"activation": kind}
    hidden = [
        Layer.of(np.eye(n) / 2, 0, -5, 5),
        Layer.of(rng.normal(size=(width, n)) * 0.7, rng.normal(size=width) / 2, **own),
        Layer.of(rng.normal(size=(width, width)) / width**0.5, rng.normal(size=width) / 4, **own),
    ]
    x = rng.uniform(-1.5, 1.5, (400, n))
    h = np.column_stack([Network(hidden)(x), np.ones(len(x))])
    fit = np.linalg.solve(h.T @ h + 0.3 * np.eye(width + 1), h.T @ (-x @ np.transpose(K))).T
    if not squash:
        return Network([*hidden, Layer.of(fit[:, :-1], fit[:, -1])])
    last = Layer.of(fit[:, :-1] / squash, fit[:, -1] / squash, activation="tanh")
    return Network([*hidden, last, Layer.of(squash * np.eye(p))])


NETWORK = policy(CART["controller"]["K"])


@cache
def worst():
    """From the far corner, with the attacker pushing throughout."""
    pushes = np.full((1, 8, 1), 0.1)
    loop, x0 = replace(model(CART), controller=NETWORK), np.ones((1, 2))
    return simulate(loop, 8, noise="none", x0=x0, xhat0=x0, actuator_attack=pushes).x[0, :, 0]


def limited(share):
    return model(CART, safe={"x1": [-INF, round(share * worst().max(), 4)]})


@cache
def proved():
    result = certify(limited(1.05), controller=NETWORK, noise="none")
    assert result.verdict == "safe" and result.statement.certificate.planes
    return dumps(result.statement)


def test_limits_either_side_of_the_worst_run_are_decided():
    assert check_proof(loads(proved())).valid
    result = certify(limited(0.95), controller=NETWORK, noise="none")
    assert result.first_unsafe_step == np.argmax(worst() > 0.95 * worst().max())
    assert check_proof(loads(dumps(result.statement))).valid


def _hull(data):
    return data["certificate"]["cases"][0]["hulls"][2]


def _stronger_push(data):
    data["loop"]["controller"]["layers"][-1]["bias"] = [0.5]


EDITS = {
    "not proved": [
        lambda data: data["loop"]["safe"][0].update(range=[None, 0.999 * worst().max()]),
        _stronger_push,
        lambda data: data["certificate"]["cases"][0].pop("hulls"),
        lambda data: _hull(data).update(planes=[[0, 0, 0]] * len(_hull(data)["planes"])),
    ],
    "do not cover": [lambda data: _hull(data).update(splits=[0, -1])],
    "left over": [lambda data: _hull(data).update(splits=[-1, -1])],
    "not independent": [lambda data: _hull(data)["fences"].__setitem__(0, [0, 0])],
    "too few fences": [
        lambda data: _hull(data).update(fences=[[1, 0]], bounds=_hull(data)["bounds"][:2])
    ],
    "too many planes": [lambda data: _hull(data).update(planes=[[1, 1, 1]] * 99)],
    "at its step": [
        lambda data: _hull(data).update(step=3),
        lambda data: _hull(data)["bounds"].pop(),
    ],
    "has none": [lambda data: data["loop"].update(controller=None)],
    "leaves out the clips": [lambda data: data["certificate"].update(linear=True)],
}


@pytest.mark.parametrize("words", EDITS)
def test_a_corrupted_certificate_is_rejected(words):
    for edit in EDITS[words]:
        edit(data := json.loads(proved()))
        result = check_proof(loads(json.dumps(data)))
        assert not result.valid and words in result.reason


@pytest.mark.parametrize(
    "change", [{"splits": [2, -1, -1]}, {"planes": [[0.5, 1, 1]]}, {"fences": [[1]]}, {"more": 1}]
)
def test_a_malformed_hull_is_refused(change):
    _hull(data := json.loads(proved())).update(change)
    with pytest.raises(ProofFormatError, match="hulls"):
        loads(json.dumps(data))


def test_too_many_cells_are_refused_before_any_is_enclosed():
    _hull(data := json.loads(proved())).update(splits=[0] * 10_001, planes=[[1, 1, 1]] * 2000)
    data["certificate"]["planes"] = 2000
    with pytest.raises(ProofFormatError, match="the limit is"):
        table_of(proof := loads(json.dumps(data)), proof.loop)


def test_the_last_layer_alone_may_be_enough():
    result = certify(model(CART, safe={"x1": [-9, 9]}), controller=NETWORK, noise="none")
    ((_, case),) = result.statement.certificate.cases
    assert result.verdict == "safe" and not case.hulls


def test_a_rehearsed_sweep_is_made_exactly_with_a_restricted_network(monkeypatch):
    monkeypatch.setattr(gates, "FEW_UNIT_STEPS", 0)
    monkeypatch.setattr(turns, "MOST_GATES", 0)
    monkeypatch.setattr(hulls, "SMALL_NETWORK", 10)
    monkeypatch.setattr(whole_search, "REHEARSED_WORK", 0)
    monkeypatch.setattr(sweeps, "STARVED", -math.inf)
    too_few = [Effort(1, 0.1, False)] * sweeps.THOROUGH
    for module in (sweeps, whole_search):
        monkeypatch.setattr(module, "EFFORTS", [*too_few, Effort(32, 0.2, False)])
    network, loop = policy([[1, 1.6]], "relu"), model(CART, horizon=4, safe={"x1": [-INF, 1.53]})
    result = certify(loop, controller=network, noise="none")
    ((_, case),) = result.statement.certificate.cases
    assert result.verdict == "safe"
    assert RESTRICT in case.hulls[0].splits
    assert check_proof(loads(dumps(result.statement))).valid


def test_a_table_that_outgrows_kappa_has_its_bounds_when_the_time_is_up(monkeypatch):
    """The clock is the count of cases, so the first try would use all of it."""
    cases, visit = [], splitting.Tree._visit
    monkeypatch.setattr(splitting.Tree, "_visit", lambda *given: cases.append(1) or visit(*given))
    monkeypatch.setattr(engine, "time", SimpleNamespace(monotonic=lambda: float(len(cases))))
    noise = {"process": [[1e-5, 0], [0, 1e-5]], "sensor": [[1e-4, 0], [0, 1e-4]]}
    loop, network = model(CART, horizon=3, noise=noise), policy([[1, 1.6]], width=3)
    for room in (3, 1):  # with too little, cases are undone
        monkeypatch.setattr(split_search, "KAPPA_ROOM", room)
        cases.clear()
        result = reach(loop, controller=network, timeout=9.5)
        assert np.isfinite(result.upper).all() and "time limit" in result.reason
        assert check_proof(result.statement).valid


def test_the_steps_that_were_proved_outlast_the_time(monkeypatch):
    hull, budget = whole_search.WholeTree._hull, Budget(60)

    def late(self, node, step, *rest):
        if step == 3:
            budget.keep_back(60)
            raise OutOfTime(budget.late)
        return hull(self, node, step, *rest)

    monkeypatch.setattr(whole_search.WholeTree, "_hull", late)
    loop = exact_loop(replace(limited(1.05), controller=NETWORK))
    decision = ConicEngine().decide(loop, 8, budget)
    assert decision.safe_through == 3 and "time limit" in decision.reason
    assert check_proof(Proof(loop, 3, Safe(), decision.certificate)).valid


@pytest.mark.parametrize("seed", range(60 if LONG else 1))
def test_checked_bounds_hold_every_sampled_and_climbed_run(seed):
    rng, steps = np.random.default_rng(seed), 3
    plain = model(random_loop(seed), horizon=steps)
    kind, squash = ("tanh", "relu", "sigmoid")[seed % 3], rng.choice([0, 0.5, 3])
    plain = replace(plain, controller=policy(plain.K, kind, 8, squash, seed))
    loop, n, budget = exact_loop(plain, "bounded"), len(plain.A), Budget(60)
    search = OneSweep(loop, rows := axes(n) + axes(n, -1), steps, budget)
    extent = search.result(supervise(search.work, budget))
    proof = loads(dumps(Proof(loop, steps, Safe(), extent.certificate)))
    table = table_of(proof, proof.loop)
    assert [table.upper(row, range(steps + 1)) for row in rows] == extent.upper
    upper = np.array(extent.upper, dtype=float).T

    def draw(ranges, *shape):
        return Box(ranges).clip(rng.uniform(-0.6, 0.6, (500, *shape, len(ranges))))

    x0 = draw(plain.initial)
    attacks = {
        name: draw(getattr(plain, name), steps) for name in ("sensor_attack", "actuator_attack")
    }
    xhat0 = x0 - draw(plain.initial_error)
    played = simulate(plain, steps, runs=500, noise="bounded", x0=x0, xhat0=xhat0, **attacks)
    x = played.x[~played.alarm.any(axis=1)]
    assert np.isfinite(upper).all() and len(x)
    assert (np.concatenate([x, -x], axis=2) <= upper + 1e-9).all()
    for row, bound in zip(rows, upper[-1]):
        # A limit on the bound itself has no attack, however the search climbs.
        face = loop.safe[0]._replace(
            row=row,
            range=loop.safe[0].range._replace(
                low=-math.inf, high=Fraction(bound) + Fraction(1, 10**9)
            ),
        )
        hunter = whole_search.WholeVerdict(replace(loop, safe=(face,)), steps, budget, steps)
        supervise(lambda: hunter._hunt([(steps, 0)]), budget)  # noqa: B023
        assert hunter.run is None


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tanh", "relu"])
def test_a_detector_gaussian_noise_and_a_filtered_estimate(kind):
    data = changed(
        CART,
        horizon=10,
        observer=None,
        noise={"process": [[1e-5, 0], [0, 1e-5]], "sensor": [[1e-4, 0], [0, 1e-4]]},
        controller={"K": [[1, 1.6]], "estimate": "filtered"},
        detector={"kind": "chi2", "window": 3, "far": 0.01},
        attack={"y1": [-INF, INF], "u1": [-0.1, 0.1]},
        limits={"u1": [-1.5, 1.5]},
    )
    network = policy([[1, 1.6]], kind, squash=0)
    peak = reach(model(data), controller=network, timeout=12).upper[:, 0].max()
    for share, verdict in ((1.02, "safe"), (0.75, "unsafe")):
        loop = model(data, safe={"x1": [-INF, round(share * peak, 4)]})
        result = certify(loop, controller=network)
        assert result.verdict == verdict and check_proof(result.statement).valid


@pytest.mark.slow
def test_a_close_limit_is_proved_by_halving_the_initial_set():
    result = certify(limited(1.002), controller=policy([[1, 1.6]]), noise="none")
    assert result.verdict == "safe" and check_proof(result.statement).valid


@pytest.mark.slow
def test_attack_and_invariant_take_such_a_network():
    assert attack(limited(0.9), controller=NETWORK, noise="none").attacks
    loop = model(CART, safe={"x1": [-1, 1], "x2": [-1, 1]})
    result = invariant(loop, controller=NETWORK, noise="none", steps=20, depth=0.3, timeout=20)
    assert result.verdict == "safe" and check_proof(result.statement).valid
