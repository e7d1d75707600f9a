import sys
import tomllib

import numpy as np
import pytest
import safetensors.numpy
from loops import FREE, changed, model
from running import run, run_json

from stealthbound.learn import rounds, train
from stealthbound.learn.attacker import AttackerTrainer
from stealthbound.learn.ddpg import Agent, Shape
from stealthbound.learn.errors import Diverged
from stealthbound.learn.league import League
from stealthbound.learn.replay import Moment, transitions
from stealthbound.learn.settings import Settings
from stealthbound.models import InputError, catalogue, load_model
from stealthbound.models.runs import load_run
from stealthbound.models.simulation.arena import Arena, Space

TTC = tomllib.loads(catalogue("ttc").text)
TINY = {"preset": "quick", "steps": 40, "seeds": 3, "updates": 4, "calibration": 20_000}


def weights(trained):
    return [layer.weight for network in trained.networks.values() for layer in network.layers]


@pytest.mark.slow
def test_ddpg_learns_an_action_whose_reward_comes_a_step_late():
    """The state is the last action, and it pays to be at 0.5."""
    rng = np.random.default_rng(0)
    agent = Agent(Space(np.ones(1), -np.ones(1), np.ones(1)), Shape(16), 3e-3, rng)
    x = rng.uniform(-1, 1, (3, 2000, 1))
    never = np.zeros(2000, dtype=bool)
    moment = Moment(x[0], x[1], -((x[0, :, 0] - 0.5) ** 2), x[1], never)
    agent.replay.add(transitions([moment], 0.5))
    for _ in range(400):
        agent.update(rng)
    assert agent.network()(x[2]) == pytest.approx(0.5, abs=0.15)


@pytest.mark.slow
def test_the_attacker_learns_with_no_help_from_the_solver():
    league = League(load_model("ttc"), Settings(), [])
    trainer = AttackerTrainer(league)
    before = trainer.trial(trainer.agent.network(), 60)[0]
    best = 0.0
    for cycle in range(12):
        trainer.cycle(league.rng(cycle), 0.0)
        best = max(best, np.mean(trainer.trial(trainer.agent.network(), 60)[0] <= 60))
    assert np.mean(before <= 60) < 0.1 and best > 0.6


@pytest.mark.slow
def test_a_short_run_gives_useful_agents(here):
    data = run_json("train", "ttc", "--preset", "quick", "--episodes", 64, "--out", "run")
    trained = load_run("run", "ttc")
    assert (
        max(each["attack_success"] for each in data["history"]) > 0.6
        and (here / "run" / "detector.onnx").exists()
    )
    arena = Arena(trained.model, 400, np.random.default_rng(5), shield=trained.shield)
    attacked, alarms = np.arange(400) < 100, []
    for _ in range(200):
        arena.advance(np.full((400, 1), 1.2), attacked)
        alarms.append(arena.judge(trained.detector.network(arena.detector_view)).alarm)
    assert np.mean(alarms, axis=0)[attacked].mean() > 0.9
    assert 0.015 < np.mean(alarms, axis=0)[~attacked].mean() < 0.05
    assert run("train", "two-sensor", "--out", "run").exit_code == 2
    assert "seed 0" in run("train", "ttc", "--seed", 1, "--out", "run").stderr


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    def kill(doing, done, _):
        if "epochs" in doing and done == 1:
            raise KeyboardInterrupt

    whole = train("ttc", out=tmp_path / "whole", **TINY)
    with pytest.raises(KeyboardInterrupt):
        train("ttc", out=tmp_path / "broken", progress=kill, **TINY)
    assert not load_run(tmp_path / "broken").finished
    resumed = train("ttc", out=tmp_path / "broken", **TINY)
    assert resumed.resumed and resumed.run.history == whole.run.history
    assert all(map(np.array_equal, weights(resumed.run), weights(whole.run)))


@pytest.mark.slow
def test_a_diverging_run_stops_and_keeps_its_checkpoint(tmp_path, monkeypatch):
    cycle = AttackerTrainer.cycle

    def poisoned(self, rng, progress):
        cycle(self, rng, progress)
        if progress >= 0.5:
            self.agent.actor[0].weight.data[0, 0] = np.nan

    monkeypatch.setattr(AttackerTrainer, "cycle", poisoned)
    with pytest.raises(Diverged, match="last good checkpoint"):
        train("ttc", out=tmp_path, seed_attacks=False, **TINY)
    assert len(load_run(tmp_path).history) == 2


@pytest.mark.slow
def test_the_papers_features_and_a_derived_region(tmp_path):
    loop = model(TTC, preferred=None, recovery=None, attack={"position": FREE, "accel": [-1, 2]})
    trained = train(loop, out=tmp_path, features="paper", episodes=1, **TINY).run
    assert trained.detector.network.inputs == 2 and trained.attacker.outputs == 2
    assert load_run(tmp_path).model.preferred[0].high == 7.5


def test_what_cannot_be_trained_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"attack\.accel"):
        train(model(changed(TTC, attack={"accel": FREE})), out=tmp_path)
    (tmp_path / "mine.txt").write_text("keep")
    with pytest.raises(InputError, match="other files"):
        train("ttc", out=tmp_path)
    monkeypatch.setitem(sys.modules, "torch", None)
    result = run("train", "ttc", "--out", tmp_path / "run")
    assert result.exit_code == 2 and "[learn]" in result.stderr


@pytest.mark.slow
def test_rounds_feed_the_audit_back_and_keep_the_best(tmp_path, monkeypatch):
    monkeypatch.setattr(rounds, "SECONDS", 3)
    loop = model(TTC, recovery=TTC["recovery"] | {"length": 3})
    settings = TINY | {"steps": 12, "episodes": 1, "updates": 20, "seed_attacks": False}
    first = train(loop, out=tmp_path, **settings)
    result = train(loop, out=tmp_path, rounds=1, **settings)
    assert result.resumed and [each["round"] for each in result.rounds] == [0, 1]
    assert result.rounds[0]["recovery"] == "unsafe" and 0.01 < result.rounds[0]["far"] < 0.07
    replaced = not np.array_equal(
        *(r.run.detector.network.layers[1].weight for r in (first, result))
    )
    assert replaced == ("detector" in (result.rounds[1]["kept"] or ""))
    assert len(safetensors.numpy.load_file(tmp_path / "checkpoint.safetensors")["rounds/failures"])
