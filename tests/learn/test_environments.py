from dataclasses import replace

import loops
import numpy as np
import pytest
from agents import random_run
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from pettingzoo.test import parallel_api_test, parallel_seed_test

from stealthbound.learn.environments import ParallelArena, make_env
from stealthbound.models import InputError, load_model, model_from_dict, simulate
from stealthbound.models.runs import ROLES
from stealthbound.models.simulation.arena import Arena
from stealthbound.models.simulation.interpreter import Box

SKEWED = loops.model(loops.SKEWED, preferred={"x1": [-4, 5]})


@given(loops.varied_loops, loops.noise_modes)
def test_the_arena_steps_as_the_simulator_and_gives_the_residue_asked_for(data, noise):
    model, rng = model_from_dict(data), np.random.default_rng(0)
    arena = Arena(model, 3, rng, noise=noise)
    start = {"x0": arena.loop.x, "xhat0": arena.loop.xhat}
    spaces, limits, inputs, steps = arena.spaces, Box(model.sensor_attack), [], []
    for _ in range(12):
        action = rng.uniform(
            spaces.attacker.low, spaces.attacker.high, (3, len(spaces.attacker.low))
        )
        step = arena.advance(action)
        assert np.array_equal(arena.judge().alarm, step.alarm)
        ay, au = arena.inputs["sensor_attack"], arena.inputs["actuator_attack"]
        assert not limits.excludes(ay).any() and not Box(model.actuator_attack).excludes(au).any()
        free = (ay > limits.low) & (ay < limits.high)
        for sensor, _, _ in model.authentication:
            free[:, sensor] &= ay[:, sensor] != 0
        miss = (step.r / spaces.deviation)[:, spaces.sensors] - action[:, : len(spaces.sensors)]
        assert abs(miss[free[:, spaces.sensors]]).max(initial=0) < 1e-9
        inputs.append(arena.inputs)
        steps.append(vars(step))
    tables = {key: np.stack([each[key] for each in inputs], axis=1) for key in inputs[0]}
    played = simulate(model, 12, runs=3, **start, **tables)
    assert np.array_equal(played.x[:, -1], arena.loop.x)
    for key in steps[0]:
        assert np.array_equal(getattr(played, key), np.stack([each[key] for each in steps], 1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", ["ttc", SKEWED], ids=["ttc", "skewed"])
def test_both_checkers_pass(model):
    for role in ROLES:
        check_env(make_env(role, model), skip_render_check=True)
    parallel_api_test(ParallelArena(model, steps=30), num_cycles=100)
    parallel_seed_test(lambda: ParallelArena(model, steps=30), num_cycles=40)


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.slow
def test_stable_baselines_trains_on_it_unchanged(role):
    from stable_baselines3 import DDPG

    options = {"buffer_size": 300, "batch_size": 16, "policy_kwargs": {"net_arch": [16]}}
    agent = DDPG("MlpPolicy", make_env(role, "ttc"), seed=0, train_freq=4, **options)
    before = agent.policy.parameters_to_vector()
    after = agent.learn(300).policy.parameters_to_vector()
    assert np.isfinite(after).all() and (after != before).any()


def episode(env, policy, **start):
    observation, _ = env.reset(**start)
    rewards = []
    while True:
        observation, reward, ended, cut, info = env.step(np.array(policy(observation)))
        rewards.append(reward)
        if ended or cut:
            return rewards, ended, info


def test_the_attacker_is_stopped_by_an_alarm_and_paid_for_success():
    env, rest = make_env("attacker", "ttc"), {"seed": 0, "options": {"x0": [0, 0]}}
    rewards, ended, info = episode(env, lambda _: [0.9], **rest)
    assert ended and info["alarm"] and len(rewards) == 2
    rewards, ended, info = episode(env, lambda _: [0.4], **rest)
    assert ended and info["unsafe"] and not info["alarm"] and rewards[-1] > 10
    detector = random_run(load_model("ttc"), betas=(0.1,)).detector
    env = make_env("attacker", "ttc", detector=detector, steps=3)
    assert episode(env, lambda _: [0], **rest)[2]["threshold"] != 12


@pytest.mark.parametrize(("share", "reward"), [(0, -1), (1, 1)])
def test_a_detector_that_always_alarms_is_paid_only_under_attack(share, reward):
    env = make_env("detector", "ttc", attack_share=share, steps=7)
    assert episode(env, lambda _: [-1, 0], seed=0)[0] == [reward] * 7


def test_the_controller_starts_in_charge_and_hands_back():
    env, K = make_env("controller", "ttc", noise="none"), load_model("ttc").K
    assert abs(env.reset(seed=0)[1]["x"] / [7.5, 9]).max() > 1
    _, ended, info = episode(env, lambda seen: -K @ (seen * [25, 30]) / 36, seed=0)
    assert ended and abs(info["x"] / [7.5, 9]).max() < 1


def test_in_parallel_the_detector_judges_the_previous_reading():
    env = ParallelArena("ttc", attack_share=1, steps=3)
    env.reset(seed=0)
    infos = []
    for push in (1, 0, 0, 0):
        actions = {"attacker": [push], "detector": [-0.9, -1], "controller": [0]}
        infos.append(env.step(actions)[4]["detector"])
    assert [each.get("alarm") for each in infos] == [None, True, False, False]
    assert infos[1]["statistic"] == pytest.approx(12) and not env.agents


def test_the_controller_sees_the_estimate_that_it_would_take_over_with():
    arena = Arena(load_model("ttc"), 2, np.random.default_rng(0), recovery=True)
    for _ in range(25):
        arena.advance(np.ones((2, 1)))
    seen = arena.supervisor.preview()
    arena.judge(np.zeros((2, 2)))
    assert np.array_equal(seen, arena.controller_view())


def test_bad_input_is_explained():
    env = make_env("attacker", "ttc")
    for attempt, message in (
        (lambda: make_env("atacker", "ttc"), "Did you mean"),
        (lambda: make_env("attacker", loops.model(loops.SKEWED, attack={})), "no channel"),
        (lambda: make_env("controller", replace(SKEWED, preferred=None)), "preferred: missing"),
        (lambda: make_env("detector", "ttc", attack_share=2), "attack_share"),
        (lambda: env.step([np.nan]), "found NaN"),
        (lambda: env.step([0, 0]), "shape"),
        (lambda: ParallelArena("ttc").step({}), "reset"),
    ):
        with pytest.raises(InputError, match=message):
            attempt()
