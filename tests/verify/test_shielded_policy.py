"""A policy that has a shield of its own, and sees that shield's filters."""

import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from agents import random_run
from loops import FREE, model
from running import run_json

from stealthbound.models import InputError, load_model
from stealthbound.models.adaptive import DetectorPolicy
from stealthbound.models.guard import Guard, Guards
from stealthbound.models.network import Layer, Network
from stealthbound.models.policies import read_detector_policy
from stealthbound.models.runs import load_run, save_run
from stealthbound.models.simulation.arena import Arena
from stealthbound.models.simulation.shield import read_shield
from stealthbound.models.simulation.stepper import Stepper
from stealthbound.proofs import ProofFormatError, Rejected, dumps, establish, loads
from stealthbound.proofs.kernel.exact import FREE as ANY
from stealthbound.proofs.networks.cover import LEAF, Cover
from stealthbound.proofs.networks.policy import Envelope
from stealthbound.verify import audit, certify, check, monitor, simulate
from stealthbound.verify.engine import Budget
from stealthbound.verify.engine_choice import certifying_engine
from stealthbound.verify.options import resolve_options
from stealthbound.verify.policy.engine import beam_for

# x follows minus the sum of past residuals, and the residual's deviation is 1.
DRIFT = {
    "format": 1,
    "name": "drift",
    "horizon": 8,
    "plant": {"time": "discrete", "A": [[1]], "B": [[1]], "C": [[1]]},
    "noise": {"process": [[0.25]], "sensor": [[0.6]]},
    "controller": {"K": [[0.8]]},
    "detector": {"kind": "chi2", "threshold": 9},
    "attack": {"y1": FREE},
    "safe": {"x1": [-14, 14]},
}
TABLES = [
    {"kind": "bound", "threshold": 4},
    {"kind": "filter", "taps": [1] * 8, "threshold": 6},
]


def wary(loop, silent_below=5.0):
    """The threshold is 100, and falls to 0 as the filter's output comes up to this size."""
    sides = Layer.of([[0, 0, 1], [0, 0, -1]], 0.125 - silent_below, low=0)
    network = Network([sides, Layer.of([[-800, -800]], 100, 0, 100)])
    return DetectorPolicy(network, (), 1, read_shield(TABLES, loop))


@pytest.fixture
def run():
    loop = model(DRIFT)
    return replace(random_run(loop, finished=True), detector=wary(loop))


@pytest.mark.parametrize("name", ["ttc", "two-sensor"])
def test_the_arena_the_simulator_and_both_guards_agree(name):
    loop = load_model(name)
    m = len(loop.outputs)
    taps = np.random.default_rng(0).normal(size=(5, m)).tolist()
    tables = [
        {"kind": "chi2", "threshold": 8},
        {"kind": "filter", "taps": [taps[0]], "threshold": 9},
        {"kind": "filter", "taps": taps, "threshold": 1.2},
    ]
    run = random_run(loop, shield=read_shield(tables, loop))
    assert run.detector.filters == 1
    arena = Arena(run.model, 1, np.random.default_rng(1), shield=run.shield)
    start = np.zeros((1, len(loop.states)))
    arena.reset(np.ones(1, dtype=bool), start, start)
    whole, by_shield = Stepper(run.defended, start, start), 0
    # After an alarm the guards give other inputs, so they are compared up to the first.
    guards, guard, calm = Guards(run, start), Guard(run, start[0]), True
    for _ in range(100):
        step = arena.advance()
        verdict = arena.judge(run.detector.network(arena.detector_view))
        assert whole.step(**arena.inputs).alarm == verdict.alarm
        assert whole.batch.monitor.verdicts[0].threshold == pytest.approx(verdict.threshold)
        by_shield += verdict.alarm[0] and verdict.statistic[0] < verdict.threshold[0]
        if calm:
            assert guards.step(step.y)[0].alarm == verdict.alarm == guard.step(step.y[0])[0]
            assert guard.threshold == pytest.approx(verdict.threshold[0])
            calm = not verdict.alarm[0]
    assert by_shield


def test_the_shield_alarms_in_the_guard_where_the_network_is_silent(run):
    guard = Guard(run)
    assert guard.step(4.5)[0] and guard.statistic < guard.threshold


def test_the_folder_and_the_export_carry_the_shield(run, tmp_path):
    save_run(tmp_path, run)
    assert json.loads((tmp_path / "run.json").read_text("utf-8"))["version"] == 2
    assert load_run(tmp_path).shield == run.shield == load_run(tmp_path).defended.detectors
    assert read_detector_policy(tmp_path / "detector.onnx", run.model).shield == run.shield


def test_a_run_with_no_shield_keeps_the_first_version(tmp_path):
    save_run(tmp_path, random_run(model(DRIFT)))
    index = json.loads((tmp_path / "run.json").read_text("utf-8"))
    assert index["version"] == 1 and "shield" not in index["detector"]


