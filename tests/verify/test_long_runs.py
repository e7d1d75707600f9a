"""Over many steps, the quickest attack comes from a closed form or from a few aimed solves."""

import math
import tomllib

import numpy as np
import pytest

from stealthbound.models import catalogue, model_from_dict
from stealthbound.proofs import check_proof
from stealthbound.verify import certify
from stealthbound.verify.attacks.witness import Inputs, float_model
from stealthbound.verify.conic.prover import Prover

TTC = tomllib.loads(catalogue("ttc").text or "")
STEPS = 300


def ttc(limit, **tables):
    return model_from_dict(TTC | {"safe": {"D": [-limit, math.inf]}} | tables)


def crossed_late(monkeypatch, noise, **tables):
    """The result for a limit just inside the worst case, and the steps of its cone programs."""
    safe = certify(ttc(1e9, **tables), horizon=STEPS, noise=noise)
    solved, program = [], Prover.program

    def noted(self, step, *others):
        solved.append(step)
        return program(self, step, *others)

    monkeypatch.setattr(Prover, "program", noted)
    limit = 0.9 * abs(safe.closest.value)
    result = certify(ttc(limit, **tables), horizon=STEPS, noise=noise)
    assert result.first_unsafe_step == result.attack_step > 256
    assert check_proof(result.statement).valid
    return result, solved


@pytest.mark.slow(every=2)
@pytest.mark.parametrize(
    ("detector", "noise"),
    [
        ({"kind": "chi2", "window": 5, "threshold": 12}, "gaussian"),
        ({"kind": "chi2", "window": 1, "threshold": 4}, "none"),
        ({"kind": "mewma", "beta": 0.2, "threshold": 9}, "none"),
    ],
)
def test_the_quickest_attack_needs_no_cone_program(monkeypatch, detector, noise):
    result, solved = crossed_late(monkeypatch, noise, detector=detector)
    assert not solved and result.needs_noise is (noise == "gaussian")
    loop, run = result.statement.loop, result.statement.run
    inputs, model = Inputs.of(loop, run), float_model(loop)
    played = inputs.play(model)
    assert played.unsafe[0, -1] and not played.alarm.any() and inputs.plainly_succeed(model)
    for factor in (0.9, 1.1):  # one stays inside, and one alarms
        inputs.sensor_attack[:] = factor * np.array(run.sensor_attack, dtype=float)
        assert not inputs.plainly_succeed(model)


@pytest.mark.slow
def test_with_no_closed_form_a_few_solves_find_it(monkeypatch):
    detector = {"kind": "cusum", "bias": 2, "threshold": 9}
    _, solved = crossed_late(monkeypatch, "none", detector=detector)
    assert len({step for step in solved if step > 128}) <= 4
