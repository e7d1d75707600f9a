"""The detector that starts from a bank of matched filters, and keeps it as its shield."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from loops import model
from running import run_json

from stealthbound.learn import train
from stealthbound.learn.detector import DetectorTrainer
from stealthbound.learn.league import League
from stealthbound.learn.preferred import preferred_region
from stealthbound.learn.seeded_detector import SeededDetectorTrainer
from stealthbound.learn.settings import HEADROOM, Settings, settings_for
from stealthbound.learn.shielding import EASING, shield_for
from stealthbound.models import InputError, catalogue, load_model
from stealthbound.models.overrides import with_detectors
from stealthbound.models.runs import load_run
from stealthbound.models.simulation.arena import Arena
from stealthbound.verify import audit
from stealthbound.verify.seeds.scripts import Script
from stealthbound.verify.synthesis import matched_bank, worst_case

TINY = {"episodes": 1, "steps": 4, "updates": 1, "calibration": 5000, "seed_attacks": False}
FAR = HEADROOM * Settings.target_far


def changed(name, **tables):
    return model(tomllib.loads(catalogue(name).text), **tables)


def alarm_rate(loop, shield, network=None, push=None, steps=150, warm=50):
    arena, alarms = Arena(loop, 400, np.random.default_rng(7), shield=shield), []
    for k in range(-warm, steps):
        arena.advance(None if push is None or k < 0 else np.full((400, 1), push))
        alarm = arena.judge(network(arena.detector_view)).alarm if network else arena.shield.alarm
        alarms += [alarm] * (k >= 0)
    return np.mean(alarms)


def test_the_shield_gives_up_little_of_the_banks_bound_and_frees_false_alarms():
    loop = load_model("ttc")
    shielded = with_detectors(loop, shield_for(loop, Settings(steps=12), np.random.default_rng(0)))
    full = with_detectors(loop, matched_bank(loop, FAR, 12))
    assert 1 < worst_case(shielded, 12) / worst_case(full, 12) <= EASING * 1.001
    assert 0.5 * FAR < shielded.false_alarm_rate < 0.85 * FAR


def test_a_models_own_bank_is_kept_only_if_it_leaves_room():
    loop, rng = load_model("ttc-guarded"), np.random.default_rng(0)
    assert shield_for(loop, Settings(), rng) == loop.detectors
    made = shield_for(loop, Settings(steps=4, target_far=0.01), rng)
    assert with_detectors(loop, made).false_alarm_rate < 0.01


@pytest.mark.slow
def test_a_shield_is_raised_where_loads_set_it_off():
    loop, settings = load_model("water-tank"), Settings(steps=20, calibration=100_000)
    assert alarm_rate(loop, matched_bank(loop, FAR, 20)) > 1.5 * FAR
    assert alarm_rate(loop, shield_for(loop, settings, np.random.default_rng(0))) < FAR


def test_there_is_a_bank_unless_the_features_are_named():
    assert settings_for("quick").bank and settings_for("quick", features="paper", bank=True).bank
    assert not settings_for("quick", features="means").bank
    with pytest.raises(InputError, match="bank: found 'no'"):
        settings_for("quick", bank="no")


def test_a_preferred_region_is_derived_for_a_limit_on_an_output():
    region = preferred_region(load_model("heater"), lambda *_: None)
    assert 0.15 <= region[0].high == -region[0].low < 0.5 and region[1].high == np.inf
    with pytest.raises(InputError, match="does not keep well inside"):
        preferred_region(changed("heater", safe={"T": [-0.01, 0.01]}), lambda *_: None)


@pytest.mark.slow
def test_the_network_notices_sooner_than_the_bank_at_the_same_rate():
    loop = replace(load_model("ttc"), horizon=40)
    league = League(loop, Settings(steps=40, bank=True, updates=60, calibration=200_000), [])
    league.shield = shield_for(loop, league.settings, league.rng(5))
    trainer = SeededDetectorTrainer(league)
    trainer.prepare(league.rng(1))
    for cycle in range(6):
        trainer.cycle(league.rng(2, cycle), cycle / 6)
    network = trainer.finished(trainer.agent.network())
    assert alarm_rate(loop, league.shield, network, steps=500) == pytest.approx(FAR, rel=0.12)
    learned = alarm_rate(loop, league.shield, network, push=1.5, steps=20)
    assert learned > alarm_rate(loop, matched_bank(loop, FAR, 40), push=1.5, steps=20) + 0.1


@pytest.mark.slow
def test_a_best_response_is_studied_as_a_steady_push_on_both_sides():
    league = League(load_model("ttc"), Settings(updates=1), [])
    trainer, jittery = DetectorTrainer(league), np.tile([[3.4], [-2.6]], (50, 1))
    trainer.cycle(league.rng(0), 0.0)
    script = Script(np.zeros(2), np.zeros(2), jittery, ("D", -1), "policy", True, False)
    trainer.study([script], league.rng(1))
    rows = np.vstack([trainer._sample(league.rng(2, i))[-150:] for i in range(10)])
    r, slow_mean = rows[rows[:, -1] == 1][:, [0, 3]].T
    assert r.std() < 1.3 and min(np.mean(slow_mean > 1.5), np.mean(slow_mean < -1.5)) > 0.2


@pytest.mark.slow
def test_a_run_keeps_its_shield_and_is_audited_on_it(here):
    first = train("two-sensor", out="run", **TINY).run
    assert first.shield and load_run("run").shield == first.shield
    with pytest.raises(InputError, match="bank True, not False"):
        train("two-sensor", out="run", bank=False, **TINY)
    found = audit(first, noise="none", horizon=4)
    assert found.verdict == "safe" and found.detector.shielded
    flags = ("--episodes", 1, "--steps", 4, "--preset", "quick", "--no-seed-attacks")
    named = run_json("train", "ttc", *flags, "--features", "means", "--out", "plain")
    assert not named["settings"]["bank"] and not load_run("plain").shield
    assert run_json("train", "ttc", *flags, "--out", "plain")["resumed"]
