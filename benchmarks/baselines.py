"""What a competent user would write without this package: float programs, and a bare SMT solver.

Run as a script, each prints JSON, so that it can be timed as a whole process.
"""

import json
import operator
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np


def _loop(data: Mapping[str, Any], steps: int, clip: float | None = None) -> tuple[Any, list[Any]]:
    """The states and the constraints of the stealthy runs, in cvxpy. The noise lies in a ball of
    kappa standard deviations. Without `clip`, no command is taken to pass its limits."""
    import cvxpy as cp

    A, B, C, K, L, white = (data[key] for key in ("A", "B", "C", "K", "L", "white"))
    x, xhat = cp.Variable((steps + 1, len(A))), cp.Variable((steps + 1, len(A)))
    u, r = cp.Variable((steps, B.shape[1])), cp.Variable((steps, len(C)))
    moved, errors, rules = x[:-1] @ A.T + u @ B.T, (x[:-1] - xhat[:-1]) @ C.T, []
    if kappa := float(data["kappa"]):
        w, v = (cp.Variable((steps, data[key].shape[1])) for key in ("process", "sensor"))
        moved, errors = moved + w @ data["process"].T, errors + v @ data["sensor"].T
        rules.append(cp.norm(cp.hstack([w, v]), "fro") <= kappa)
    for j in np.flatnonzero(data["pushes"]):
        push, (low, high) = cp.Variable((steps, 1)), data["limits"][j]
        moved += push @ B[:, [j]].T
        rules.append(cp.abs(push) <= data["pushes"][j])
        if np.isfinite(high - low):
            rules += [u[:, j] + push[:, 0] >= low, u[:, j] + push[:, 0] <= high]
    rules += [
        x[1:] == moved,
        xhat[1:] == xhat[:-1] @ A.T + u @ B.T + r @ L.T,
        cp.abs(x[0]) <= data["initial"],
        xhat[0] == x[0],
    ]
    if len(honest := np.flatnonzero(~data["held"])):
        rules.append(r[:, honest] == errors[:, honest])
    window, radius = int(data["window"]), float(data["threshold"]) ** 0.5
    if clip is None:
        padded = cp.vstack([np.zeros((window - 1, len(C))), r @ white])
        windows = cp.hstack([padded[lag : lag + steps] for lag in range(window)])
        return x, [*rules, u == -xhat[:-1] @ K.T, cp.norm(windows, axis=1) <= radius]
    under, over = (cp.Variable(u.shape, boolean=True) for _ in range(2))
    gap = -xhat[:-1] @ K.T - u
    rules += [gap <= 400 * over, gap >= -400 * under, cp.abs(r @ white) <= radius]
    return x, [*rules, u >= clip * (2 * over - 1), u <= clip * (1 - 2 * under)]


def worst(data: Mapping[str, Any], row: np.ndarray, steps: int, clip: float | None = None) -> float:
    import cvxpy as cp

    x, rules = _loop(data, steps, clip)
    problem = cp.Problem(cp.Maximize(x[steps] @ row), rules)
    options = {"solver": "CLARABEL"} if clip is None else {"solver": "HIGHS", "mip_rel_gap": 1e-4}
    try:
        return float(problem.solve(canon_backend="SCIPY", **options))
    except cp.SolverError:
        return np.nan


def _within(values: Any, ranges: np.ndarray) -> list[Any]:
    low, high = np.moveaxis(np.broadcast_to(ranges, (*values.shape, 2)), -1, 0)
    fixed = low == high
    sides = (
        (fixed, operator.eq, low),
        (~fixed & np.isfinite(low), operator.ge, low),
        (~fixed & np.isfinite(high), operator.le, high),
    )
    return [holds(values[which], ends[which]) for which, holds, ends in sides if which.any()]


def _silent(r: Any, kind: str, threshold: float, parameter: float) -> list[Any]:
    """`r` is whitened, and the parameter is the window, the bias or beta."""
    import cvxpy as cp

    steps, width = r.shape
    if kind == "chi2":
        padded = cp.vstack([np.zeros((int(parameter), width)), r])
        windows = cp.hstack([padded[1 + lag : 1 + lag + steps] for lag in range(int(parameter))])
        return [cp.norm(windows, axis=1) <= threshold**0.5]
    if kind == "mewma":
        f, radius = (
            cp.Variable((steps + 1, width)),
            (threshold * parameter / (2 - parameter)) ** 0.5,
        )
        means = f[1:] == (1 - parameter) * f[:-1] + parameter * r
        return [f[0] == 0, means, cp.norm(f, axis=1) <= radius]
    if kind == "bound":
        return [cp.abs(r) <= threshold]
    if kind == "cusum":
        increments = [cp.sum(cp.square(r), axis=1)]
    else:
        increments = [cp.abs(r[:, 0])] if kind == "cusum-abs" else [r[:, 0], -r[:, 0]]
    sums = [cp.Variable(steps + 1, bounds=[0, threshold]) for _ in increments]
    return [s[1:] >= s[:-1] + each - parameter for s, each in zip(sums, increments)]


