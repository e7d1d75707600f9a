"""A pass bounds its row's negative too, but only if every range that it leans on is symmetric."""

import json
import random

import pytest
from tiny_loops import FEATURES, HALF, NOTHING, random_loop
from trials import HAIR, proof_text, verdict

from stealthbound.proofs import check_proof, dumps, loads
from stealthbound.proofs.kernel.backward import Multipliers
from stealthbound.proofs.kernel.exact import ONE, ZERO, Range
from stealthbound.proofs.kernel.linear import is_even
from stealthbound.proofs.kernel.rules import Rule
from stealthbound.proofs.kernel.system import ORIGIN, System
from stealthbound.verify import reach
from stealthbound.verify.conic import ledger

LOOP = random_loop(random.Random(0), dict.fromkeys(FEATURES, 0))[0]
LOOP |= {"A": [[1]], "B": [[1]], "C": [[1]], "K": [[0]], "L": [[0]], "initial": [(-1, 1)]}
LOOP |= {"initial_error": [NOTHING], "actuator_attack": [(-1, 1)]}
READING = {"output_limits": [(-HALF, 5)]}


def proves(level, changes, given=(), gains=(), sign=1, **more):
    """Whether a pass on -x, two steps long, shows that sign x stays at most the level."""
    bound = {"row": 0, "first": 0, "steps": 2, "schedule": 0, "given": given, "weights": []}
    bound |= {"start": [0] * len(changes.get("initial_limits", ())), "exact": False}
    evidence = {"rows": [[-1, -1]], "schedules": [gains], "linear": False, "mirrors": True}
    evidence |= {"cover": None, "box": [], "stride": None} | more
    evidence["cases"] = [{"phase": [], "bounds": [bound]}]
    safe = {"safe": [{"name": "x", "row": [sign], "range": (None, level)}]}
    text = proof_text(LOOP | changes | safe, {"kind": "safe", "horizon": 2}, evidence)
    return verdict(text) is not None


def test_a_range_with_no_multiplier_may_be_lopsided():
    unused = [[0], [0]]
    assert proves(3 + HAIR, READING, unused) and not proves(3 - HAIR, READING, unused)
    assert not proves(100, READING, unused, mirrors=False)


@pytest.mark.parametrize(
    ("changes", "given", "gains"),
    [
        ({"actuator_attack": [(-1, 2)]}, [], []),
        ({"initial": [(-1, 2)]}, [], []),
        ({"initial_limits": [{"name": "x", "row": [1], "range": (0, 1)}]}, [], []),
        (READING, [[-1], [0]], []),
        (READING, [[0], [-1]], []),
        (READING, [[0], [-1]], [[], []]),
        (READING, [], [[[0, [[0, 1]]]]]),
        (READING, [[0], []], [[], [[0, [[0, 1]]]]]),
    ],
)
def test_a_pass_that_leans_on_a_lopsided_range_has_no_mirror(changes, given, gains):
    assert proves(100, changes, given, gains, sign=-1)
    assert not proves(100, changes, given, gains)


def test_gains_past_the_last_step_of_a_pass_are_not_read():
    """Nothing charges for them, so a file could ask for any amount of reading."""
    assert proves(3 + HAIR, READING, [[0], [0]], [[], [], [[0, [[0, 1]]]]])


def test_a_range_that_is_lopsided_only_at_some_steps_has_no_mirror():
    system = System(
        loads(
            proof_text(LOOP | {"output_limits": [(-5, 5)]}, {"kind": "safe", "horizon": 2}, None)
        ).loop
    )
    leaning, facts = Multipliers(2, [[1], [0]]), {0: {0: Range(ZERO, ONE)}}
    assert is_even(system, [{}], leaning, {}) and not is_even(system, [{}], leaning, facts)
    assert not is_even(system, [{}], leaning, {ORIGIN: {0: Range(ZERO, ONE)}})


def test_a_rule_that_is_not_symmetric_has_no_mirror(monkeypatch):
    loop = reach("ttc", horizon=1, noise="none").statement.loop
    assert is_even(system := System(loop), [{}], Multipliers(0), {})
    monkeypatch.setattr(Rule, "symmetric", False)
    assert not is_even(system, [{}], Multipliers(0), {})


def test_reach_needs_half_the_passes_where_uneven_limits_never_act(monkeypatch):
    def passes(result):
        return sum(len(each) for _, each in result.statement.certificate.cases)

    shared = reach("quadruple-tank", horizon=10)
    text = dumps(shared.statement)
    assert json.loads(text)["version"] == 2 and check_proof(loads(text)).valid
    assert not check_proof(loads(text.replace('"mirrors": true', '"mirrors": false'))).valid
    monkeypatch.setattr(ledger, "is_even", lambda *_: False)
    apart = reach("quadruple-tank", horizon=10)
    assert passes(shared) < 0.7 * passes(apart) and "mirrors" not in dumps(apart.statement)
    assert shared.lower == pytest.approx(apart.lower, rel=1e-6)
    assert shared.upper == pytest.approx(apart.upper, rel=1e-6)
