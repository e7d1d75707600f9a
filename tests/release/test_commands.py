"""Each command still gives its exit code, and each JSON field with its type."""

import json
import shutil
from pathlib import Path

import pytest
from running import run_json

FIXTURES = Path(__file__).parent / "fixtures"
COMMANDS = json.loads((FIXTURES / "commands.json").read_text(encoding="utf-8"))
TYPES = {bool: "flag", int: "number", float: "number", str: "text", list: "list", dict: "table"}


def fields(value, path=""):
    """Each place in the JSON, as `.attacks[].step`, and again with its type unless it is null."""
    found = {path} if value is None else {path, f"{path}:{TYPES[type(value)]}"}
    if isinstance(value, dict):
        return found.union(*(fields(each, f"{path}.{key}") for key, each in value.items()))
    if isinstance(value, list):
        return found.union(*(fields(each, f"{path}[]") for each in value))
    return found


@pytest.mark.parametrize("line", COMMANDS)
def test_exit_code_and_fields(line, tmp_path, monkeypatch):
    recorded = COMMANDS[line]
    if line.startswith(("train", "evaluate")):
        pytest.importorskip("torch")
    monkeypatch.chdir(shutil.copytree(FIXTURES, tmp_path / "files"))
    found = run_json(*line.split(), code=recorded["exit"])
    assert not set(recorded["fields"].split()) - fields(found)
    assert {key: found[key] for key in recorded["values"]} == recorded["values"]
