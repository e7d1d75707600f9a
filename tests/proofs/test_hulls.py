"""Hulls around a network that is kept whole: what they hold, where, and what they may cost."""

import random
from copy import deepcopy
from fractions import Fraction
from itertools import pairwise, product

import pytest
from certificates import random_tree
from effort import LONG
from tiny_loops import FEATURES, FREE, HALF, NOTHING, random_loop
from trials import HAIR, proof_text, verdict

from stealthbound import second_checker
from stealthbound.proofs import establish, loads
from stealthbound.proofs.gates.whole import WholeSystem
from stealthbound.proofs.kernel.exact import ONE, Range, dot, integers
from stealthbound.proofs.kernel.limits import TooLarge
from stealthbound.proofs.kernel.scaled import Scaled
from stealthbound.verify.conic import ConicEngine
from stealthbound.verify.engine import Budget

RELU = "clip", (0, None)
KINDS = [RELU, ("tanh", (-1, 1)), ("sigmoid", (0, 1)), ("clip", (Fraction(-1, 3), HALF))]


def network(*layers):
    return {
        "precision": "float64",
        "layers": [
            {"weight": weight, "bias": bias, "activation": name, "limits": [limits] * len(bias)}
            for weight, bias, (name, limits) in layers
        ],
    }


def plain_loop(states=1):
    """x_k+1 = x_k + max(x_k, 0) from [-1, 1], with an exact estimate."""
    chances = dict.fromkeys(FEATURES, 0) | {"two_states": states - 1}
    loop, _ = random_loop(random.Random(0), chances)
    if states == 1:
        loop |= {"A": [[1]], "B": [[1]], "C": [[1]], "L": [[0]], "initial": [(-1, 1)]}
        loop |= {"initial_error": [NOTHING], "controller": network(([[1]], [0], RELU))}
    return loop


def bound(row, *given):
    steps = {"first": len(given), "steps": len(given), "schedule": 0}
    return {"row": row, "given": given, "weights": [], "start": [], "exact": False} | steps


def chord():
    """A case that bounds x at steps 0 and 1. Its plane, 2 c - z, follows the ReLU's chord."""
    hull = {"step": 0, "fences": [[1]], "bounds": [bound(None), bound(None)]}
    hull |= {"splits": [0, -1, -1], "planes": [[-1, 2]]}
    return {"bounds": [bound(0), bound(0, [-0.5, 0.5])], "hulls": [hull]}


def certificate(case, rows=([1, 1],), **changes):
    data = {"planes": 1, "rows": rows, "schedules": [[]], "cases": [{"phase": []} | case]}
    return data | {"linear": False, "cover": None, "box": [], "stride": None} | changes


def below(level, evidence, loop=None, **claim):
    safe = {"safe": [{"name": "x", "row": [1], "range": (None, level)}]}
    claim = {"kind": "safe", "horizon": 1} | claim
    return proof_text((loop or plain_loop()) | safe, claim, evidence)


def proves_just(level, evidence, loop=None, **claim):
    above, under = (verdict(below(level + e, evidence, loop, **claim)) for e in (HAIR, -HAIR))
    return above is not None and under is None


def random_system(rng):
    n = rng.choice((1, 2))
    loop = plain_loop(n)
    sizes = [n, *(rng.choice((1, 3, 4)) for _ in range(rng.randint(0, 2))), len(loop["inputs"])]

    def numbers(count):
        return [Fraction(rng.randint(-9, 9), 7) for _ in range(count)]

    layers = [
        ([numbers(before) for _ in range(units)], numbers(units), rng.choice([*KINDS, KINDS[0]]))
        for before, units in pairwise(sizes)
    ]
    layers[-1] = (*layers[-1][:2], rng.choice((layers[-1][2], ("clip", FREE))))
    loop["controller"] = network(*layers)
    loop["input_limits"] = [rng.choice((FREE, FREE, (-HALF, 1), (None, HALF)))] * sizes[-1]
    loop["safe"] = [{"name": "x", "row": [1] * n, "range": (None, 1)}]
    return WholeSystem(loads(proof_text(loop, {"kind": "safe", "horizon": 1}, None)).loop, 3)


