from dataclasses import replace
from fractions import Fraction
from itertools import product
from math import inf

import cvxpy as cp
import numpy as np
import pytest
from envelopes import Envelope

from stealthbound.models import InputError, load_model, model_from_dict
from stealthbound.models.adaptive import DetectorPolicy
from stealthbound.models.model import Recovery
from stealthbound.models.network import Layer, Network
from stealthbound.proofs.kernel.exact import FREE, NOTHING, ONE, ZERO, Range, decimal
from stealthbound.proofs.kernel.loop import Authentication, Limit
from stealthbound.proofs.kernel.replay import phases_of
from stealthbound.verify import smt
from stealthbound.verify.attacks.diversity import is_new, kind_of
from stealthbound.verify.attacks.witness import confirmed
from stealthbound.verify.conic import ConicEngine
from stealthbound.verify.engine import Budget
from stealthbound.verify.exact_loop import exact_loop
from stealthbound.verify.smt import SmtEngine
from stealthbound.verify.smt import polytope as smt_polytope
from stealthbound.verify.smt import search as smt_search
from stealthbound.verify.smt import solver as smt_solver
from stealthbound.verify.smt.clips import hull, pieces
from stealthbound.verify.smt.linear import ClipForm, value_of
from stealthbound.verify.smt.recovery import recovery_query

pytestmark = pytest.mark.filterwarnings("ignore:Constraint.*too many subexpressions")

FIRST, SECOND = (ONE, ZERO), (ZERO, ONE)
SMALL = {
    "format": 1,
    "plant": {
        "time": "discrete",
        "dt": 1,
        "A": [[1.05, 0.2], [-0.3, 0.6]],
        "B": [[0.5], [0.8]],
        "C": [[1, 0.4], [0.2, -1]],
        "D": [[0.1], [-0.3]],
    },
    "noise": {
        "process": [[0.04, 0.01], [0.01, 0.09]],
        "sensor": [[0.05, 0.01], [0.01, 0.02]],
        "process_bound": [0.1, 0.2],
        "sensor_bound": [0.05, 0.3],
    },
    "controller": {"K": [[0.7, 0.3]]},
    "observer": {"L": [[0.5, 0.1], [-0.1, -0.3]]},
    "detector": {"kind": "chi2", "window": 2, "threshold": 7},
    "attack": {"y1": [-inf, inf], "y2": [-1, 2], "u1": [-0.1, 0.3]},
    "safe": {"x1": [-4, 5]},
    "initial": {"x1": [-0.2, 0.5]},
    "initial_error": {"x2": [-0.1, 0.05]},
}


@pytest.fixture
def ttc():
    return exact_loop(load_model("ttc"))


def limited(loop, low, high, row=FIRST):
    ends = (end if abs(end) == inf else decimal(end) for end in (low, high))
    return replace(loop, safe=(Limit("limit", row, Range(*ends)),))


def worst_case(loop, steps):
    """The largest first state, by trying every phase and every piece of every clip in turn."""
    ((low, high),) = loop.input_limits
    sides = [0, *([-1] if low != -inf else []), *([1] if high != inf else [])]
    clips = steps * (1 if loop.actuator_attack == (NOTHING,) else 2)
    cases = product(loop.phases, product(sides, repeat=clips))
    return max(worst_in_case(loop, steps, phase, iter(pattern)) for phase, pattern in cases)


