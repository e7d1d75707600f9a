"""The recovery controller: its episodes, what rules recovery out, and what training gains."""

import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from loops import FREE, model
from running import run

from stealthbound.learn import train
from stealthbound.learn.alarm_starts import starts_at
from stealthbound.learn.gain_actor import GainAgent
from stealthbound.learn.league import League
from stealthbound.learn.obstacles import recovery_obstacle
from stealthbound.learn.recoveries import Takeovers, recoveries_of
from stealthbound.learn.recovery_trials import score_recovery
from stealthbound.learn.refined_controller import RefinedControllerTrainer
from stealthbound.learn.rehearsal import Outcome, Rehearsal
from stealthbound.learn.settings import Settings
from stealthbound.models import catalogue, load_model
from stealthbound.models.runs import save_run
from stealthbound.verify.alarm.search import decide_recoveries, exact_failover
from stealthbound.verify.alarm.starts import StealthyBounds
from stealthbound.verify.engine import Budget
from stealthbound.verify.exact_loop import exact_loop

TTC = tomllib.loads(catalogue("ttc").text)
TINY = {"episodes": 1, "steps": 2, "updates": 1, "calibration": 5000, "seed_attacks": False}
rng = np.random.default_rng


def ttc(attack=None, **recovery):
    """Noise and the attack are those of `ttc`, from rest."""
    changes = {"recovery": {"inputs": {"accel": [-36, 36]}} | recovery, "initial": None}
    tables = TTC | changes | {"attack": attack or TTC["attack"]}
    return model({key: value for key, value in tables.items() if value})


def trained(loop, cycles, **settings):
    league = League(loop, Settings(**settings), [])
    trainer = RefinedControllerTrainer(league)
    trainer.prepare(league.rng(2, 10))
    trainer.review()
    for cycle in range(cycles):
        trainer.cycle(league.rng(2, 11, cycle), cycle / cycles)
        if cycle % 4 == 3:
            trainer.review()
    return trainer


@pytest.mark.parametrize("secures", [{}, {"secures": ["position"], "latency": 2}])
def test_a_rehearsal_is_what_the_guard_does_under_another_controller(secures):
    loop = ttc(length=14, **secures)
    recoveries, first, second = recoveries_of(loop, "gaussian", horizon=3), -loop.K, -loop.K / 3
    one, other = (recoveries.varied(lambda x, K=K: x @ K.T, rng(0), 30) for K in (first, second))
    assert np.abs(one.x - other.x).max() > 0.5
    assert np.allclose(np.array(Rehearsal(loop, [one]).states(second.dot)).mT, other.x, atol=1e-3)


def test_the_starts_fill_the_box_that_the_proof_derives():
    loop = ttc(secures=["position"])
    (starts,), bounds = (
        starts_at(loop, loop.detectors, [6]),
        StealthyBounds(exact_loop(loop), range(6, 7), Budget()),
    )
    low, high = np.array(bounds.box(bounds.frame), dtype=float).T
    for points in (starts.points, starts.boxed(rng(0), 200)):
        sides = points @ np.array(bounds.frame, dtype=float).T
        assert sides.min(axis=0) == pytest.approx(low, rel=0.04)
        assert sides.max(axis=0) == pytest.approx(high, rel=0.04)


def test_a_takeover_waits_until_the_state_is_displaced():
    early = Takeovers(ttc(alarm_step=5), "gaussian")
    assert early.takeover > 5 and early.region.excludes(early.attack[1])


def test_thinned_runs_stand_for_them_all():
    recoveries = Takeovers(loop := ttc(length=12), "gaussian")
    record = recoveries.varied(lambda x: -x @ loop.K.T, rng(0), 2000)
    thinned = record.thinned(recoveries.region.excludes(record.x[-1]), rng(1), 300)
    whole, part = (Outcome.played(each, recoveries.region) for each in (record, thinned))
    assert len(thinned.safe) <= 600 and part.cost == pytest.approx(whole.cost, rel=0.1)