def test_no_prices_bound_a_term_below_its_value_at_a_point_within_the_fences():
    """The fences touch the points, so the corners of the box are often among them."""
    rng, scale = random.Random(0), 10**12
    for _ in range(1000 if LONG else 60):
        system = random_system(rng)
        n, size = len(system.loop.A), len(system.joint)
        ends = [[Fraction(rng.randint(-20, 20), 9) for _ in range(3)] for _ in range(n)]
        points = list(product(*ends))
        fences = [
            [Fraction(i == j) * rng.choice((1, -3, HALF)) for j in range(n)] for i in range(n)
        ]
        fences[0][-1] += rng.choice((0, 0, 2))
        fences += [[Fraction(rng.randint(-3, 3), 3) for _ in range(n)]] * rng.randint(0, 1)
        values = [[dot(fence, z) for z in points] for fence in fences]
        rows = [[rng.randint(-3, 3) for _ in range(size)] for _ in range(3)]
        splits = random_tree(rng, n, (0.8, 0.8, 0.5, 0))
        ranges = [Range(min(each), max(each)) for each in values]
        hull = system.hull(tuple(map(tuple, fences)), ranges, splits, rows)
        joint = []
        for z in points:
            c = system.loop.controller(Scaled.of(z), 40)
            limits = enumerate(system.loop.input_limits)
            joint.append([*z, *(each.clip(c.entry(j)) for j, each in limits)])
        for _ in range(8):
            prices = [rng.choice((0, 0, scale, -scale)) for _ in rows]
            on = [dot(prices, column) + rng.choice((0, 0, scale, -scale)) for column in zip(*rows)]
            on, radii = list(map(int, on)), [rng.choice((0, 0, 0, scale))] * size
            truth = max(dot(on, each) + dot(radii, list(map(abs, each))) for each in joint)
            assert hull.most(on, radii, prices) >= truth - HAIR
            assert (most := system.unknown.most(on, radii, prices)) is None or most >= truth - HAIR


def test_a_hull_bounds_its_own_step_and_no_other():
    assert proves_just(2, certificate(chord()))
    case = chord()
    case["bounds"].append(bound(0, [-0.75, 0.75], [-0.5, 0.5]))
    assert verdict(below(10**6, certificate(case), horizon=2)) is None
    later = {"step": 1, "bounds": [bound(None, [-0.5, 0.5]), bound(None, [0, 0])]}
    case["hulls"].append(case["hulls"][0] | later)
    assert proves_just(4, certificate(case), horizon=2)


@pytest.mark.parametrize(
    ("limits", "direct", "gates", "reached"),
    [
        ((-3, 3), 0, 0, (-2, 2)),
        ((-HALF, 3), 0, 1, (-HALF, 2)),
        ((-3, HALF), 0, 1, (-2, HALF)),
        ((-2, 2), -1, 1, (-2, 2)),
    ],
)
def test_a_clip_after_the_network_is_dropped_only_where_it_cannot_act(
    limits, direct, gates, reached
):
    """x_1 is the applied input. With a compensator, its limits are no layer of the network."""
    loop = plain_loop() | {"A": [[0]], "input_limits": [limits]}
    loop["controller"] = network(([[2]], [0], ("clip", (-2, 2))))
    loop["compensator"] = {"A": [], "B": [], "C": [[]], "D": [[direct]], "E": []}
    loop = loads(below(1, None, loop)).loop
    assert len(WholeSystem(loop, 1).gates) == gates
    upper = ConicEngine(whole=True).extent(loop, [(ONE,), (-ONE,)], 1, Budget(60)).upper
    assert (-upper[1][1], upper[0][1]) == pytest.approx(reached, abs=0.01)


def test_a_hull_stays_in_its_case():
    case = chord() | {"bounds": [bound(0), bound(0, [0, 0])]}
    split = {"gate": None, "step": 0, "at": 0, "below": case, "above": deepcopy(case)}
    evidence = certificate({"bounds": [], "split": split})
    assert proves_just(2, evidence)
    del split["above"]["hulls"]
    assert verdict(below(10**6, evidence)) is None


