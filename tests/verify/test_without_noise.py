"""What an unsafe verdict says of the loop with no noise is what that loop's own verdict says."""

import pytest

from stealthbound.models import model_from_dict
from stealthbound.report.text import certified
from stealthbound.verify import certify


def lag(push):
    """Noise breaks the limit within a few steps. With none, x creeps up to the push."""
    return model_from_dict(
        {
            "format": 1,
            "plant": {"time": "discrete", "dt": 1, "A": [[0.97]], "B": [[0.03]], "C": [[1]]},
            "noise": {"process": 0.01, "sensor": 0.01, "process_bound": [0.2], "sensor_bound": [0]},
            "controller": {"K": [[0]]},
            "observer": {"L": [[0.1]]},
            "detector": {"kind": "chi2", "threshold": 1000},
            "attack": {"u1": [-push, push]},
            "safe": {"x1": [-1, 1]},
        }
    )


@pytest.mark.parametrize(
    ("push", "horizon", "step"), [(2, 16, None), (2, 30, 23), (2, "inf", 23), (0.5, "inf", None)]
)
def test_safe_without_noise_covers_the_whole_horizon(push, horizon, step):
    found = certify(lag(push), noise="bounded", horizon=horizon)
    assert found.needs_noise and found.step_without_noise == step
    assert found.safe_without_noise is (step is None)
    if step is None:
        span = "for all time" if horizon == "inf" else f"up to step {horizon}"
        assert f"with no noise, the loop is safe {span}" in "\n".join(certified(found))
