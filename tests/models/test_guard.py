import copy
import csv
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import loops
import numpy as np
import pytest
from agents import random_run
from hypothesis import example, given
from running import run as command
from running import run_json

from stealthbound import verify
from stealthbound.models import InputError, load_model, model_from_dict
from stealthbound.models.adaptive import DetectorPolicy
from stealthbound.models.guard import Guard, Guards
from stealthbound.models.network import Layer, Network
from stealthbound.models.runs import save_run
from stealthbound.models.simulation.arena import Arena
from stealthbound.models.simulation.single_pass import SinglePass
from stealthbound.verify.attacks.witness import Inputs

TTC = load_model("ttc")


def close(a, b):
    np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-8)


def fixed(threshold, window):
    """A run on ttc whose detector always chooses the same, and whose controller is K."""
    detector = DetectorPolicy(Network([Layer.of(np.zeros((2, 4)), [threshold, window])]))
    return replace(random_run(TTC), detector=detector, controller=Network([Layer.of(-TTC.K)]))


@given(loops.varied_loops)
@example(loops.changed(loops.SKEWED, preferred={"x1": [-0.5, 0.5]}))
def test_the_guard_and_the_simulator_do_what_the_arena_does(data):
    run = random_run(model_from_dict(data | {"recovery": {"age": 4, "length": 3}}))
    model, rng = run.model, np.random.default_rng(1)
    arena = Arena(model, 1, rng, recovery=True)
    x0, xhat0 = arena.loop.x[0], arena.loop.xhat[0]
    guard, space, inputs, log = Guard(run, xhat0), arena.spaces.attacker, [], []
    for k in range(45):
        recovering = bool(arena.supervisor.recovering[0])
        assert (guard.mode == "recovering") == recovering
        assert (guard.mode != "normal") == arena.supervisor.suspicious[0]
        attack = space.high[None] if 5 <= k < 20 else None
        step = arena.advance(attack, control=run.controller(arena.controller_view()))
        verdict = arena.judge(run.detector.network(arena.detector_view))
        if model.M is None:
            close(guard.next_input(), step.u[0])
        alarm, u = guard.step(step.y[0])
        close(u, step.u[0])
        close([alarm, guard.statistic, guard.threshold, guard.window], np.ravel(verdict))
        inputs.append(arena.inputs)
        log.append([alarm, guard.threshold, guard.window, recovering])
    tables = {key: np.concatenate([each[key] for each in inputs]) for key in inputs[0]}
    result = verify.simulate(model, attack=Inputs(x0, xhat0, **tables), policy=run, runs=2)
    close(result.simulation.x[1, -1], arena.loop.x[0])
    close([result.simulation.alarm[0], *result.guard.first_run().values()], np.transpose(log))


@given(loops.varied_loops)
def test_lost_readings_and_copies_leave_it_equal_to_the_batch(data):
    run = random_run(model_from_dict(data | {"recovery": {"age": 3, "length": 2}}))
    model, rng = run.model, np.random.default_rng(2)
    xhat0 = rng.normal(size=len(model.states))
    guard, batch = Guard(run, xhat0), Guards(run, xhat0[None])
    for _ in range(30):
        y = model.C @ batch.xhat[0] + rng.normal(size=len(model.C)) * rng.choice([1e-3, 1])
        y[rng.random(len(y)) < 0.15] = rng.choice([np.nan, np.inf])
        guard = copy.deepcopy(guard, {id(run): run})
        (alarm, u), (verdict, wanted) = guard.step(y), batch.step(y[None])
        close(u, wanted[0])
        close([alarm, guard.statistic, guard.threshold, guard.window], np.ravel(verdict))
        close(
            guard.estimate, (batch.xhat if guard.mode == "normal" else batch.supervisor.estimate)[0]
        )


