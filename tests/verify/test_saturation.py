import functools
import json
import tomllib
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from effort import examples
from hypothesis import given, settings
from hypothesis import strategies as st
from loops import FREE, INF, SKEWED, changed, model, random_loop
from reference import worst

from stealthbound.models import catalogue, simulate
from stealthbound.proofs import check_proof, dumps, loads
from stealthbound.proofs.kernel.risk import risk
from stealthbound.verify import attack, certify, invariant, reach
from stealthbound.verify.conic import splitting
from stealthbound.verify.exact_loop import exact_loop

TTC = changed(tomllib.loads(catalogue("ttc").text), limits={"accel": [-36, 36]})
PAPER = {"noise": "none", "window": 1, "threshold": 4}


def leaves(case):
    return leaves(case.split.below) + leaves(case.split.above) if case.split else 1


@functools.cache
def ttc_table():
    return reach(model(TTC), horizon=10, **PAPER)


@pytest.mark.slow
def test_ttc_reference_bound():
    assert 3.69534 <= ttc_table().upper[10, 0] <= 3.69535 * (1 + 1e-5) + 1e-5


@pytest.mark.parametrize(("step", "value"), [(20, 13.83089), (30, 30.47583)])
@pytest.mark.slow
def test_ttc_either_side_of_the_reference_value(step, value):
    safe = certify(model(TTC, safe={"D": [-INF, value * 1.0001]}), horizon=step, **PAPER)
    assert (safe.verdict, safe.evidence) == ("safe", "certificate")
    assert leaves(safe.statement.certificate.cases[0][1]) > 1
    loop = model(TTC, safe={"D": [-INF, value * 0.9999]})
    (found,) = attack(loop, horizon=step, **PAPER).attacks
    assert found.step == step and abs(found.play(loop).u).max() == 36


def test_a_limit_that_is_never_reached_needs_no_split():
    result = certify(model(TTC, limits={"accel": [-180, 180]}), horizon=20, noise="none")
    assert result.verdict == "safe" and result.statement.certificate.linear
    tighter = replace(result.statement.loop, input_limits=exact_loop(model(TTC)).input_limits)
    assert "saturates" in check_proof(replace(result.statement, loop=tighter)).reason


def test_a_reading_that_only_the_unclipped_loop_would_give_hides_no_saturation():
    # Unclipped, u = -5 reads -5 at once, which is an alarm. Clipped, it reads -1, and x grows.
    data = {
        "format": 1,
        "horizon": 3,
        "plant": {"time": "discrete", "A": [[2]], "B": [[1]], "C": [[0.01]], "D": [[1]]},
        "controller": {"K": [[2]]},
        "observer": {"L": [[200]]},
        "detector": {"kind": "none"},
        "limits": {"u1": [-1, 1], "y1": [-2, 2]},
        "initial": {"x1": [2.4, 2.5]},
        "safe": {"x1": [-5, 5]},
    }
    assert certify(model(data), noise="none").first_unsafe_step == 2


@settings(max_examples=examples(10))
@given(st.integers(0, 10**6), st.sampled_from([[-0.3, 0.2], [0, INF], [-INF, 0.1]]), st.booleans())
def test_bounds_agree_with_a_mixed_integer_program(seed, limits, forced):
    data = changed(random_loop(seed), horizon=3, limits={"u1": limits})
    data["detector"] = {"kind": "none"}
    data["attack"] = {"y1": [-1, 2], "u1": [0.05, 0.3] if forced else [-0.2, 0.3]}
    loop = model(data)
    table, row = reach(loop, noise="bounded"), np.eye(len(loop.states))[0]
    assert table.upper[3, 0] == pytest.approx(worst(loop, row, 3, "bounded"), rel=1e-5, abs=1e-7)
    assert table.lower[3, 0] == pytest.approx(-worst(loop, -row, 3, "bounded"), rel=1e-5, abs=1e-7)


def test_limits_bound_an_attacker_that_nothing_else_does():
    held = {"y1": FREE, "y2": FREE, "u1": FREE, "u2": FREE}
    limits = {"u1": [-1, 2], "u2": [-0.5, 0.5]}
    loop = model(SKEWED, detector={"kind": "none"}, attack=held, limits=limits, horizon=6)
    effects = [(np.linalg.matrix_power(loop.A, k) @ loop.B)[0] for k in range(6)]
    start = np.linalg.matrix_power(loop.A, 6)[0]
    truth = sum(max(-a, 2 * a) + abs(b) / 2 for a, b in effects)
    truth += max(-0.5 * start[0], start[0]) + max(0.1 * start[1], 0.3 * start[1])
    assert reach(loop, noise="none").upper[6, 0] == pytest.approx(truth, rel=1e-5)


