"""The diagram in doubles, against the equations written out, and with blocks added to it."""

import copy
import pickle
from dataclasses import fields, replace
from fractions import Fraction
from functools import cached_property

import loops
import numpy as np
import pytest
from agents import random_run
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from plain_stepper import PlainStepper

from stealthbound.models import ChiSquared, Model, Range, Stepper, load_model, simulate
from stealthbound.models.guard import Guard, Guards
from stealthbound.models.network import Layer, Network
from stealthbound.models.runs.identity import difference
from stealthbound.models.simulation.interpreter import matrix
from stealthbound.proofs.kernel import diagram as blocks
from stealthbound.proofs.kernel.diagram import Clip, State, Sum, Term, Within
from stealthbound.proofs.kernel.wiring import wire
from stealthbound.proofs.networks.policy import Envelope


@given(st.integers(0, 10**6))
def test_the_stepper_is_the_equations_and_to_the_last_bit_without_feedthrough(seed):
    model, rng = loops.model(loops.varied_loop(seed)), np.random.default_rng(seed)
    (n, p), m, run = model.B.shape, len(model.C), random_run(model, seed)
    rows = tuple(tuple(map(Fraction, row)) for row in rng.normal(size=(2, 2 * m)))
    changes = {
        "D": 0 * model.D,
        "detector": None,
        "controller": run.controller,
        "deployed": True,
        "policy": run.detector,
        "envelope": Envelope((Fraction(1, 4),), rows, (Range(Fraction(-1), Fraction(2)),) * 2),
    }
    model = replace(model, **{key: value for key, value in changes.items() if rng.random() < 0.4})
    start = rng.normal(size=(2, 5, n))
    ours, plain = Stepper(model, *start), PlainStepper(model, *start)
    slack = 1e-5 if model.deployed else 1e-9
    for k in range(12):
        sizes = {"sensor_attack": m, "actuator_attack": p, "w": n, "v": m}
        inputs = {key: rng.normal(size=(5, size)) / 5 for key, size in sizes.items()}
        override = (rng.random(5) < 0.5, rng.normal(size=(5, p))) if k % 3 else None
        step = ours.step(**inputs, override=override)
        *signals, statistic, alarm = plain.step(**inputs, override=override)
        found = step.u, step.ua, step.y, step.r, ours.x, ours.xhat
        for a, b in zip(found, (*signals, plain.x, plain.xhat)):
            assert_allclose(a, b, *[slack * model.D.any()] * 2)
        assert_allclose(step.statistic, statistic, slack, slack)
        assert_array_equal(step.alarm, alarm)


def test_matrices_are_cut_at_what_is_given():
    m = loops.model(loops.SKEWED, limits={"u1": [-0.1, 0.1]})
    assert_array_equal(matrix(m.diagram, ["x", "ua"], ["x_next"]), np.hstack([m.A, m.B]))
    closed = np.block([[m.A, -m.B @ m.K], [m.L @ m.C, m.A - m.B @ m.K - m.L @ m.C]])
    assert_allclose(matrix(m.diagram, ["x", "xhat"], ["x_next", "xhat_next"]), closed, atol=1e-14)
    learned = replace(m, controller=Network([Layer.of(m.K)])).diagram
    assert_array_equal(matrix(learned, ["command"], ["x_next"]), m.B)
    with pytest.raises(ValueError, match="command is a network's output"):
        matrix(learned, ["xhat"], ["x_next"])


class Extended(Model):
    """With a clamped integrator on the first reading, a set-point, a second detector on the second
    residual alone, and a limit on the integrator."""

    gain = np.array([[0.3], [-0.2]])

    @cached_property
    def diagram(self):
        diagram = wire(self)
        diagram.states["z"] = State("controller", 1, "z_next")
        diagram.inputs["set_point"] = [Range(0, 0)]
        diagram.signals.update(
            summed=Sum(Term("z"), Term("set_point"), Term("y", np.array([[1.0, 0]]), -1)),
            z_next=Clip("summed", [Range(-2, 2)]),
            command=Sum(*diagram.signals["command"].terms, Term("z", self.gain)),
            second=Sum(Term("r", np.array([[0, 1.0]]))),
        )
        diagram.tests.append(blocks.Test("second", ("second",), ChiSquared(Fraction(3), None, 1)))
        diagram.tests.append(blocks.Test("wound", ("z",), Within([Range(-1.9, 5)])))
        return diagram


