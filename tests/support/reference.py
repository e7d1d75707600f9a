"""The worst stealthy value by a plain cvxpy program, written from the loop's equations alone."""

from itertools import count, product
from operator import eq, ge, le

import cvxpy as cp
import numpy as np


def _within(values, ranges):
    """`values` has a column for each range."""
    low, high = np.array(ranges, dtype=float).reshape(-1, 2).T
    for relation, side, wanted in (
        (eq, low, low == high),
        (ge, low, (low != high) & np.isfinite(low)),
        (le, high, (low != high) & np.isfinite(high)),
    ):
        if wanted.any():
            columns = values if wanted.all() else values[:, np.flatnonzero(wanted)]
            yield relation(columns, np.tile(side[wanted], (values.shape[0], 1)))


def _window_norms(white, length):
    """The norm of each `length` rows in a row, as one expression: cvxpy is slow over many."""
    steps, width = white.shape
    entries = width * np.arange(steps + 1 - length)[:, None] + np.arange(length * width)
    return cp.norm(cp.vec(white, order="C")[entries], axis=1)


def _silent(model, r):
    detector = model.detector
    if detector is None:
        return []
    white = r @ np.linalg.cholesky(np.linalg.inv(model.S))
    threshold, steps = float(detector.threshold), range(r.shape[0])
    if r.shape[1] == 1 and detector.parameters == {"window": 1}:
        return [cp.abs(white) <= threshold**0.5]
    if detector.kind == "cusum":
        # s_k is the largest sum of q - bias over the steps from some j to k.
        bias = float(detector.bias)
        return [_window_norms(white, j + 1) <= (threshold + (j + 1) * bias) ** 0.5 for j in steps]
    if detector.kind == "mewma":
        beta = float(detector.beta)
        mixing = np.tril(beta * (1 - beta) ** abs(np.subtract.outer(steps, steps)))
        return [cp.norm(mixing @ white, axis=1) <= (threshold * beta / (2 - beta)) ** 0.5]
    # A window that is not yet full is a part of the first that is.
    return [_window_norms(white, min(detector.window, len(steps))) <= threshold**0.5]


def _clipped(result, argument, limits, sides):
    """result = clip(argument), where `sides` says for each limited entry which side it is on."""
    for j, (low, high) in enumerate(limits):
        if (low, high) == (-np.inf, np.inf):
            yield result[:, j] == argument[:, j]
            continue
        low, high = max(float(low), -1e4), min(float(high), 1e4)
        under, over = (next(sides) for _ in range(2))
        gap = argument[:, j] - result[:, j]
        yield from (
            result[:, j] >= low,
            result[:, j] <= high,
            gap >= -1e3 * under,
            gap <= 1e3 * over,
        )
        yield result[:, j] <= low + (high - low) * (1 - under)
        yield result[:, j] >= high - (high - low) * (1 - over)


def worst(model, row, step, noise="none", sigmas=None, phase=None):
    """The largest row . x at this step: inf if there is none, -inf if every run alarms.

    With input limits it is a mixed-integer program, which needs a linear detector and noise.
    """
    if model.authentication and phase is None:
        phases = product(*(range(each.period) for each in model.authentication))
        return max(worst(model, row, step, noise, sigmas, each) for each in phases)
    n, p, m = len(model.states), len(model.inputs), len(model.outputs)
    x, xhat = cp.Variable((step + 1, n)), cp.Variable((step + 1, n))
    u, ua, au, ay, r = (cp.Variable((step, width)) for width in (p, p, p, m, m))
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
    y = x[:-1] @ model.C.T + ua @ model.D.T + v + ay
    estimate = xhat[:-1] if model.M is None else xhat[:-1] + r @ model.M.T
    sides = (cp.Variable(step, boolean=True) for _ in count())
    for (sensor, steps, period), offset in zip(model.authentication, phase or ()):
        rules += [ay[k, sensor] == 0 for k in range(step) if (k + offset) % period < steps]
    rules += [
        *_clipped(u, -estimate @ model.K.T, model.input_limits, sides),
        *_clipped(ua, u + au, model.input_limits, sides),
        r == y - xhat[:-1] @ model.C.T - u @ model.D.T,
        x[1:] == x[:-1] @ model.A.T + ua @ model.B.T + w,
        xhat[1:] == xhat[:-1] @ model.A.T + u @ model.B.T + r @ model.L.T,
        *_within(x[:1], model.initial),
        *_within(x[:1] - xhat[:1], model.initial_error),
        *_within(au, model.actuator_attack),
        *_within(ay, model.sensor_attack),
        *_within(y, model.output_limits),
        *_silent(model, r),
    ]
    problem = cp.Problem(cp.Maximize(x[step] @ np.asarray(row, dtype=float)), rules)
    exact = {"mip_rel_gap": 1e-9, "mip_feasibility_tolerance": 1e-9}
    options = {"solver": "HIGHS", **exact} if problem.is_mixed_integer() else {"solver": "CLARABEL"}
    problem.solve(canon_backend="CPP", **options)
    return problem.value
