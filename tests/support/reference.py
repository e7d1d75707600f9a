"""The worst stealthy value by a plain cvxpy program, written from the loop's equations alone."""

import cvxpy as cp
import numpy as np


def _within(values, ranges):
    """`values` has a column for each range."""
    for i, (low, high) in enumerate(ranges):
        if low == high:
            yield values[:, i] == float(low)
            continue
        if np.isfinite(float(low)):
            yield values[:, i] >= float(low)
        if np.isfinite(float(high)):
            yield values[:, i] <= float(high)


def _silent(model, r):
    detector = model.detector
    if detector is None:
        return []
    white = r @ np.linalg.cholesky(np.linalg.inv(model.S))
    return [
        cp.norm(white[max(0, k + 1 - detector.window) : k + 1], "fro")
        <= float(detector.threshold) ** 0.5
        for k in range(r.shape[0])
    ]


def worst(model, row, step, noise="none", sigmas=None):
    """The largest row . x at this step: inf if there is none, -inf if every run alarms."""
    n, p, m = len(model.states), len(model.inputs), len(model.outputs)
    x, xhat = cp.Variable((step + 1, n)), cp.Variable((step + 1, n))
    u, au, ay, r = (cp.Variable((step, width)) for width in (p, p, m, m))
    w, v, rules = np.zeros((step, n)), np.zeros((step, m)), []
    if noise == "bounded":
        w, v = cp.Variable((step, n)), cp.Variable((step, m))
        rules += _within(w, [(-most, most) for most in model.process_bound])
        rules += _within(v, [(-most, most) for most in model.sensor_bound])
    if noise == "gaussian":
        a, b = cp.Variable((step, n)), cp.Variable((step, m))
        roots = [np.linalg.eigh(each) for each in (model.W, model.V)]
        G, H = (vectors * np.sqrt(np.maximum(values, 0)) for values, vectors in roots)
        w, v = a @ G.T, b @ H.T
        rules.append(cp.norm(cp.hstack([a, b]), "fro") <= sigmas)
    y = x[:-1] @ model.C.T + (u + au) @ model.D.T + v + ay
    estimate = xhat[:-1] if model.M is None else xhat[:-1] + r @ model.M.T
    rules += [
        u == -estimate @ model.K.T,
        r == y - xhat[:-1] @ model.C.T - u @ model.D.T,
        x[1:] == x[:-1] @ model.A.T + (u + au) @ model.B.T + w,
        xhat[1:] == xhat[:-1] @ model.A.T + u @ model.B.T + r @ model.L.T,
        *_within(x[:1], model.initial),
        *_within(x[:1] - xhat[:1], model.initial_error),
        *_within(au, model.actuator_attack),
        *_within(ay, model.sensor_attack),
        *_within(y, model.output_limits),
        *_silent(model, r),
    ]
    problem = cp.Problem(cp.Maximize(x[step] @ np.asarray(row, dtype=float)), rules)
    problem.solve(solver="CLARABEL", canon_backend="SCIPY")
    return problem.value
