"""A long run through a clip is rounded, and its radii hold the exact run."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

from stealthbound.models import model_from_dict
from stealthbound.proofs.kernel.exact import decimal
from stealthbound.proofs.kernel.replay import DIGITS, Run, trace
from stealthbound.verify.exact_loop import exact_loop


@pytest.mark.parametrize("seed", range(3))
def test_the_rounded_run_encloses_the_exact_one(seed):
    rng, steps = np.random.default_rng(seed), 110
    plant = {"time": "continuous", "dt": 0.1, "A": rng.normal(size=(2, 2)), "B": [[1], [0.5]]}
    model = model_from_dict(
        {
            "format": 1,
            "plant": plant | {"C": [[1, 0.3]]},
            "noise": {"process": 0.01, "sensor": 0.01},
            "controller": {"Q": 1, "R": 1},
            "detector": {"kind": "chi2", "threshold": 9},
            "attack": {"y1": [-1, 1]},
            "limits": {"u1": [-0.2, 0.3]},
        }
    )
    loop, rest = exact_loop(model), (Fraction(0),) * 2
    tables = {
        name: tuple((Fraction(0),) * len(ranges) for _ in range(steps))
        for name, ranges in loop.diagram.inputs.items()
    }
    tables["sensor_attack"] = tuple((decimal(each),) for each in rng.uniform(-1, 1, steps).tolist())
    run = Run(rest, rest, **tables)
    rounded, exact = (list(trace(loop, run, digits)) for digits in DIGITS[:2])
    assert any(step.signals["u"].compare(0, Fraction(3, 10)) == 0 for step in exact)
    assert 4 * rounded[-1].x.denominator.bit_length() < exact[-1].x.denominator.bit_length()
    for (near, true), name, i in itertools.product(zip(rounded, exact), ("x", "xhat"), (0, 1)):
        near, true = near.signals[name], true.signals[name]
        radius = Fraction(near.radius, near.denominator)
        assert abs(near.entry(i) - true.entry(i)) <= radius < Fraction(1, 10**70)
