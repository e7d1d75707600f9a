"""Transfer functions, dead time and controllers, each against a computation of its own."""

from math import inf

import numpy as np
import pytest
from scipy import signal
from scipy.linalg import solve_discrete_are

from stealthbound.models import model_from_dict, simulate
from stealthbound.verify import certify

A = np.array([[-0.5, 0.8, 0], [-0.3, -0.2, 0.4], [0.1, 0, -1.1]])
B = np.array([[1, 0.2], [0, -0.7], [0.5, 0.3]])
C = np.array([[1, 0, 0.4], [0.2, -1, 0]])
D = np.array([[0.3, 0], [-0.1, 0.2]])
DT, PARTS, STEPS = 0.5, 10, 16
INPUT = np.random.default_rng(1).normal(size=(STEPS, 2))
LAG = {"num": [0.7], "den": [3, 1], "delay": 0.7}


def build(plant, **tables):
    defaults = {"noise": {"input": 0.1, "sensor": 0.01}, "detector": {"kind": "none"}}
    plant = {"time": "continuous", "dt": DT} | plant
    return model_from_dict({"format": 1, "plant": plant} | defaults | tables)


def response(model, inputs):
    """With the columns of `inputs` in the order u1, u2, whichever are disturbances."""
    order = [int(name[1:]) - 1 for name in (*model.inputs, *model.disturbances)]
    into, direct = model.B, model.D
    if model.disturbances:
        into, direct = np.hstack([into, model.E]), np.hstack([direct, model.F])
    return signal.dlsim((model.A, into, model.C, direct, DT), inputs[:, order])[1]


def finely(system, held, delay):
    """The samples of a continuous system's response, found on a grid that the delay fits."""
    late = np.r_[np.zeros(round(delay / DT * PARTS)), np.repeat(held, PARTS)][: STEPS * PARTS]
    times = np.arange(len(late)) * DT / PARTS
    return signal.lsim(system, late, times, interp=False)[1][::PARTS]


@pytest.mark.parametrize("delays", [(0, 0.05), (0.7, 1), (1.45, 0.2)])
@pytest.mark.parametrize("loads", [{}, {"u1": [-1, 1]}, {"u1": {"range": [-1, 1], "drift": 0.1}}])
def test_delays_by_input_and_by_output(delays, loads):
    plant = {"A": A, "B": B, "C": C, "D": D, "delay": delays, "output_delay": [1, 0]}
    model = build(plant, disturbance=loads, noise={"process": 0.1, "sensor": 0.01})
    wanted = sum(finely((A, B[:, [j]], C, D[:, [j]]), INPUT[:, j], delays[j]) for j in (0, 1))
    wanted[:, 0] = np.r_[0, 0, wanted[:-2, 0]]
    assert response(model, INPUT) == pytest.approx(wanted, abs=1e-10)


TRANSFER = {
    "apart": ([[[2], [1, 3]], [[0.5, 1, 2], [4]]], [[[3, 1], [1, 1, 2]], [[1, 2, 2], [1]]]),
    "integrator in a row": ([[[2], [1]], [[1], [0]]], [[[1, 0], [2, 1, 0]], [[1, 1], [1]]]),
    "integrator in a column": ([[[2], [0]], [[1], [1]]], [[[1, 0], [1]], [[2, 1, 0], [1, 1]]]),
    "one for all": ([[[1], [2]], [[3e-9], [6e-9]]], [[[1, 0], [1, 1, 0]], [[2, 1, 0], [1, 0]]]),
    "two integrators": ([[[1], [0]], [[1], [1]]], [[[1, 0, 0], [1]], [[1, 0], [1, 1]]]),
    "unstable": ([[[1], [1]], [[1], [0]]], [[[1, -0.1], [1, 0.9, -0.1]], [[2, 0.8, -0.1], [1]]]),
}


@pytest.mark.parametrize("name", TRANSFER)
@pytest.mark.parametrize("delays", [[[0, 0], [0, 0]], [[0.7, 0.1], [1.15, 0.5]]])
def test_a_transfer_matrix(name, delays):
    num, den = TRANSFER[name]
    noise = {"process": 0.1, "sensor": 0.01} if name == "apart" else {"input": 1, "sensor": 0.01}
    model = build({"num": num, "den": den, "delay": delays}, noise=noise)
    for i, found in enumerate(response(model, INPUT).T):
        entries = [j for j in (0, 1) if any(num[i][j])]
        wanted = sum(finely((num[i][j], den[i][j]), INPUT[:, j], delays[i][j]) for j in entries)
        assert found == pytest.approx(wanted, abs=1e-8 * np.abs(wanted).max())


def test_a_discrete_integrator_that_is_shared_up_to_rounding():
    den = [[[1, -1], np.poly([1, np.exp(-0.3)])]]
    model = build({"time": "discrete", "num": [[1, 2]], "den": den, "delay": [0.5, 0]})
    wanted = signal.lfilter([0, 0, 1], den[0][0], INPUT[:, 0])
    wanted += signal.lfilter([0, 0, 2], den[0][1], INPUT[:, 1])
    assert len(model.A) == 3 and response(model, INPUT)[:, 0] == pytest.approx(wanted)


def test_an_output_with_two_integrating_entries_may_have_ranges():
    gain = {"k": {"value": 2, "range": [1, 3]}}
    model = build({"num": [["k", -1]], "den": [[["k", 1, 0], [1, 0]]]}, parameters=gain)
    wanted = finely(([2], [2, 1, 0]), INPUT[:, 0], 0) - finely(([1], [1, 0]), INPUT[:, 1], 0)
    assert model.family and response(model, INPUT)[:, 0] == pytest.approx(wanted)


