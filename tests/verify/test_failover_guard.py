"""The simulator and both guards follow the runs that enumeration finds for the proof's own loop."""

import random
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from enumeration import Runs
from guarded import CART, OVEN, TANKS
from loops import changed, model
from recoveries import recoveries

from stealthbound.models import simulate
from stealthbound.models.adaptive import DetectorPolicy
from stealthbound.models.guard import Guard, Guards
from stealthbound.models.network import Layer, Network
from stealthbound.models.runs import TrainedRun
from stealthbound.models.simulation.guarded import FailoverLoop
from stealthbound.proofs.formats.write import failover_data, loop_data, plain
from stealthbound.verify.alarm.search import exact_failover
from stealthbound.verify.exact_loop import exact_loop

LOOPS = {
    # A set-point away from the operating point, and a PID that saturates and winds back.
    "oven": changed(
        OVEN,
        operating_point={"T": 50, "power": 20},
        controller={"pid": [OVEN["controller"]["pid"][0] | {"kd": 0.4, "tt": 2}]},
        setpoint={"probe": [50.1, 50.6]},
        limits={"power": [19.5, 20.6]},
        safe={"T": [47, 53]},
        preferred={"T": [49.8, 50.8]},
        initial={"T": [49.8, 50.2]},
        recovery=OVEN["recovery"] | {"length": 5, "inputs": {"power": [19.7, 20.3]}},
    ),
    "filtered cart": changed(
        CART,
        controller=CART["controller"] | {"estimate": "filtered"},
        recovery=CART["recovery"] | {"length": 4},
    ),
    "tanks": changed(
        TANKS,
        operating_point={"pump": 3, "upper": 7, "lower": -2},
        recovery={"secures": ["pump"], "latency": 2, "length": 4},
    ),
}


def floats(data):
    if isinstance(data, dict):
        return {key: floats(entry) for key, entry in data.items()}
    if isinstance(data, list):
        return tuple(map(floats, data))
    return float(Fraction(data)) if isinstance(data, str) and "/" in data else data


def trained(own):
    n, m = len(own.states), len(own.outputs)
    controller = Network([Layer.of(-np.eye(n), 0.1, low=0), Layer.of(np.full((1, n), 2.0), -0.1)])
    detector = DetectorPolicy(Network([Layer.of(np.zeros((1, 2 * m)), 60)]), (), 1)
    return TrainedRun(own, controller, detector, controller, {}, [], True)


@pytest.mark.parametrize("learned", [False, True], ids=["model", "run"])
@pytest.mark.parametrize("name", LOOPS)
@pytest.mark.slow(every=2)
def test_what_runs_is_what_is_proved(name, learned):
    own, rng = model(LOOPS[name]), random.Random(0)
    run = trained(own) if learned else None
    own, controller = (run.defended, run.controller) if run else (own, None)
    loop = floats(loop_data(exact_loop(own, "bounded")))
    failover = floats(plain(failover_data(exact_failover(own, controller))))
    found = recoveries(loop, failover, Runs(loop, 1, rng).silent, rng)
    chosen = [each for k in (0, 1) for each in [e for e in found if e.loud and e.alarm == k][:2]]
    assert {each.alarm for each in chosen} == {0, 1}
    x, u, y = map(own.offset, ("states", "inputs", "outputs"))
    for each in chosen:
        given = {key: np.array(rows, dtype=float) for key, rows in each.run.as_data().items()}
        given["w"], given["v"] = given.pop("process"), given.pop("sensor")
        stepper = partial(FailoverLoop, controller=controller)
        played = simulate(own, len(given["w"]), noise="bounded", stepper=stepper, **given)
        assert played.first_alarm[0] == each.alarm
        assert played.x[0] == pytest.approx(np.array([*each.run.past, each.run.x], dtype=float))
        guard = Guard(run or own, given["xhat0"] + x)
        guards = run and Guards(run, given["xhat0"][None])
        for k, (reading, sent) in enumerate(zip(played.y[0], played.u[0])):
            aim = given["setpoint"][k] if own.setpoint else None
            assert guard.step(reading + y, None if aim is None else aim + y)[1] == pytest.approx(
                sent + u
            )
            if guards:
                assert guards.step(reading[None], aim)[1][0] == pytest.approx(sent)
