"""The second checker: what it accepts, what it must not, and that it agrees with the main one."""

import ast
import copy
import functools
import json
import math
import shutil
import subprocess
import sys
import tomllib
from fractions import Fraction
from pathlib import Path

import pytest
from scipy.stats import norm
from trials import FAMILIES, Tally, Trial, proof_text, verdict

from stealthbound import second_checker
from stealthbound.models import bundled_models, load_model, model_from_dict
from stealthbound.proofs import ProofFormatError, check_proof, dumps, loads
from stealthbound.second_checker import BEYOND, MALFORMED, REJECTED, VALID
from stealthbound.verify import certify

RELEASED = Path(__file__).parent / "release" / "fixtures"
PLANTS = Path(second_checker.__file__).parent / "models" / "plants"
SAFE = [
    *("safe-gaussian", "safe-bounded", "safe-no-noise", "safe-sigmas", "safe-cusum", "safe-mewma"),
    *("safe-no-detector", "safe-filtered", "safe-linear-with-clips", "safe-every-table"),
    *("safe-phases", "safe-overrides", "safe-protected"),
]
ATTACKS = [f"attack-{x}" for x in ("quickest", "not-quickest", "cusum", "mewma", "phases")]
SHORT = {"heater": 28, "two-area": 4, "water-tank": 4}
"""Horizons for the plants that need version 2. The heater is unsafe within its own."""
BOUND = "certificate.cases.0.bounds.0"


def released(name):
    return json.loads((RELEASED / "proofs" / f"{name}.json").read_text(encoding="utf-8"))


@functools.cache
def bundled(name, horizon):
    """The heater's own proof; or a safe one of the two areas, whose limit is widened for it."""
    model = load_model(name)
    if name == "two-area":
        data = tomllib.loads((PLANTS / "two-area.toml").read_text(encoding="utf-8"))
        model = model_from_dict(data | {"safe": {"tie": [-0.1, 0.1]}})
    return json.loads(dumps(certify(model, horizon=horizon).statement))


def edited(data, changes):
    """A copy, with new values at paths such as `loop.safe.0.row`."""
    data = copy.deepcopy(data)
    for path, value in changes.items():
        *parents, last = (int(key) if key.isdigit() else key for key in path.split("."))
        place = data
        for key in parents:
            place = place[key]
        place[last] = value
    return data


def second(data):
    return second_checker.check(json.dumps(data))[0]


def main_accepts(data):
    try:
        return check_proof(loads(json.dumps(data))).valid
    except ProofFormatError:
        return False


@pytest.mark.parametrize("path", sorted((RELEASED / "proofs").iterdir()), ids=lambda x: x.stem)
def test_a_released_proof_is_valid_or_beyond_it(path):
    linear = path.stem in (*SAFE, *ATTACKS, "safe-every-run-alarms")
    assert second_checker.check(path)[0] == (VALID if linear else BEYOND)


@pytest.mark.parametrize("name", bundled_models())
@pytest.mark.slow(every=3)
def test_the_bundled_plants_are_within_it(name, second_opinion):
    result = certify(name, horizon=SHORT.get(name))
    text = dumps(result.statement)
    assert text in map(dumps, second_opinion)  # the hook saw it
    second_opinion.clear()
    code, words = second_checker.check(text)
    assert code == VALID and words.startswith("no " if result.verdict == "safe" else "a ")