@pytest.mark.parametrize("num", [[1, 2], [[1, 2]], [[[1, 2]]], "[1 2]", "[1; 2]", [0, "1", "4/2"]])
def test_a_flat_list_is_one_polynomial(num):
    model = build({"num": num, "den": [1, 3, 1]})
    wanted = finely(([1, 2], [1, 3, 1]), INPUT[:, 0], 0)
    assert response(model, INPUT)[:, 0] == pytest.approx(wanted)


@pytest.mark.parametrize(("limit", "verdict"), [(0.1, "unsafe"), (5, "safe")])
def test_both_forms_of_a_plant_get_one_verdict(limit, verdict):
    num, den = signal.ss2tf(A, B[:, :1], C[:1], [[0]])
    tables = {
        "controller": {"pid": [{"kp": 0.3, "ti": 4}]},
        "detector": {"kind": "chi2", "threshold": 4},
        "attack": {"y1": [-inf, inf]},
        "safe": {"y1": [-limit, limit]},
    }
    forms = ({"num": num[0], "den": den}, {"A": A, "B": B[:, :1], "C": C[:1]})
    models = [build(form | {"delay": 0.7}, **tables) for form in forms]
    one, other = (certify(each, horizon=10, noise="none") for each in models)
    assert one.verdict == other.verdict == verdict
    assert one.first_unsafe_step == other.first_unsafe_step


@pytest.mark.parametrize("gains", [{"ki": 0.75, "kd": 0.6}, {"ti": 2, "td": 0.4}])
@pytest.mark.parametrize("tt", [None, 0.8])
def test_a_pid_follows_its_recursion_through_saturation(gains, tt):
    pid = {"kp": 1.5, "tf": 0.3, "tt": tt} | gains
    limits = {"limits": {"u1": [-0.5, 1]}, "setpoint": {"y1": [-2, 2]}}
    model = build(LAG, controller={"pid": [pid]}, **limits)
    target = np.r_[np.full(10, 2.0), np.full(20, -1.0)]
    run = simulate(model, 30, noise="none", setpoint=target[:, None], sensor_attack=0.1)
    integral = derivative = before = 0
    for error, u in zip(target - run.y[0, :, 0], run.u[0, :, 0]):
        derivative = (0.3 * derivative + 0.6 * (error - before)) / (0.3 + DT)
        command, before = 1.5 * error + integral + derivative, error
        assert u == pytest.approx(np.clip(command, -0.5, 1))
        integral += 0.75 * DT * error + (DT / tt * (u - command) if tt else 0)
    assert run.u.max() == 1 and run.u.min() < 0.9


@pytest.mark.parametrize(
    "gains", [{"K": [0.5, 0.1, 0], "Ki": 0.2}, {"Q": 1, "R": 1, "Ki": 0.2}, {"Q": 1, "R": 1}]
)
def test_integral_action_settles_the_forged_reading(gains):
    plant = {"A": A, "B": B, "C": C[:1]}
    tables = {"disturbance": {"u2": 0.3}, "setpoint": {"y1": 2}}
    model = build(plant, controller=gains | {"integrate": ["Y1"]}, **tables)
    run = simulate(model, 400, noise="none", sensor_attack=0.25)
    assert run.y[0, -1] == pytest.approx(2) and C[0] @ run.x[0, -1] == pytest.approx(1.75)


def test_weights_design_the_integral_gain_too():
    plant = {"time": "discrete", "A": 0.9, "B": 0.5, "C": 2}
    model = build(plant, controller={"Q": [1, 3], "R": 2, "integrate": "y1"})
    F, G = np.array([[0.9, 0], [-2 * DT, 1]]), np.array([[0.5], [0]])
    X = solve_discrete_are(F, G, np.diag([1, 3]), 2)
    wanted = np.linalg.solve(2 + G.T @ X @ G, G.T @ X @ F)[0]
    assert [model.K.item(), -float(model.compensator.C[0][0])] == pytest.approx(wanted)


def test_a_drifting_load_is_estimated_and_leaves_no_residual():
    plant, residuals = {"A": A, "B": B, "C": C, "delay": [0.2, 0.7]}, []
    for extra in ({}, {"drift": 0.01}):
        loads = {"u2": {"range": [0, 1]} | extra}
        model = build(plant, controller={"Q": 1, "R": 1}, disturbance=loads)
        run = simulate(model, 300, noise="none", disturbance=0.6)
        residuals.append(np.abs(run.r[0, -1]).max())
    assert residuals[0] > 0.01 and residuals[1] < 1e-9
    assert run.xhat[0, -1, -1] == pytest.approx(0.6) and not run.x[0, :, -1].any()


@pytest.mark.parametrize("T", [np.eye(2), np.array([[1, 2], [-0.5, 3]])])
def test_a_constant_load_as_a_state_in_any_coordinates(T):
    F, G = T @ np.array([[0.9, 0.1], [0, 1]]) @ np.linalg.inv(T), T @ np.array([[1.0], [0]])
    plant = {"time": "discrete", "A": F, "B": G, "C": np.linalg.inv(T)[:1]}
    noise = {"process": 0.1, "sensor": 0.01}
    X = np.zeros((2, 2))
    for _ in range(300):
        K = np.linalg.solve(1 + G.T @ X @ G, G.T @ X @ F)
        X = np.eye(2) + F.T @ X @ (F - G @ K)
    assert pytest.approx(K) == build(plant, noise=noise, controller={"Q": 1, "R": 1}).K
    assert pytest.approx(K) == build(plant, noise=noise, controller={"K": K}).K
