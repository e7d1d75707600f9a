"""Claims through the alarm whose truth is worked out by hand, and files that ask too much."""

import random
from fractions import Fraction

import pytest
from certificates import RULES, Author, axis
from tiny_loops import FEATURES, FREE, HALF, QUARTER, random_loop
from trials import HAIR, proof_text

from stealthbound.proofs import ProofFormatError, Rejected, check_proof, establish, loads
from stealthbound.proofs.alarm import recovery, tube
from stealthbound.proofs.kernel.limits import TooLarge
from stealthbound.report.checking import headline

SAFE = [{"name": "x0", "row": [1], "range": (-100, 100)}]
LOAD = {"disturbances": ["load"], "disturbance": [(-8, 8)], "E": [[1]], "F": [[0]]}
GUARD = {"sensors": [], "actuators": [], "latency": 1, "length": 1, "limits": [FREE]}
GUARD |= {"gains": [[[0]]], "target": [(-99, 99)], "controller": None}


def scalar_loop(**fields):
    """x+ = u, from rest."""
    plain, _ = random_loop(random.Random(1), dict.fromkeys([*FEATURES, "two_states"], 0))
    assert (len(plain["inputs"]), len(plain["outputs"])) == (1, 1)
    plain |= {"A": [[0]], "B": [[1]], "C": [[1]], "K": [[0]], "L": [[0]], "initial": [(0, 0)]}
    return plain | {"safe": SAFE} | fields


def findings(fields, guard, horizon=0, start=()):
    loop, steps = scalar_loop(**fields), range(horizon + 1)
    size = 2 + len(loop.get("compensator", {"A": ()})["A"])
    frame = [axis(size, i) for i in range(size)]
    rows = [[sign * entry for entry in row] for row in ([1], *frame) for sign in (1, -1)]
    chances = dict.fromkeys(RULES, 0)
    bounds = Author(random.Random(0), loop, rows, steps, horizon=horizon, chances=chances).data
    own = {"steps": horizon + 1, "frame": frame, "splits": [-1], "fences": [], **dict(start)}
    join = {"starts": [own | {"certificate": bounds}], "waypoints": []}
    claim = {"kind": "safe_through_alarm", "horizon": horizon, "settles": True}
    return establish(
        loads(proof_text(loop, claim | {"failover": GUARD | guard}, bounds, None, join))
    )


INTEGRATOR = {"A": [[1]], "B": [[1]], "C": [[1]], "D": [[0]], "E": [[0]]}
ENDS = {
    # The set-point has wound the integrator up to 1 by step 1.
    "integrator": ({"compensator": INTEGRATOR, "setpoint": [(1, 1)]}, {}, 1, (0, 1)),
    # x_2 = d_1 - d_0.
    "slow load": (
        LOAD | {"A": [[-1]], "rates": [{"input": "disturbance", "channel": 0, "most": QUARTER}]},
        {"length": 2},
        0,
        (-QUARTER, QUARTER),
    ),
    # The push is 1 at step 0, and over at step 1.
    "ended attack": (
        {
            "actuator_attack": [(1, 1)],
            "durations": [{"input": "actuator_attack", "channel": 0, "steps": 1}],
        },
        {},
        1,
        (0, 1),
    ),
    # The earliest alarm is the worst.
    "early alarm": ({"A": [[HALF]], "initial": [(-2, 2)]}, {}, 1, (-1, 1)),
    # The attacker pushes at stages 0 and 1.
    "secured actuator": (
        {"A": [[1]], "actuator_attack": [(-1, 1)]},
        {"actuators": [0], "latency": 2, "length": 3},
        0,
        (-2, 2),
    ),
    # The sensor is first read at stage 2, and the command of stage 3 halves x.
    "secured sensor": (
        {"A": [[1]], "K": [[HALF]], "initial": [(-2, 2)], "sensor_attack": [(-1, 1)]},
        {"sensors": [0], "latency": 2, "length": 4, "gains": [[[1]]]},
        0,
        (-1, 1),
    ),
}
"""The loop, the guard, the horizon, and the range of x when the recovery ends."""


@pytest.mark.parametrize("name", ENDS)
def test_the_end_of_a_recovery_is_bounded_to_a_hair(name):
    fields, guard, horizon, (low, high) = ENDS[name]
    assert findings(fields, guard | {"target": [(low - HAIR, high + HAIR)]}, horizon).recovered_by
    for target in ((low + HAIR, None), (None, high - HAIR)):
        with pytest.raises(Rejected, match="target"):
            findings(fields, guard | {"target": [target]}, horizon)


def test_a_tree_that_is_too_deep_is_refused():
    with pytest.raises(TooLarge, match="splits above one cell"):
        findings({"initial": [(-1, 1)]}, {}, start={"splits": [1] * 5000 + [-1] * 5001})


def wide_network(units):
    def layer(weight, limits):
        rows = len(weight)
        return {
            "weight": weight,
            "bias": [0] * rows,
            "activation": "clip",
            "limits": [limits] * rows,
        }

    layers = [layer([[1]] * units, (0, None)), layer([[Fraction(1, units)] * units], FREE)]
    return {"precision": "float64", "layers": layers}


@pytest.mark.parametrize(
    ("fields", "guard", "start"),
    [
        ({"safe": SAFE * 200}, {"length": 100}, {}),
        ({}, {"length": 100, "gains": [[[0]]] * 100}, {}),
        ({"A": [[Fraction(1, 10**3000)]]}, {"length": 100}, {}),
        ({"initial_error": [(0, 0)]}, {"length": 30, "controller": wide_network(300)}, {}),
        ({}, {}, {"fences": [[1, 10**300]] * 4, "splits": [0, -1] * 90 + [-1]}),
    ],
    ids=["limits", "gains", "digits", "network", "fences"],
)
def test_every_kind_of_work_counts_towards_the_limit(fields, guard, start, monkeypatch):
    for module in (recovery, tube):
        monkeypatch.setattr(module, "MOST_WORK", 10**7)
    moving = {"initial": [(-1, 1)], "A": [[1]]}
    assert findings(moving, {"length": guard.get("length", 1)}).recovered_by == 1
    with pytest.raises(TooLarge, match="operations"):
        findings(moving | fields, guard, start=start)


def test_a_channel_is_secured_at_most_once():
    with pytest.raises(ProofFormatError, match=r"failover\.sensors: wanted each channel"):
        findings({}, {"sensors": [0, 0]})


@pytest.mark.parametrize(("kappa", "word"), [(3, "VALID: "), (300, "VALID, BUT FAR-FETCHED")])
def test_a_failure_that_needs_absurd_noise_says_so(kappa, word):
    noise = {"mode": "gaussian", "G": [[Fraction(101, kappa)]], "H": [[0]], "kappa": kappa}
    loop = scalar_loop(noise=noise, sensor_attack=[FREE], output_limits=[(-1, 1)])
    claim = {"kind": "fails_through_alarm", "horizon": 0, "alarm": 0, "leaves": True}
    run = {"x0": [0], "xhat0": [0], "actuator_attack": [[0]], "sensor": [[0]]}
    run |= {"sensor_attack": [[5]], "process": [[kappa]]}
    text = proof_text(loop, claim | {"failover": GUARD}, None, run)
    assert headline(check_proof(loads(text))).startswith(word)
