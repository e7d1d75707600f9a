"""Detector policies: covers, the search through the network, the shield and the audit."""

import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from loops import FREE, SKEWED, model
from plain_stepper import outside

from stealthbound.models import InputError, load_model, simulate
from stealthbound.models.adaptive import DetectorPolicy
from stealthbound.models.network import Layer, Network
from stealthbound.models.simulation.stepper import Stepper
from stealthbound.proofs import ProofFormatError, Rejected, dumps, establish, loads
from stealthbound.proofs.kernel.exact import Range
from stealthbound.proofs.networks.cover import LEAF, relaxed
from stealthbound.proofs.networks.readings import reading_ranges
from stealthbound.report.detector_audit import lines
from stealthbound.verify import Verdict, certify
from stealthbound.verify.attacks.witness import confirmed, succeeds
from stealthbound.verify.engine import Budget
from stealthbound.verify.exact_loop import exact_loop, exact_network
from stealthbound.verify.options import resolve_options
from stealthbound.verify.policy import PolicyEngine, audit_detector, covering, with_shield
from stealthbound.verify.policy.alarms import false_alarms

# x follows minus the sum of past residuals, and the residual's deviation is about 1.
DRIFT = {
    "format": 1,
    "name": "drift",
    "horizon": 12,
    "plant": {"time": "discrete", "A": [[1]], "B": [[1]], "C": [[1]]},
    "noise": {"process": [[0.25]], "sensor": [[0.5]]},
    "controller": {"K": [[0.8]]},
    "detector": {"kind": "none"},
    "attack": {"y1": FREE},
    "safe": {"x1": [-14, 14]},
}


def guarded(layers, data=DRIFT, betas=(), window=1, **tables):
    policy = DetectorPolicy(Network(layers, "float64"), betas, window)
    return replace(model(data, **tables), detector=None, policy=policy)


def sliver(height, width=1e-5, at=7.3, axis=0, betas=()):
    """The threshold is 4, plus a spike of this height and width where one input is `at`."""
    weight = np.zeros((3, 2 + len(betas)))
    weight[:, axis] = 1
    hat = Layer.of(weight, [width / 2 - at, -at, -width / 2 - at], low=0)
    top = Layer.of(np.array([[1, -2, 1]]) * 2 * height / width, 4, 0, 100)
    return guarded([hat, top], betas=betas)


def wary():
    """The threshold falls from 9 to 0 as the running mean goes from 0.5 to 1."""
    sides = Layer.of([[0, 0, 1], [0, 0, -1]], -0.5, low=0)
    return guarded([sides, Layer.of([[-18, -18]], 9, 0, 9)], betas=(0.2,))


def random_layers(seed, inputs, activation="clip", size=1.0):
    rng = np.random.default_rng(seed)
    first = rng.normal(size=(5, inputs)), rng.normal(size=5)
    return [
        Layer.of(*first, low=0, activation=activation),
        Layer.of(size * rng.normal(size=(2, 5)) * [[4], [1]], [6, 2], [0, 1], [16, 3]),
    ]


@pytest.fixture(autouse=True)
def small_covers(monkeypatch):
    monkeypatch.setattr(covering, "_MOST_CUTS", 120)


@pytest.fixture(scope="module")
def proof():
    result = certify(wary(), noise="none")
    assert result.verdict is Verdict.SAFE
    return result.statement


@pytest.mark.parametrize(
    "flawed",
    [
        sliver(96),
        sliver(96, at=-3.1, axis=2, betas=(0.2,)),
        guarded([Layer.of([[1e7, 0]], -7e7, low=0), Layer.of([[1e7]], 4, 0, 100)]),
    ],
    ids=["sliver in the residual", "sliver in a mean", "weights of 1e7"],
)
def test_planted_flaws_are_broken(flawed, monkeypatch):
    monkeypatch.undo()
    result = certify(flawed, noise="none")
    assert result.verdict is Verdict.UNSAFE
    assert succeeds(result.statement.loop, result.statement.run, deployed=True)


