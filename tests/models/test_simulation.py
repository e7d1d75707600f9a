from math import inf

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stealthbound.models import InputError, Stepper, load_model, model_from_dict, simulate

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("estimate", ["predicted", "filtered"])
def test_runs_obey_the_equations(tables, estimate):
    tables["limits"] = {"pump": [-0.3, 0.5], "gauge": [-0.3, 0.4]}
    tables["controller"]["estimate"] = estimate
    if estimate == "filtered":
        del tables["plant"]["D"]
    m = model_from_dict(tables)
    ay, au = np.random.default_rng(1).normal(scale=0.3, size=(2, 12, 2))
    run = simulate(m, 12, runs=4, x0=[1, -1, 0.5], xhat0=0, sensor_attack=ay, actuator_attack=au)
    x, xhat, limits = run.x[:, :-1], run.xhat[:, :-1], ([-0.3, -inf], [0.5, inf])
    used = xhat if m.M is None else xhat + run.r @ m.M.T
    q = np.einsum("ski,ij,skj->sk", run.r, np.linalg.inv(m.S), run.r)
    for found, wanted in [
        (run.u, np.clip(-used @ m.K.T, *limits)),
        (run.ua, np.clip(run.u + au, *limits)),
        (run.y, x @ m.C.T + run.ua @ m.D.T + run.v + ay),
        (run.r, run.y - xhat @ m.C.T - run.u @ m.D.T),
        (run.x[:, 1:], x @ m.A.T + run.ua @ m.B.T + run.w),
        (run.xhat[:, 1:], xhat @ m.A.T + run.u @ m.B.T + run.r @ m.L.T),
        (run.statistic, [np.convolve(each, np.ones(3))[:12] for each in q]),
    ]:
        assert_allclose(found, wanted, atol=1e-12)
    loud = run.statistic >= float(m.detector.threshold)
    out_of_range = (run.y[..., 0] < -0.3) | (run.y[..., 0] > 0.4)
    assert (run.u[..., 0] == -0.3).any() and (out_of_range & ~loud).any()
    assert_array_equal(run.alarm, loud | out_of_range)


def test_gaussian_residues_have_the_covariance_S(coloured):
    model = model_from_dict(coloured)
    r = simulate(model, 200, runs=1000).r[:, 50:].reshape(-1, 2)
    assert_allclose(np.cov(r.T), model.S, atol=0.02 * model.S.max())


def test_bounded_noise_fills_its_bounds(tables):
    run = simulate(model_from_dict(tables), 50, runs=50, noise="bounded")
    assert_allclose(np.abs(run.w).max(axis=(0, 1)), [0.099, 0.199, 0], atol=1e-3)


def test_a_seed_fixes_each_run_and_each_noise(tables):
    model = model_from_dict(tables)
    one = simulate(model, 5, seed=3)
    assert_allclose(simulate(model, 5, runs=3, seed=3).x[0], one.x[0])
    assert_array_equal(simulate(model, 5, seed=3, w=0).v, one.v)
    assert (simulate(model, 5, seed=4).v != one.v).all()


def test_the_default_start(tables):
    tables["initial"] = {"level": [1, 2], "flow": [-inf, -3], "heat": [-1, 1]}
    tables["initial_error"] = {"heat": [0.5, 1]}
    run = simulate(model_from_dict(tables), 0)
    assert_array_equal([run.x[0, 0], run.xhat[0, 0]], [[1, -3, 0], [1, -3, -0.5]])
    assert run.first_alarm == -1


def test_first_alarm_and_first_unsafe_step(tables):
    tables["constraint"] = [{"name": "gap", "row": [1, -1, 0], "range": [-inf, 2]}]
    w = np.zeros((3, 4, 3))
    w[1, 1], w[2, 3] = [0, -3, 0], [0, 0, 4]
    run = simulate(model_from_dict(tables), 4, runs=3, noise="none", w=w)
    assert run.first_unsafe.tolist() == [-1, 2, 4]
    assert run.first_alarm.tolist() == [-1, 2, -1]


def test_a_reset_touches_only_the_marked_runs(tables):
    stepper = Stepper(model_from_dict(tables), np.ones((2, 3)), np.zeros((2, 3)))
    first = stepper.step().statistic
    stepper.reset(np.array([True, False]), np.ones(3), np.zeros(3))
    second = stepper.step().statistic
    assert second[0] == first[0] and second[1] > first[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise": "bounded"}, r"Add process_bound to \[noise\]"),
        ({"noise": "gausian"}, "Did you mean 'gaussian'"),
        ({"runs": 0}, "runs"),
        ({"runs": 10**9}, "fewer"),
        ({"seed": -1}, "seed"),
        ({"x0": [1, 2, 3]}, r"x0: wanted the shape \(1, 2\).*found \(3,\)"),
        ({"sensor_attack": np.nan}, "sensor_attack: found NaN"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(load_model("two-sensor"), 5, **arguments)
