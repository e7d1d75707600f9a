"""What saves the checker time changes none of its numbers."""

import math
import random
import sys
from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from stealthbound.models import load_model
from stealthbound.proofs import Rejected
from stealthbound.proofs.kernel.aids import Aids, aided
from stealthbound.proofs.kernel.backward import Multipliers, Recursion
from stealthbound.proofs.kernel.exact import NOTHING, ONE, ZERO, Range, axes, decimal
from stealthbound.proofs.kernel.growth import _growth, growth
from stealthbound.proofs.kernel.loop import Limit
from stealthbound.proofs.kernel.product import Product, Step
from stealthbound.proofs.kernel.replay import DIGITS, Run, replay, trace
from stealthbound.proofs.kernel.system import System
from stealthbound.verify import certify
from stealthbound.verify.exact_loop import exact_loop, exact_matrix
from stealthbound.verify.limbs import LimbProduct


def numbers(rng, count, bits):
    """With the values at which a limb or a carry is full."""
    ends = [0, -1, 2**bits - 1, -(2**bits), 1 - 2**bits]
    return [rng.choice([*ends, *[rng.randrange(-(2**bits), 2**bits)] * 3]) for _ in range(count)]


def plainly(matrix, vectors):
    return [[sum(a * b for a, b in zip(row, vector)) for row in matrix] for vector in vectors]


@pytest.mark.parametrize(("own", "other"), [(1, 1), (23, 15), (24, 16), (71, 255), (140, 400)])
def test_limbs_multiply_exactly(own, other):
    rng = random.Random(own)
    matrix = [numbers(rng, 40, own) + [0] * 30 for _ in range(50)]
    matrix += [[0] * 30 + numbers(rng, 40, own) for _ in range(8)]
    matrix += [[2**own - 1] * 70, [1 - 2**own] * 70, [0] * 70]
    vectors = [numbers(rng, 72, other), [2**other - 1] * 72, [0] * 72]
    multiply = LimbProduct.of(Product.dense(matrix).rows)
    assert multiply and multiply(vectors) == plainly(matrix, vectors)


@pytest.mark.parametrize("fault", [None, lambda e: e + 1, float])
def test_a_wrong_product_is_not_used(fault):
    rng, calls = random.Random(0), []
    matrix, vectors = ([numbers(rng, 40, 9) for _ in range(count)] for count in (40, 9))

    def multiply(some):
        calls.append(images := plainly(matrix, some))
        images[-1][7] = (fault or int)(images[-1][7])
        return images

    with aided(Aids(lambda _: multiply)):
        times = Product.dense(matrix)
        found = [*map(list, zip(*times.over(vectors))), times(vectors[0])]
    assert len(calls) == 2 and repr(found) == repr(plainly(matrix, [*vectors, vectors[0]]))


