import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stealthbound.models import InputError, gains, load_model, model_from_dict
from stealthbound.models.linalg import factor

pytestmark = pytest.mark.filterwarnings("error")


def scalar_loop(A=0.5, W=1, **tables):
    return model_from_dict(
        {
            "format": 1,
            "plant": {"time": "discrete", "A": [[A]], "B": [[1]], "C": [[1]]},
            "noise": {"process": [[W]], "sensor": [[1]]},
            "controller": {"K": [[A]], "estimate": "filtered"},
            "detector": {"kind": "none"},
            **tables,
        }
    )


def test_published_values():
    assert_allclose(load_model("ttc").S, [[0.00107313706]], rtol=1e-8)
    model = load_model("two-sensor")
    assert_allclose(model.L, [[0.0276513, 0.0448567], [-0.0199269, -0.0290322]], atol=1e-7)
    assert_allclose(model.S, [[2.0866491, 0.1337989], [0.1337989, 2.2299279]], atol=1e-7)


def test_the_trajectory_tracker_gains():
    A, B = gains.zero_order_hold(np.array([[0, 1.0], [0, 0]]), np.array([[0], [1.0]]), 0.1)
    assert_allclose(np.hstack([A, B]), [[1, 0.1, 0.005], [0, 1, 0.1]], atol=1e-15)
    assert_allclose(gains.lqr(A, B, np.eye(2), np.eye(1)), [[0.9171, 1.6356]], atol=5e-5)
    M = gains.kalman_filter_gain(A, np.array([[1.0, 0]]), 1500 * B @ B.T, np.eye(1))
    assert_allclose(A @ M, [[0.8327], [2.5029]], atol=5e-5)


@pytest.mark.parametrize(
    "observer", [{}, {"L": [[0.2655644]]}, {"L": [[0.5311289]], "form": "filter"}]
)
def test_the_observer_forms_agree(observer):
    model = scalar_loop(observer=observer)
    assert_allclose([model.L, model.M], [[[0.265564]], [[0.531129]]], atol=1e-6)
    predicted = scalar_loop(observer=observer, controller={"K": [[0]], "estimate": "predicted"})
    assert predicted.M is None
    assert_allclose(predicted.L, model.L)


def test_a_predictor_gain_does_not_give_the_filter_gain_of_a_singular_plant():
    with pytest.raises(InputError, match="A is singular"):
        scalar_loop(A=0, observer={"L": [[0]]})


def test_an_unstable_mode_with_no_process_noise():
    assert_allclose(scalar_loop(A=2, W=0).L, [[1.5]])


def test_a_stable_plant_with_no_process_noise():
    model = scalar_loop(W=0)
    assert (model.L, model.S, model.white) == (0, 1, True)
    assert model.noise_factors[0].shape == (1, 0)


def test_against_python_control(tables):
    tables["plant"]["time"] = "continuous"
    model = model_from_dict(tables)
    plant = control.ss(*(tables["plant"][name] for name in "ABCD")).sample(0.5)
    K, _, _ = control.dlqr(plant.A, plant.B, tables["controller"]["Q"], tables["controller"]["R"])
    L, P, _ = control.dlqe(plant.A, np.eye(3), plant.C, model.W, model.V)
    S = plant.C @ P @ plant.C.T + model.V
    for name, wanted in {"A": plant.A, "B": plant.B, "K": K, "L": L, "S": S}.items():
        assert_allclose(getattr(model, name), wanted, rtol=1e-9)
    assert set(model.typed) == {"A_continuous", "B_continuous", *"CDWVQR"}
    assert (model.S_inv == model.S_inv.T).all()
    assert_allclose(model.S_inv @ S, np.eye(2), atol=1e-10)


def test_the_residue_covariance_of_any_stable_observer(coloured):
    m = model_from_dict(coloured)
    P = control.dlyap(m.A - m.L @ m.C, m.W + m.L @ m.V @ m.L.T)
    assert_allclose(m.S, m.C @ P @ m.C.T + m.V, rtol=1e-10)


@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize("triangular", [False, True])
@pytest.mark.parametrize("exponents", [(-5, 0, 6), (11, 0, 0), (0, -11, 0), (6, 0, -5)])
def test_units_change_nothing(tables, time, triangular, exponents):
    plant, noise, controller = tables["plant"], tables["noise"], tables["controller"]
    plant |= {"time": time, "D": None, "A": np.triu(plant["A"]) if triangular else plant["A"]}
    controller["estimate"] = "filtered"
    plain = model_from_dict(tables)
    t = 10.0 ** np.array(exponents)
    column = t[:, None]
    plant |= {"A": column * plant["A"] / t, "B": column * plant["B"], "C": plant["C"] / t}
    noise["process"] = column * noise["process"] * t
    controller["Q"] = controller["Q"] / column / t
    scaled = model_from_dict(tables)
    G = scaled.noise_factors[0] / column
    for found, wanted in [
        (scaled.A / column * t, plain.A),
        (scaled.B / column, plain.B),
        (scaled.K * t, plain.K),
        (scaled.L / column, plain.L),
        (gains.filter_gain_from_predictor(scaled.A, scaled.L) / column, plain.M),
        (scaled.S, plain.S),
        (G @ G.T, plain.W),
    ]:
        assert_allclose(found, wanted, rtol=1e-10, atol=1e-13)
    assert scaled.white


def test_rank_does_not_depend_on_units():
    G = np.array([[1e6, 2e6], [0, 0], [3e-6, -1e-6], [0.5, 0.25]])
    found = factor(G @ G.T)
    assert found.shape == (4, 2)
    assert_allclose(found @ found.T, G @ G.T, rtol=1e-12)


def test_a_large_riccati_equation():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(120, 120)) / 120**0.5, rng.normal(size=(120, 6))
    wanted, _, _ = control.dlqr(A, B, np.eye(120), np.eye(6))
    assert_allclose(gains.lqr(A, B, np.eye(120), np.eye(6)), wanted, atol=1e-9)
