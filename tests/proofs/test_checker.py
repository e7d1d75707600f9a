import copy
import functools
import json
import math
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from effort import examples
from hypothesis import given, settings
from hypothesis import strategies as st
from loops import INF, SKEWED, UNSTABLE, changed, model, noise_options, random_loops
from reference import worst
from scipy.stats import norm

from stealthbound.proofs import ProofFormatError, check_proof, dumps, loads
from stealthbound.proofs.gates.system import GatedSystem
from stealthbound.proofs.kernel.backward import Multipliers, Recursion
from stealthbound.proofs.kernel.claims import Attack, Safe
from stealthbound.proofs.kernel.growth import growth
from stealthbound.proofs.kernel.replay import trace
from stealthbound.proofs.kernel.risk import normal_tail
from stealthbound.verify import certify, check, invariant, reach
from stealthbound.verify.attacks.witness import Inputs, float_model
from stealthbound.verify.conic.cancel import CancellingGains
from stealthbound.verify.conic.float_system import FloatSystem
from stealthbound.verify.exact_loop import exact_loop

SMALL = changed(SKEWED, horizon=4, initial={"x1": [-0.1, 0.2]})


@functools.cache
def document(verdict):
    """A proof about SMALL whose limit is within 1% of the worst case."""
    peak = reach(model(SMALL), noise="bounded").upper[:, 0].max()
    limit = round(peak * (1.01 if verdict == "safe" else 0.99), 4)
    result = certify(model(SMALL, safe={"x1": [-INF, limit]}), noise="bounded")
    assert result.verdict == verdict
    return json.loads(dumps(result.statement))


def edited(data, path, value):
    data = place = copy.deepcopy(data)
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value(place[path[-1]]) if callable(value) else value
    return json.dumps(data)


def paths(value, path=()):
    if path:
        yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from paths(value[key], (*path, key))


def _scale(factor):
    return lambda value: value * factor if isinstance(value, int | float) else None


EDITS = [*map(_scale, (-1, 0, 0.5, 0.97, 1.03, 3)), None, 0, 1, 7, [], {}, "1/3", True, 1e300]


@settings(max_examples=examples(300))
@given(
    st.sampled_from(["safe", "unsafe"]), st.randoms(use_true_random=True), st.sampled_from(EDITS)
)
def test_no_edit_makes_the_checker_accept_a_false_claim(verdict, random, edit):
    data = document(verdict)
    try:
        result = check_proof(loads(edited(data, random.choice(list(paths(data))), edit)))
    except ProofFormatError:
        return
    if not result.valid or edit == 1e300:
        return
    proof, loop = result.proof, result.proof.loop
    stated = replace(
        float_model(loop),
        process_bound=loop.noise.process_bound,
        sensor_bound=loop.noise.sensor_bound,
    )
    if isinstance(proof.claim, Safe):
        for face in loop.faces:
            assert worst(stated, face.row, max(proof.horizon, 1), "bounded") <= face.level + 1e-7
    else:
        played = Inputs.of(loop, proof.run).play(stated)
        assert not played.alarm.any() and played.unsafe[0, -1]


