"""A cell's sampled matrices hold those of every plant in it, as integration to 120 digits finds."""

import math
import random
from decimal import Decimal, localcontext
from fractions import Fraction

import pytest
from certificates import axis
from enumeration import dot, value_of
from tiny_loops import HALF, random_loop
from trials import proof_text

from stealthbound.proofs import Rejected, loads
from stealthbound.proofs.kernel.exact import Range
from stealthbound.proofs.robust.enclosure import UNIT, Enclosure
from stealthbound.proofs.robust.family import at_point, evaluate, sampled

LINE = 3
"""The states of the delay line."""
SLACK = Fraction(1, 10**90)
"""More than the integration's own error."""
LAG, GAIN, DELAY = ["lag"], ["gain"], ["delay"]


def ratio(rng, low, high):
    return low + (high - low) * Fraction(rng.randint(0, 60), 60)


def delayed_loop(rng):
    """A continuous plant of one or two states, with a path or two behind a ranged delay."""
    dt, rate = rng.choice((1, HALF, Fraction(7, 10), 3)), ["/", -1, LAG]
    A = rng.choice(
        (
            [[rate]],
            [[["-", GAIN, 1]]],
            [[rate, GAIN], [0, Fraction(-1, 3)]],
            [[0, 1], [["*", -1, ["*", GAIN, GAIN]], rate]],
            [[0, 0], [GAIN, rate]],
        )
    )
    size = len(A)
    n, entries = size + LINE, (["/", GAIN, LAG], ["+", GAIN, ["*", -2, LAG]])
    taps = [n, *range(size, n)]
    paths = [{"column": [rng.choice(entries) for _ in A], "delay": DELAY, "taps": taps}]
    if rng.random() < 0.4:
        delay = rng.choice((0, dt, dt / Fraction(3), ["-", LINE * dt, DELAY]))
        paths.append({"column": [rng.choice((1, 0, LAG)) for _ in A], "delay": delay, "taps": taps})
    box = {"lag": (1, 4), "gain": (-1, 2), "delay": (0, LINE * dt)}
    parameters = [{"name": name, "value": ends[0], "range": ends} for name, ends in box.items()]
    # The observer's rows hold numbers that the family's must replace.
    rows = [[1] * (n + 1)] * size + [axis(n + 1, tap) for tap in taps[:-1]]
    loop = random_loop(random.Random(0), {})[0] | {
        "dt": dt,
        "states": [f"x{i}" for i in range(n)],
        "family": {"parameters": parameters, "continuous": True, "A": A, "paths": paths},
    }
    loop |= {"A": [row[:n] for row in rows], "B": [row[n:] for row in rows], "C": [axis(n, 0)]}
    loop |= {"K": [[0] * n], "L": [[0]] * n, "M": None, "noise": {"mode": "none"}}
    return loop | {"initial": [(0, 0)] * n, "initial_error": None, "initial_limits": []}


def read(loop):
    return loads(proof_text(loop, {"kind": "safe", "horizon": 1}, None)).loop


def flow(A, push, x, time):
    """The solution of dx/dt = A x + push after this time, by its Taylor series."""
    term, total, order = [time * (dot(row, x) + b) for row, b in zip(A, push)], x, 1
    while max(map(abs, term)) > Decimal("1e-110"):
        total, order = [a + b for a, b in zip(total, term)], order + 1
        term = [time * dot(row, term) / order for row in A]
    return total


def integrated(loop, point):
    """The family's rows of [A B], a column at a time: each is the step from one unit vector."""
    family, dt, width = loop["family"], loop["dt"], len(loop["states"]) + 1
    values = {each["name"]: value for each, value in zip(family["parameters"], point)}

    def number(expression):
        exact = value_of(expression, values)
        return Decimal(exact.numerator) / exact.denominator

    delays = [value_of(path["delay"], values) for path in family["paths"]]
    times, columns = sorted({0, dt, *(delay % dt for delay in delays)}), []
    with localcontext(prec=120):
        A = [list(map(number, row)) for row in family["A"]]
        for j in range(width):
            x = list(map(Decimal, axis(len(A), j)))
            for start, end in zip(times, times[1:]):  # noqa: RUF007
                acting = [
                    path["column"]
                    for path, delay in zip(family["paths"], delays)
                    if path["taps"][-math.floor((start - delay) / dt)] == j
                ]
                push = [sum(number(column[i]) for column in acting) for i in range(len(A))]
                x = flow(A, push, x, number(end - start))
            columns.append(map(Fraction, x))
    return list(zip(*columns))