@pytest.mark.parametrize(
    "clean",
    [
        sliver(0),
        sliver(0, at=-3.1, axis=2, betas=(0.2,)),
        sliver(40),  # too low to let so large a residual through
        guarded([Layer.of([[1e7, 0]], -7e7, low=0), Layer.of([[-1e7]], 4, 0, 100)]),
    ],
)
def test_clean_twins_are_proved(clean):
    result = certify(clean, noise="none")
    assert result.verdict is Verdict.SAFE
    assert result.statement.certificate.cover


@pytest.mark.parametrize("seed", range(4))
def test_envelope_holds_every_sampled_silent_point(seed):
    layers = random_layers(seed, 3, "tanh" if seed % 2 else "clip")
    # An open start leaves the reading without a bound.
    plant = guarded(layers, betas=(0.3,), window=3, initial={"x1": FREE if seed < 2 else [-1, 2]})
    loop = exact_loop(plant)
    found = covering.survey(loop, Budget())
    cover = found.cover
    assert cover == found.proposal
    relaxed(loop, cover)
    points = np.random.default_rng(seed).uniform(-4, 4, (200_000, 3)) * [1, 30, 1]
    points[:, 1] = points[:, 1].clip(*map(float, cover.readings[0]))
    choices = plant.policy.network(points)
    silent = points[:, 0] ** 2 * plant.S_inv[0, 0] < choices[:, 0]
    assert silent.any()
    fenced = points[silent, ::2] @ np.array(cover.envelope.rows, dtype=float).T
    assert not outside(fenced, cover.envelope.ranges).any()
    assert choices[silent, 0].max() <= cover.cap
    assert np.floor(choices[silent, 1] + 0.5).min() >= cover.window


def test_reading_ranges_hold_the_hardest_runs():
    plant = model(SKEWED, attack={"y1": FREE, "y2": FREE})
    sizes, rng = np.array([0.5, 2.0]), np.random.default_rng(0)
    ranges = np.array(reading_ranges(exact_loop(plant), tuple(map(Fraction, sizes))), dtype=float)
    start = np.tile([1.0, 0.3, 0.0], (500, 1))
    loop, signs, most = Stepper(plant, start, start + np.array([0.1, 0, 0])), np.ones((500, 2)), 0
    for _ in range(80):
        signs *= np.where(rng.random(signs.shape) < 0.2, -1, 1)
        step = loop.step(sensor_attack=signs * sizes - (loop.x - loop.xhat) @ plant.C.T)
        most = np.maximum(most, np.abs(step.y).max(axis=0))
    assert (most <= ranges[:, 1] + 1e-12).all()
    assert (ranges[:, 1] < 1.5 * most).all()


def test_cover_survives_its_file(proof):
    assert loads(dumps(proof)).certificate.cover == proof.certificate.cover


def test_cover_does_not_check_against_changed_weights(proof):
    first, last = wary().policy.network.layers
    laxer = exact_network(Network([replace(first, bias=first.bias - 0.2), last]))
    loop = replace(proof.loop, policy=replace(proof.loop.policy, network=laxer))
    with pytest.raises(Rejected, match="cover"):
        establish(replace(proof, loop=loop))


def test_damaged_covers_are_rejected(proof):
    cover = proof.certificate.cover
    envelope = cover.envelope
    narrow = tuple(each.scaled(Fraction(4, 5)) for each in envelope.ranges)
    for change in (
        {"tree": cover.tree[:-1]},
        {"tree": (*cover.tree, LEAF)},
        {"tree": (), "cuts": ()},
        {"tree": (LEAF,), "cuts": ()},
        {"cuts": cover.cuts[:-1]},
        {"cap": cover.cap * Fraction(9, 10)},
        {"window": 2},
        {"readings": (Range(Fraction(-1), Fraction(1)),)},
        {"envelope": replace(envelope, ranges=narrow)},
        {"envelope": replace(envelope, betas=(Fraction(1, 2),))},
    ):
        certificate = replace(proof.certificate, cover=replace(cover, **change))
        with pytest.raises(Rejected, match="cover"):
            establish(replace(proof, certificate=certificate))


