"""A plant of correlated sensors with no inputs, in the form that `fit` writes, and its logs."""

import numpy as np

from stealthbound.models import model_from_dict

CHI2 = {"kind": "chi2", "window": 3, "far": 0.001}


def matrices(m):
    rng = np.random.default_rng(m)
    A = 0.5 * np.eye(m) + 0.25 * rng.normal(size=(m, m)) / m**0.5
    scale = np.geomspace(0.1, 3, m)
    return A * scale[:, None] / scale, (0.95 + 0.05 * np.eye(m)) * np.outer(scale, scale)


def sensors(m=5, detector=CHI2, names=None, **tables):
    """y+ = A y + w, under its deadbeat observer. Any two residuals are correlated by 0.95."""
    A, W = matrices(m)
    names = names or [f"s{i}" for i in range(m)]
    plant = {"time": "discrete", "dt": 1, "A": A, "C": np.eye(m), "outputs": names, "inputs": []}
    noise = {"process": (W + W.T) / 2, "sensor": 0}
    base = {"format": 1, "plant": plant, "noise": noise, "observer": {"L": A}}
    return model_from_dict(base | {"detector": detector} | tables)


def readings(model, steps, seed=0, start=0.0):
    w = np.random.default_rng(seed).normal(size=(steps, len(model.A))) @ model.noise_factors[0].T
    w[0] += start
    for k in range(1, steps):
        w[k] += model.A @ w[k - 1]
    return w + model.offset("outputs")


def save(path, header, *columns):
    """With no header if that is empty."""
    rows = np.column_stack([np.asarray(each, object) for each in columns]).tolist()
    lines = [",".join(map(str, row)) for row in [header] * bool(header) + rows]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path
