import contextlib
import random
from dataclasses import replace
from fractions import Fraction
from math import inf

import numpy as np
import pytest
from envelopes import Envelope
from pysmt.environment import get_env
from pysmt.typing import REAL

from stealthbound.models import InputError, load_model, model_from_dict
from stealthbound.models.adaptive import DetectorPolicy
from stealthbound.models.network import Layer, Network
from stealthbound.models.recovery import recovery_of
from stealthbound.models.simulation.arena import Arena
from stealthbound.proofs.kernel.exact import FREE, NOTHING, ZERO, Range, Rejected, decimal
from stealthbound.proofs.kernel.loop import Authentication, Limit
from stealthbound.proofs.kernel.replay import Run, phases_of, stealthy_states, trace
from stealthbound.verify.attacks.witness import Inputs, float_model
from stealthbound.verify.engine import Budget
from stealthbound.verify.exact_loop import exact_loop
from stealthbound.verify.smt import recovery
from stealthbound.verify.smt.linear import Elimination, value_of
from stealthbound.verify.smt.solver import Solver, SolverFailure
from stealthbound.verify.symbolic.encoding import Encoding
from stealthbound.verify.symbolic.smtlib import Printer, query_text
from stealthbound.verify.symbolic.switching import Switching

SOLVERS = ("z3", "cvc5")
STEPS = 3
CHI2 = {"kind": "chi2", "window": 2, "threshold": 9}
CUSUM = {"kind": "cusum", "bias": 0.05, "threshold": 6}
MEWMA = {"kind": "mewma", "beta": 0.3, "threshold": 5}
LIMITS = {"u1": [-0.1, inf], "u2": [-0.2, 0.15]}


@pytest.fixture(scope="module")
def solver():
    with Solver("cvc5", Budget(300)) as each:
        yield each


@pytest.fixture
def ttc():
    return exact_loop(load_model("ttc"))


def random_model(seed, **tables):
    """Three states, two inputs, two sensors; a filtered estimate if the seed is odd, else a D."""
    rng = np.random.default_rng(seed)

    def matrix(rows, columns):
        return rng.uniform(-1, 1, (rows, columns)).round(2).tolist()

    plant = {"time": "discrete", "dt": 1, "A": matrix(3, 3), "B": matrix(3, 2), "C": matrix(2, 3)}
    controller = {"Q": np.eye(3).tolist(), "R": np.eye(2).tolist()}
    return model_from_dict(
        {
            "format": 1,
            "plant": plant | ({} if seed % 2 else {"D": matrix(2, 2)}),
            "controller": controller | ({"estimate": "filtered"} if seed % 2 else {}),
            "noise": {
                "process": [[0.4, 0.1, 0], [0.1, 0.9, -0.2], [0, -0.2, 0.3]],
                "sensor": [[0.5, 0.1], [0.1, 0.2]],
                "process_bound": [1, 1, 1],
                "sensor_bound": [1, 1],
            },
            "detector": CHI2,
            "attack": {"y1": [-inf, inf], "y2": [-1, 2], "u2": [-2, 1]},
            "safe": {"x1": [-4, 5]},
        }
        | tables
    )


def random_run(seed, noisy):
    rng = random.Random(seed)

    def vector(*sizes):
        return tuple(size * Fraction(rng.randint(-99, 99), 100) for size in sizes)

    def table(*sizes):
        return tuple(vector(*sizes) for _ in range(STEPS))

    start = vector(1, 1, 1), vector(1, 1, 1)
    return Run(*start, table(1, 1), table(0, 1), table(*[noisy] * 3), table(noisy, noisy))


def verdicts(solver, text):
    return {solver.check(text.removesuffix("(check-sat)\n"), by=by).status for by in SOLVERS}


def following(encoding, run):
    """The loop's equations, with everything that is free in them pinned to the run."""
    steps = encoding.steps(run.steps)
    return [*encoding.pinned(run), *(each for s in steps for each in (s.equations, s.clipping))]


