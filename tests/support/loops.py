"""Loops to test on, as the dicts that `model_from_dict` takes."""

import copy
import math

import numpy as np
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

from stealthbound.models import model_from_dict

INF = math.inf
FREE = [-INF, INF]


def changed(data, **tables):
    """A copy with these top-level entries in place of its own. None removes one."""
    merged = copy.deepcopy(data) | tables
    return {key: value for key, value in merged.items() if value is not None}


def model(data, **tables):
    return model_from_dict(changed(data, **tables))


# Asymmetric everywhere, with a non-zero D, so that a transpose or a sign cannot hide.
SKEWED = {
    "format": 1,
    "name": "skewed",
    "horizon": 12,
    "plant": {
        "time": "discrete",
        "A": [[0.9, 0.3, 0], [-0.2, 0.7, 0.1], [0.05, 0, 0.8]],
        "B": [[0.1, 0], [0.5, -0.2], [0, 0.7]],
        "C": [[1, 0.2, 0], [0, -0.4, 1]],
        "D": [[0.1, 0], [0.3, -0.2]],
    },
    "noise": {
        "process": [[0.02, 0.005, 0], [0.005, 0.01, 0], [0, 0, 0.03]],
        "sensor": [[0.04, 0.01], [0.01, 0.09]],
        "process_bound": [0.02, 0.01, 0.03],
        "sensor_bound": [0.05, 0.02],
    },
    "controller": {"Q": np.diag([2.0, 1, 3]), "R": np.diag([1.0, 2])},
    "detector": {"kind": "chi2", "window": 3, "threshold": 11},
    "attack": {"y1": FREE, "u2": [-0.2, 0.5]},
    "safe": {"x1": [-40, 50], "x3": [-30, 20]},
    "initial": {"x1": [-0.5, 1], "x2": [0.1, 0.3]},
    "initial_error": {"x1": [-0.1, 0.05]},
}

# Open-loop unstable. Either sensor alone sees the unstable mode.
UNSTABLE = changed(
    SKEWED,
    name="unstable",
    plant=SKEWED["plant"] | {"A": [[1.4, 0.3, 0], [-0.2, 0.7, 0.1], [0.25, 0, 0.8]]},
)

CONTINUOUS = changed(
    SKEWED,
    name="continuous",
    plant=SKEWED["plant"]
    | {"time": "continuous", "dt": 0.2, "A": [[0, 1, 0], [-2, -0.5, 0.4], [0.3, 0, -1]]},
)


def in_units(data, units):
    """The same loop with state i measured in units that make its numbers units[i] times larger."""
    T, data = np.array(units, dtype=float), copy.deepcopy(data)
    plant, noise, controller = data["plant"], data["noise"], data["controller"]
    plant["A"] = T[:, None] * np.array(plant["A"]) / T
    plant["B"] = T[:, None] * np.array(plant["B"])
    plant["C"] = np.array(plant["C"]) / T
    noise["process"] = np.array(noise["process"]) * np.outer(T, T)
    noise["process_bound"] = np.array(noise["process_bound"]) * T
    if "K" in controller:
        controller["K"] = np.array(controller["K"]) / T
    else:
        controller["Q"] = np.array(controller["Q"]) / np.outer(T, T)
    if "L" in data.get("observer", {}):
        data["observer"]["L"] = T[:, None] * np.array(data["observer"]["L"])
    for key in ("safe", "initial", "initial_error"):
        for name, ends in data.get(key, {}).items():
            data[key][name] = [end * T[int(name[1:]) - 1] for end in ends]
    for constraint in data.get("constraint", []):
        constraint["row"] = np.array(constraint["row"]) / T
    return data