def worst_in_case(loop, steps, phase, sides):
    """A cone program that shares nothing with the encoding."""
    A, B, C, D, K, L = (np.array(getattr(loop, name), dtype=float) for name in "ABCDKL")
    whiten = np.linalg.cholesky(np.array(loop.detector.S_inv, dtype=float)).T
    constraints, ball, residues, noise = [], [], [], loop.noise

    def free(ranges):
        value = cp.Variable(len(ranges))
        for i, (low, high) in enumerate(ranges):
            if low != -inf:
                constraints.extend([float(low) <= value[i], value[i] <= float(high)])
        return value

    def clip(value):
        low, high = map(float, loop.input_limits[0])
        side = next(sides)
        least, most = {-1: (-inf, low), 0: (low, high), 1: (high, inf)}[side]
        constraints.extend([value >= least] if least != -inf else [])
        constraints.extend([value <= most] if most != inf else [])
        return cp.Constant([low if side < 0 else high]) if side else value

    detector, threshold, f = loop.detector, float(loop.detector.threshold), 0
    x = free(loop.initial)
    xhat = x - free(loop.initial_error)
    for k in range(steps):
        w = v = np.zeros(2)
        if noise.mode == "bounded":
            w = free([(-b, b) for b in noise.process_bound])
            v = free([(-b, b) for b in noise.sensor_bound])
        elif noise.mode == "gaussian":
            ball += [cp.Variable(2), cp.Variable(2)]
            w, v = np.array(noise.G, float) @ ball[-2], np.array(noise.H, float) @ ball[-1]
        u = clip(-K @ xhat)
        ua = u if loop.actuator_attack == (NOTHING,) else clip(u + free(loop.actuator_attack))
        ay = free(loop.sensor_attack)
        for (sensor, count, period, _), start in zip(loop.authentication, phase):
            constraints.extend([ay[sensor] == 0] if (k + start) % period < count else [])
        r = C @ x + D @ ua + v + ay - C @ xhat - D @ u
        x, xhat = A @ x + B @ ua + w, A @ xhat + B @ u + L @ r
        residues.append(whiten @ r)
        if detector.kind == "chi2":
            constraints.append(cp.norm(cp.hstack(residues[-detector.window :])) <= threshold**0.5)
        elif detector.kind == "cusum":
            for j in range(1, k + 2):
                most = threshold + j * float(detector.bias)
                constraints.append(cp.norm(cp.hstack(residues[-j:])) <= most**0.5)
        else:
            beta = float(detector.beta)
            f = (1 - beta) * f + beta * residues[-1]
            constraints.append(cp.norm(f) <= (threshold * beta / (2 - beta)) ** 0.5)
    if ball:
        constraints.append(cp.norm(cp.hstack(ball)) <= float(noise.kappa))
    return cp.Problem(cp.Maximize(x[0]), constraints).solve(solver=cp.CLARABEL)


@pytest.mark.slow
def test_the_quickest_attack_on_ttc(ttc, children):
    reports = []
    decision = SmtEngine().decide(ttc, 35, Budget(300, lambda *report: reports.append(report)))
    assert (decision.safe_through, decision.run.steps, decision.reason) == (30, 31, "")
    assert confirmed(ttc, decision.run)
    entries = [*decision.run.x0, *decision.run.xhat0, *(a for (a,) in decision.run.sensor_attack)]
    assert all(entry == decimal(float(entry)) for entry in entries)
    assert all(abs(x) < span.high for x, span in zip(decision.run.x0, ttc.initial))
    assert reports[-1] == ("proving steps", 36, 36)
    assert [child.poll() is None for child in children] == [False]


@pytest.mark.parametrize(
    ("noise", "steps", "solver"), [("none", 3, "cvc5"), ("bounded", 3, "z3"), ("gaussian", 2, "z3")]
)
def test_limits_either_side_of_the_worst_case(noise, steps, solver):
    loop = exact_loop(model_from_dict(SMALL), noise, Fraction(3))
    worst, engine = worst_case(loop, steps), SmtEngine(solver=solver)
    safe = engine.decide(limited(loop, -inf, worst * 1.0001), steps, Budget(120), first=steps)
    assert (safe.safe_through, safe.run, safe.reason, safe.alarm_by) == (steps, None, "", None)
    tight = limited(loop, -inf, worst * 0.9999)
    unsafe = engine.decide(tight, steps, Budget(120), first=steps)
    assert unsafe.safe_through == steps - 1
    assert confirmed(tight, unsafe.run)