@pytest.mark.parametrize("noise", ["none", "bounded", "gaussian"])
@pytest.mark.parametrize("seed", range(4))
def test_encoding_checker_and_simulator_step_alike(solver, seed, noise):
    limits = LIMITS if seed < 2 else {}
    model, run = random_model(seed, limits=limits), random_run(seed, noise != "none")
    loop = exact_loop(model, noise, Fraction(5))
    encoding = Encoding(loop)
    steps = encoding.steps(STEPS)
    status, values = solver.check(*Printer().script(following(encoding, run)))

    assert status == "sat"
    assert encoding.run(values.__getitem__, STEPS) == run
    played = Inputs.of(loop, run).play(model)
    for k, (step, traced) in enumerate(zip(steps, trace(loop, run))):
        triples = (
            (step.signals["y"], traced.y, played.y[0, k]),
            (step.signals["r"], traced.r, played.r[0, k]),
            (encoding.x(k + 1), traced.x, played.x[0, k + 1]),
        )
        for terms, exact, floats in triples:
            solved = [values[term.symbol_name()] for term in terms]
            assert solved == [exact.entry(i) for i in range(len(terms))]
            assert floats == pytest.approx([float(value) for value in solved])
        r = [values[term.symbol_name()] for term in step.signals["r"]]
        q = sum(r[i] * loop.detector.S_inv[i][j] * r[j] for i in range(2) for j in range(2))
        shares = (values[z.symbol_name()] ** 2 / cap for z, _, cap in step.squares[-2:])
        assert loop.detector.threshold * sum(shares) == q


@pytest.mark.parametrize("detector", [CHI2, CUSUM, MEWMA], ids=lambda table: table["kind"])
@pytest.mark.parametrize("seed", range(2))
def test_encoding_checker_and_simulator_alarm_alike(solver, seed, detector):
    run = random_run(seed, False)
    base = exact_loop(random_model(seed, detector=detector, limits=LIMITS))

    def at(threshold):
        loop = replace(base, detector=replace(base.detector, threshold=decimal(threshold)))
        return loop, Inputs.of(loop, run).play(float_model(loop))

    peak = at(1e6)[1].statistic.max()
    for factor, silent in ((1.000001, True), (0.999999, False)):
        loop, played = at(peak * factor)
        encoding = Encoding(loop)
        formulas = following(encoding, run)
        _, values = solver.check(*Printer().script(formulas))
        for step in encoding.steps(STEPS):
            formulas.append(step.silent)
            for root, value, cap in step.squares:
                square = values[root.symbol_name()] ** 2
                assert square <= cap or not silent
                formulas.append(encoding.within([value], [Range(square, square)]))
        assert (solver.check(*Printer().script(formulas)).status == "sat") == silent
        assert any(loop.detector.alarms(step.r for step in trace(loop, run))) != silent
        assert played.alarm.any() != silent


@pytest.mark.parametrize("phase", [None, 0, 2])
@pytest.mark.parametrize("steps", [1, 2, 3])
def test_encoding_and_checker_allow_the_same_forgeries(solver, ttc, steps, phase):
    loop = replace(ttc, authentication=(Authentication(0, steps, 3, phase),))
    encoding = Encoding(loop)
    for forged in [(0, 0, 0, 0), (1, 0, 0, 1), (0, 1, 1, 0), (1, 1, 0, 1), (1, 1, 1, 0)]:
        table, zeros = tuple((Fraction(a),) for a in forged), ((ZERO,),) * 4
        formulas = [encoding.start]
        for step, (a,) in zip(encoding.steps(4), table):
            formulas += [
                step.allowed,
                encoding.within(step.signals["sensor_attack"], [Range(a, a)]),
            ]
        allowed = solver.check(*Printer().script(formulas)).status == "sat"
        with contextlib.nullcontext() if allowed else pytest.raises(Rejected):
            phases_of(loop, Run((), (), table, zeros, zeros, zeros))


@pytest.mark.parametrize(("limit", "expected"), [("8.579", "sat"), ("8.58", "unsat")])
def test_both_solvers_decide_a_query_with_clips_and_phases(solver, ttc, limit, expected):
    # With any injection, D_1 is at most 7.5 + 0.1 * 9 + 0.005 * 36.
    loop = replace(
        ttc,
        detector=None,
        actuator_attack=(FREE,),
        input_limits=(Range(-20, 36),),
        authentication=(Authentication(0, 1, 3),),
        safe=(ttc.safe[0]._replace(range=Range(-inf, Fraction(limit))),),
    )
    text = query_text(loop, 1)
    assert "QF_LRA" in text and "(ite " in text and "phase_0_2" in text
    assert verdicts(solver, text) == {expected}