def extended(model, kind=Extended):
    return kind(**{each.name: getattr(model, each.name) for each in fields(model)})


def test_further_states_inputs_and_tests_are_run():
    plain, rng = loops.model(loops.SKEWED), np.random.default_rng(0)
    start, z, alone = np.zeros((2, 50, 3)), np.zeros((50, 1)), np.zeros(3)
    ours, oracle = Stepper(extended(plain), *start), PlainStepper(plain, *start)
    for _ in range(20):
        v, target = rng.normal(size=(50, 2)) / 4, rng.normal(size=(50, 1))
        step = ours.step(v=v, inputs={"set_point": target})
        command = np.ones(50, dtype=bool), z @ Extended.gain.T - oracle.xhat @ plain.K.T
        u, _, y, r, statistic, first = oracle.step(0, 0, 0, v, command)
        alarms = np.array([first, r[:, 1] ** 2 / plain.S[1, 1] >= 3, z[:, 0] < -1.9])
        alone += (alarms & (alarms.sum(axis=0) == 1)).sum(axis=1)
        z = np.clip(z + target - y[:, :1], -2, 2)
        assert_allclose(step.u, u, atol=1e-12)
        assert_allclose(step.statistic, statistic, atol=1e-9)
        assert_array_equal(step.alarm, alarms.any(axis=0))
    assert alone.all()
    ours.reset(np.arange(50) < 10, *start)
    assert_allclose(ours.batch.states["z"], z * (np.arange(50) >= 10)[:, None], atol=1e-12)
    assert (simulate(extended(plain), 5).u != simulate(plain, 5).u).any()


def test_both_guards_run_the_further_blocks():
    run = random_run(loops.model(loops.SKEWED, recovery={"age": 3, "length": 2}))
    lenient = replace(run.detector, network=Network([Layer.of(np.zeros((2, 8)), [1e9, 1])]))
    run = replace(run, model=extended(run.model), detector=lenient)
    guard, batch = Guard(run, np.zeros(3)), Guards(run, np.zeros((1, 3)))
    loop, rng = (
        Stepper(replace(run.model, detector=None), *np.zeros((2, 1, 3))),
        np.random.default_rng(0),
    )
    alarms = []
    for _ in range(80):
        override = None if guard.mode == "normal" else (np.ones(1, bool), guard.next_input()[None])
        step = loop.step(v=rng.normal(size=(1, 2)) * [1.5, 0.3], override=override)
        guard = copy.deepcopy(guard, {id(run): run})
        (alarm, u), (verdict, sent) = guard.step(step.y[0]), batch.step(step.y)
        assert_allclose([u, sent[0]], [step.u[0]] * 2, atol=1e-9)
        assert alarm == verdict.alarm[0] == step.alarm[0]
        alarms.append(alarm)
    assert 0 < sum(alarms) < 80


def test_a_stepper_can_be_pickled():
    model = load_model("ttc")
    loop = Stepper(replace(model, policy=random_run(model).detector), [[1, 0]], [[0, 0]])
    assert pickle.loads(pickle.dumps(loop)).step().statistic == loop.step().statistic


def test_a_runs_loop_is_compared_block_by_block():
    class Retuned(Extended):
        gain = 2 * Extended.gain

    m = loops.model(loops.SKEWED)
    narrow = (Range(-1, 1),) * 2
    for key, value, field in [
        *((key, 1.01 * getattr(m, key), f"plant.{key}") for key in "ABCD"),
        ("D", 0 * m.D, "plant.D"),
        ("K", 1.01 * m.K, "controller.K"),
        ("L", 1.01 * m.L, "observer.L"),
        ("M", m.L, "controller.estimate"),
        ("V", 2 * m.V, "noise.sensor"),
        ("sensor_attack", narrow, "attack"),
        ("actuator_attack", narrow, "attack"),
        ("input_limits", narrow, "limits"),
        ("output_limits", narrow, "limits"),
        ("A", (1 + 1e-12) * m.A, None),
        ("detector", None, None),
    ]:
        other = replace(m, **{key: value})
        assert difference(m, other) == difference(other, m) == field
    assert difference(m, extended(m)) and difference(extended(m), m)
    assert difference(extended(m), extended(m, Retuned)) == "command from z"