@pytest.mark.parametrize(
    ("shield", "message"),
    [
        (TABLES[:1], "wanted 2 inputs"),
        ([{"kind": "bound", "far": 0.1}], r"shield: detector\[1\].far"),
        ([{"kind": "filter", "taps": [[1, 2]], "threshold": 1}], r"run.json.*shield.*taps"),
        (3, "detector.shield"),
    ],
)
def test_a_spoilt_shield_is_refused(run, tmp_path, shield, message):
    save_run(tmp_path, replace(run, finished=False))
    index = json.loads((path := tmp_path / "run.json").read_text("utf-8"))
    index["detector"]["shield"] = shield
    path.write_text(json.dumps(index), "utf-8")
    with pytest.raises(InputError, match=message):
        load_run(tmp_path)


def test_a_shield_that_is_nearly_the_runs_is_proved_again_with_its_own_numbers(run):
    proof = certify(run.model, detector_policy=run.detector, noise="none", horizon=2).statement
    assert not check(proof, model=run).notes
    first, *others = proof.loop.bank
    # Its residuals count for a little more, so the attacker is held a little tighter.
    keener = first._replace(D=((first.D[0][0] * (1 + Fraction(1, 10**11)),),))
    near = replace(proof, loop=replace(proof.loop, bank=(keener, *others)))
    found = certifying_engine(near.loop).decide(near.loop, 2, Budget())
    result = check(replace(near, certificate=found.certificate), model=run)
    assert result.valid and "proved again" in result.notes[0]


def test_a_proof_rests_on_the_shield_and_is_checked_against_it(run, tmp_path):
    save_run(folder := tmp_path / "run", run)
    result = certify(run.model, detector_policy=folder, noise="none", out=tmp_path)
    assert result.verdict == "safe" and result.statement.loop.policy.filters == 1
    assert run_json("check", result.proof, "--model", folder)["valid"]
    assert check(result.proof, detector_policy=folder / "detector.onnx").valid
    assert check(result.proof, model=run.model).valid
    wider = read_shield([TABLES[0], TABLES[1] | {"threshold": 60}], run.model)
    other = replace(run.detector, shield=wider)
    assert "shield differs" in check(result.proof, model=run.model, detector_policy=other).reason


def test_a_cover_is_rejected_for_a_policy_that_sees_filters(run, tmp_path):
    path = certify(run.model, detector_policy=run.detector, noise="none", out=tmp_path).proof
    proof = loads(path.read_text("utf-8"))
    cover = Cover((ANY,), Fraction(100), 1, Envelope((), (), ()), (LEAF,), ())
    covered = replace(proof, certificate=replace(proof.certificate, cover=cover))
    with pytest.raises(Rejected, match="sees filters"):
        establish(loads(dumps(covered)))
    data = json.loads(dumps(proof))
    data["loop"]["policy"]["filters"] = 2
    with pytest.raises(ProofFormatError, match="filters"):
        loads(json.dumps(data))


@pytest.mark.parametrize("silent_below", [5.0, 3.0])
def test_the_push_found_goes_as_far_as_the_network_allows(silent_below):
    loop = model(DRIFT)
    own = resolve_options(loop, detector_policy=wary(loop, silent_below), noise="none").loop()
    lenient = resolve_options(loop, detector_policy=wary(loop, 50), noise="none").loop()
    found, most = (
        beam_for(each, Budget()).push(each.faces[0], 8).values.max() for each in (own, lenient)
    )
    assert 0.9 * silent_below / 6 < found / most < 1


def test_an_attack_passes_both_the_network_and_the_shield(run):
    narrow = model(DRIFT, safe={"x1": [-2, 2]})
    for engine in ("conic", "smt"):
        options = {"noise": "none", "engine": engine, "horizon": 4}
        assert certify(narrow, detector_policy=run.detector, **options).verdict == "unsafe"


def test_simulate_and_monitor_carry_the_shield(run, tmp_path):
    (log := tmp_path / "log.csv").write_text("y1,u1\n0,0\n4.5,0\n", encoding="utf-8")
    assert monitor(run.model, log, policy=run).alarms == (1,)
    tight = read_shield([TABLES[0] | {"threshold": 0.001}, TABLES[1]], run.model)
    jumpy = replace(run, detector=replace(run.detector, shield=tight))
    assert simulate(run.model, policy=jumpy).simulation.alarm.all()


@pytest.mark.slow
def test_the_audit_of_a_run_rests_on_its_shield(run):
    found = audit(run, noise="none").detector
    assert found.shielded and found.far_unshielded.value < found.far.value
    assert all(1 <= each.ratio < 1.3 for each in found.worst)