@pytest.mark.parametrize("noise", ["none", "bounded", "gaussian"])
@pytest.mark.parametrize("seed", range(2))
def test_solving_the_equations_keeps_the_states(seed, noise):
    free = (FREE,) * 2
    loop = replace(exact_loop(random_model(seed), noise, Fraction(5)), sensor_attack=free)
    system = Elimination(Encoding(replace(loop, initial=(FREE,) * 3)), lambda: None)
    form = system.form((Fraction(1), Fraction(-2), Fraction(3)), STEPS)
    rng = random.Random(seed)
    point = {name: Fraction(rng.randint(-9, 9), 7) for name in form if name}
    *_, last = trace(loop, system.run(point, STEPS))
    assert value_of(form, point) == last.x.entry(0) - 2 * last.x.entry(1) + 3 * last.x.entry(2)


@pytest.mark.parametrize(("limit", "expected"), [("7.544", "sat"), ("7.545", "unsat")])
def test_both_solvers_decide_the_quadratic_query(solver, ttc, limit, expected):
    safe = (ttc.safe[0]._replace(range=Range(-inf, Fraction(limit))),)
    loop = replace(ttc, safe=safe, initial=(Range(ZERO, Fraction(15, 2)), Range(9, 9)))
    # One step moves D by 0.1 V + 0.005 u, whatever the sensor says.
    text = query_text(loop, 1, first=1)
    assert "QF_NRA" in text
    assert verdicts(solver, text) == {expected}


def test_both_solvers_read_gaussian_noise():
    loop = exact_loop(random_model(0), "gaussian", Fraction(5))
    text = query_text(loop, 3).replace("(check-sat)", "(assert false)")
    with Solver("cvc5", Budget(60)) as solver:
        assert verdicts(solver, text) == {"unsat"}


def test_a_later_alarm_does_not_spoil_an_attack(solver, ttc):
    # D starts outside, and is read honestly, so every run alarms at step 0.
    loop = replace(
        ttc,
        detector=None,
        sensor_attack=(NOTHING,),
        output_limits=(Range(-1, 1),),
        initial=(Range(26, 27), NOTHING),
    )
    assert "QF_LRA" in query_text(loop, 3)
    assert verdicts(solver, query_text(loop, 3)) == {"sat"}
    assert verdicts(solver, query_text(loop, 3, first=1)) == {"unsat"}


@pytest.mark.parametrize(("most", "expected"), [(8, "sat"), (7, "unsat")])
def test_a_zero_estimate_and_initial_limits(solver, ttc, most, expected):
    # With xhat_0 = 0 there is no input at step 0, so D_1 = D_0 + 0.1 V_0.
    loop = replace(
        ttc,
        detector=None,
        initial_error=None,
        initial_limits=(Limit("sum", ttc.A[0], Range(-inf, Fraction(most))),),
        safe=(ttc.safe[0]._replace(range=Range(-inf, Fraction(7))),),
    )
    assert verdicts(solver, query_text(loop, 1, first=1)) == {expected}


def test_hostile_names_stay_comments(solver, ttc):
    plain = replace(ttc, detector=None)
    name = 'x|"\n(assert false)\r(assert false)\u2028\x00'
    safe = tuple(limit._replace(name=name) for limit in plain.safe)
    hostile = replace(
        plain, name=name, states=(name, name), inputs=(name,), outputs=(name,), safe=safe
    )

    def commands(loop):
        return [line for line in query_text(loop, 3).splitlines() if not line.startswith(";")]

    assert commands(hostile) == commands(plain)
    assert verdicts(solver, query_text(hostile, 3)) == {"sat"}


@pytest.mark.parametrize("by", SOLVERS)
def test_a_parse_error_is_no_verdict(solver, by):
    with pytest.raises(SolverFailure):
        solver.check("(set-logic QF_LRA)(declare-const x Real)(assert (< x y))", by=by)


def test_the_global_environment_is_left_alone(ttc):
    before = len(get_env().formula_manager.formulae)
    query_text(ttc, 2)
    assert len(get_env().formula_manager.formulae) == before


def test_floats_are_refused(ttc):
    with pytest.raises(TypeError):
        Encoding(ttc).number(0.1)


def random_network(rng, inputs, bias, low, high):
    hidden = Layer.of(rng.normal(size=(3, inputs)).round(2), rng.normal(size=3).round(2), 0)
    return Network([hidden, Layer.of(rng.normal(size=(2, 3)).round(2), bias, low, high)], "float64")


