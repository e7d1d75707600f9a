from math import inf

import pytest


@pytest.fixture
def tables():
    """An unstable, asymmetric plant with two inputs, two sensors and a non-zero D."""
    return {
        "format": 1,
        "plant": {
            "time": "discrete",
            "dt": 0.5,
            "states": ["level", "flow", "heat"],
            "inputs": ["pump", "valve"],
            "outputs": ["gauge", "probe"],
            "A": [[1.05, 0.2, -0.1], [0.1, 0.7, 0.3], [0, -0.25, 0.6]],
            "B": [[0.5, 0.1], [0, 0.8], [-0.3, 0.2]],
            "C": [[1, 0, 0.4], [0.2, -1, 0]],
            "D": [[0.1, 0], [-0.3, 0.2]],
        },
        "noise": {
            "process": [[0.04, 0.01, 0], [0.01, 0.09, -0.02], [0, -0.02, 0.03]],
            "sensor": [[0.05, 0.01], [0.01, 0.02]],
            "process_bound": [0.1, 0.2, 0],
            "sensor_bound": [0.05, 0.3],
        },
        "controller": {"Q": [[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]], "R": [[1, 0.2], [0.2, 2]]},
        "detector": {"kind": "chi2", "window": 3, "far": 0.05},
        "attack": {"probe": [-inf, inf], "pump": [-1, 2]},
        "safe": {"level": [-4, 5], "heat": [-inf, 3]},
    }


@pytest.fixture
def coloured(tables):
    """The same loop with an observer gain far from the Kalman gain."""
    return tables | {"observer": {"L": [[0.2, 0], [0, -0.1], [0.05, 0]]}}