def worst_of_system(data: Mapping[str, Any], row: np.ndarray, steps: int) -> float:
    """As `worst`, for any linear loop, given as s+ = update [s; d] and t = watched [s; d]."""
    import cvxpy as cp

    s, d = cp.Variable((steps + 1, len(row))), cp.Variable((steps, len(data["inputs"])))
    origin, both = cp.Variable(len(data["origin"])), cp.hstack([s[:-1], d])
    t = both @ data["watched"].T
    rules = [s[1:] == both @ data["update"].T, s[0] == data["start"] @ origin]
    for values, key in ((origin, "origin"), (d, "inputs"), (t, "signals")):
        rules += _within(values, data[key])
    if len(noise := np.flatnonzero(data["gaussian"])):
        rules.append(cp.norm(d[:, noise], "fro") <= float(data["kappa"]))
    for first, last, *rule in json.loads(str(data["detectors"])):
        rules += _silent(t[:, first:last] @ data["whiten"][first:last, first:last].T, *rule)
    problem = cp.Problem(cp.Maximize(s[steps] @ row), rules)
    return float(problem.solve(solver="CLARABEL", canon_backend="SCIPY"))


def decide(solver: str, path: str) -> str:
    if solver == "z3":
        import z3

        bare = z3.Solver()
        bare.from_file(path)
        return str(bare.check())
    import cvc5

    other = cvc5.Solver(cvc5.TermManager())
    parser = cvc5.InputParser(other)
    parser.setFileInput(cvc5.InputLanguage.SMT_LIB_2_6, path)
    printed = ""
    while not (command := parser.nextCommand()).isNull():
        printed += command.invoke(other, parser.getSymbolManager())
    return printed.split()[0]


def decide_clipped(data: Mapping[str, Any], steps: int, clip: float, limit: float) -> str:
    """Whether the first state can pass `limit` at the last step. With one sensor and window 1 the
    detector is an interval, so z3 gets linear arithmetic, in short decimals and with no states."""
    import z3

    A, B, K, L = (data[key].astype(object) for key in "ABKL")
    radius = round(float(data["threshold"] ** 0.5 / data["white"][0, 0]), 4)
    bare, x = z3.Solver(), np.array(z3.RealVector("x", len(A)))
    bare.add([z3.Abs(each) <= float(most) for each, most in zip(x, data["initial"])])
    xhat = x
    for k in range(steps):
        r, u, wanted = z3.Real(f"r{k}"), z3.Real(f"u{k}"), -K[0] @ xhat
        bare.add(-radius <= r, r <= radius)
        bare.add(u == z3.If(wanted > clip, clip, z3.If(wanted < -clip, -clip, wanted)))
        moved = [*(A @ x + B @ [u]), *(A @ xhat + B @ [u] + L @ [r])]
        x, xhat = np.split(np.array([z3.simplify(each, som=True) for each in moved]), 2)
    return str(bare.check(x[0] > round(limit, 3)))


def main(task: str, path: str, *numbers: str) -> Any:
    if task in ("z3", "cvc5"):
        return decide(task, path)
    data, steps = dict(np.load(Path(path))), int(numbers[0])
    if task == "clipped":
        return decide_clipped(data, steps, *map(float, numbers[1:]))
    if task == "steps":
        solve = worst_of_system if "update" in data else worst
        solve(data, data["rows"][0], 1)  # so that what is timed holds no imports
        began = time.process_time()
        table = [[solve(data, row, int(k)) for row in data["rows"]] for k in numbers]
        return {"table": table, "cpu": time.process_time() - began}
    if task == "table":  # the loop is symmetric, so the upper bounds are enough
        return [[worst(data, row, k) for row in data["rows"]] for k in range(1, steps + 1)]
    return [worst(data, row, steps, *map(float, numbers[1:])) for row in data["rows"]]


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
