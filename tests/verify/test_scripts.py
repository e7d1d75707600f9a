"""Solver attacks as scripts: each must do in the arena what it says."""

from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from safetensors.numpy import load, save

from stealthbound.models import load_model, with_detector
from stealthbound.models.simulation.arena import Arena
from stealthbound.proofs.kernel.exact import NOTHING
from stealthbound.verify import engine, reach
from stealthbound.verify.exact_loop import exact_loop
from stealthbound.verify.seeds import scripts as seeding
from stealthbound.verify.seeds.scripts import (
    scripts_from_arrays,
    scripts_to_arrays,
    solver_scripts,
    soonest,
    worst_excursion,
)
from stealthbound.verify.seeds.worst_case import push
from stealthbound.verify.smt import settings

TTC, ESP = load_model("ttc"), load_model("esp")


def scripts_of(model, count, horizon, seed=0, smt=False):
    return solver_scripts(model, np.random.default_rng(seed), count, horizon, smt=smt)


def excursions(model, script):
    arena, path = Arena(model, 1, np.random.default_rng(0), noise="none"), []
    arena.reset(np.ones(1, dtype=bool), script.x0, script.xhat0)
    for action in script.actions:
        assert not arena.advance(action[None]).alarm[0]
        path.append(arena.excursion()[0])
    return np.array(path)


@pytest.mark.parametrize(("name", "horizon", "least"), [("ttc", 40, 31), ("esp", 12, 3)])
def test_scripts_are_varied_and_cross_silently_at_their_last_step(name, horizon, least):
    model = load_model(name)
    scripts = scripts_of(model, 10, horizon, smt=name == "esp")
    assert len(scripts) == 10 and len(scripts[0].actions) == least
    assert sum(each.from_rest for each in scripts) == 3
    assert {each.face[1] for each in scripts} == {-1, 1}
    assert len({len(each.actions) for each in scripts}) > 2
    assert sum(each.engine == "smt" for each in scripts) == (4 if name == "esp" else 0)
    for each in scripts:
        path = excursions(model, each)
        assert each.crosses and len(path) <= horizon
        assert path[-1] > 1 >= path[:-1].max()


def test_a_safe_model_gets_the_hardest_pushes_on_every_face():
    model = with_detector(TTC, threshold=1)
    scripts = scripts_of(model, 4, 20)
    assert len({each.face for each in scripts}) == 4
    for each in scripts:
        assert not each.crosses and 0 < excursions(model, each).max() < 1


def test_the_seed_decides_the_scripts_and_they_survive_storage():
    one, again, other = (scripts_to_arrays(scripts_of(TTC, 3, 40, seed)) for seed in (1, 1, 2))
    assert save(one) == save(again) != save(other)
    assert save(scripts_to_arrays(scripts_from_arrays(load(save(one))))) == save(one)


def test_the_scripts_do_not_depend_on_the_clock(monkeypatch):
    def stored():
        soonest.cache_clear()
        return save(scripts_to_arrays(scripts_of(ESP, 3, 6, smt=True)))

    usual, ticks = stored(), count(step=1e4)
    monkeypatch.setattr(engine, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    assert stored() == usual


def test_the_conic_engine_stands_in_where_z3s_effort_runs_out(monkeypatch):
    monkeypatch.setattr(settings, "EFFORT", 1)
    monkeypatch.setattr(seeding, "_SMT_FAILURES", 1)
    assert [each.engine for each in scripts_of(ESP, 2, 3, smt=True)] == ["conic"] * 2


def test_z3_pushes_hard_where_a_sensor_is_not_held_and_no_attack_exists():
    model = load_model("quadruple-tank")
    script, loop = scripts_of(model, 4, 4, smt=True)[-1], exact_loop(model)
    assert script.engine == "smt" and script.from_rest and not script.crosses
    face = next(each for each in loop.faces if (each.name, each.sign) == script.face)
    arena = Arena(model, 1, np.random.default_rng(0), noise="none")
    arena.reset(np.ones(1, dtype=bool), script.x0, script.xhat0)
    assert not any(arena.advance(action[None]).alarm[0] for action in script.actions)
    rest = replace(loop, initial=(NOTHING,) * 4)
    most = push(rest, face, len(script.actions)).value
    assert 0.8 * most < arena.loop.x[0] @ np.array(face.row, dtype=float) <= most


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ttc", "heater", "two-area"])
def test_z3_finds_a_third_of_the_seeds(name):
    scripts = scripts_of(load_model(name), 24, 70, smt=True)
    assert len(scripts) == 24 and sum(each.engine == "smt" for each in scripts) >= 8


@pytest.mark.parametrize("horizon", [10, 50])
def test_the_worst_excursion_is_the_reach_whether_it_comes_early_or_late(horizon):
    worst = (reach(TTC, noise="none", horizon=horizon).upper / [25, 30]).max()
    assert worst_excursion(TTC, horizon) == pytest.approx(worst, rel=1.1e-3)
    assert worst_excursion(TTC, horizon) >= worst * (1 - 1e-5)
