"""Files that the release wrote or read still mean what they meant."""

import json
import lzma
import shutil
from pathlib import Path

import numpy as np
import pytest
from running import run_json

from stealthbound.models import load_model
from stealthbound.models.guard import Guard
from stealthbound.models.runs import is_run, load_run
from stealthbound.proofs import check_proof, dumps, load_proof, loads

FIXTURES = Path(__file__).parent / "fixtures"
RECORDED = json.loads((FIXTURES / "results.json").read_text(encoding="utf-8"))


@pytest.fixture(autouse=True)
def among_the_fixtures(monkeypatch):
    monkeypatch.chdir(FIXTURES)


def same(found, recorded, tolerance=1e-7):
    """Numbers agree to the tolerance, and a table may have gained keys."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            same(found[key], value, tolerance)
    elif isinstance(recorded, list):
        assert len(found) == len(recorded)
        for pair in zip(found, recorded):
            same(*pair, tolerance)
    elif isinstance(recorded, float):
        assert found == pytest.approx(recorded, rel=tolerance, abs=tolerance * 1e-6)
    else:
        assert found == recorded


@pytest.mark.parametrize("path", RECORDED["proofs"])
def test_a_proof_holds_alone_and_against_its_model(path):
    recorded = RECORDED["proofs"][path]
    same(run_json("check", path), recorded["check"])
    assert run_json("check", path, "--model", *recorded["model"])["valid"] is True


@pytest.mark.parametrize("name", ["safe-gaussian", "attack-quickest", "safe-cover", "recovers"])
def test_a_proof_is_not_about_another_model(name):
    found = run_json("check", f"proofs/{name}.json", "--model", "models/full.toml", code=1)
    assert found["valid"] is False


@pytest.mark.parametrize("name", ["safe-phases", "attack-through-clips", "safe-start-splits"])
def test_a_proof_can_be_read_and_written_again(name):
    assert check_proof(loads(dumps(load_proof(f"proofs/{name}.json")))).valid


@pytest.mark.parametrize("path", RECORDED["models"])
def test_a_model_file_gives_the_same_loop(path):
    model, recorded = load_model(path), RECORDED["models"][path]
    for name, value in recorded["attributes"].items():
        same(np.asarray(getattr(model, name)).tolist(), value)
    for name, ranges in recorded["ranges"].items():
        assert [[str(end) for end in each] for each in getattr(model, name)] == ranges
    for name, value in recorded["recovery"].items():
        assert getattr(model.recovery, name) == value


@pytest.mark.parametrize("arguments", RECORDED["simulations"])
def test_a_stored_attack_or_run_plays_as_it_did(arguments, tmp_path):
    found = run_json("simulate", *arguments.split(), "--out", tmp_path)
    same(found, RECORDED["simulations"][arguments], 1e-4 if "--policy" in arguments else 1e-7)


def test_a_run_folder_loads():
    assert is_run("run")
    run = load_run("run", load_model("models/drift.toml"))
    assert run.finished and run.settings["seed"] == 3
    networks = {
        "attacker": run.attacker,
        "detector": run.detector.network,
        "controller": run.controller,
    }
    for role, (inputs, outputs) in RECORDED["networks"].items():
        same(networks[role](np.array(inputs)).tolist(), outputs, 1e-4)


def test_the_guard_answers_as_it_did():
    guard = Guard("run", xhat0=[0.1])
    for reading, recorded in RECORDED["guard"]:
        alarm, u = guard.step([reading])
        found = {
            name: getattr(guard, name) for name in ("threshold", "window", "statistic", "mode")
        }
        same(
            found | {"alarm": alarm, "u": list(u), "estimate": list(guard.estimate)}, recorded, 1e-4
        )


def test_a_checkpoint_resumes(tmp_path):
    pytest.importorskip("torch")
    from stealthbound.learn import train

    folder = shutil.copytree("checkpoint", tmp_path / "run")
    packed = (folder / "checkpoint.safetensors.xz").read_bytes()
    (folder / "checkpoint.safetensors").write_bytes(lzma.decompress(packed))
    before = load_run(folder)
    result = train("models/drift.toml", out=folder, **RECORDED["training"])
    assert result.resumed and not before.finished and load_run(folder).finished
    assert [each["episodes"] for each in result.run.history] == [0, 64]
    same(result.run.history[0], before.history[0])
    assert before.history[0].keys() <= result.run.history[1].keys()