def test_a_reading_that_overflows_the_observer_does_not_reach_the_trusted_estimate():
    guard, x = Guard(fixed(12, 5), [10, 0]), np.array([10.0, 0])
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(40):
            alarm, u = guard.step(1e308 if k == 0 else x[0])
            x = TTC.A @ x + TTC.B @ u
            assert alarm
    close(guard.estimate, x)


@pytest.mark.parametrize(("chosen", "window"), [(-3, 1), (2.49, 2), (2.5, 3), (1e300, 10)])
def test_the_window_is_rounded_and_kept_in_range(chosen, window):
    guard = Guard(fixed(12, chosen))
    guard.step(0)
    assert guard.window == window


@pytest.mark.parametrize("activation", ["clip", "tanh", "sigmoid"])
def test_a_single_pass_is_the_network(activation):
    rng = np.random.default_rng(0)
    hidden = Layer.of(rng.normal(size=(3, 2)), [1, 0, -1], [0, -np.inf, -1], 0.5, activation)
    network = Network([hidden, Layer.of(rng.normal(size=(2, 3)), [2, 3])])
    single = SinglePass(network)
    for x in [np.array([np.nan, 0]), *rng.normal(size=(20, 2))]:
        close(single(x), network(x))


def test_it_takes_over_hands_back_and_trusts_again():
    guard, x = Guard(fixed(12, 5), [10, 0]), np.array([10.0, 0])
    modes = []
    for k in range(120):
        _, u = guard.step(np.nan if k == 0 else x[0])
        x = TTC.A @ x + TTC.B @ u
        modes.append(guard.mode)
    assert list(dict.fromkeys(modes)) == ["recovering", "suspicious", "normal"]
    close(guard.estimate, x)
    guard.reset()
    assert guard.threshold is None and guard.estimate.tolist() == [10, 0]


def test_a_lost_reading_alarms_and_a_misshapen_one_changes_nothing():
    guard = Guard(fixed(12, 5))
    for lost in (np.nan, [np.inf]):
        alarm, u = guard.step(lost)
        assert alarm is True and u.tolist() == [0]
    for bad in ([1, 2], [], "one"):
        with pytest.raises(InputError, match=r"reading: wanted.*position"):
            guard.step(bad)
    assert guard.step(0)[0] is False and (guard.threshold, guard.window) == (12, 5)
    with pytest.raises(InputError, match="xhat0: found NaN"):
        guard.reset([0, np.nan])


def test_it_needs_no_learning_library(tmp_path):
    save_run(tmp_path, fixed(12, 5))
    code = (
        "import sys; sys.modules.update(torch=None, onnx=None, gymnasium=None)\n"
        "from stealthbound.models.guard import Guard; Guard(sys.argv[1]).step(0)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)


def test_simulate_with_a_policy(here):
    save_run("run", fixed(12, 5))
    plain = run_json("simulate", "ttc", "--runs", 3)
    guarded = run_json("simulate", "ttc", "--runs", 3, "--policy", "run")
    assert guarded["alarms"] == plain["alarms"] and guarded["threshold"] == [12] * 100
    assert guarded["recovery_share"] == 0 and "threshold" not in plain
    (here / "attack.csv").write_text("x_D,ay_position\n" + "15,1\n" * 30, encoding="utf-8")
    arguments = ("simulate", "ttc", "--policy", "run", "--attack", "attack.csv")
    assert "took over at step 1," in command(*arguments).stdout
    rows = list(
        csv.DictReader(Path(run_json(*arguments)["csv"]).read_text(encoding="utf-8").splitlines())
    )
    assert [rows[1][key] for key in ("threshold", "window", "recovering")] == ["12.0", "5", "1"]
    assert run_json(*arguments, "--horizon", 0)["recovering"] == []
    assert "no effect" in run_json(*arguments, "--far", 0.1, code=2)["error"]
    assert "another loop" in run_json("simulate", "esp", "--policy", "run", code=2)["error"]
    assert "no run.json" in run_json("simulate", "ttc", "--policy", ".", code=2)["error"]
