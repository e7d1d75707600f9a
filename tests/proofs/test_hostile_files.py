"""Proof files come from strangers: whatever is in one, the answer is quick and has no traceback."""

import functools
import json
import subprocess
import sys
import tomllib
from random import Random

import pytest
from effort import examples
from hypothesis import given, settings
from hypothesis import strategies as st
from loops import model

from stealthbound.models import catalogue
from stealthbound.models.network import Layer, Network
from stealthbound.proofs import ProofFormatError, check_proof, dumps, loads
from stealthbound.verify import certify, invariant, reach

TTC = tomllib.loads(catalogue("ttc").text)
NETWORK = Network(
    [Layer.of([[1, 2], [-1, 0.5]], 0.1, activation="tanh"), Layer.of([[-3, 1]], 0, -2, 2)]
)
QUIET = {"noise": "none", "horizon": 3}
MAKERS = {
    "safe": lambda: certify("ttc", horizon=3, authenticate=["position=1/2"]),
    "attack": lambda: certify("ttc", detector="mewma", horizon=40),
    "tree": lambda: reach(model(TTC, limits={"accel": [-36, 36]}), noise="none", horizon=2),
    "forever": lambda: certify("two-sensor", noise="none", horizon="inf", detector="cusum"),
    "network": lambda: certify("ttc", controller=NETWORK, **QUIET),
    "invariant": lambda: invariant("ttc", steps=5, noise="none"),
}
VALUES = [
    None,
    True,
    -1,
    0,
    1,
    2,
    99,
    10**6,
    10**30,
    0.5,
    -1e308,
    5e-324,
    "",
    "x",
    "1/3",
    [],
    [[]],
    {},
]


@functools.cache
def text(kind):
    return dumps(MAKERS[kind]().statement)


def mutated(kind, random):
    if random.random() < 0.15:
        at, whole = random.randrange(len(text(kind))), text(kind)
        return (
            whole[:at]
            + random.choice(["", "9", "-", "[", '"', "e9"])
            + whole[at + random.randrange(9) :]
        )
    data = json.loads(text(kind))
    for _ in range(random.choice([1, 1, 2])):
        parent, key = (
            data,
            random.choice(
                ["claim", "loop", "loop", "certificate", "certificate", "run", "overrides"]
            ),
        )
        while isinstance(child := parent[key], dict | list) and child and random.random() < 0.85:
            parent, key = (
                child,
                random.choice(list(child) if isinstance(child, dict) else range(len(child))),
            )
        parent[key] = (
            child * 2
            if isinstance(child, list) and random.random() < 0.3
            else random.choice(VALUES)
        )
    return json.dumps(data)


@settings(max_examples=examples(400))
@given(st.sampled_from(list(MAKERS)), st.integers(0, 10**9))
def test_a_mutated_proof_gives_a_result_or_a_refusal(kind, seed):
    try:
        result = check_proof(loads(mutated(kind, Random(seed))))
    except ProofFormatError as refusal:
        assert str(refusal)
    else:
        assert result.valid or result.reason
        json.dumps(result.as_dict(), allow_nan=False)


def _long_exact_pass(data):
    data["claim"]["horizon"] = 10**6
    data["certificate"]["cases"][0]["bounds"][0] |= {
        "steps": 10**6,
        "weights": [],
        "given": [],
        "exact": True,
    }


def _explosive(data):
    data["claim"]["horizon"], data["loop"]["A"] = 10**6, [[1e300, 1e299], [1e298, 1e300]]


def _many_phases(data):
    data["claim"]["horizon"] = 10**6
    data["loop"]["authentication"][0]["period"] = 10**4


def _many_passes(data):
    data["claim"]["horizon"] = 10**5
    case = data["certificate"]["cases"][0]
    case["bounds"] = [case["bounds"][0] | {"steps": 10**5, "first": 0}] * 5000


def _long_run(data):
    data["claim"]["horizon"], data["loop"]["A"][0][1] = 10**5, "1/" + "7" * 3900
    data["loop"]["B"][0][0] = "1/" + "9" * 3899
    data["loop"]["A"][0][0] = 2
    for key in ("sensor_attack", "actuator_attack", "process", "sensor"):
        data["run"][key] = [[0] * len(data["run"][key][0])] * 100_000


def _long_rounded_run(data):
    data["claim"]["horizon"], data["loop"]["input_limits"] = 1200, [[-1, 1]]
    data["loop"]["A"][0] = [1e300, "1/" + "7" * 3000]
    for key in ("sensor_attack", "actuator_attack", "process", "sensor"):
        data["run"][key] = [[0] * len(data["run"][key][0])] * 1200
    data["run"]["sensor_attack"] = [[0.1]] * 1200


def _many_limits(data):
    limits = [{"name": f"l{i}", "row": [1, i], "range": [-1, 1]} for i in range(3000)]
    data["claim"]["horizon"], data["loop"]["initial_limits"] = 20_000, limits
    case = data["certificate"]["cases"][0]
    long = {"steps": 20_000, "first": 0, "weights": [], "start": [1] * 3000}
    case["bounds"] = [case["bounds"][0] | long]


def _deep(data):
    case = data["certificate"]["cases"][0]
    for _ in range(150):
        case["split"] = {
            "gate": 0,
            "step": 0,
            "at": 0,
            "below": {"bounds": []},
            "above": {"bounds": []},
        }
        case = case["split"]["below"]


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with RLIMIT_AS")
@pytest.mark.parametrize(
    ("kind", "edit", "cause"),
    [
        ("safe", _long_exact_pass, "too large"),
        ("safe", _explosive, "too large"),
        ("safe", _many_phases, "too large"),
        ("safe", _many_passes, "too large"),
        ("attack", _long_run, "too large"),
        ("tree", _deep, "deep"),
        ("safe", lambda data: data["claim"].update(horizon=10**7), "claim.horizon"),
        ("safe", lambda data: data["loop"].update(dt="1" * 5000), "loop.dt"),
        ("safe", lambda data: data["loop"].update(states=list(map(str, range(2001)))), "2000"),
        ("safe", "nested", "nested"),
        ("safe", "huge", "MB"),
        ("attack", _long_rounded_run, "too large"),
        ("safe", _many_limits, "too large"),
    ],
)
@pytest.mark.slow(every=3)
def test_past_a_limit_comes_a_quick_refusal(tmp_path, kind, edit, cause):
    data, path = json.loads(text(kind)), tmp_path / "proof.json"
    if callable(edit):
        edit(data)
    with path.open("w", encoding="utf-8") as file:
        file.write("[" * 10**6 if edit == "nested" else json.dumps(data))
        if edit == "huge":
            file.truncate(2**32)
    code = (
        "import resource as r; r.setrlimit(r.RLIMIT_AS, (2**30, 2**30))\n"
        "r.setrlimit(r.RLIMIT_CPU, (20, 20))\n"
        "from stealthbound.cli import main; main()"
    )
    result = subprocess.run(
        [sys.executable, "-c", code, "check", path], capture_output=True, text=True
    )
    assert result.returncode == 2 and cause in result.stderr and "proof.json" in result.stderr