def random_cell(rng, box):
    """Sides are wide, narrow or points. A delay's often holds a whole step, or ends at one."""
    cell = []
    for low, high in box:
        start = rng.choice((ratio(rng, low, high), low + (high - low) * rng.randint(0, 2) / 3))
        width = (high - low) * rng.choice((0, Fraction(1, 5), Fraction(1, 40), Fraction(1, 10**6)))
        start = max(low, start - width * rng.choice((0, HALF, 1)))
        cell.append(Range(start, min(start + width, high)))
    return cell


def summed(terms, deltas):
    return sum(
        number * math.prod(delta ** (powers // 10**i % 10) for i, delta in enumerate(deltas))
        for powers, number in terms
    )


def test_every_plant_of_a_cell_is_within_its_enclosure():
    rng, shares, crossings = random.Random(0), [], 0
    for _ in range(40):
        loop = delayed_loop(rng)
        cell = random_cell(rng, (exact := read(loop)).family.box)
        centre, terms, radius = sampled(exact, cell)
        crossings += any(cell[2].low < k * loop["dt"] < cell[2].high for k in range(LINE))
        for _ in range(3):
            deltas = [rng.choice((-1, 1, ratio(rng, -1, 1))) for _ in cell]
            point = [(a + b + (b - a) * delta) / 2 for (a, b), delta in zip(cell, deltas)]
            for i, row in enumerate(integrated(loop, point)):
                for j, truth in enumerate(row):
                    affine = centre[i][j] + summed(((k, t[i][j]) for k, t in terms.items()), deltas)
                    assert abs(truth - affine) <= radius[i][j] + SLACK, (loop, cell, point)
                    if radius[i][j] > 1e-14:
                        shares.append(abs(truth - affine) / radius[i][j])
    # A radius that was a little too small would show.
    assert crossings >= 3 and sum(share > 0.8 for share in shares) >= 20


def test_the_plant_at_a_point_is_the_true_one_in_doubles():
    rng = random.Random(1)
    for _ in range(10):
        exact = read(loop := delayed_loop(rng))
        point = tuple(ratio(rng, *each) for each in exact.family.box)
        A, B, _ = at_point(exact, point).plant
        for row, a, b in zip(integrated(loop, point), A, B):
            assert [*a, *b] == pytest.approx(row, rel=1e-15, abs=1e-25)


def random_expression(rng, depth):
    if not depth or rng.random() < 0.2:
        return rng.choice((["a"], ["a"], ["b"], Fraction(1, 3), Fraction(-2), Fraction(5, 7)))
    return [rng.choice("+-*/"), *(random_expression(rng, depth - 1) for _ in range(2))]


def parsed(expression):
    if not isinstance(expression, list):
        return expression
    return expression[0] if len(expression) == 1 else (expression[0], *map(parsed, expression[1:]))


def test_an_expression_is_enclosed_or_refused():
    rng, enclosed, refused = random.Random(2), 0, 0
    for _ in range(400):
        expression = random_expression(rng, 3)
        middles, halves = ([ratio(rng, *ends) for _ in "ab"] for ends in ((-3, 3), (0, 1)))
        values = {"a": Enclosure.of(middles[0], {1: halves[0]})}
        values["b"] = Enclosure.of(middles[1], {10: halves[1]})
        try:
            found = evaluate(parsed(expression), values)
        except Rejected:
            refused += 1
            continue
        enclosed += 1
        for deltas in ((1, 1), (1, -1), (-1, 1), (-1, -1), (ratio(rng, -1, 1), 0)):
            point = {name: c + h * d for name, c, h, d in zip("ab", middles, halves, deltas)}
            truth = value_of(expression, point) * UNIT
            for centre, terms, radius in (found, found.without_squares()):
                assert abs(truth - centre - summed(terms, deltas)) <= radius, expression
    assert enclosed >= 200 and refused >= 20


def test_a_delay_that_leaves_its_line_is_refused():
    exact = read(loop := delayed_loop(random.Random(3)))
    lag, gain, _ = (Range(each.low, each.low) for each in exact.family.box)
    longest, hair = LINE * Fraction(loop["dt"]), Fraction(1, 10**30)
    for delay in (Range(-hair, hair), Range(longest - hair, longest + hair)):
        with pytest.raises(Rejected, match="delay line"):
            sampled(exact, [lag, gain, delay])
