"""Small loops with PID control, dead time, loads, set-points and ranges of parameters."""

from typing import Any

from stealthbound.models import Model, model_from_dict

RANGES = {"gain": {"value": 0.7, "range": [0.6, 0.8]}, "tau": {"value": 30, "range": [25, 35]}}


def oven(**tables: Any) -> Model:
    """A transfer function with dead time under PI control, so with no declared state."""
    own = {
        "format": 1,
        "name": "oven",
        "horizon": 12,
        "parameters": {"gain": {"value": 0.7}, "tau": {"value": 30}},
        "plant": {"time": "continuous", "dt": 5, "inputs": ["power"], "outputs": ["T"]}
        | {"num": ["gain"], "den": ["tau", 1], "delay": 7},
        "noise": {"input": 0.1, "sensor": 0.01},
        "controller": {"pid": [{"measures": "T", "drives": "power", "kp": 2, "ti": 30}]},
        "detector": {"kind": "cusum-abs", "bias": 1.2, "threshold": 4},
        "attack": {"T": [-5, 5]},
        "operating_point": {"T": 50, "power": 40},
        "safe": {"T": [49.5, 50.5]},
        "preferred": {"T": [49.8, 50.2]},
    }
    return _built(own | tables)


def basin(**tables: Any) -> Model:
    """Two declared states, a delay, a load, a set-point and two detectors."""
    own = {
        "format": 1,
        "name": "basin",
        "horizon": 12,
        "plant": {"time": "discrete", "dt": 1, "states": ["level", "inflow"]}
        | {"inputs": ["pump", "demand"], "outputs": ["gauge", "meter"], "delay": [1, 0]}
        | {"A": [[0.9, 0.2], [0, 0.5]], "B": [[0, -0.2], [0.5, 0]], "C": [[2, 0], [0, 1]]},
        "noise": {"input": [0.001, 0.002], "sensor": [0.01, 0.01]},
        "disturbance": {"demand": {"range": [2.9, 3.2], "rate": 0.02}},
        "setpoint": {"gauge": {"range": [7.9, 8.1], "rate": 0.05}},
        "controller": {"pid": [{"measures": "gauge", "drives": "pump", "kp": 0.3, "ti": 10}]},
        "detector": [
            {"kind": "bound", "threshold": 3},
            {"kind": "chi2", "sensors": ["gauge"], "window": 2, "threshold": 12},
        ],
        "attack": {"gauge": {"range": [-2, 2], "rate": 0.2, "steps": 9}},
        "operating_point": {"level": 4, "inflow": 5, "pump": 5, "demand": 3},
        "safe": {"level": [3.7, 4.3]},
        "preferred": {"level": [3.9, 4.1]},
    }
    return _built(own | tables)


def _built(tables: dict[str, Any]) -> Model:
    return model_from_dict({key: value for key, value in tables.items() if value is not None})
