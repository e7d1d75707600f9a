"""A first-order plant under PID control, and its worst case as a MILP written from the manual."""

import math

import numpy as np
from loops import FREE, changed
from scipy.optimize import Bounds, LinearConstraint, milp

A, B, L = 0.9, 0.2, 0.3
PID = {"measures": "y", "drives": "u", "kp": 1.2, "ki": 0.2, "kd": 0.3, "tf": 1, "tt": 2}
LAG = {
    "format": 1,
    "name": "lag",
    "horizon": 8,
    "plant": {
        "time": "discrete",
        "dt": 1,
        "states": ["x"],
        "inputs": ["u"],
        "outputs": ["y"],
        "A": [[A]],
        "B": [[B]],
        "C": [[1]],
    },
    "observer": {"L": [[L]]},
    "controller": {"pid": [PID]},
    "detector": {"kind": "bound", "scale": "physical", "threshold": 0.1},
    "attack": {"y": FREE},
    "safe": {"x": [-100, 100]},
}
_BIG = 50


def with_load(load, **tables):
    plant = LAG["plant"] | {"inputs": ["u", "load"], "B": [[B, B]]}
    return changed(LAG, plant=plant, disturbance={"load": load}, **tables)


class _Program:
    """A quantity is a row over the variables, of which the first is the constant 1."""

    def __init__(self, most):
        self._axes, self._ranges, self._whole, self._rows = iter(np.eye(most)), [], [], []
        self.one = self.new(1, 1)

    def new(self, low=-math.inf, high=math.inf, whole=False):
        self._ranges.append((low, high))
        self._whole.append(whole)
        return next(self._axes)

    def keep(self, row, low=-math.inf, high=math.inf):
        self._rows.append((row, low, high))

    def signal(self, line, steps):
        line = line if isinstance(line, dict) else {"range": line or [0, 0]}
        values = [self.new(*line["range"]) for _ in range(min(steps, line.get("steps", steps)))]
        for before, after in zip(values, values[1:]) if "rate" in line else ():  # noqa: RUF007
            self.keep(after - before, -line["rate"], line["rate"])
        return values + [0 * self.one] * (steps - len(values))

    def clip(self, value, low, high):
        result = self.new(low, high)
        over, under = self.new(0, 1, True), self.new(0, 1, True)
        self.keep(value - result - _BIG * over, high=0)
        self.keep(result - value - _BIG * under, high=0)
        self.keep(result - (high - low) * over, low=low)
        self.keep(result + (high - low) * under, high=high)
        return result

    def largest(self, row):
        count, (rows, low, high) = len(self._ranges), zip(*self._rows)
        found = milp(
            -row[:count],
            constraints=LinearConstraint(np.array(rows)[:, :count], low, high),
            bounds=Bounds(*np.array(self._ranges, dtype=float).T),
            integrality=self._whole,
            options={"mip_rel_gap": 1e-6},
        )
        assert found.success, found.message
        return -found.fun


def worst(data, steps, sign=1, noisy=False):
    """The most that sign x can be at this step of a stealthy run. `noisy` is bounded noise."""
    program, detector = _Program(14 * steps + 4), data["detector"]
    lines = [data["attack"].get(name) for name in "yu"]
    lines += [data.get("disturbance", {}).get("load"), data.get("setpoint", {}).get("y")]
    lines += [[-data["noise"]["input_bound"], data["noise"]["input_bound"]] if noisy else None]
    signals = [program.signal(line, steps) for line in lines]
    x = program.new(*data.get("initial", {}).get("x", [0, 0]))
    integral = derivative = before = up = down = zero = 0 * x
    xhat = zero if data.get("initial", {}).get("estimate") == "zero" else x
    residuals, top = [], detector["threshold"]
    for ay, au, load, setpoint, noise in zip(*signals):
        error = setpoint - (x + ay)
        derivative = (PID["tf"] * derivative + PID["kd"] * (error - before)) / (PID["tf"] + 1)
        command = PID["kp"] * error + integral + derivative
        u = program.clip(command, *data["limits"]["u"]) if "limits" in data else command
        integral, before = integral + PID["ki"] * error + (u - command) / PID["tt"], error
        residuals.insert(0, r := x + ay - xhat)
        x, xhat = A * x + B * (u + au + load + noise), A * xhat + B * u + L * r
        if "bias" in detector:
            sums = [program.new(0, top), program.new(0, top)]
            sums = sums if detector["kind"] == "cusum-signed" else [sums[0]] * 2
            program.keep(up + r - sums[0], high=detector["bias"])
            program.keep(down - r - sums[1], high=detector["bias"])
            up, down = sums
        else:
            taps = detector.get("taps", [1])
            program.keep(sum(tap * each for tap, each in zip(taps, residuals)), -top, top)
    return program.largest(sign * x)
