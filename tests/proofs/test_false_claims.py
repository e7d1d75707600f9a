"""Files that are well formed, and whose claim is false, empty or not what it seems."""

import itertools
import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from loops import SKEWED, model
from running import run
from scipy.optimize import linprog

from stealthbound.models.network import Layer, Network
from stealthbound.proofs import ProofFormatError, check_proof, dumps, loads
from stealthbound.proofs.kernel.exact import FREE, Range
from stealthbound.proofs.kernel.limits import interruptible
from stealthbound.proofs.kernel.loop import Limit
from stealthbound.proofs.start import require_start
from stealthbound.verify import certify, invariant, reach
from stealthbound.verify.exact_loop import exact_loop


@pytest.fixture(scope="module")
def safe():
    return dumps(certify("ttc", horizon=5, noise="none").statement)


def with_loop(text, **fields):
    data = json.loads(text)
    return loads(json.dumps(data | {"loop": data["loop"] | fields}))


def test_an_empty_start_is_bad_input_though_each_limit_alone_leaves_room(safe):
    limits = [
        {"name": "sum", "row": [1, 1], "range": [10, None]},
        {"name": "gap", "row": [1, -1], "range": [5.5, None]},
    ]
    assert all(check_proof(with_loop(safe, initial_limits=[each])).proof for each in limits)
    with pytest.raises(ProofFormatError, match="empty"):
        check_proof(with_loop(safe, initial_limits=limits))


def test_an_empty_region_is_bad_input():
    text = dumps(invariant("ttc", steps=5, noise="none", depth=0.3).statement)
    limits = [*json.loads(text)["loop"]["safe"], {"name": "D", "row": [1, 0], "range": [30, 31]}]
    with pytest.raises(ProofFormatError, match="empty"):
        check_proof(with_loop(text, safe=limits))


def test_the_start_is_empty_just_when_a_linear_program_says_so():
    loop, rng, seen = exact_loop(model(SKEWED)), np.random.default_rng(0), []
    for _ in range(100):
        rows, lows = rng.integers(-3, 4, (5, 3)), rng.integers(-6, 7, 5)
        highs = lows + rng.integers(0, 9, 5)
        box = (Range(Fraction(-2), Fraction(3)), FREE, Range(Fraction(1), FREE.high))
        limits = tuple(
            Limit("c", tuple(map(Fraction, row)), Range(Fraction(low), Fraction(high)))
            for row, low, high in zip(rows.tolist(), lows.tolist(), highs.tolist())
        )
        sides, bounds = np.r_[highs, -lows], [(-2, 3), (None, None), (1, None)]
        expected = linprog([0, 0, 0], np.r_[rows, -rows], sides, bounds=bounds).status == 0
        try:
            require_start(replace(loop, initial=box, initial_limits=limits))
            seen.append(True)
        except ProofFormatError:
            seen.append(False)
        assert seen[-1] == expected
    assert 5 < sum(seen) < 95


def test_a_limit_of_zeros_is_bad_input(safe):
    with pytest.raises(ProofFormatError, match=r"safe\[0\].row"):
        with_loop(safe, safe=[{"name": "D", "row": [0, 0], "range": [-25, 25]}])


@pytest.mark.parametrize(
    ("name", "row", "printed"),
    [
        ("D", [1, 0], "breaks D in [-1, 1]"),
        ("D", [1e-9, 0], "breaks (1e-09 D) in [-1, 1]"),
        ("D", [0, 1], "breaks (V) in [-1, 1]"),
        ("stop", [1, -0.3], "breaks stop (= D - 0.3 V) in [-1, 1]"),
        ("D in [0, 0], V", [0, 1], 'breaks "D in [0, 0], V" (= V) in [-1, 1]'),
    ],
)
def test_a_limit_is_printed_as_its_row(safe, name, row, printed):
    proof = with_loop(safe, safe=[{"name": name, "row": row, "range": [-1, 1]}])
    assert printed in check_proof(proof).claim


def test_no_risk_or_step_is_printed_that_was_not_checked():
    attack = certify("ttc").statement
    result = check_proof(replace(attack, risk=Fraction(1, 10**300)))
    assert result.valid and "risk" not in result.claim and result.as_dict()["risk"] is None
    certificate = replace(certify("ttc", horizon=5).statement, run=attack.run)
    assert check_proof(certificate).as_dict()["step"] is None


def test_a_claim_about_a_region_names_its_controller():
    def claim(gain, depth):
        network = Network([Layer.of([[-16.0302, gain]], [0.0])])
        result = invariant("ttc", steps=5, noise="none", depth=depth, controller=network)
        return result.verdict, check_proof(result.statement).claim

    claims = dict(itertools.starmap(claim, [(-5.6622, 0.3), (-1.0, 0.3)]))
    digests = {text.split("(weights ")[1][:12] for text in claims.values()}
    assert claims.keys() == {"safe", "unsafe"} and len(digests) == 2


def test_a_proof_built_in_python_meets_the_reader_s_rules(safe):
    proof = loads(safe)
    detector = replace(proof.loop.detector, threshold=Fraction(-1))
    with pytest.raises(ProofFormatError, match="threshold"):
        check_proof(replace(proof, loop=replace(proof.loop, detector=detector)))


def test_a_check_can_be_interrupted(safe):
    calls = itertools.count()

    def impatient():
        if next(calls) > 20:
            raise TimeoutError

    proof = loads(safe)
    with pytest.raises(TimeoutError), interruptible(impatient):
        check_proof(proof)
    assert check_proof(proof).valid


def test_the_words_give_every_digit_and_each_limit_on_the_start(safe):
    limits = [{"name": "D", "row": [1, 0], "range": [None, 10**10 + 4]}]
    pinned = [{"name": "pin", "row": [1, 1], "range": [0, 0]}]
    claim = check_proof(with_loop(safe, safe=limits, initial_limits=pinned)).claim
    assert "10000000004" in claim and "start within pin (= D + V) in [0, 0]" in claim


def test_a_table_with_no_bounds_says_so():
    proof = reach("ttc", horizon=2, noise="none").statement
    hollow = replace(proof.claim, upper=[[FREE.high] * 2] * 3, lower=[[FREE.low] * 2] * 3)
    assert "0 in 12 are finite" in check_proof(replace(proof, claim=hollow)).claim


def test_a_region_needs_a_step():
    proof = invariant("ttc", steps=5, noise="none", depth=0.3).statement
    assert "one step" in check_proof(replace(proof, horizon=0)).reason


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({"horizon": 3, "sigmas": 1}, "VALID, BUT RISKY"),
        ({"sigmas": 1e4}, "VALID, BUT FAR-FETCHED"),
        ({"horizon": 3}, "residual sigma position 0.0328; process sigma D 0.0158, V 0.316"),
    ],
)
def test_check_shows_the_noise_that_a_claim_is_about(here, options, shown):
    assert shown in run("check", certify("ttc", out=here, **options).proof).stdout
