"""Training, the arena and the guard on loops with PID control, dead time, loads and ranges."""

from dataclasses import replace

import numpy as np
import pytest

from stealthbound import verify
from stealthbound.models import InputError, simulate, with_detector
from stealthbound.models.adaptive import DetectorPolicy
from stealthbound.models.guard import Guard, Guards
from stealthbound.models.linalg import spectral_radius
from stealthbound.models.modelfile.load import parse_model
from stealthbound.models.network import Layer, Network
from stealthbound.models.runs import TrainedRun, load_run
from stealthbound.models.runs.identity import difference, text_of
from stealthbound.models.simulation.arena import Arena
from stealthbound.models.simulation.supervisor import state_feedback
from stealthbound.verify.engine import Budget
from stealthbound.verify.recovery.audit import audit_recovery
from stealthbound.verify.recovery.loop import recovery_loop
from stealthbound.verify.seeds.scripts import solver_scripts
from tests.support.industrial import RANGES, basin, oven

DRIFT = {"demand": {"range": [2.9, 3.2], "drift": 1e-4}}


def by_hand(model):
    detector = DetectorPolicy(Network([Layer.of(np.zeros((1, 2 * len(model.outputs))), 9)]), (), 1)
    controller = Network([Layer.of(state_feedback(model))])
    return TrainedRun(model, controller, detector, controller, {}, [], True)


def test_the_arena_keeps_to_the_model_and_repeats_in_the_simulator():
    model, rng = basin(), np.random.default_rng(0)
    arena, kept = Arena(model, 20, rng), []
    for _ in range(12):
        arena.advance(rng.uniform(-3, 3, (20, 1)))
        kept.append(arena.inputs)
    given = {key: np.stack([each[key] for each in kept], axis=1) for key in kept[0]}
    forged = given["sensor_attack"][:, :, 0]
    assert np.abs(np.diff(forged[:, :9])).max() == pytest.approx(0.2)
    assert not forged[:, 9:].any()
    assert np.ptp(given["disturbance"]) > 0.2
    assert np.allclose(simulate(model, 12, runs=20, **given).x[:, -1], arena.loop.x)


def test_episodes_draw_their_plants():
    arena = Arena(oven(parameters=RANGES), 50, np.random.default_rng(0), noise="none")
    arena.reset(np.ones(50, dtype=bool), np.array([1.0, 0, 0]), np.array([1.0, 0, 0]))
    arena.advance()
    taus = -5 / np.log(arena.loop.x[:, 0])
    assert (taus.min(), taus.max()) == pytest.approx((25, 35))


@pytest.mark.parametrize("model", [oven(), basin(), basin(disturbance=DRIFT)])
def test_recovery_has_a_real_gain(model):
    own = slice(len(model.states) - (model.drift is not None))
    closed = model.A + model.B @ state_feedback(model)
    assert spectral_radius(closed[own, own]) < spectral_radius(model.A[own, own]) - 0.05


def test_the_compensator_does_not_wind_up_while_overridden():
    arena = Arena(oven(), 1, np.random.default_rng(0), recovery=True)
    arena.supervisor.take_over(np.ones(1, dtype=bool), np.zeros((1, 3)))
    for _ in range(10):
        arena.advance(np.array([[4.0]]))
    assert not arena.loop.batch.states["xc"].any()


def test_both_guards_agree_through_a_recovery():
    model = basin(recovery={"age": 3, "length": 4})
    run, rng = by_hand(model), np.random.default_rng(1)
    single, batch = Guard(run, [4.3, 5]), Guards(run, np.array([[0.3, 0, 0]]))
    modes = set()
    for k in range(60):
        y, aim = (
            rng.normal(0, 0.05, 2) + np.array([3 * (k == 1), 0]),
            np.array([0.1 * np.sin(k), 0]),
        )
        y[0] = np.nan if k == 3 else y[0]
        alarm, u = single.step(y + model.offset("outputs"), aim + model.offset("outputs"))
        verdict, expected = batch.step(y[None], aim[None])
        assert alarm == verdict.alarm[0]
        assert u == pytest.approx(expected[0] + 5)
        modes.add(single.mode)
    assert modes == {"normal", "recovering", "suspicious"}


def test_a_quiet_guard_is_the_loops_own_controller():
    model = basin(setpoint={"gauge": 8.1})
    plain = verify.simulate(model, noise="none").as_dict()
    assert verify.simulate(model, noise="none", policy=by_hand(model)).as_dict()["u"] == plain["u"]
    guard = Guard(by_hand(model))
    assert np.allclose([guard.step(y)[1] for y in plain["y"]], plain["u"])


@pytest.mark.parametrize(
    ("tables", "field"),
    [
        ({"attack": {"gauge": {"range": [-2, 2], "rate": 0.1, "steps": 9}}}, "attack.rate"),
        ({"attack": {"gauge": {"range": [-2, 2], "rate": 0.2}}}, "attack.steps"),
        ({"disturbance": {"demand": {"range": [2.9, 3.3], "rate": 0.02}}}, "disturbance"),
        ({"setpoint": {"gauge": [7.9, 8.1]}}, "setpoint"),
        (
            {"controller": {"pid": [{"measures": "gauge", "drives": "pump", "kp": 0.3, "ti": 12}]}},
            "controller",
        ),
    ],
)
def test_a_run_knows_its_loop(tables, field):
    assert difference(basin(), basin(**tables)).startswith(field)


def test_ranges_are_part_of_a_loop_and_detectors_are_not():
    assert difference(oven(), oven(parameters=RANGES)) == "parameters"
    changed = with_detector(basin(), window=4)
    assert difference(basin(), changed) is None
    assert parse_model(text_of(changed, {}), "saved").detectors == changed.detectors
    wider = replace(basin(), sensor_attack=basin(attack={"gauge": [-3, 3]}).sensor_attack)
    assert parse_model(text_of(wider, {}), "saved").rates == wider.rates


@pytest.mark.parametrize(
    ("model", "word"), [(basin(), "disturb"), (oven(parameters=RANGES), "ranges")]
)
def test_the_recovery_audit_claims_nothing_that_it_does_not_cover(model, word):
    audit = audit_recovery(model, by_hand(model).controller, budget=Budget(5))
    assert audit.verdict == "unknown" and word in audit.reason
    with pytest.raises(InputError, match=word):
        recovery_loop(model, None)


def test_seeds_for_a_loop_with_a_load():
    scripts = solver_scripts(
        basin(initial={"estimate": "zero"}), np.random.default_rng(0), 2, 8, smt=False
    )
    assert scripts and not any(each.xhat0.any() for each in scripts)


def test_training_and_evaluation(tmp_path):
    pytest.importorskip("torch")
    from stealthbound.learn import evaluate, train
    from stealthbound.report.evaluation import evaluated

    model = oven(parameters=RANGES)
    tiny = {"episodes": 1, "steps": 6, "updates": 1, "calibration": 5000, "seeds": 1}
    train(model, out=tmp_path, preset="quick", **tiny)
    result = evaluate(load_run(tmp_path, model), episodes=10, attacks=2, quiet_steps=400)
    assert result.attacks and model.detector.kind in result.detection.baselines
    assert "own controller" in "\n".join(evaluated(result))
