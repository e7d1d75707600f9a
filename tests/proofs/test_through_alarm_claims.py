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


def findings(fields, guard, horizon=0, start=(), waypoints=(), settles=True):
    loop, steps = scalar_loop(**fields), range(horizon + 1)
    size = 2 + len(loop.get("compensator", {"A": ()})["A"])
    frame = [axis(size, i) for i in range(size)]
    rows = [[sign * entry for entry in row] for row in ([1], *frame) for sign in (1, -1)]
    chances = dict.fromkeys(RULES, 0)
    bounds = Author(random.Random(0), loop, rows, steps, horizon=horizon, chances=chances).data
    own = {"steps": horizon + 1, "frame": frame, "splits": [-1], "fences": [], **dict(start)}
    stops = [{"stage": stage, "frame": frame, "splits": splits} for stage, splits in waypoints]
    join = {"starts": [own | {"certificate": bounds}], "waypoints": stops}
    claim = {"kind": "safe_through_alarm", "horizon": horizon, "settles": settles}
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


def tree(depth):
    """Even cuts along x - xhat, which is x while the estimate is 0."""
    return [1, *tree(depth - 1) * 2] if depth else [-1]


@pytest.mark.parametrize("stages", [(1, 2), (1, 3), (2, 3), (1, 2, 3)], ids=str)
def test_waypoints_neither_skip_a_stage_nor_repeat_one(stages):
    # x doubles, and the attacker pushes at stages 0 and 1: x_4 = 8 a_0 + 4 a_1.
    fields = {"A": [[2]], "actuator_attack": [(-1, 1)]}
    guard, stops = {"actuators": [0], "latency": 2, "length": 4}, [(j, tree(1)) for j in stages]
    assert findings(fields, guard | {"target": [(-12 - HAIR, 12 + HAIR)]}, waypoints=stops)
    for target in ((-12 + HAIR, None), (None, 12 - HAIR)):
        with pytest.raises(recovery.Unsettled):
            findings(fields, guard | {"target": [target]}, waypoints=stops)


@pytest.mark.parametrize("stages", [(2, 3), (2, 4), (3, 4)], ids=str)
def test_merged_runs_have_returned_only_when_the_last_of_them_has(stages):
    # x doubles. From [2, 3] it is in [4, 8] after one step, from [1, 2] after two, and then leaves.
    def returns(low, settles=False):
        guard = {"length": 5, "target": [(low, 8 + HAIR)]}
        stops = list(zip(stages, (tree(0), tree(1))))
        fields = {"A": [[2]], "initial": [(1, 3)]}
        return findings(fields, guard, 0, {"splits": tree(1)}, stops, settles).recovered_by

    assert returns(4 - HAIR) == 2
    with pytest.raises(recovery.Unsettled):
        returns(4 - HAIR, settles=True)
    # From just above 1, x goes from below this target to above it.
    with pytest.raises(Rejected, match="a return to the target"):
        returns(4 + QUARTER)


def test_a_cell_that_returned_does_not_vouch_for_one_that_never_does():
    fields, guard = {"A": [[2]], "initial": [(0, 4)]}, {"length": 3, "target": [(None, 5)]}
    with pytest.raises(Rejected, match="a return to the target"):
        findings(fields, guard, 0, {"splits": tree(1)}, [(1, tree(0)), (2, tree(0))], False)


def test_a_slow_load_has_its_whole_range_again_after_a_waypoint():
    # x is the last load.
    fields = LOAD | {"rates": [{"input": "disturbance", "channel": 0, "most": QUARTER}]}
    stops = [(1, tree(1)), (2, tree(1))]
    assert findings(fields, {"length": 3, "target": [(-8 - HAIR, 8 + HAIR)]}, waypoints=stops)
    with pytest.raises(Rejected, match="target"):
        findings(fields, {"length": 3, "target": [(None, 8 - HAIR)]}, waypoints=stops)


@pytest.mark.parametrize(
    ("stages", "wanted"),
    [
        ((0,), "from 1 to 3"),
        ((4,), "from 1 to 3"),
        ((1, 1), "from 2 to 3"),
        ((2, 1), "from 3 to 3"),
        ((3, 3), "no further waypoint"),
    ],
)
def test_waypoints_are_at_rising_stages_before_the_end(stages, wanted):
    with pytest.raises(ProofFormatError, match=wanted):
        findings({}, {"length": 4}, waypoints=[(j, tree(0)) for j in stages])


def test_a_tree_that_is_too_deep_is_refused():
    with pytest.raises(TooLarge, match="splits above one cell"):
        findings({"initial": [(-1, 1)]}, {}, start={"splits": [1] * 5000 + [-1] * 5001})


def layer(weight, limits=FREE):
    rows = len(weight)
    return {"weight": weight, "bias": [0] * rows, "activation": "clip", "limits": [limits] * rows}


def wide_network(units, times=1):
    layers = [layer([[1]] * units, (0, None)), layer([[Fraction(1, units)] * units])]
    return {"precision": "float64", "layers": layers * times}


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


def test_a_network_that_would_fill_the_memory_or_lengthen_its_numbers_is_refused():
    with pytest.raises(TooLarge, match="bytes"):
        findings({}, {"length": 2, "controller": wide_network(4000, times=2)})
    layers = [layer([[10**300]])] * 30 + [layer([[1]], (-1, 1))]
    with pytest.raises(TooLarge, match="bits in a number"):
        findings({}, {"length": 2, "controller": {"precision": "float64", "layers": layers}})


def test_the_limits_of_the_safe_set_count_towards_memory(monkeypatch):
    monkeypatch.setattr(tube, "MOST_MEMORY", 2 * 10**5)
    assert findings(LOAD, {"length": 30})
    with pytest.raises(TooLarge, match="bytes"):
        findings(LOAD | {"safe": SAFE * 200}, {"length": 30})


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the author's doubles overflow
def test_long_numbers_in_cells_count_towards_memory(monkeypatch):
    monkeypatch.setattr(recovery, "MOST_ENTRIES", 1000)
    cut = {"splits": tree(4)}
    # Each step multiplies the estimate by L, and nothing reads it.
    assert findings({"initial": [(-1, 1)], "L": [[2]]}, {}, 8, cut)
    with pytest.raises(TooLarge, match="bounds kept"):
        findings({"initial": [(-1, 1)], "L": [[10**300]]}, {}, 8, cut)


def test_parts_that_lie_across_every_cut_count_towards_memory(monkeypatch):
    monkeypatch.setattr(recovery, "MOST_ENTRIES", 3000)
    start, deep = {"splits": tree(6)}, [1] * 40 + [-1] * 41
    assert findings(LOAD, {"length": 2}, 0, start, [(1, tree(2))])
    with pytest.raises(TooLarge, match="bounds kept"):
        findings(LOAD, {"length": 2}, 0, start, [(1, deep)])


def test_a_frame_is_charged_for_the_common_denominators_of_its_rows(monkeypatch):
    monkeypatch.setattr(recovery, "MOST_WORK", 10**6)

    def frame(step):
        rows = [[Fraction(1 + (i == j), 10**900 + step * j) for j in range(2)] for i in range(2)]
        return {"frame": rows}

    assert findings({}, {}, start=frame(0))
    with pytest.raises(TooLarge, match="operations"):
        findings({}, {}, start=frame(1))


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
