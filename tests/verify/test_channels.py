"""The graph against the numbers, the minimal sets, and the ranking of what to protect."""

import time
import tomllib
from itertools import combinations

import numpy as np
import pytest
from running import run, run_json

from stealthbound.models import catalogue, load_model, model_from_dict
from stealthbound.verify import channels, check
from stealthbound.verify.questions import channels as exposure
from stealthbound.verify.questions import protection
from stealthbound.verify.structure.analysis import analyse
from stealthbound.verify.structure.graph import LoopGraph


def stable_loop(A, B, C, D=None, **tables):
    (n, p), m = np.shape(B), len(C)
    plant = {"time": "discrete", "A": A, "B": B, "C": C, "D": np.zeros((m, p)) if D is None else D}
    loop = {
        "format": 1,
        "horizon": 5,
        "plant": plant,
        "noise": {"process": 0.01 * np.eye(n), "sensor": 0.01 * np.eye(m)},
        "controller": {"K": np.zeros((p, n))},
        "detector": {"kind": "chi2", "threshold": 9},
        "safe": {"x1": [-5, 5]},
    }
    return model_from_dict(loop | tables)


def by_channels(result):
    return {each.channels: each for each in result.minimal}


@pytest.mark.parametrize("seed", range(8))
def test_the_linking_is_the_rank_of_the_transfer_matrix_for_random_numbers(seed):
    rng = np.random.default_rng(seed)

    def sparse(rows, columns, share):
        return rng.uniform(0.5, 1, (rows, columns)) * (rng.random((rows, columns)) < share)

    A, B, C, D = sparse(6, 6, 0.25) / 6, sparse(6, 3, 0.25), sparse(3, 6, 0.3), sparse(3, 3, 0.1)
    model = stable_loop(A, B, C, D)
    graph, names = LoopGraph(model), model.inputs + model.outputs
    transfer = np.hstack([C @ np.linalg.solve(0.7j * np.eye(6) - A, B) + D, np.eye(3)])
    motion = np.hstack([B, np.zeros((6, 3))])
    for held in (list(each) for size in (1, 2, 3, 4) for each in combinations(range(6), size)):
        rank = np.linalg.matrix_rank(transfer[:, held], 1e-10)
        moves = np.linalg.matrix_rank(np.vstack([transfer, motion])[:, held], 1e-10) > rank
        assert graph.linking([names[i] for i in held]) == rank
        if moves:
            assert analyse(model, [names[i] for i in held]).undetectable


def test_numbers_can_hide_what_the_graph_shows():
    model = stable_loop(0.5 * np.eye(2), [[1], [2]], [[2, -1]])
    found = by_channels(channels(model))["u1",]
    assert found.structure.undetectable and not found.generic


def test_twin_actuators_are_generic_but_not_confirmed():
    found = by_channels(channels(stable_loop([[0.5]], [[1, 3]], [[1]])))
    assert set(found) == {("u1", "u2"), ("u1", "y1"), ("u2", "y1")}
    assert found["u1", "u2"].generic and not found["u1", "u2"].structure.grows


def test_ttc_drifts_and_has_a_covert_attack(here):
    result = channels("ttc", out=here)
    (mode,) = result.attack.structure.hidden_modes
    assert (mode.z, mode.states, result.attack.generic) == (1, ("D",), False)
    both = by_channels(result)["accel", "position"]
    assert both.generic and both.structure.undetectable
    assert [(each.channels, each.verdict) for each in result.protections] == [
        (("position",), "safe"),
        ((), "unsafe"),
    ]
    assert result.complete
    assert all(check(each.proof, model="ttc").valid for each in result.protections)


def test_the_tank_has_its_unstable_zero():
    structure = analyse(load_model("quadruple-tank"), ["pump1", "pump2"])
    (zero,) = structure.zeros
    assert zero.s == pytest.approx(0.0128, abs=5e-5)
    assert zero.states == ("h3", "h4") and not structure.undetectable


def test_the_search_stops_at_the_smallest_size_that_is_enough():
    attack = {"u1": [-9, 9], "u2": [-0.01, 0.01], "y1": [-np.inf, np.inf]}
    model = stable_loop([[0.5]], [[1, 1]], [[1]], attack=attack)
    result = channels(model, noise="none")
    assert {each.channels: each.verdict for each in result.protections} == {
        (): "unsafe",
        ("u1",): "safe",
        ("u2",): "unsafe",
        ("y1",): "unsafe",
    }
    assert result.best.channels == ("u1",) and result.limited == ("u1", "u2")
    after = channels(model, noise="none", protect=["u1"])
    assert after.attack.channels == ("u2", "y1") and after.best.channels == ()


def test_a_loop_that_no_protection_saves():
    data = tomllib.loads(catalogue("ttc").text) | {"safe": {"V": [-10, 10]}}
    result = channels(model_from_dict(data), horizon=5)
    assert result.best is None and result.complete


def test_a_cut_search_says_so(monkeypatch, here):
    monkeypatch.setattr(exposure, "MOST_SETS", 1)
    monkeypatch.setattr(protection, "MOST_TRIALS", 1)
    data = run_json("channels", "ttc", "--horizon", 30, code=3)
    assert data["minimal_cut"] and data["protections_cut"] and data["protect"] is None
    assert run("channels", "ttc", "--horizon", 30).stdout.count("cut:") == 2


def test_one_timeout_covers_everything():
    rng = np.random.default_rng(0)
    attack = {f"{kind}{i}": [-9, 9] for kind in "uy" for i in range(1, 9)}
    B, C = rng.normal(size=(20, 8)), rng.normal(size=(8, 20))
    model = stable_loop(rng.normal(size=(20, 20)) / 8, B, C, attack=attack)
    start = time.monotonic()
    result = channels(model, timeout=0.5)
    assert time.monotonic() - start < 5
    assert result.minimal_cut and not result.complete


def test_bad_input(here):
    assert run("channels", "ttc", "--protect", "postion").exit_code == 2
    assert run("channels", "ttc", "--timeout", 0).exit_code == 2