def random_loop(seed, most_states=3):
    """A loop with short decimals, some channels attacked, and every other feature now and then."""
    rng = np.random.default_rng(seed)
    n, p, m = rng.integers(1, most_states + 1), rng.integers(1, 3), rng.integers(1, 3)

    def draw(*shape):
        return np.round(rng.uniform(0.2, 1, shape) * rng.choice([-1, 1], shape), 2)

    def interval(size):
        return [-round(size * rng.uniform(0.2, 1), 2), round(size * rng.uniform(0.2, 1), 2)]

    def covariance(size):
        root = draw(size, size)
        return np.round(0.02 * (root @ root.T) + 0.02 * np.eye(size), 4)

    while True:
        A, B, C, W, V = draw(n, n), draw(n, p), draw(m, n), covariance(n), covariance(m)
        A = np.round(A * rng.uniform(0.5, 1.2) / max(abs(np.linalg.eigvals(A)).max(), 0.5), 2)
        try:
            P, X = (
                solve_discrete_are(A, B, np.eye(n), np.eye(p)),
                solve_discrete_are(A.T, C.T, W, V),
            )
        except (np.linalg.LinAlgError, ValueError):
            continue
        K = np.round(np.linalg.solve(np.eye(p) + B.T @ P @ B, B.T @ P @ A), 2)
        M = np.round(X @ C.T @ np.linalg.inv(C @ X @ C.T + V), 2)
        if max(abs(np.linalg.eigvals(F)).max() for F in (A - B @ K, A - A @ M @ C)) < 0.95:
            break
    filtered = rng.random() < 0.25
    attack = {f"y{i + 1}": FREE if rng.random() < 0.6 else interval(2) for i in range(m)}
    attack |= {f"u{j + 1}": interval(0.5) for j in range(p)}
    return {
        "format": 1,
        "name": f"random-{seed}",
        "horizon": int(rng.integers(2, 7)),
        "plant": {"time": "discrete", "A": A, "B": B, "C": C, "D": draw(m, p) * (not filtered)},
        "noise": {
            "process": W,
            "sensor": V,
            "process_bound": np.round(abs(draw(n)) / 20, 3),
            "sensor_bound": np.round(abs(draw(m)) / 20, 3),
        },
        "controller": {"K": K, "estimate": "filtered" if filtered else "predicted"},
        "observer": {"L": M, "form": "filter"},
        "detector": {
            "kind": "chi2",
            "window": int(rng.integers(1, 4)),
            "threshold": round(rng.uniform(3, 12), 1),
        },
        "attack": {name: ends for name, ends in attack.items() if rng.random() < 0.7},
        "limits": {"y1": interval(8)} if rng.random() < 0.3 else {},
        "safe": {f"x{i + 1}": interval(6) for i in range(n)},
        "initial": {f"x{i + 1}": interval(0.5) for i in range(n) if rng.random() < 0.7},
        "initial_error": {"x1": interval(0.1)} if rng.random() < 0.5 else {},
    }


def varied_loop(seed, saturate=True):
    """A random loop with any detector, and now and then an authenticated sensor or a clip."""
    data, rng = random_loop(seed), np.random.default_rng([seed, 1])
    own = [{}, {"kind": "cusum", "bias": 1.5}, {"kind": "mewma", "beta": 0.3}][rng.integers(3)]
    data["detector"] = (own or data["detector"]) | {"threshold": data["detector"]["threshold"]}
    if rng.random() < 0.25:
        data["authentication"] = {"y1": {"steps": 1, "period": int(rng.integers(2, 4))}}
    if saturate and rng.random() < 0.35:
        data["limits"]["u1"] = [-round(rng.uniform(0.05, 0.5), 2), round(rng.uniform(0.05, 0.5), 2)]
        data["horizon"] = min(data["horizon"], 4)
    return data


random_loops = st.integers(0, 10**6).map(random_loop)
convex_loops = st.integers(0, 10**6).map(lambda seed: varied_loop(seed, saturate=False))
varied_loops = st.integers(0, 10**6).map(varied_loop)
noise_modes = st.sampled_from(["none", "bounded", "gaussian"])


def noise_options(noise):
    return {"noise": noise} | ({"sigmas": 2} if noise == "gaussian" else {})
