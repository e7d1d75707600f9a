"""Zeros, hidden modes and left-invertibility, against planted answers and python-control."""

import tomllib

import control
import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from stealthbound.models import catalogue, load_model, model_from_dict, with_authentication
from stealthbound.verify.structure.analysis import analyse, growth_cause
from stealthbound.verify.structure.zeros import Pencil

FREE = [-np.inf, np.inf]


def ttc(**tables):
    return model_from_dict(tomllib.loads(catalogue("ttc").text) | tables)


def random_system(rng, n, p, m, direct=True):
    A = rng.normal(size=(n, n))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    return A, rng.normal(size=(n, p)), rng.normal(size=(m, n)), direct * rng.normal(size=(m, p))


def disguised(rng, A, B, C, D, rotate=True):
    """The same system in other coordinates, with units eleven orders apart."""
    Q = np.linalg.qr(rng.normal(size=A.shape))[0] if rotate else np.eye(len(A))
    x, u, y = (10 ** rng.permutation(np.linspace(-5.5, 5.5, k)) for k in (len(A), *D.T.shape))
    A, B, C = Q.T @ A @ Q, Q.T @ B, C @ Q
    return Pencil(A * x / x[:, None], B * u / x[:, None], C * x / y[:, None], D * u / y[:, None])


def places(roots):
    return np.sort_complex([root.z for root in roots])


@pytest.mark.parametrize("seed", range(12))
def test_square_systems_have_the_zeros_that_python_control_finds(seed):
    rng = np.random.default_rng(seed)
    size = 1 + seed % 3
    system = random_system(rng, 120 if seed < 2 else 7, size, size, direct=seed % 2)
    zeros = control.ss(*system, dt=1).zeros()
    wanted = np.sort_complex([z for z in zeros if 1 <= abs(z) < 1e8 and z.imag >= 0])
    assert places(disguised(rng, *system).zeros()) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("n", [5, 110])
@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("z", [1.3, 1, -1, 0.9999])
def test_a_zero_planted_in_a_tall_system(n, direct, z):
    rng = np.random.default_rng(n)
    A, B, C, D = random_system(rng, n, 2, 4, direct)
    assert disguised(rng, A, B, C, D).zeros() == []
    x, a = rng.normal(size=n), rng.normal(size=2)
    A += np.outer(z * x - A @ x - B @ a, x) / (x @ x)
    C -= np.outer(C @ x + D @ a, x) / (x @ x)
    assert places(disguised(rng, A, B, C, D).zeros()) == pytest.approx([z] * (abs(z) >= 1))


@pytest.mark.parametrize("n", [3, 100])
@pytest.mark.parametrize(
    ("block", "wanted"),
    [
        ([[1.02]], [1.02]),
        ([[1, 0.1, 0], [0, 1, 0.1], [0, 0, 1]], [1]),
        ([[0.6, 0.8], [-0.8, 0.6]], [0.6 + 0.8j]),
        ([[0.99999, 0.1, 0], [0, 0.99999, 0.1], [0, 0, 0.99999]], []),
    ],
)
def test_planted_hidden_modes(n, block, wanted):
    rng = np.random.default_rng(n)
    A, _, C, _ = random_system(rng, n, 0, 1)
    A, C = block_diag(1.3 * A, block), np.hstack([C, np.zeros((1, len(block)))])
    A[n:, :n] = rng.normal(size=(len(block), n))
    pencil = disguised(rng, A, np.zeros((len(A), 0)), C, np.zeros((1, 0)))
    assert places(pencil.hidden_modes()) == pytest.approx(wanted)


@pytest.mark.parametrize("n", [3, 55])
def test_two_inputs_through_one_bottleneck_are_not_invertible(n):
    rng = np.random.default_rng(n)
    (A1, B1, C1, _), (A2, B2, C2, _) = random_system(rng, n, 2, 1), random_system(rng, n, 1, 3)
    A = np.block([[A1, np.zeros((n, n))], [B2 @ C1 / n, A2]])
    B, C = np.vstack([B1, np.zeros((n, 2))]), np.hstack([np.zeros((3, n)), C2])
    assert disguised(rng, A, B, C, np.zeros((3, 2))).zeros() is None
    assert disguised(rng, A, B, C, rng.normal(size=(3, 2))).zeros() is not None


def test_a_long_delay_has_no_zeros():
    n, rng = 100, np.random.default_rng(0)
    A = 0.5 * np.eye(n) + 0.1 * np.eye(n, k=-1)
    system = A, np.eye(n)[:, :1], np.eye(n)[-1:], np.zeros((1, 1))
    assert disguised(rng, *system, rotate=False).zeros() == []


def test_a_sampled_rod_whose_entries_span_a_hundred_orders():
    n, rng = 100, np.random.default_rng(0)
    rod = np.eye(n, k=1) + np.eye(n, k=-1) - np.diag([1, *[2] * (n - 2), 1])
    A, B = expm(0.1 * rod), np.eye(n)[:, :1]
    assert disguised(rng, A, B, B.T, np.zeros((1, 1)), rotate=False).zeros() == []
    slope = B.T - np.eye(n)[1:2]
    (mode,) = disguised(rng, A, B, slope, np.zeros((1, 1)), rotate=False).hidden_modes()
    assert mode.z == 1


def test_inputs_that_cancel_each_other_are_no_attack():
    A, b = np.array([[0.5, 0.1], [0, 0.3]]), np.array([[0.0], [1]])
    assert Pencil(A, b * [1, 3], np.array([[1.0, 0]]), np.zeros((1, 2))).zeros() == []


def test_each_cause_on_ttc():
    assert "marginal mode at z = 1, in D" in growth_cause(ttc())
    assert "marginal zero at z = -1, in V" in growth_cause(ttc(attack={"accel": FREE}))
    assert "covert" in growth_cause(ttc(attack={"accel": FREE, "position": FREE}))
    assert "no detector" in growth_cause(ttc(detector={"kind": "none"}))
    assert not analyse(ttc(), []).grows


def test_a_stable_plant_with_false_readings_stays_bounded():
    assert growth_cause(load_model("two-sensor")) is None


def test_only_unlimited_channels_count():
    assert growth_cause(ttc(attack={"position": [-1e9, 1e9]})) is None
    assert growth_cause(ttc(attack={"position": [0, np.inf]})) is None
    assert growth_cause(ttc(limits={"position": [-30, 30]})) == growth_cause(ttc())
    assert growth_cause(ttc(attack={"accel": FREE}, limits={"accel": [-36, 36]})) is None
    assert growth_cause(with_authentication(ttc(), "position", 2, 10, "test")) is None
    assert "mode" in growth_cause(ttc(attack={"accel": [-1, 1], "position": FREE}))
