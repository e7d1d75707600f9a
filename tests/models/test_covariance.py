import numpy as np
import pytest

from stealthbound.models import InputError, load_model, model_from_dict, save_model
from stealthbound.models.linalg import unit_diagonal
from stealthbound.models.modelfile.covariance import mended, semidefinite

ROUNDINGS = {
    "six digits": np.vectorize(lambda x: float(f"{x:.6g}")),
    "float32": lambda X: X.astype(np.float32).astype(float),
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_rounded_singular_matrix_gets_at_least_the_noise_that_was_meant(rounding):
    rng, count = np.random.default_rng(0), 0
    for n in [2, 3, 5, 12] * 25:
        G = rng.normal(size=(n, rng.integers(1, n))) * 10.0 ** rng.integers(-6, 6, (n, 1))
        typed = ROUNDINGS[rounding](meant := G @ G.T)
        X, note = mended(typed, "W")
        if note is None:
            assert np.array_equal(X, semidefinite(typed, "W"))
            continue
        count += 1
        d = unit_diagonal(meant)[1]
        values = np.linalg.eigvalsh((X - meant) / d / d[:, None])
        assert values[0] >= 0 and values[-1] <= 1e-5 * n
    assert count > 30


def test_rounding_may_break_the_symmetry():
    X, note = mended(np.array([[2, 0.3333333], [0.3333334, 1]]), "W")
    assert note and np.array_equal(X, X.T)


@pytest.mark.parametrize(
    "X",
    [
        [[1, 1.0001], [1.0001, 1]],
        [[1e12, 1.001], [1.001, 1e-12]],
        [[0, 1e-9], [1e-9, 1]],
        [[1, 0], [0, -1e-12]],
        [[1, 0.5], [0.501, 1]],
    ],
)
def test_what_rounding_cannot_explain_is_refused(X):
    with pytest.raises(InputError, match=r"W: .*not (positive semidefinite|symmetric)"):
        mended(np.array(X, float), "W")


SINGULAR = [[0.111111, 0.222223, 0], [0.222223, 0.444444, 0], [0, 0, 1]]


def test_the_user_is_told(tables, caplog, tmp_path):
    model_from_dict(tables)
    assert not caplog.text
    tables["noise"]["process"] = tables["controller"]["Q"] = SINGULAR
    model = model_from_dict(tables, "rig.toml")
    assert "rig.toml: noise.process" in caplog.text and "controller.Q" in caplog.text
    assert np.array_equal(load_model(save_model(model, tmp_path / "m.toml")).W, model.W)


def test_a_singular_cost_of_inputs_is_not_mended(tables):
    tables["controller"]["R"] = [row[:2] for row in SINGULAR[:2]]
    with pytest.raises(InputError, match=r"controller\.R"):
        model_from_dict(tables)