def test_every_leaf_and_lemma_counts_towards_the_risk():
    result = certify(model(TTC), horizon=8, window=1, threshold=4)
    findings, kappa = check_proof(result.statement).findings, result.statement.loop.noise.kappa
    assert result.verdict == "safe" and findings.count > 4 * 8
    assert risk(kappa, findings.count) <= Fraction(1, 10**6)
    assert result.kappa > certify("ttc", horizon=8, window=1, threshold=4).kappa


RECTIFIER = {
    "format": 1,
    "horizon": 400,
    "plant": {
        "time": "discrete",
        "A": [[0, 0, 0], [1, 0, 0], [0, 0, 0.999]],
        "B": [[0], [0], [1]],
        "C": [[1, 0, 0]],
    },
    "noise": {"process": np.diag([1.0, 0, 0]), "sensor": [[1e-6]]},
    "controller": {"K": [[0, -1, 0]]},
    "detector": {"kind": "none"},
    "limits": {"u1": [0, INF]},
    "safe": {"x3": [-INF, 100]},
}


def test_noise_that_a_clip_rectifies_is_not_called_safe():
    loop = model(RECTIFIER)
    assert (simulate(loop, 400, runs=50).first_unsafe >= 0).mean() > 0.9
    assert certify(loop, timeout=2).verdict != "safe"
    # A solver's refutation covers the ball, and that bounds no risk here.
    result = certify(loop, engine="smt", horizon=3, timeout=10)
    assert result.verdict == "unknown" and "risk" in result.reason


def test_the_region_of_a_loop_that_saturates():
    result = invariant(model(TTC), steps=12, noise="none", depth=0.1)
    rng = np.random.default_rng(0)
    x0 = rng.uniform(-1.3, 1.3, (3000, 2)).clip(-1, 1) * [2.5, 3]
    played = simulate(model(TTC), 12, runs=3000, noise="none", x0=x0, xhat0=0)
    assert (result.verdict == "safe") == bool((abs(played.x[:, -1]) <= [2.5, 3]).all())
    assert result.peak == pytest.approx(abs(played.x).max(axis=(0, 1)), rel=0.01)


@pytest.mark.slow
def test_no_edit_of_a_tree_proves_a_limit_that_is_false():
    data, rng = json.loads(dumps(ttc_table().statement)), np.random.default_rng(0)
    data["claim"]["upper"][10][0] *= 0.999
    for _ in range(20):
        case = data["certificate"]["cases"][0]
        while "split" in case and rng.random() < 0.6:
            case = case["split"][rng.choice(["below", "above"])]
        place = case["split"] if "split" in case else rng.choice(case["bounds"])
        key = rng.choice([key for key in ("at", "step", "first", "row", "above") if key in place])
        kept = place[key]
        place[key] = place["below"] if key == "above" else int(rng.integers(0, 10))
        assert not check_proof(loads(json.dumps(data))).valid
        place[key] = kept


# An unstable mode that a saturated input just holds. The relaxed clip pushes back less, so its
# bounds diverge until the sign of the start is known.
HELD = {
    "format": 1,
    "plant": {"time": "discrete", "A": [[1.1, 0], [0, 0]], "B": [[0.1], [0]], "C": "eye(2)"},
    "controller": {"K": [[5, 1]]},
    "observer": {"L": [[1.1, 0], [0, 0.5]]},
    "detector": {"kind": "none"},
    "attack": {"y2": [-0.5, 0.5]},
    "limits": {"u1": [-1, 1]},
    "initial": {"x1": [-0.85, 0.85]},
    "safe": {"x1": [-0.855, 0.855]},
}


@pytest.mark.parametrize("cases", [8, 0])
def test_diverging_bounds_are_split_early_or_else_the_search_starts_again(monkeypatch, cases):
    steps, attempt = [], splitting.Tree._attempt

    def noting(tree, node, row, step, enough):
        steps.extend([step] * (not node.depth))
        return attempt(tree, node, row, step, enough)

    monkeypatch.setattr(splitting.Tree, "_attempt", noting)
    monkeypatch.setattr(splitting, "HASTY_CASES", cases)
    assert certify(model(HELD), horizon=14, noise="none").verdict == "safe"
    assert (max(steps) == 14) == (not cases)