def solved(solver, encoding, run, flags):
    """The values along the run, with true squares, and whether each flag holds."""
    make, one, zero = encoding.make, encoding.number(1), encoding.number(0)
    marks = [make.Symbol(f"mark_{i}", REAL) for i in range(len(flags))]
    formulas = [make.Equals(mark, make.Ite(flag, one, zero)) for mark, flag in zip(marks, flags)]
    formulas += recovery.following(solver, encoding, run)
    status, values = solver.check(*Printer().script(formulas))
    assert status == "sat"
    return values, [bool(values[mark.symbol_name()]) for mark in marks]


@pytest.mark.parametrize("source", ["policy", "envelope"])
def test_networks_step_and_alarm_alike(solver, source):
    seen = set()
    for seed in range(4):
        rng, run = np.random.default_rng(seed), random_run(seed, False)
        parts = {
            "policy": DetectorPolicy(random_network(rng, 6, [0, 2], [0, 1], [9, 3]), (0.3,), 3),
            "envelope": Envelope((0.3, 0.5), rng.normal(size=(2, 6)), -np.ones(2), np.full(2, 2.0)),
        }
        model = replace(
            random_model(seed, limits=LIMITS, detector=CHI2 | {"threshold": 1e6}),
            controller=random_network(rng, 3, 0, -1, inf),
            **{source: parts[source]},
        )
        model = replace(model, detector=None) if seed % 4 < 2 else model
        loop = replace(exact_loop(model), initial=(FREE,) * 3, initial_error=(FREE,) * 3)
        encoding = Encoding(loop)
        values, silent = solved(solver, encoding, run, [s.silent for s in encoding.steps(STEPS)])
        played = Inputs.of(loop, run).play(model)
        assert silent == (~played.alarm[0]).tolist()
        with contextlib.nullcontext() if all(silent) else pytest.raises(Rejected, match="alarms"):
            stealthy_states(loop, run)
        end = [values[term.symbol_name()] for term in encoding.x(STEPS)]
        *_, last = trace(loop, run)
        assert end == [last.x.entry(i) for i in range(3)]
        assert played.x[0, -1] == pytest.approx([float(value) for value in end])
        assert verdicts(solver, query_text(loop, 3).replace("(check-sat)", "(assert false)")) == {
            "unsat"
        }
        seen.update(silent)
    assert seen == {True, False}


def test_the_export_refuses_a_tanh():
    network = Network([Layer.of([[1, 2]], activation="tanh")], "float64")
    with pytest.raises(InputError, match="controller has a tanh"):
        query_text(exact_loop(replace(load_model("ttc"), controller=network)), 2)


@pytest.mark.slow
def test_the_switch_steps_like_the_arena(solver):
    seen, steps = set(), 7
    for seed, detector in enumerate([CHI2, CUSUM, MEWMA]):
        rng = np.random.default_rng(seed)
        preferred = {"x1": [-0.6, 0.8], "x2": [-1, 0.9]}
        model = random_model(
            seed, detector=detector, attack={"y1": [-inf, inf]}, preferred=preferred
        )
        model = replace(model, recovery=recovery_of(model)._replace(age=2, length=2))
        network = random_network(rng, 3, 0, -0.5, 0.5)
        arena = Arena(model, 1, rng, noise="none", recovery=True)
        start = rng.uniform(-2, 2, (1, 3))
        arena.reset(np.ones(1, dtype=bool), start, start)
        forged, modes = [], []
        for k in range(steps):
            arena.advance(
                np.array([[9.0 * (k in (seed % 3, 5))]]), control=network(arena.controller_view())
            )
            arena.judge()
            forged.append(tuple(map(decimal, arena.inputs["sensor_attack"][0].tolist())))
            modes.append((arena.supervisor.suspicious[0], arena.supervisor.recovering[0]))
        x0, (two, three) = (
            tuple(map(decimal, start[0].tolist())),
            (((ZERO,) * n,) * steps for n in (2, 3)),
        )
        encoding = Switching(model, network)
        encoding.steps(steps)
        flags = [*encoding.suspicious[1:], *encoding.recovering[1:]]
        values, held = solved(solver, encoding, Run(x0, x0, tuple(forged), two, three, two), flags)
        assert list(zip(held[:steps], held[steps:])) == modes
        end = [float(values[term.symbol_name()]) for term in encoding.x(steps)]
        assert arena.loop.x[0] == pytest.approx(end)
        seen.update(modes)
    assert seen == {(False, False), (True, False), (True, True)}