@pytest.mark.parametrize(
    ("verdict", "path", "value", "cause"),
    [
        ("safe", ("loop", "safe", 0, "range", 1), _scale(0.98), "not proved"),
        ("safe", ("loop", "detector", "threshold"), 14, "not proved"),
        ("safe", ("loop", "detector", "window"), 1, "not proved"),
        ("safe", ("loop", "detector", "S_inv", 0, 0), -1, "positive definite"),
        ("safe", ("loop", "detector", "S_inv", 0, 1), 0, "symmetric"),
        ("safe", ("loop", "sensor_attack", 1), [None, None], "not proved"),
        ("safe", ("loop", "safe"), [], "nothing to prove"),
        ("safe", ("claim", "horizon"), 5, "not proved at step 5"),
        ("safe", ("certificate", "cases", 0, "bounds"), [], "not proved"),
        ("safe", ("certificate", "cases", 0, "bounds", -1, "weights", 0), -1, "negative"),
        ("safe", ("certificate",), None, "needs a certificate"),
        ("unsafe", ("run", "sensor_attack", 1, 0), _scale(3), "alarms"),
        ("unsafe", ("run", "sensor_attack", 1, 1), 1e-30, "out of its range"),
        ("unsafe", ("run", "x0", 0), 0.2000001, "x0"),
        ("unsafe", ("run", "xhat0", 1), 1e-9, "xhat0"),
        ("unsafe", ("run", "process", 0, 0), 0.021, "noise"),
        ("unsafe", ("loop", "safe", 0, "range", 1), _scale(1.02), "inside the safe set"),
        ("unsafe", ("loop", "output_limits", 0), [-1e-3, 1e-3], "reading"),
        ("unsafe", ("certificate", "cases", 0, "bounds"), [], "not proved"),
    ],
)
def test_a_corrupted_proof_is_rejected_with_its_cause(verdict, path, value, cause):
    assert check_proof(loads(json.dumps(document(verdict)))).valid
    result = check_proof(loads(edited(document(verdict), path, value)))
    assert not result.valid and cause in result.reason


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        (("version",), 99, "upgrade"),
        (("loop", "A", 0, 0), math.nan, r"loop.A\[0\]\[0\]"),
        (("loop", "A", 0, 0), "1e999999999", "finite number"),
        (("loop", "A", 0), [1], "a list of 3"),
        (("loop", "initial", 0), [1, 0], "not empty"),
        (("loop", "name"), "\x1b[2J", "printable"),
        (("loop",), lambda loop: loop | {"assume": True}, "no such field"),
    ],
)
def test_a_malformed_proof_is_bad_input(path, value, cause):
    with pytest.raises(ProofFormatError, match=cause):
        loads(edited(document("safe"), path, value))


def test_an_alarm_exactly_at_the_threshold_counts():
    proof = loads(json.dumps(document("unsafe")))
    loop, run = proof.loop, proof.run

    residues = [[step.r.entry(i) for i in range(2)] for step in trace(loop, run)]
    S_inv = np.array(loop.detector.S_inv, dtype=object)
    q = [np.array(r) @ S_inv @ np.array(r) for r in residues]
    peak = max(sum(q[max(0, k - 2) : k + 1]) for k in range(len(q)))
    for threshold, valid in ((peak, False), (peak + Fraction(1, 10**300), True)):
        changed_loop = replace(loop, detector=replace(loop.detector, threshold=threshold))
        assert check_proof(replace(proof, loop=changed_loop, claim=Attack())).valid == valid


def test_the_risk_is_recomputed_from_kappa_and_the_count():
    proof = certify("ttc", horizon=10).statement
    findings = check_proof(proof).findings
    assert findings.count == 40
    assert float(findings.risk) == pytest.approx(40 * norm.sf(float(proof.loop.noise.kappa)))
    smaller = replace(proof.loop, noise=replace(proof.loop.noise, kappa=Fraction(5)))
    assert "risk" in check_proof(replace(proof, loop=smaller)).reason


@pytest.mark.parametrize("kappa", ["0.01", "0.5", "1", "3.3", "5.84717", "12", "37"])
def test_the_normal_tail_is_bounded_from_above(kappa):
    ratio = float(normal_tail(Fraction(kappa))) / norm.sf(float(kappa))
    assert 1 - 1e-13 <= ratio <= (1 + 1e-8 if float(kappa) >= 1 else 1.01)


def test_claimed_tables_are_checked():
    table = json.loads(dumps(reach("ttc", noise="none", horizon=6).statement))
    region = json.loads(dumps(invariant("ttc", steps=5, noise="none", depth=0.3).statement))
    for data, path, value in (
        (table, ("claim", "upper", 3, 1), _scale(1 - 1e-9)),
        (table, ("claim", "lower", 6, 0), _scale(1 - 1e-9)),
        (region, ("claim", "peak", 1), 72.5),
        (region, ("claim", "stays_safe"), True),
        (region, ("claim", "horizon"), 4),
    ):
        assert check_proof(loads(json.dumps(data))).valid
        assert not check_proof(loads(edited(data, path, value))).valid