PUSHED = {"position": FREE, "accel": [-10, 10]}


@pytest.mark.parametrize(
    ("loop", "kind", "advice"),
    [
        (ttc(), None, ""),
        (ttc(PUSHED), "unseen-push", 'secures = ["position", "accel"]'),
        (ttc(PUSHED, secures=["position", "accel"]), None, ""),
        (ttc(secures=[]), "lost-estimate", 'secures = ["position"]'),
        (ttc(age=3), "lost-estimate", "recovery.age to 20"),
        (ttc(length=3), "late", "recovery.length"),
        (ttc(inputs={"accel": [-6, 6]}, secures=["position"], length=60), "leaves", "inputs"),
        (
            ttc(PUSHED, secures=["position"], inputs={"accel": [-9, 9]}, length=40),
            "overpowered",
            '"accel"]',
        ),
    ],
)
def test_what_rules_recovery_out(loop, kind, advice):
    recoveries = recoveries_of(
        loop, "gaussian", horizon={"leaves": 27, "lost-estimate": 18}.get(kind, 9)
    )
    found = recovery_obstacle(recoveries)
    assert (found and found.kind) == kind and advice in str(found)


def test_the_actor_starts_as_the_gain_and_keeps_the_origin_at_rest():
    loop, x = ttc(inputs={"accel": [-10, 36]}), rng(0).normal(0, 2, (50, 2))
    agent = GainAgent(loop, 0, 1e-3, rng(0))
    assert agent.network()(x) == pytest.approx((-x @ loop.K.T).clip(-10, 36), abs=1e-4)
    agent.values = agent.values + agent.free * rng(1).normal(size=len(agent.free))
    network = agent.network()
    assert not network(np.zeros(2)).any()
    assert network(x) == pytest.approx(agent.policy(agent.values)(x.T).T.clip(-10, 36), abs=1e-3)
    agent.adopt(network)
    assert agent.network()(x) == pytest.approx(network(x), abs=1e-3)


def test_an_obstacle_is_told_before_training_and_kept_in_the_run(tmp_path):
    events = []
    result = train(
        ttc(PUSHED),
        out=tmp_path,
        progress=lambda doing, *_: events.append(doing),
        notice=events.append,
        bank=False,
        **TINY,
    )
    assert "no controller can" in events[0] and "warm start" in events[1:]
    recorded = json.loads((tmp_path / "run.json").read_text())["history"][0]["recovery_obstacle"]
    assert recorded == result.as_dict()["recovery_obstacle"] and recorded["kind"] == "unseen-push"
    assert result.run.history[-1]["controller_stage"] == "tuned gain"


@pytest.mark.slow
def test_the_command_tells_of_an_obstacle(tmp_path):
    flags = ("--preset", "quick", "--episodes", 1, "--steps", 4, "--no-seed-attacks")
    result = run("train", "esp", *flags, "--out", tmp_path)
    assert result.exit_code == 0 and "secures" in result.stderr and "secures" in result.stdout


@pytest.mark.slow
def test_a_run_that_began_with_a_deep_actor_goes_on_with_it(tmp_path):
    first = train("ttc", out=tmp_path, refine=False, bank=False, **TINY).run
    older = {key: value for key, value in first.settings.items() if key != "refine"}
    save_run(tmp_path, replace(first, settings=older, finished=False))
    again = train("ttc", out=tmp_path, **TINY)
    assert again.resumed and len(again.run.controller.layers) == 5


@pytest.mark.slow
def test_the_learned_controller_is_sooner_than_the_gain_and_is_proved_through_the_alarm():
    loop = load_model("ttc-guarded")
    trainer = trained(loop, 16)
    own, others = score_recovery(trainer.recoveries, trainer.best, rng(7), 1000)
    assert own.returned.value == own.safe.value == 1
    assert own.mean_steps < others["gain"].mean_steps - 1
    failover = exact_failover(loop, trainer.best)
    assert decide_recoveries(exact_loop(loop), failover, 50, Budget()).covered