def test_an_empty_hull_of_a_filtered_estimate_leaves_its_own_step_to_prove():
    loop = plain_loop() | {"M": [[1]], "output_limits": [(5, 6)]}
    loop["noise"] = {"mode": "bounded", "process_bound": [0], "sensor_bound": [1]}
    case = chord() | {"bounds": [bound(0)]}
    case["hulls"][0]["bounds"] = [bound(None, [0, 0, 0]), bound(None, [-1, 0, 0])]
    evidence = certificate(case, [[1, 1, 0]])
    assert proves_just(1, evidence, loop)
    assert verdict(below(1, evidence, loop)).alarm_by == 0


def test_each_side_of_a_fence_counts_towards_the_risk():
    loop = plain_loop() | {"noise": {"mode": "gaussian", "G": [[1]], "H": [[0]], "kappa": 5}}
    assert proves_just(7, certificate(chord()), loop)
    assert verdict(below(8, certificate(chord()), loop)).count == 1 + 2


@pytest.mark.parametrize(("gain", "stable"), [(HALF, True), (2, False)])
def test_a_stride_finds_its_hulls_from_its_own_box(gain, stable):
    loop = plain_loop() | {"A": [[0]], "B": [[gain]], "initial": [(-HALF / 2, HALF / 2)]}
    rows = [[1, 1], [1, 0], [-1, 0], [0, 1], [0, -1]]
    case = chord() | {"bounds": [bound(i, *given) for i in range(5) for given in ([], [[0, 0]])]}
    evidence = certificate(case, rows, box=[(-1, 1), NOTHING], stride=certificate(case, rows))
    assert (verdict(below(10, evidence, loop, forever=True)) is not None) == stable


def test_a_fence_is_not_bounded_by_a_pass_that_is_cut_short():
    case = chord()
    later = deepcopy(case["hulls"][0]) | {"step": 1, "bounds": [bound(None, [0, 0])] * 2}
    case["hulls"].append(later)
    assert verdict(below(3, certificate(case))) is not None
    later["bounds"][0]["first"] = 0
    assert verdict(below(3, certificate(case))) is None


def test_the_second_checker_leaves_planes_alone():
    for loop in (plain_loop(), plain_loop() | {"controller": None}):
        assert (
            second_checker.check(below(3, certificate(chord()), loop))[0] == second_checker.BEYOND
        )


def refused(reason, *arguments, **claim):
    with pytest.raises(TooLarge, match=reason):
        establish(loads(below(3, *arguments, **claim)))


def test_a_short_file_cannot_ask_for_many_schedules_of_many_planes():
    refused("bytes", certificate(chord(), planes=2000, schedules=[[]] * 5000))


def test_planes_whose_prices_are_ruled_are_still_charged_for():
    steps, gain = 5000, [[i, []] for i in range(2001)]
    case = {"bounds": [bound(0) | {"first": steps, "steps": steps}] * 2000}
    refused("operations", certificate(case, planes=2000, schedules=[[gain]]), horizon=steps)


def test_a_tree_that_is_too_deep_or_a_box_that_is_too_large_is_refused():
    case = chord()
    refused("bits in a hull's box", certificate(case), plain_loop() | {"initial": [(0, 1e300)]})
    case["hulls"][0]["splits"] = [0] * 101 + [-1] * 102
    refused("splits above one cell", certificate(case))
    case["hulls"][0]["splits"] = [-2] * 11 + [-1]
    refused("restrictions above one cell", certificate(case))


def test_a_restriction_is_charged_for_the_product_of_two_matrices():
    def charge(width):
        sizes = pairwise([1, width, width, width, 1])
        layers = [([[1] * before] * units, [0] * units, RELU) for before, units in sizes]
        loop = loads(below(1, None, plain_loop() | {"controller": network(*layers)})).loop
        return WholeSystem(loop, 1).hull_work([(ONE,)], [-2, -1], [])

    assert charge(120) > 120**3


def test_a_long_common_denominator_is_not_copied_to_every_entry_of_a_large_matrix():
    long = [Fraction(1, 10**3900 + i) for i in range(7)]
    with pytest.raises(TooLarge, match="bytes"):
        integers([long, *[[Fraction(1)] * 1000] * 300])
