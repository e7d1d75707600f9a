"""A network's enclosure in fixed point, against its exact values."""

import random
from fractions import Fraction
from itertools import pairwise, product

import numpy as np
import pytest
from effort import LONG

from stealthbound.models.network import Layer, Network
from stealthbound.proofs.kernel.limits import TooLarge
from stealthbound.proofs.kernel.scaled import Scaled
from stealthbound.proofs.networks.fixed import BITS, UNIT, Cell, FixedNetwork, Product
from stealthbound.verify.conic.hulls import enclosed
from stealthbound.verify.exact_loop import exact_network

KINDS = [
    {"low": 0},
    {"activation": "tanh"},
    {"activation": "sigmoid"},
    {"low": -0.3, "high": 0.7},
    {},
]


def random_network(rng, inputs):
    sizes = [inputs, *rng.integers(1, 10, rng.integers(0, 4)), rng.integers(1, 3)]
    layers = [
        Layer.of(
            rng.normal(size=(units, before)) * rng.choice([1e-3, 0.5, 1, 1, 30]),
            rng.normal(size=units) * rng.choice([0, 1]),
            **KINDS[rng.integers(len(KINDS))],
        )
        for before, units in pairwise(sizes)
    ]
    return Network(layers)


def test_a_packed_product_is_the_plain_one():
    rng = random.Random(0)
    for _ in range(50):
        rows, columns, most = rng.randint(1, 5), rng.randint(1, 5), 2 ** rng.randint(0, 100)
        matrix = [
            [rng.choice((most, -most, 0, -1, most // 3)) for _ in range(rows)]
            for _ in range(columns)
        ]
        times = Product(matrix)
        for size in (0, 1, UNIT, 2**120, 5):
            vector = [rng.choice((size, -size, size // 7, 0)) for _ in matrix]
            wanted = [sum(a * b for a, b in zip(row, vector)) >> BITS for row in zip(*matrix)]
            assert times(vector) == wanted


def test_numbers_that_grow_from_layer_to_layer_are_refused():
    network = exact_network(Network([Layer.of([[1e30]])] * 4))
    with pytest.raises(TooLarge, match="bits in a network's sum"):
        FixedNetwork(network.layers)(Cell([UNIT], [[UNIT]], [0]))


@pytest.mark.parametrize("seed", range(4))
def test_every_point_of_a_cell_is_within_the_radius_of_the_planes(seed):
    """In the smallest cells, rounding is all that the radius holds."""
    rng = np.random.default_rng(seed)
    for _ in range(500 if LONG else 25):
        n = int(rng.integers(1, 4))
        network = exact_network(random_network(rng, n))
        centre = (rng.normal(size=n) * rng.choice([0, 1, 1, 100]) * UNIT).astype(int).tolist()
        sides = (rng.normal(size=(n, n)) * rng.choice([0, 1e-13, 1e-3, 0.2, 5]) * UNIT).astype(int)
        cell = Cell(centre, sides.tolist(), [int(rng.choice([0, 0, 3, UNIT // 50]))] * n)
        found = FixedNetwork(network.layers)(cell)
        inner = [[Fraction(int(e), 64) for e in rng.integers(-64, 65, n)] for _ in range(4)]
        for symbols in (*product((-1, 1), repeat=n), *inner):
            z, planes = (
                [
                    c + sum(e * side[i] for e, side in zip(symbols, each.sides))
                    for i, c in enumerate(each.centre)
                ]
                for each in (cell, found)
            )
            z = [Fraction(v + int(rng.choice([-1, 1])) * r, UNIT) for v, r in zip(z, cell.radius)]
            value = network(Scaled.of(z), 40)
            for i, (plane, radius) in enumerate(zip(planes, found.radius)):
                assert abs(value.entry(i) * UNIT - plane) <= radius + Fraction(1, 10**9)


def test_a_restricted_network_holds_every_point_of_its_cell():
    """Down to single points, where the radius is the folded units' rounding alone."""
    rng, shrunk = np.random.default_rng(0), 0
    for _ in range(1000 if LONG else 60):
        n = int(rng.integers(1, 4))
        sizes = [n, *rng.integers(5, 12, rng.integers(1, 4)), rng.integers(1, 3)]
        layers = [
            Layer.of(
                rng.normal(size=(units, before)) * rng.choice([1, 1, 30]),
                rng.normal(size=units),
                **KINDS[rng.choice([0, 0, 0, 3, 3, 1, 4])],
            )
            for before, units in pairwise(sizes)
        ]
        network = exact_network(Network(layers))
        sides = (rng.normal(size=(n, n)) * rng.choice([0, 0.05, 0.5]) * UNIT).astype(int)
        centre = (rng.normal(size=n) * rng.choice([1, 100]) * UNIT).astype(int)
        cell, part = Cell(centre.tolist(), sides.tolist(), [0] * n), FixedNetwork(network.layers)
        for _ in range(rng.integers(1, 4)):
            part, cell = part.within(cell), cell.halves(rng.integers(n))[rng.integers(2)]
        shrunk += sum(len(each.bias) for each in part._layers) < sum(sizes[1:])
        for symbols in product((-1, 1), repeat=n):
            z = (np.array(cell.centre) + np.array(symbols) @ np.array(cell.sides)).tolist()
            value = network(Scaled.of([Fraction(each, UNIT) for each in z]), 40)
            for found in (part(cell), part(Cell(z, [], [0] * n))):
                for i, (middle, radius) in enumerate(zip(found.centre, found.radius)):
                    plane = middle + sum(e * side[i] for e, side in zip(symbols, found.sides))
                    assert abs(value.entry(i) * UNIT - plane) <= radius + Fraction(1, 10**9)
    assert shrunk > 40


def test_the_halves_of_a_cell_cover_it():
    cell = Cell([1, -2], [[7, -5], [3, 3]], [0, 1])
    for half, ends in zip(cell.halves(0), ((-1, 0), (0, 1))):
        for own, e in zip((-1, 1), ends):
            for i in range(2):
                there = half.centre[i] + own * half.sides[0][i]
                gap = abs(cell.centre[i] + e * cell.sides[0][i] - there)
                assert gap + cell.radius[i] <= half.radius[i]


@pytest.mark.parametrize("kind", KINDS[:2])
def test_the_radius_is_what_the_search_expects_and_far_below_a_sum_of_sizes(kind):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(60, 2)), rng.normal(size=(60, 60)) / 8
    last = Layer.of(rng.normal(size=(1, 60)) / 8)
    network = Network([Layer.of(first, first[::-1, 0], **kind), Layer.of(second, **kind), last])
    cell = Cell([0, 0], [[UNIT // 8, 0], [0, UNIT // 8]], [0, 0])
    (radius,) = FixedNetwork(exact_network(network).layers)(cell).radius
    expected = enclosed(network, np.zeros((1, 2)), np.eye(2)[None] / 8)[2].item()
    assert radius / UNIT == pytest.approx(expected, rel=0.1)
    hidden = FixedNetwork(exact_network(network).layers[:2])(cell).radius
    assert radius < 0.7 * np.abs(last.weight[0]) @ hidden
