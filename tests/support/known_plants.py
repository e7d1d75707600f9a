"""Logs of simulated plants, made with none of the product's code."""

import numpy as np
from scipy.signal import cont2discrete, lfilter


def save(path, **columns):
    np.savetxt(
        path,
        np.column_stack([*columns.values()]),
        "%.9g",
        ",",
        header=",".join(columns),
        comments="",
    )
    return path


def pi_loop(num, den, delay, *, kp, ti, rows=700, move=3.0, drift=0.0, seed=0, dt=2.0):
    """Columns of a PI loop about (40, 50), whose set-point moves. The delay is in half steps."""
    rng = np.random.default_rng(seed)
    top, bottom, _ = cont2discrete((num, den), dt / 2)
    late, state, integral = round(2 * delay / dt), np.zeros(len(bottom) - 1), 0.0
    setpoint = np.repeat(rng.uniform(-move, move, rows // 100 + 1), 100)[:rows]
    load = rng.normal(0, 0.3, rows) + np.cumsum(rng.normal(0, drift, rows))
    held, u, y = np.zeros(2 * rows + late), np.zeros(rows), rng.normal(0, 0.05, rows)
    for k in range(rows):
        y[k] += state[0]
        u[k] = kp * (setpoint[k] - y[k]) + integral
        integral += kp / ti * dt * (setpoint[k] - y[k])
        held[late + 2 * k :][:2] = u[k] + load[k]
        state = lfilter(top[0], bottom, held[2 * k :][:2], zi=state)[1]
    return {"time": dt * np.arange(rows), "sp": 50 + setpoint, "valve": 40 + u, "level": 50 + y}


A = np.array([[0.9, 0.2], [-0.1, 0.7]])
B = np.array([[0.5, 0.0], [0.2, -0.4]])
C = np.array([[1.0, 0.0], [0.3, 2.0], [-1.0, 0.5]])


def two_states(rows, seed, feedback=0.3, dither=1.0):
    """Columns of the plant A, B, C under output feedback, with steps added to its inputs."""
    rng = np.random.default_rng(seed)
    steps = dither * np.repeat(rng.normal(size=(rows // 10 + 1, 2)), 10, axis=0)
    x, table = np.zeros(2), []
    for k in range(rows):
        y = C @ x + rng.normal(0, [0.1, 0.3, 0.2])
        u = steps[k] - feedback * np.array([y[0], -0.5 * y[1]])
        table.append([*u + np.array([5, -3]), *y + np.array([100, 0, 7])])
        x = A @ x + B @ u + rng.normal(0, 0.1, 2)
    return dict(zip(("p", "q", "a", "b", "c"), np.array(table).T))