SENSORS = {"y1": [-inf, inf], "y2": [-1, 2]}
FEATURES = {
    "cusum": ({"detector": {"kind": "cusum", "bias": 2.5, "threshold": 4}}, 3),
    "mewma": ({"detector": {"kind": "mewma", "beta": 0.3, "threshold": 5}}, 3),
    "clip": ({"limits": {"u1": [-0.2, 0.15]}, "attack": SENSORS}, 2),
    "relu": ({"limits": {"u1": [0, inf]}, "attack": SENSORS}, 2),
    "two clips": ({"limits": {"u1": [-inf, 0.25]}}, 2),
    "free actuator": ({"limits": {"u1": [-0.2, inf]}, "attack": {"u1": [-inf, inf]}}, 2),
    "phases": ({"authentication": {"y1": {"steps": 2, "period": 3}}}, 2),
    "all": (
        {
            "detector": {"kind": "cusum", "bias": 2.5, "threshold": 4},
            "limits": {"u1": [-0.2, 0.15]},
            "attack": SENSORS,
            "authentication": {"y1": {"steps": 1, "period": 2}},
        },
        2,
    ),
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.slow(every=4)
def test_each_feature_against_an_enumeration(feature):
    tables, steps = FEATURES[feature]
    loop, engine = exact_loop(model_from_dict(SMALL | tables)), SmtEngine()
    worst = worst_case(loop, steps)
    assert 0 < worst < inf
    safe = engine.decide(limited(loop, -inf, worst * 1.0001), steps, Budget(120), first=steps)
    assert (safe.safe_through, safe.run, safe.reason, safe.alarm_by) == (steps, None, "", None)
    tight = limited(loop, -inf, worst * 0.9999)
    unsafe = engine.decide(tight, steps, Budget(120), first=steps)
    assert unsafe.safe_through == steps - 1
    assert confirmed(tight, unsafe.run)
    if feature == "relu":
        extent = engine.extent(loop, [FIRST], steps, Budget(120))
        assert -1e-7 < extent.upper[0][steps] / worst - 1 < 2e-6


def test_a_hull_holds_the_clip_and_is_the_clip_on_a_piece():
    ends = [-inf, *map(Fraction, (-3, -1, 0, 2, 5)), inf]
    ranges = [Range(a, b) for a in ends[:-1] for b in ends[1:] if a <= b]
    grid = [Fraction(i, 2) for i in (-99, -6, -3, -2, -1, 0, 1, 4, 7, 10, 99)]
    for limits, span in product(ranges, ranges):
        rows, parts = hull(ClipForm("d", {"a": ONE}, limits), span), pieces(limits, span)
        assert len(parts) > 1 or [row.relation for row in rows] == ["="]
        for a in filter(span.holds, grid):
            assert any(part.holds(a) for part in parts)
            for row in rows:
                value = value_of(row.form, {"a": a, "d": limits.clip(a) - a})
                assert value == 0 if row.relation == "=" else value <= 0


def test_ttc_with_a_saturating_input(ttc):
    detector = replace(ttc.detector, window=1, threshold=Fraction(4))
    loop = replace(ttc, detector=detector, input_limits=(Range(Fraction(-36), Fraction(36)),))
    worst = float(ConicEngine().extent(loop, [FIRST], 3, Budget(60)).upper[0][3])
    safe = SmtEngine().decide(limited(loop, -inf, worst * 1.0001), 3, Budget(60), first=3)
    assert (safe.safe_through, safe.reason) == (3, "")
    tight = limited(loop, -inf, worst * 0.9999)
    assert confirmed(tight, SmtEngine().decide(tight, 3, Budget(60), first=3).run)


def test_a_clip_bounds_an_unlimited_injection_on_its_own_side_only(ttc):
    loop = replace(ttc, actuator_attack=(FREE,), input_limits=(Range(ZERO, inf),))
    extent = SmtEngine().extent(loop, [SECOND, (ZERO, -ONE)], 1, Budget(60))
    assert (extent.unbounded, extent.upper[1], extent.reason) == ({(0, 1)}, (9, 9), "")


def test_a_relaxed_clip_is_not_taken_for_an_unbounded_reach(ttc):
    # D_1 = max(0, V_0) - max(0, V_0) is 0, but the two ReLUs' hulls put no bound on it.
    loop = replace(
        ttc,
        inputs=("a", "b"),
        A=((ZERO, ZERO),) * 2,
        B=((ONE, -ONE), (ZERO, ZERO)),
        D=((ZERO, ZERO),),
        K=((ZERO, -ONE),) * 2,
        actuator_attack=(NOTHING,) * 2,
        input_limits=(Range(ZERO, inf),) * 2,
        initial=(NOTHING, FREE),
        initial_error=(NOTHING, NOTHING),
    )
    extent = SmtEngine().extent(loop, [FIRST], 1, Budget(60))
    assert (extent.upper, extent.unbounded) == (((0, 0),), frozenset())


def test_a_wrong_hint_changes_no_answer(monkeypatch):
    loop = exact_loop(model_from_dict(SMALL | FEATURES["relu"][0]))
    monkeypatch.setattr(smt_polytope, "likely_rows", lambda rows, form, seconds: rows[::2])
    extent = SmtEngine().extent(loop, [FIRST], 2, Budget(60))
    assert -1e-7 < extent.upper[0][2] / worst_case(loop, 2) - 1 < 2e-6


def test_variants_pass_through_the_clip_and_keep_to_the_schedule(ttc):
    loop = replace(
        limited(ttc, -1.2, 1.2),
        initial=(Range(-ONE, ONE),) * 2,
        actuator_attack=(FREE,),
        input_limits=(Range(-9 * ONE, 8 * ONE),),
        authentication=(Authentication(0, 1, 2),),
    )
    decision = SmtEngine().decide(loop, 3, Budget(60))
    assert (decision.safe_through, decision.run.steps) == (1, 2)
    others = SmtEngine().variants(loop, decision.run, 1, 2, Budget(60))
    assert len(others) == 1
    assert all(confirmed(loop, run) and phases_of(loop, run) for run in others)


def test_a_limit_that_is_only_touched_is_safe(ttc):
    assert SmtEngine().decide(limited(ttc, -7.5, 7.5), 0, Budget(60)).safe_through == 0


def test_extent_is_tight_and_holds_the_truth():
    loop = exact_loop(model_from_dict(SMALL))
    extent = SmtEngine().extent(loop, [FIRST], 2, Budget(120))
    assert (extent.reason, extent.unbounded, extent.upper[0][0]) == ("", frozenset(), 0.5)
    for k in (1, 2):
        assert -1e-7 < extent.upper[0][k] / worst_case(loop, k) - 1 < 2e-6


def test_an_unbounded_reach_is_marked_and_attacked(ttc):
    loop = replace(ttc, actuator_attack=(Range(ZERO, inf),))
    extent = SmtEngine().extent(loop, [SECOND, (ZERO, -ONE)], 1, Budget(60))
    assert extent.unbounded == {(0, 1)}
    assert [float(bound) for bound in extent.upper[1]] == pytest.approx([9, 15.92667])
    assert SmtEngine().decide(loop, 5, Budget(60)).run.steps == 1


def test_every_run_alarms(ttc):
    # The estimate starts with the wrong speed, which the honest sensor shows at step 1.
    loop = replace(ttc, sensor_attack=(NOTHING,), initial_error=(NOTHING, Range(5, 6)))
    decision = SmtEngine().decide(loop, 3, Budget(60))
    assert (decision.safe_through, decision.alarm_by) == (3, 1)
    extent = SmtEngine().extent(loop, [FIRST], 3, Budget(60))
    assert (extent.upper[0][2:], extent.alarm_by) == ((-inf, -inf), 1)


def test_an_empty_initial_set_is_bad_input(ttc):
    loop = replace(ttc, initial_limits=(Limit("far", FIRST, Range(8, 9)),))
    with pytest.raises(InputError, match="initial set is empty"):
        SmtEngine().decide(loop, 1, Budget(60))


def test_variants_differ_in_kind(ttc):
    loop = replace(limited(ttc, -3, 3), initial=(Range(-1, 1),) * 2, actuator_attack=(FREE,))
    known = SmtEngine().decide(loop, 4, Budget(60)).run
    others = SmtEngine().variants(loop, known, 4, 4, Budget(60))
    kinds = {kind_of(loop, run) for run in (known, *others)}
    assert len(kinds) == 5
    assert {kind.sign for kind in kinds} == {1, -1}
    assert len({kind.start for kind in kinds}) > 1
    assert all(confirmed(loop, run) for run in others)


def test_a_nudge_across_a_border_is_not_a_new_attack(ttc):
    loop = replace(ttc, actuator_attack=(FREE,))
    run = SmtEngine().decide(limited(loop, -inf, 25), 1, Budget(60)).run
    starts = [(Fraction(5, 2) + Fraction(side, 10**6), ZERO) for side in (1, -1)]
    one, other = (
        replace(run, x0=x0, xhat0=x0, sensor_attack=((ZERO,),), actuator_attack=((10**4 * ONE,),))
        for x0 in starts
    )
    assert kind_of(loop, one) != kind_of(loop, other)
    assert not is_new(loop, one, [other])


def test_a_time_out_keeps_what_was_proved(ttc):
    def progress(doing, done, total):
        if done == 3:
            budget.left = Budget(0).left

    budget = Budget(60, progress)
    decision = SmtEngine().decide(ttc, 35, budget)
    assert (decision.safe_through, decision.run) == (2, None)
    assert "time limit" in decision.reason


ZEROS = '{"status": "sat", "values": [["0", "1"]] * len(request["names"])}'


@pytest.mark.parametrize(
    ("action", "reason"),
    [
        ("time.sleep(600)", "time limit"),
        ("sys.exit(1)", "stopped"),
        ("print('unsat')", "cannot be read"),
        ("""say({"status": "sat", "values": [["nan", "0"]]})""", "cannot be read"),
        ("""say({"error": "it answered unknown"})""", "unknown"),
        ("""say({"status": "unsat"})""", "could not be confirmed"),
        (f"say({ZEROS})", "could not be confirmed"),
        (f"say({ZEROS.replace('0', 'ff')})", "does not meet"),
    ],
)
def test_a_broken_solver_gives_no_verdict(ttc, action, reason, tmp_path, monkeypatch, children):
    worker = tmp_path / "worker.py"
    worker.write_text(
        "import json, sys, time\n"
        "def say(reply): print(json.dumps(reply))\n"
        "for request in map(json.loads, sys.stdin):\n"
        f"    {action}\n"
        "    sys.stdout.flush()\n",
        encoding="utf-8",
    )
    monkeypatch.setattr(smt_solver, "WORKER", worker)
    seconds = 0.3 if "sleep" in action else 60
    decision = SmtEngine().decide(ttc, 3, Budget(seconds))
    assert (decision.safe_through, decision.run) == (-1, None)
    assert reason in decision.reason
    extent = SmtEngine().extent(ttc, [FIRST], 1, Budget(seconds))
    assert (extent.upper, extent.unbounded) == (((inf, inf),), frozenset())
    assert reason in extent.reason
    assert all(child.poll() is not None for child in children)


def test_a_model_that_does_not_replay_is_no_attack(ttc, monkeypatch):
    monkeypatch.setattr(smt_search, "rounded", lambda loop, run: replace(run, x0=(ZERO, ZERO)))
    decision = SmtEngine().decide(limited(ttc, -inf, 7.52), 1, Budget(60))
    assert (decision.safe_through, decision.run) == (0, None)
    assert "step 1" in decision.reason


def test_a_missing_cvc5_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(smt.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"stealthbound\[cvc5\]"):
        SmtEngine(solver="cvc5")


def scalar(**tables):
    """x+ = x + u, read as it is, from anywhere in [-1, 1]."""
    plant = {"time": "discrete", "dt": 1, "A": [[1]], "B": [[1]], "C": [[1]]}
    return model_from_dict(
        {
            "format": 1,
            "plant": plant,
            "noise": {"process": [[0.75]], "sensor": [[0.25]]},
            "controller": {"K": [[0.5]]},
            "observer": {"L": [[1]]},
            "detector": {"kind": "none"},
            "attack": {"y1": [-0.1, 0.1]},
            "safe": {"x1": [-2, 2]},
            "initial": {"x1": [-1, 1]},
        }
        | tables
    )


def kicking(height):
    """u = -x / 2, and a spike of this height within 5e-6 of x = 0.3."""
    hidden = Layer.of([[1]] * 4, [0, -0.299995, -0.3, -0.300005], [-inf, 0, 0, 0])
    slope = height * 200_000
    return Network([hidden, Layer.of([[-0.5, slope, -2 * slope, slope]])], "float64")


def test_a_kick_in_a_sliver_is_found_and_its_twin_proved():
    flawed, twin = (exact_loop(replace(scalar(), controller=kicking(h))) for h in (5, 0.5))
    run = SmtEngine().decide(flawed, 2, Budget(60)).run
    assert run.steps == 1 and abs(run.x0[0] - 0.3) < 5e-6 and confirmed(flawed, run)
    assert all(confirmed(flawed, r) for r in SmtEngine().variants(flawed, run, 1, 2, Budget(60)))
    decision = SmtEngine().decide(twin, 3, Budget(60))
    assert (decision.safe_through, decision.run, decision.reason) == (3, None, "")
    assert float(SmtEngine().extent(twin, [(ONE,)], 1, Budget(60)).upper[0][1]) == pytest.approx(
        0.65
    )


def policy(weight, bias, high=(9, 2)):
    """One layer on (r, y), which gives a threshold and a window of 1 or 2."""
    return DetectorPolicy(Network([Layer.of(weight, bias, [0, 1], high)], "float64"), (), 2)


# From rest, x_3 = -(3 r_0 + 2 r_1) / 4, and S = 1.25, so that q < 5 means |r| < 2.5.
ALARMS = {
    "window 1": ({"policy": policy([[0, 0], [0, 0]], [5, 1])}, 12.5 / 4),
    "window 2": ({"policy": policy([[0, 0], [0, 0]], [5, 1.5])}, 2.5 * 13**0.5 / 4),
    # The window is 1 only while r > -2.
    "chosen window": ({"policy": policy([[0, 0], [-1, 0]], [5, -0.5])}, 11.5 / 4),
    # r^2 / 1.25 < 1.2 - r holds down to r = -2.
    "chosen threshold": ({"policy": policy([[-1, 0], [0, 0]], [1.2, 1])}, 10 / 4),
    # r_0 / 2 and r_0 / 4 + r_1 / 2 are at least -1.
    "envelope": (
        {"envelope": Envelope((0.5,), np.array([[0.0, 1]]), -np.ones(1), np.full(1, 2.0))},
        2,
    ),
}


@pytest.mark.parametrize("name", ALARMS)
@pytest.mark.slow
def test_policies_and_envelopes_against_closed_forms(name):
    parts, worst = ALARMS[name]
    loop = exact_loop(replace(scalar(attack={"y1": [-inf, inf]}, initial={}), **parts))
    safe = SmtEngine().decide(limited(loop, -inf, worst * 1.001, (ONE,)), 3, Budget(60), first=3)
    assert (safe.safe_through, safe.run, safe.reason) == (3, None, "")
    tight = limited(loop, -inf, worst * 0.999, (ONE,))
    assert confirmed(tight, SmtEngine().decide(tight, 3, Budget(60), first=3).run)


@pytest.mark.parametrize(
    ("parts", "reason"),
    [
        ({"controller": Network([Layer.of([[9]], activation="sigmoid")], "float64")}, "sigmoid"),
        ({"policy": policy([[1, 0], [0, 0]], [5, 1], (inf, 2))}, "no upper limit"),
    ],
)
def test_what_cannot_be_stated_is_left_open(parts, reason):
    loop = exact_loop(replace(scalar(), **parts))
    decision = SmtEngine().decide(loop, 2, Budget(60))
    assert decision.safe_through < 1 and decision.run is None and reason in decision.reason
    extent = SmtEngine().extent(loop, [(ONE,)], 1, Budget(60))
    assert extent.upper[0][1] == inf and not extent.unbounded and reason in extent.reason


@pytest.mark.parametrize(("height", "verdict"), [(5, "unsafe"), (0.5, "safe")])
def test_a_kick_that_only_an_alarm_brings_on(height, verdict):
    # The twin is safe only because a large forgery alarms, and every alarm starts a recovery.
    model = scalar(
        detector={"kind": "chi2", "threshold": 0.2},
        attack={"y1": [-inf, inf]},
        preferred={"x1": [1.8, 1.9]},
    )
    model = replace(model, recovery=Recovery((Range(-9, 9),)))
    escape = recovery_query(model, kicking(height), 3, Budget(30))
    assert (escape.verdict, escape.reason) == (verdict, "")