def test_rows_that_copy_are_skipped_with_the_same_result():
    rng = random.Random(0)
    for _ in range(200):
        size, denominator = rng.randint(1, 6), rng.choice([1, 3, 10])
        entries = (denominator, denominator, denominator, -denominator, 2 * denominator, 1)
        rows = [
            {j: rng.choice(entries) for j in rng.sample(range(size + 2), rng.choice([0, 1, 1, 2]))}
            for _ in range(size)
        ]
        vector = numbers(rng, size + 2, 8)
        exact = [sum(c * vector[j] for j, c in row.items()) for row in rows]
        image, numerators = Step(Product(rows), denominator)(vector)
        assert image == [each // denominator for each in exact]
        assert math.gcd(denominator, *numerators) == math.gcd(denominator, *exact)


@pytest.mark.parametrize("skew", [1, 10**9])
def test_growth_bounds_a_large_matrix(skew):
    """The skewed one loses too much with few bits, and is done again."""
    matrix = np.random.default_rng(0).integers(-10, 11, (66, 66))
    matrix[0, 1:] *= skew
    matrix[1:, 0] = 0
    powers = (np.linalg.matrix_power(matrix / 50, k) for k in range(301))
    largest = max(np.abs(each).sum(axis=1).max() for each in powers)
    with aided(Aids(LimbProduct.of)):
        assert growth(matrix.tolist(), 50, 300) >= largest


def test_a_matrix_and_its_transpose_share_their_squares_but_not_their_norms():
    matrix = np.diag([49] * 66)
    matrix[0, 1:] = 30

    def both():
        _growth.cache_clear()
        return [growth(each.tolist(), 50, 60) for each in (matrix, matrix.T)]

    alone = both()
    with aided(aids := Aids()):
        assert both() == alone and len(aids.memory["squares"]) == 1
    powers = [np.linalg.matrix_power(matrix / 50, k) for k in range(61)]
    assert alone[0] != alone[1] >= max(each.sum(axis=0).max() for each in powers)
    assert alone[0] >= max(each.sum(axis=1).max() for each in powers)


def test_squares_survive_an_interrupt_at_any_line():
    matrix = [[30, 90], [0, 29]]

    def found():
        _growth.cache_clear()
        return growth(matrix, 20, 400)

    def interrupt(frame, event, _):
        nonlocal left
        if event == "line" and frame.f_code.co_name == "norms" and (left := left - 1) < 0:
            raise KeyboardInterrupt
        return interrupt

    expected, tracer = found(), sys.gettrace()
    for left in range(20):  # noqa: B007
        with aided(Aids()):
            try:
                sys.settrace(interrupt)
                with pytest.raises(KeyboardInterrupt):
                    found()
            finally:
                sys.settrace(tracer)
            assert found() == expected


@pytest.mark.parametrize("gap", [Fraction(1, 10**9), Fraction(1, 10**40), 0, Fraction(-1, 10**40)])
def test_a_large_replay_takes_as_many_digits_as_its_margin_needs(gap):
    n, steps, loop = 65, 101, exact_loop(load_model("ttc"))
    first, nothing = axes(n)[:1], ((ZERO,),) * steps
    A = tuple(tuple(entry / 3 for entry in row) for row in axes(n))
    end = Fraction(3, 2) * (1 - Fraction(1, 3**steps))
    loop = replace(
        loop,
        A=A,
        B=tuple(zip(*first)),
        L=((ZERO,),) * n,
        C=first,
        K=((ZERO,) * n,),
        states=tuple(map(str, range(n))),
        initial=(NOTHING,) * n,
        initial_error=None,
        detector=None,
        actuator_attack=(Range(-ONE, ONE),),
        safe=(Limit("x", first[0], Range(-ONE, end - gap)),),
    )
    run = Run((ZERO,) * n, (ZERO,) * n, nothing, ((ONE,),) * steps, ((ZERO,) * n,) * steps, nothing)
    if gap > 0:
        assert abs(replay(loop, run)[1] - end) < gap
    else:
        with pytest.raises(Rejected, match="inside the safe set"):
            replay(loop, run)


def test_a_pass_is_remembered_only_for_the_same_numbers():
    loop = exact_loop(load_model("ttc"), "gaussian", Fraction(3))
    loop = replace(loop, sensor_attack=(Range(-ONE, ONE),))
    loops = [
        loop,
        replace(loop, noise=replace(loop.noise, kappa=Fraction(4))),
        replace(loop, detector=replace(loop.detector, threshold=Fraction(20))),
        replace(loop, sensor_attack=(Range(-ONE, 2 * ONE),)),
        replace(loop, initial=(Range(-ONE, ONE),) * 2),
        replace(loop, A=((ONE, ONE), (ZERO, ONE))),
    ]
    base = Multipliers(3, [[0.5, 0.25]] * 3, [1.0] * 3)
    hints = [base, replace(base, weights=[2.0] * 3), replace(base, given=[[0.5, 0.5]] * 3)]

    def all_bounds():
        choices = product(loops, hints, (1, -1), ({}, {1: {1: Range(ZERO, ZERO)}}), (3, 0, 2))
        return [
            Recursion(System(each), [{}], 3).bounds(
                (sign * ONE, ZERO, sign * ONE, ZERO), hint, first, facts
            )
            for each, hint, sign, facts, first in choices
        ]

    expected = all_bounds()
    with aided(aids := Aids()):
        assert all_bounds() == expected and aids.memory["passes"]


def test_a_replay_is_remembered_only_for_the_same_loop():
    proof = certify("ttc", noise="none").statement
    stricter = replace(proof.loop, detector=replace(proof.loop.detector, threshold=ONE))
    with aided(Aids()):
        assert replay(proof.loop, proof.run) is replay(replace(proof.loop), proof.run)
        with pytest.raises(Rejected, match="alarms"):
            replay(stricter, proof.run)


def test_a_replay_reads_a_double_as_the_fraction_that_it_equals():
    """A loop that was built in Python shares its memory with the equal one in its file."""
    proof = certify("ttc", noise="none").statement
    with aided(Aids()):
        for threshold in (1.0, ONE):
            detector = replace(proof.loop.detector, threshold=threshold)
            with pytest.raises(Rejected, match="alarms"):
                replay(replace(proof.loop, detector=detector), proof.run)


def test_halves_are_not_rounded_on_a_large_system():
    """Stored proofs state such bounds as exactly 0."""
    n, loop = 33, exact_loop(load_model("ttc"))
    A = np.diag([0.5, *[0.7] * (n - 1)])
    A[2, 1] = 2.5
    second = exact_matrix(np.eye(n)[1:2])
    column, start = tuple(zip(*second)), (Range(-ONE, ZERO),) * n
    loop = replace(loop, A=exact_matrix(A), B=column, L=column, C=second, K=second)
    system = System(
        replace(loop, states=tuple(map(str, range(n))), initial=start, initial_error=None)
    )
    recursion = Recursion(system, [{i: {} for i in range(len(system.signals))}], 201)
    for steps in (10, 100, 180, 200):
        bounds = recursion.bounds(system.objective(axes(n)[0]), Multipliers(steps), 0, {})
        assert bounds == [0] * (steps + 1)


@pytest.mark.parametrize("name", ["ttc", "quadruple-tank"])
def test_a_linear_run_by_its_matrix_encloses_the_exact_one(name):
    loop, rng = exact_loop(load_model(name), "gaussian", ONE), random.Random(0)
    loop = replace(loop, input_limits=(Range(-np.inf, np.inf),) * len(loop.inputs))

    def row(size):
        return tuple(decimal(rng.random()) / rng.choice([1, 3]) for _ in range(size))

    tables = {key: tuple(row(len(s)) for _ in range(101)) for key, s in loop.diagram.inputs.items()}
    run = Run(row(len(loop.A)), row(len(loop.A)), **tables)
    for near, true in list(zip(trace(loop, run), trace(loop, run, DIGITS[1]), strict=True))[::20]:
        pairs = [(near.signals[key], true.signals[key]) for key in ("r", "y", "xhat", "u")]
        for a, b in [*pairs, (near.x, true.x)]:
            error = max(abs(a.entry(i) - b.entry(i)) for i in range(len(b.values)))
            assert error <= Fraction(a.radius, a.denominator) < Fraction(1, 10**70)
