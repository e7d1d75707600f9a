"""The attacker's last stage, and what a run records of it."""

import json
from dataclasses import replace

import numpy as np
import pytest

from stealthbound.learn.attack_trials import score_attacker, share_against_learned
from stealthbound.learn.blend import Blend
from stealthbound.learn.finishing import Finishing
from stealthbound.learn.pushes import pushes_against
from stealthbound.learn.settings import Settings
from stealthbound.models import InputError, load_model
from stealthbound.models.adaptive import DetectorPolicy
from stealthbound.models.network import Layer, Network
from stealthbound.models.runs import TrainedRun, load_run, save_run
from stealthbound.models.simulation.arena import Spaces
from stealthbound.verify.engine import Budget
from stealthbound.verify.questions.best_response import silent_push
from stealthbound.verify.seeds.attack_share import attack_share
from stealthbound.verify.seeds.scripts import worst_excursion

TTC = load_model("ttc")


def actor_for(model, steps, size=0.1):
    """Random weights, in the shape of a DDPG actor."""
    space, rng = Spaces.of(model, steps).attacker, np.random.default_rng(0)
    hidden = Layer.of(rng.standard_normal((4, len(space.view))), low=0)
    last = Layer.of(size * rng.standard_normal((len(space.low), 4)), 0, space.low, space.high)
    return Network([Layer.of(np.diag(1 / space.view), 0, -8, 8), hidden, last])


def steady(level):
    return Network([Layer.of(np.zeros((1, 13)), level)])


def run_with(threshold, **more):
    policy = DetectorPolicy(Network([Layer.of([[0, 0]], threshold)]), betas=(), max_window=1)
    controller = Network([Layer.of([[-1, -1]])])
    return TrainedRun(TTC, steady(0.5), policy, controller, {"steps": 20}, [], False, **more)


def test_the_network_plays_the_blend_at_every_step_and_past_the_schedules():
    rng, actor = np.random.default_rng(1), actor_for(load_model("esp"), 50)
    schedules = [rng.uniform(-0.1, 0.1, (steps, 2)) for steps in (3, 40)]
    blend, weights = Blend(actor, schedules), np.array([0.3, 1, -0.5, 0.1, 0])
    network = blend.network(weights)
    for step in (0, 1, 2, 3, 39, 40, 41, 500):
        view = rng.standard_normal((5, actor.inputs))
        view[:, -1] = step
        first, second = (each[step] if step < len(each) else 0 for each in schedules)
        wanted = 0.3 * actor(view) + first - 0.5 * second + [0.1 * actor.layers[-1].high[0], 0]
        assert network(view) == pytest.approx(wanted, abs=1e-6)
        assert blend.actions(np.tile(weights, (5, 1)), view) == pytest.approx(wanted)


def test_a_useless_actor_is_finished_to_the_worst_case():
    model, steps = load_model("esp"), 14
    finishing = Finishing(model, Settings(steps=steps, updates=8), 12)
    network, record = finishing.finish(
        actor_for(model, steps, 1e-3), pushes_against(model, steps, 12)
    )
    rng = np.random.default_rng(7)
    score = score_attacker(model, network, rng, episodes=200, steps=steps, noise="gaussian")
    assert 0.97 < score.share <= 1 and score.success.value > 0.95
    assert record["actor"]["success"] == 0
    assert record["finished"]["push"] / worst_excursion(model, steps) == pytest.approx(
        score.share, abs=0.01
    )


def test_the_share_against_the_learned_detector_stops_at_its_alarm():
    def share(**more):
        return share_against_learned(run_with(4, **more), 2.0, np.random.default_rng(0), 40)

    weak, strong, loud = share(), share(responder=steady(1.9)), share(responder=steady(2.1))
    assert loud == pytest.approx(0.3 / 2) and loud < weak < strong  # it starts at 0.3 of a limit
    assert share_against_learned(run_with(4), None, np.random.default_rng(0), 40) is None


def test_a_run_keeps_its_responder_and_its_record(tmp_path):
    record = {"seed_attacks": [{"engine": "smt"}]}
    run = run_with(4, responder=steady(1.5), attack_record=record)
    save_run(tmp_path, run)
    loaded = load_run(tmp_path)
    assert loaded.attack_record == record and loaded.responder(np.zeros(13)) == 1.5
    with pytest.raises(InputError, match="responder: wanted 13 inputs"):
        save_run(tmp_path, replace(run, responder=run.controller))
    index = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(index | {"attack_record": {"seed_attacks": [3]}}))
    with pytest.raises(InputError, match=r"attack_record\.seed_attacks\[1\]"):
        load_run(tmp_path)


@pytest.mark.slow
def test_training_records_its_seeds_and_answers_its_own_detector(tmp_path):
    pytest.importorskip("torch")
    from stealthbound.learn import train

    small = {"episodes": 1, "steps": 40, "seeds": 4, "updates": 8, "calibration": 20_000}
    result = train("ttc", out=tmp_path, **small)
    run, data = load_run(tmp_path), result.as_dict()
    assert [each["engine"] for each in data["seed_attacks"]] == ["conic", "smt", "conic", "smt"]
    assert run.attack_record["seed_attacks"] == data["seed_attacks"]
    rng, found = np.random.default_rng(0), silent_push(run.defended, 40, Budget(120)).found
    assert attack_share(run.model, run.attacker, rng, 40) > 0.97
    assert share_against_learned(run, found, rng, 40) > 0.9
