"""Solver attacks as scripts: each must do in the arena what it says."""

import numpy as np
import pytest
from safetensors.numpy import load, save

from stealthbound.models import load_model, with_detector
from stealthbound.models.simulation.arena import Arena
from stealthbound.verify import reach
from stealthbound.verify.seeds.scripts import (
    scripts_from_arrays,
    scripts_to_arrays,
    solver_scripts,
    worst_excursion,
)

TTC = load_model("ttc")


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
    assert ("smt" in {each.engine for each in scripts}) == (name == "esp")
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


@pytest.mark.parametrize("horizon", [10, 50])
def test_the_worst_excursion_is_the_reach_whether_it_comes_early_or_late(horizon):
    worst = (reach(TTC, noise="none", horizon=horizon).upper / [25, 30]).max()
    assert worst_excursion(TTC, horizon) == pytest.approx(worst, rel=1.1e-3)
    assert worst_excursion(TTC, horizon) >= worst * (1 - 1e-5)
