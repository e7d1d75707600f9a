"""Files with the blocks of version 2, whose claim is false, barely true, or not what it seems."""

from dataclasses import replace

import pytest
from certificates import axis
from tiny_loops import FREE, HALF, NOTHING
from trials import HAIR, Tally, Trial, proof_text, verdict

from stealthbound import second_checker
from stealthbound.proofs import ProofFormatError, check_proof, loads
from stealthbound.proofs.wording import sizes_text
from stealthbound.second_checker import VALID

LOOP = {"name": "lag", "dt": 1, "states": ["x"], "inputs": ["u"], "outputs": ["y"], "M": None}
LOOP |= {"A": [[HALF]], "B": [[1]], "C": [[1]], "D": [[0]], "K": [[0]], "L": [[0]]}
LOOP |= {"detector": {"kind": "none"}, "noise": {"mode": "none"}, "authentication": []}
LOOP |= {"actuator_attack": [NOTHING], "sensor_attack": [NOTHING], "initial_limits": []}
LOOP |= {"input_limits": [FREE], "output_limits": [FREE], "initial": [(-1, 1)]}
LOOP |= {"safe": [{"name": "x", "row": [1], "range": (-1.5, 1.5)}]}
LOOP |= {"operating_point": {}, "units": {}, "sources": {}}
LOOP |= dict.fromkeys(("controller", "policy", "envelope", "initial_error"))
RUN = {"x0": [1], "xhat0": [0]}
RUN |= {name: [[0]] for name in ("sensor_attack", "actuator_attack", "process", "sensor")}
ATTACK, SAFE = {"kind": "attack", "quickest": False}, {"kind": "safe"}


def checked(changes, claim, certificate=None, run=None):
    return check_proof(loads(proof_text(LOOP | changes, {"horizon": 1} | claim, certificate, run)))


def family(A, column=1, delay=0, taps=(1,), limits=(0.4, 0.6)):
    paths = [{"column": [column], "delay": delay, "taps": taps}]
    parameters = [{"name": "a", "value": limits[0], "range": limits}]
    return {"family": {"parameters": parameters, "continuous": False, "A": [[A]], "paths": paths}}


def test_an_attack_on_a_plant_that_rounding_has_replaced_is_refused():
    # This is a, but the product is lost below the last place, which leaves a + 2.
    A = ["+", ["a"], ["-", 2, ["*", 2, ["*", 1e-90, 1e90]]]]
    run = RUN | {"parameters": [0.5]}
    assert "closely enough" in checked(family(A), ATTACK, run=run).reason
    assert "closely enough" in checked(family(A, column=1e40), ATTACK, run=run).reason
    true = checked(family(["+", ["a"], 2]), ATTACK, run=run)
    assert true.valid and "a = 0.5 (its matrices rounded to doubles)" in true.claim
    assert not checked(family(["+", ["a"], 2]), ATTACK, run=RUN | {"parameters": [0.7]}).valid


@pytest.mark.parametrize(
    ("changes", "claim", "reason"),
    [
        (family(HALF), SAFE, "depends on"),
        (family(HALF, delay=["a"], taps=(1, 1)), SAFE, "delay line"),
        ({"setpoint": [(-9, 9)]}, SAFE, "no compensator"),
        ({}, {"kind": "reach", "rows": [[0]], "lower": [[0]] * 2, "upper": [[0]] * 2}, "zeros"),
    ],
)
def test_what_the_words_would_name_must_have_an_effect(changes, claim, reason):
    with pytest.raises(ProofFormatError, match=reason):
        checked(changes, claim)


LOAD = {"disturbances": ["load"], "disturbance": [(-9, 9)], "E": [[1]], "F": [[0]]}
REGION = {"kind": "escape", "depth": 1, "estimate": "zero"}
ENDS = {"durations": [{"input": "actuator_attack", "channel": 0, "steps": 3}]}