def test_a_cut_on_no_input_is_refused(proof):
    data = json.loads(dumps(proof))
    data["certificate"]["cover"]["tree"][0] = 3
    with pytest.raises(ProofFormatError, match="tree"):
        loads(json.dumps(data))


def test_shield_certificate_holds_for_garbage_weights():
    shielded = with_shield(wary(), Budget())
    result = certify(shielded, noise="none")
    assert result.verdict is Verdict.SAFE
    proof = result.statement
    assert proof.certificate.cover is None
    garbage = exact_network(Network([Layer.of([[1e7, -3e6, 5e5]], 1e9)]))
    establish(
        replace(proof, loop=replace(proof.loop, policy=replace(proof.loop.policy, network=garbage)))
    )


def test_shield_makes_a_blind_policy_safe_at_little_cost():
    blind = guarded([Layer.of([[1e3, 0]], 1e9)], safe={"x1": [-20, 20]})
    assert certify(blind, noise="none").verdict is Verdict.UNSAFE
    shielded = with_shield(blind, Budget())
    assert certify(shielded, noise="none").verdict is Verdict.SAFE
    assert 4e-4 < false_alarms(shielded).value < 1.2e-3
    with pytest.raises(InputError, match="no detector policy"):
        with_shield(load_model("ttc"), Budget())


@pytest.mark.parametrize("noise", ["none", "bounded", "gaussian"])
def test_several_sensors_an_actuator_and_noise(noise):
    plant = guarded(random_layers(1, 4, "tanh"), SKEWED, window=3)
    assert certify(plant, noise=noise).verdict is Verdict.SAFE
    tight = guarded(
        random_layers(1, 4, "tanh"),
        SKEWED,
        window=3,
        safe={"x1": [-0.3, 1.5]},
        initial={"x1": [0, 1]},
    )
    assert certify(tight, noise=noise).verdict is Verdict.UNSAFE


def test_variants_pass_the_policy():
    loop = exact_loop(replace(wary(), safe=model(DRIFT, safe={"x1": [-3, 3]}).safe))
    first = PolicyEngine().decide(loop, 12, Budget()).run
    (other,) = PolicyEngine().variants(loop, first, 1, 12, Budget())
    assert confirmed(loop, other)


def test_running_out_of_time_is_a_reason():
    decision = PolicyEngine().decide(exact_loop(sliver(3)), 12, Budget(1e-9))
    assert decision.run is None
    assert decision.safe_through < 12
    assert "time limit" in decision.reason


def test_audit_brackets_the_worst_case():
    plant = wary()
    audit = audit_detector(resolve_options(plant, noise="none"))
    assert all(1 <= each.ratio < 1.25 for each in audit.worst)
    rate = simulate(plant, 2000, runs=100, seed=1).alarm[:, 100:].mean()
    assert audit.far.value == pytest.approx(rate, rel=0.1)
    kinds = [each.name.split(",")[0] for each in audit.baselines]
    assert kinds == ["chi2", "mewma", "cusum", "cusum-abs", "cusum-signed", "bank"]
    assert all(each.run_far > audit.far.value for each in audit.baselines)
    assert audit.far.value < audit.run_far.value < plant.horizon * audit.far.value
    views = audit.blind_views
    assert len(views)
    assert (views[:, 0] ** 2 * plant.S_inv[0, 0] < plant.policy.network(views)[:, 0]).all()
    assert len(audit.scripts) == 2
    json.dumps(audit.as_dict(), allow_nan=False)
    assert next(lines(audit)).startswith("DETECTOR")


def test_a_limit_in_the_gap_is_unknown_with_both_bounds():
    plant = guarded(random_layers(1, 4, "tanh"), SKEWED, window=3, safe={"x1": [-0.6, 1.5]})
    result = certify(plant, noise="none")
    assert result.verdict is Verdict.UNKNOWN
    assert "proved bound on x1, and the hardest push" in result.reason