def test_it_runs_alone_with_nothing_installed(tmp_path):
    script = Path(shutil.copy(second_checker.__file__, tmp_path))
    tree = ast.parse(script.read_text(encoding="utf-8"))
    assert not any(isinstance(node, ast.ImportFrom) and node.level for node in ast.walk(tree))
    files = {
        "valid.json": (VALID, released("safe-phases")),
        "false.json": (REJECTED, edited(released("safe-phases"), {"claim.horizon": 7})),
        "list.json": (MALFORMED, [1]),
        "reach.json": (BEYOND, released("reach")),
    }
    for name, (_, data) in files.items():
        (tmp_path / name).write_text(json.dumps(data))
    cases = [([name], code) for name, (code, _) in files.items()]
    for arguments, code in [*cases, (["missing.json"], MALFORMED), ([], MALFORMED)]:
        command = [sys.executable, "-I", "-S", "-O", script, *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (code, "")
        assert done.stdout.startswith("VALID") == (code == VALID)


def least_accepted(accepts, low, high):
    assert accepts(high) and not accepts(low)
    for _ in range(22):
        middle = (low + high) / 2
        low, high = (low, middle) if accepts(middle) else (middle, high)
    return low, high


@pytest.mark.parametrize(("name", "side"), [(name, i % 2) for i, name in enumerate(SAFE)])
@pytest.mark.slow(every=5)
def test_both_checkers_give_way_at_the_same_limit(name, side, second_opinion):
    data = released(name)

    def limited(size):
        return edited(data, {f"loop.safe.0.range.{side}": size if side else -size})

    low, high = least_accepted(lambda size: main_accepts(limited(size)), 0, 4)
    second_opinion.clear()
    assert (second(limited(low)), second(limited(high))) == (REJECTED, VALID)


@pytest.mark.parametrize(
    ("name", "path", "sign", "high"),
    [
        ("safe-linear-with-clips", "loop.input_limits.0.1", 1, 5),
        ("safe-linear-with-clips", "loop.input_limits.0.0", -1, 4),
        ("safe-linear-with-clips", "claim.risk", 1, 1e-6),
        ("safe-every-run-alarms", "claim.risk", 1, 1e-6),
        ("safe-every-run-alarms", "loop.sensor_attack.0.0", 1, 2),
        ("attack-quickest", "loop.noise.kappa", 1, 6),
        ("attack-not-quickest", "loop.detector.threshold", 1, 7),
        ("attack-cusum", "loop.detector.threshold", 1, 7),
        ("attack-mewma", "loop.detector.threshold", 1, 30),
    ],
)
@pytest.mark.slow(every=3)
def test_both_checkers_give_way_at_the_same_setting(name, path, sign, high, second_opinion):
    def at(size):
        run_alone = {"claim.quickest": False} if name in ATTACKS else {}
        return edited(released(name), {path: sign * size} | run_alone)

    low, high = least_accepted(lambda size: main_accepts(at(size)), high * 1e-3, high)
    second_opinion.clear()
    assert (second(at(low * (1 - 1e-9))), second(at(high))) == (REJECTED, VALID)


@pytest.mark.parametrize(
    ("name", "horizon", "path", "sign"),
    [
        ("heater", 8, "loop.safe.0.range.1", 1),
        ("two-area", 3, "loop.safe.0.range.0", -1),
        ("heater", 28, "loop.bank.0.rule.threshold", 1),
    ],
)
@pytest.mark.slow(every=3)
def test_both_checkers_give_way_together_in_version_2(name, horizon, path, sign, second_opinion):
    data = bundled(name, horizon)
    alone = {"claim.quickest": False} if data["run"] else {}
    assert data["version"] == 2

    def at(size):
        return edited(data, {path: sign * size} | alone)

    low, high = least_accepted(lambda size: main_accepts(at(size)), 1e-6, 5)
    second_opinion.clear()
    assert (second(at(low)), second(at(high))) == (REJECTED, VALID)


FORGERY = {"input": "sensor_attack", "channel": 0}


@pytest.mark.parametrize(
    ("name", "horizon", "changes", "code"),
    [
        ("two-area", 3, {"loop.disturbance.0": [-9, 9], "loop.rates.0.most": 9}, REJECTED),
        ("two-area", 3, {"loop.bank.1.rule.threshold": 5000}, REJECTED),
        ("two-area", 3, {"loop.bank.1.rule.bias": 5000}, REJECTED),
        ("two-area", 3, {"loop.noise.J.2": [9, 9, 9]}, REJECTED),
        ("two-area", 3, {"loop.rates.0.most": -1}, MALFORMED),
        ("two-area", 3, {"loop.rates.0.channel": 1}, MALFORMED),
        ("two-area", 3, {"loop.rates.0.input": "process"}, MALFORMED),
        ("two-area", 3, {"loop.bank.0.rule.S_inv": [[1, 2], [2, 1]]}, MALFORMED),
        ("two-area", 3, {"loop.bank.0.rule": {"kind": "bound", "threshold": 1}}, MALFORMED),
        ("two-area", 3, {"loop.E.0": []}, MALFORMED),
        ("two-area", 3, {f"{BOUND}.weights": [1]}, MALFORMED),
        ("two-area", 3, {"loop.bank.1.rule.kind": "other"}, BEYOND),
        ("two-area", 3, {"loop.compensator.F": []}, BEYOND),
        ("two-area", 3, {"loop.input_limits.0": [-1, 1]}, BEYOND),
        ("heater", 8, {"loop.setpoint": [[-9, 9]], "loop.bank.0.rule.bias": 900}, REJECTED),
        ("heater", 8, {"loop.D": [[1]]}, MALFORMED),
        ("heater", 28, {"loop.compensator.D": [[0]]}, REJECTED),
        ("heater", 28, {"loop.setpoint": [[1, 2]]}, REJECTED),
        ("heater", 28, {"loop.rates": [FORGERY | {"most": 1e-6}]}, REJECTED),
        ("heater", 28, {"loop.durations": [FORGERY | {"steps": 5}]}, REJECTED),
        ("heater", 28, {"run.input_noise.0": [50]}, REJECTED),
        ("heater", 28, {"run.disturbance": [[1]]}, MALFORMED),
    ],
)
def test_a_corrupted_proof_of_version_2_is_not_valid(name, horizon, changes, code):
    data = bundled(name, horizon)
    changes = changes | ({"claim.quickest": False} if data["run"] else {})
    assert second(edited(data, changes)) == code


def test_a_family_is_beyond_it_and_it_says_so():
    trial = Trial("robust/second", Tally())
    code, words = second_checker.check(proof_text(trial.loop, {"kind": "safe", "horizon": 1}, None))
    assert code == BEYOND and "family" in words


@pytest.mark.parametrize("kappa", [1, 2.5, 5.359759, 12, 35])
def test_the_normal_tail_is_bounded_closely_from_above(kappa):
    ratio = second_checker.normal_tail(Fraction(str(kappa))) / Fraction(norm.sf(kappa))
    assert 1 - 1e-12 < ratio < 1 + 1e-9


def test_a_shifted_bound_counts_only_for_the_phase_that_it_is_shifted_to():
    data = released("safe-phases")
    case = data["certificate"]["cases"][0]
    data["loop"]["authentication"][0]["phase"] = case["phase"][0]
    assert second(data) == VALID
    longest = [each | {"first": 0} for each in case["bounds"] if each["steps"] == 6]
    data["certificate"]["cases"] = [case | {"bounds": longest}]
    assert second(data) == REJECTED


def test_a_quickest_attack_needs_every_earlier_step():
    assert second(edited(released("attack-quickest"), {"certificate.cases": []})) == REJECTED


def test_an_attack_is_replayed_through_its_clips():
    data = edited(released("attack-through-clips"), {"claim.quickest": False, "certificate": None})
    assert second(data) == VALID
    data["loop"]["detector"]["threshold"] = 1000

    def limited(size, clips):
        return edited(data, {"loop.safe.0.range.0": -size, "loop.input_limits.0": clips})

    clips, wider = [-0.01, 0.01], [-0.02, 0.02]
    passed, kept = least_accepted(lambda size: not main_accepts(limited(size, clips)), -1, 1)
    assert (second(limited(passed, clips)), second(limited(kept, clips))) == (VALID, REJECTED)
    assert second(limited(passed, wider)) == second(limited(kept, wider))


def bound(row, steps, given=()):
    fixed = {"schedule": 0, "weights": [], "start": [], "exact": True}
    return {"row": row, "first": steps, "steps": steps, "given": list(given)} | fixed


@pytest.mark.parametrize("rows", [[None], [2, 3], [None, 2, 3]])
def test_a_command_is_not_shown_in_range_by_what_follows_from_it(rows):
    # Unclipped, u = -2 x reads -8 or less, which is an alarm. Clipped it reads -1, and x passes 6.
    loop = {"states": ["x"], "inputs": ["u"], "outputs": ["y"], "detector": {"kind": "none"}}
    loop |= {"A": [[2]], "B": [[1]], "C": [[0]], "D": [[1]], "K": [[2]], "L": [[0]]}
    loop |= {"sensor_attack": [[0, 0]], "input_limits": [[-1, 1]], "output_limits": [[-2, 2]]}
    loop |= {"initial": [[4, 5]], "initial_error": [[0, 0]], "sources": {}}
    loop |= {"safe": [{"name": "x", "row": [1], "range": [-6, 6]}]}
    later = [bound(row, 1, [[-10]]) for row in rows]
    certificate = {
        "rows": [[1, 1, 0], [-1, -1, 0], [0, 0, 1], [0, 0, -1]],
        "schedules": [[]],
        "linear": True,
        "cases": [{"phase": [], "bounds": [bound(0, 0), bound(1, 0), bound(0, 1, [[0]]), *later]}],
    }
    changes = {f"loop.{key}": value for key, value in loop.items()} | {"claim.horizon": 1}
    changes |= {f"certificate.{key}": value for key, value in certificate.items()}
    data = edited(released("safe-no-noise"), changes)
    assert second(edited(data, {"claim.horizon": 0})) == VALID
    assert second(data) == REJECTED


@pytest.mark.parametrize(
    ("name", "changes", "code"),
    [
        ("safe-gaussian", {f"{BOUND}.row": -1}, MALFORMED),
        ("safe-gaussian", {f"{BOUND}.row": 99}, MALFORMED),
        ("safe-gaussian", {f"{BOUND}.schedule": False}, MALFORMED),
        ("safe-gaussian", {f"{BOUND}.weights.0": -1e-9}, MALFORMED),
        ("safe-gaussian", {f"{BOUND}.weights": [1] * 50}, MALFORMED),
        ("safe-gaussian", {f"{BOUND}.given.0": [1, 2, 3]}, MALFORMED),
        ("safe-gaussian", {"certificate.schedules.0.0.0.1.0.0": -1}, MALFORMED),
        ("safe-gaussian", {"certificate.schedules.0.0.0.1.0.1": 0.400001}, REJECTED),
        ("safe-gaussian", {"claim.horizon": True}, MALFORMED),
        ("safe-gaussian", {"claim.horizon": -1}, MALFORMED),
        ("safe-gaussian", {"claim.risk": None}, MALFORMED),
        ("safe-gaussian", {"claim.risk": 1e-7}, REJECTED),
        ("safe-gaussian", {"loop.A.0.0": math.nan}, MALFORMED),
        ("safe-gaussian", {"loop.A.0.0": math.inf}, MALFORMED),
        ("safe-gaussian", {"loop.A.0.0": True}, MALFORMED),
        ("safe-gaussian", {"loop.A.0.0": "1/0"}, MALFORMED),
        ("safe-gaussian", {"loop.A.0.0": "1e999999999"}, MALFORMED),
        ("safe-gaussian", {"loop.A.0": [1]}, MALFORMED),
        ("safe-gaussian", {"loop.noise.kappa": -6}, MALFORMED),
        ("safe-gaussian", {"loop.detector.S_inv": [[60, 1], [0, 45]]}, MALFORMED),
        ("safe-gaussian", {"loop.detector.S_inv": [[1, 2], [2, 1]]}, MALFORMED),
        ("safe-gaussian", {"loop.detector.S_inv": [[1, 1], [1, 1]]}, MALFORMED),
        ("safe-gaussian", {"loop.detector.threshold": 0}, MALFORMED),
        ("safe-gaussian", {"loop.detector.window": 0}, MALFORMED),
        ("safe-gaussian", {"loop.initial.0": [1, -1]}, MALFORMED),
        ("safe-gaussian", {"loop.output_limits.0": [1, -1]}, MALFORMED),
        ("safe-gaussian", {"loop.safe.0.row": [0, 0]}, MALFORMED),
        ("safe-gaussian", {"loop.safe": []}, MALFORMED),
        ("safe-gaussian", {"format": "other"}, MALFORMED),
        ("safe-gaussian", {"version": 3}, BEYOND),
        ("safe-gaussian", {"loop.delay": 1}, BEYOND),
        ("safe-gaussian", {"loop.detector.reset": True}, BEYOND),
        ("safe-gaussian", {"loop.detector.kind": "other"}, BEYOND),
        ("safe-gaussian", {f"{BOUND}.offset": 1}, BEYOND),
        ("safe-gaussian", {"certificate.cases.0.split": {}}, BEYOND),
        ("safe-gaussian", {"loop.initial_limits": [{"row": [1, 0], "range": [8, 9]}]}, BEYOND),
        ("safe-bounded", {"loop.noise.process_bound.0": -1}, MALFORMED),
        ("safe-mewma", {"loop.detector.beta": 0}, MALFORMED),
        ("safe-mewma", {"loop.detector.beta": 1.5}, MALFORMED),
        ("safe-cusum", {"loop.detector.bias": -1}, MALFORMED),
        ("safe-filtered", {"loop.D.0.0": 1}, MALFORMED),
        ("safe-phases", {"loop.authentication.0.sensor": -2}, MALFORMED),
        ("safe-phases", {"loop.authentication.0.period": 0}, MALFORMED),
        ("safe-phases", {"certificate.cases.0.bounds": []}, REJECTED),
        ("safe-linear-with-clips", {"loop.actuator_attack.0": [1, 2]}, BEYOND),
        ("attack-not-quickest", {"claim.horizon": 3}, REJECTED),
        ("attack-not-quickest", {"claim.quickest": 0}, MALFORMED),
        ("attack-not-quickest", {"loop.initial.0": [0.3, 0.4]}, REJECTED),
        ("attack-not-quickest", {"loop.initial_error": None}, REJECTED),
        ("attack-not-quickest", {"loop.sensor_attack.0": [0, 0]}, REJECTED),
        ("attack-not-quickest", {"loop.noise.process_bound": [0, 0]}, REJECTED),
        ("attack-not-quickest", {"loop.output_limits.1": [5, None]}, REJECTED),
        ("attack-not-quickest", {"loop.safe.0.range": [-9, 9]}, REJECTED),
        (
            "attack-not-quickest",
            {"loop.authentication": [{"sensor": 0, "steps": 1, "period": 2, "phase": None}]},
            REJECTED,
        ),
    ],
)
def test_a_corrupted_proof_is_not_valid(name, changes, code):
    assert second(edited(released(name), changes)) == code


def test_a_repeated_key_and_broken_text_are_malformed():
    text = json.dumps(released("safe-no-noise"))
    repeated = text.replace('"horizon": 6', '"horizon": 600, "horizon": 6')
    for each in (repeated, text[:-9], "", "[" * 100_000, "9" * 5000, '{"a": 1}'):
        assert second_checker.check(each)[0] == MALFORMED


class SecondTrial(Trial):
    """Arbitrary linear certificates, put to the second checker beside the enumerated truth."""

    def __init__(self, seed, tally):
        super().__init__(seed, tally)
        claims = [x for x in FAMILIES["any"].claims if x.__name__ in ("_safe", "_quickest")]
        chances = self.family.chances | {"linear": 1, "mixed": 0}
        self.family = self.family._replace(claims=claims, chances=chances)

    def put(self, claim, *, false, tight=False, safe=None, run=None):
        claim = {"horizon": self.horizon} | claim
        text = proof_text(
            self.loop | {"safe": safe}, claim, self.certificate, run and run.as_data()
        )
        code, words = second_checker.check(text)
        self.tally.false_claims[code] += bool(false)
        assert not (false and code == VALID), (self.seed, text)
        assert code in (VALID, BEYOND) or verdict(text) is None, (self.seed, words, text)
        self._accepted |= code == VALID


TRIALS = dict.fromkeys(["any", "detector", "saturating", "authenticated"], 20)
TRIALS |= dict.fromkeys(["bank", "controlled", "scheduled"], 10)


@pytest.mark.parametrize("family", TRIALS)
@pytest.mark.slow(every=4)
def test_no_arbitrary_certificate_proves_a_false_claim(family):
    tally = Tally()
    for i in range(TRIALS[family]):
        SecondTrial(f"{family}/second/{i}", tally).play()
    assert tally.false_claims[REJECTED] >= 20 and tally.accepted["safe"] >= 2


def test_it_prints_only_what_it_checked():
    changes = {"claim.risk": 1e-300, "loop.safe.0.name": "pressure", "loop.name": "\x1b[2J"}
    code, words = second_checker.check(json.dumps(edited(released("attack-quickest"), changes)))
    assert code == VALID and "[1, 0] . x in [-0.55, 2]" in words
    assert not any(each in words for each in ("1e-300", "pressure", "\x1b"))
    _, words = second_checker.check(json.dumps(released("safe-every-run-alarms")))
    assert "EMPTY from step 1" in words.splitlines()[0]


def test_too_much_work_is_beyond_it(monkeypatch):
    phases = [{"sensor": 0, "steps": 1, "period": 10**6, "phase": None}] * 2
    assert second(edited(released("safe-phases"), {"loop.authentication": phases})) == BEYOND
    monkeypatch.setattr(second_checker.WORK, "most", 1e4)
    assert second(released("safe-every-table")) == BEYOND