@pytest.mark.parametrize(
    ("changes", "claim", "words"),
    [
        (LOAD, REGION, "disturbance load in [-9, 9]"),
        ({"plant": {"A": [[0]], "B": [[0]], "E": [[]]}}, REGION, "differs from the observer's"),
        (ENDS | {"actuator_attack": [(-1, 1)]}, ATTACK, "u in [-1, 1] for the first 3 steps"),
        ({}, {"kind": "reach", "rows": [[2]], "lower": [[0]] * 2, "upper": [[0]] * 2}, "2 x"),
    ],
)
def test_the_words_name_what_decides_the_claim(changes, claim, words):
    assert words in checked(changes, claim).claim


def test_the_sizes_show_a_filter_that_magnifies():
    test = {"rule": {"kind": "bound", "threshold": 3}, "A": [[1e9]], "B": [[1]], "C": [[1]]}
    assert "1e+09" in sizes_text(checked({"bank": [test | {"D": [[0]]}]}, SAFE).proof.loop)


@pytest.mark.parametrize(
    ("declared", "bounds", "words"),
    [
        (1, [2, 0], "process noise up to x 2"),
        (1, [2, 3], "process noise up to x 2; process noise up to 3 on the noisiest unnamed state"),
        (0, [0, 0], "no process noise"),
    ],
)
def test_the_sizes_name_only_the_declared_states(declared, bounds, words):
    loop = checked({}, SAFE).proof.loop
    noise = replace(loop.noise, mode="bounded", process_bound=bounds, sensor_bound=[1])
    loop = replace(loop, states=("x", "delayed"), declared=declared, noise=noise)
    assert sizes_text(loop) == f"{words}; sensor noise up to y 1"


@pytest.mark.parametrize(("limits", "valid"), [((1, 2), True), ((-2, 2), False)])
def test_alarms_at_the_corners_say_nothing_of_the_plants_between(limits, valid):
    # x_1 = a, and a reading beyond 1/2 alarms. So a = -2 and a = 2 alarm, and a = 0 does not.
    changes = family(0, column=["a"], limits=limits) | {"initial": [NOTHING]}
    changes |= {"actuator_attack": [(1, 1)], "output_limits": [(-HALF, HALF)]}
    claim = {"kind": "reach", "horizon": 2, "lower": [[None]] * 3, "upper": [[None], [None], [-9]]}

    def leaf(vertices):
        def bound(row, steps, given):
            fixed = {"schedule": 0, "weights": [], "start": [], "exact": True}
            return {
                "row": row,
                "first": steps * (row is None),
                "steps": steps,
                "given": given,
            } | fixed

        # The last state holds the input, whose level is all that the centre needs.
        rows = [[0, sign, 0, sign] for sign in (1, -1)]
        bounds = [bound(row, 2, [[0], [0]]) for row in (0, 1)]
        bounds += [bound(None, 2, [[0], [sign]]) for sign in (1, -1)]
        own = {"rows": rows, "schedules": [[]], "linear": False, "box": []}
        part = {"horizon": 2, "certificate": own | {"cases": [{"phase": [], "bounds": bounds}]}}
        levels, parts = ([], [part, part]) if vertices else ([1], [part])
        return {"nodes": [{"vertices": vertices, "levels": levels, "parts": parts}]}

    assert checked(changes, claim, leaf(False)).valid == valid
    assert "is not proved at step 2" in checked(changes, claim, leaf(True)).reason


PUSH = {"input": "actuator_attack", "channel": 0}
SLOW = {"actuator_attack": [(-1, 1)], "rates": [PUSH | {"most": HALF}]}
BRIEF = {"durations": [PUSH | {"steps": 1}]}
ECHO = {"A": [[-HALF]], "K": [[-1]], "L": [[1]], "sensor_attack": [FREE]}  # x_3 = r_1


def summed(kind):
    rule = {"kind": kind, "threshold": 1, "bias": 1}
    return ECHO | {"bank": [{"rule": rule, "A": [], "B": [], "C": [], "D": [[1]]}]}