@given(random_loops, st.integers(0, 99))
def test_any_multipliers_give_a_true_bound_and_rounding_only_loosens_it(data, seed):
    data["attack"] = {name: [-1, 2] for name in data["attack"]}
    loop, rng = model(data), np.random.default_rng(seed)
    system, steps = GatedSystem(exact_loop(loop, "gaussian", 2)), 40
    residues = {each.channel: j for j, each in enumerate(system.inputs) if each.role == "residual"}
    # A held sensor's residual has no range of its own, so its coefficient must cancel.

    canceller = CancellingGains(FloatSystem(system))
    row = [Fraction(1, 3), *[Fraction(0)] * (len(loop.states) - 1)]
    canceller.escapes(system.objective(row), steps)
    width = len(system.signals) - len(residues)
    multipliers = Multipliers(
        steps, rng.normal(0, 0.01, (steps, width)).tolist(), rng.uniform(0, 0.1, steps).tolist()
    )
    recursion = Recursion(system, canceller.gains, steps)
    rounded, exact = (
        recursion.bounds(system.objective(row), replace(multipliers, exact=flag), 0, {})
        for flag in (False, True)
    )
    assert all(0 <= (a - b) * 10**40 <= 1 or a == b for a, b in zip(rounded[1:], exact[1:]))
    assert exact[3] >= worst(loop, row, 3, **noise_options("gaussian")) - 1e-7


@pytest.mark.parametrize("steps", [1, 7, 300])
@pytest.mark.parametrize("data", [SKEWED, UNSTABLE], ids=["stable", "unstable"])
def test_growth_bounds_every_power(data, steps):
    matrix = (np.array(data["plant"]["A"]) * [[100, 1e6, 100], [100] * 3, [100] * 3]).round()
    powers = (np.linalg.matrix_power(matrix / 100, k) for k in range(min(steps, 150) + 1))
    largest = max(np.linalg.norm(power, np.inf) for power in powers)
    assert growth(matrix.astype(int).tolist(), 100, steps) >= Fraction(largest * (1 - 1e-12))


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        (
            {
                "plant": SKEWED["plant"]
                | {"D": [[0.1, 0], [0.3, Fraction("-0.2" + "0" * 25 + "1")]]}
            },
            "D",
        ),
        ({"noise": SKEWED["noise"] | {"sensor": [[0.04, 0.01], [0.01, 0.09000000000001]]}}, "V"),
        ({"detector": SKEWED["detector"] | {"threshold": 11.000000000001}}, "detector"),
        ({"attack": {"y2": [-1, 1]}}, "sensor_attack"),
        ({"safe": {"x1": [-40, 49]}}, "safe"),
    ],
)
def test_a_proof_about_another_model_is_rejected(tables, cause):
    proof = certify(model(SKEWED), horizon=3, window=2).statement
    assert check(proof, model=model(SKEWED)).valid
    result = check(proof, model=model(SKEWED, **tables))
    assert not result.valid and f"{cause} differs" in result.reason


def test_derived_numbers_may_differ_by_round_off_only():
    loop = model(SKEWED, attack={"u1": [-1, 1]})
    data = json.loads(dumps(certify(loop, horizon=3).statement))
    for path in (
        ("loop", "L", 0, 0),
        ("loop", "noise", "G", 0, 0),
        ("loop", "detector", "S_inv", 0, 0),
    ):
        for change, valid in ((1e-13, True), (1e-6, False)):
            proof = loads(edited(data, path, _scale(1 + change)))
            assert check(proof, model=loop).valid == valid


def test_a_linear_proof_loads_the_kernel_and_the_reader_alone(tmp_path):
    path = certify("ttc", horizon=3, out=tmp_path).proof
    code = (
        "import sys; from stealthbound.proofs import check_proof\n"
        "assert check_proof(sys.argv[1]).valid; print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", code, path], capture_output=True, check=True)
    prefix = "stealthbound.proofs."
    names = {n.removeprefix(prefix) for n in loaded.stdout.decode().split() if n.startswith(prefix)}
    assert {name.split(".")[0] for name in names} == {"kernel", "formats", "checker", "result"}
    assert not names & {"formats.write", "formats.networks", "kernel.replay"}


def test_the_checker_stands_alone():
    code = "import sys, stealthbound.proofs; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    names = loaded.stdout.split()
    assert not {"numpy", "scipy", "z3", "pysmt", "clarabel", "torch"} & set(names)
    assert all(n.startswith("stealthbound.proofs") for n in names if n.startswith("stealthbound."))