@pytest.mark.parametrize(
    ("changes", "given", "truth", "proved"),
    [
        pytest.param(
            SLOW | {"A": [[-1]]}, [[0], [1]], HALF, True, id="a change is held to its rate"
        ),
        pytest.param(SLOW, [[1]], 1, False, id="the first value is free"),
        pytest.param(SLOW | BRIEF | {"A": [[1]]}, [[0, 0], [2, -1]], 1, False, id="so is the drop"),
        pytest.param(
            BRIEF | {"A": [[0]], "actuator_attack": [(-2, -1)]}, [[0], [0]], 0, True, id="to 0"
        ),
        pytest.param(summed("cusum-abs"), [[0], [1], [0]], 2, True, id="one sum"),
        pytest.param(summed("cusum-signed"), [[0], [1], [0]], 2, True, id="two sums"),
    ],
)
def test_a_rule_gives_nothing_below_the_truth(changes, given, truth, proved):
    steps, row = len(given), [1, 1, *[0] * ("rates" in changes)]
    bound = {"row": 0, "first": steps, "steps": steps, "schedule": 0, "given": given}
    bound |= {"weights": [], "start": [], "exact": True}
    certificate = {"rows": [row], "schedules": [[]], "linear": False, "box": []}
    certificate["cases"] = [{"phase": [], "bounds": [bound]}]

    def holds(level):
        table = {"lower": [[None]] * (steps + 1), "upper": [*[[None]] * steps, [level]]}
        claim = {"kind": "reach", "horizon": steps} | table
        return checked(changes | {"initial": [NOTHING]}, claim, certificate).valid

    assert (holds(truth - HAIR), holds(truth)) == (False, proved)


@pytest.mark.parametrize("family", ["bank", "controlled", "scheduled"])
def test_both_checkers_replay_what_enumeration_finds(family):
    silent = alarmed = 0
    for i in range(25):
        trial = Trial(f"{family}/replay/{i}", Tally())
        trial.steps = trial.horizon = 4  # long enough for every state to act
        ends = [(run, True) for run in trial.runs.silent[-1][:2]]
        for run, stealthy in ends + [(run, False) for run in trial.runs.alarmed[-1:]]:
            for margin in (HAIR, -HAIR) if stealthy else (HAIR,):
                limit = {
                    "name": "x",
                    "row": axis(len(run.x), 0),
                    "range": (None, run.x[0] - margin),
                }
                claim = ATTACK | {"horizon": trial.horizon}
                text = proof_text(trial.loop | {"safe": [limit]}, claim, None, run.as_data())
                opinions = verdict(text) is not None, second_checker.check(text)[0] == VALID
                covered = not (trial.loop["envelope"] or trial.loop["initial_limits"])
                attack = stealthy and margin > 0
                assert opinions == (attack, attack and covered), text
            silent, alarmed = silent + stealthy, alarmed + (not stealthy)
    assert silent >= 20 and alarmed >= 3


@pytest.mark.parametrize(("gain", "falls"), [(1, True), (0, False)])
def test_back_calculation_unwinds_the_integrator(gain, falls):
    # The set-point saturates the input for a step. Wound up, it stays at 1; unwound, it drops to 0.
    loop = LOOP | {"A": [[0]], "input_limits": [(-1, 1)], "setpoint": [(0, 4)]}
    loop["compensator"] = {name: [[1]] for name in "ABCD"} | {"E": [[gain]]}
    loop["safe"] = [{"name": "x", "row": [1], "range": (HALF, None)}]
    run = {name: rows * 2 for name, rows in RUN.items()}
    run |= {"x0": [0], "xhat0": [0], "setpoint": [[4], [0]]}
    text = proof_text(loop, ATTACK | {"horizon": 2}, None, run)
    assert (verdict(text) is not None, second_checker.check(text)[0] == VALID) == (falls, falls)
