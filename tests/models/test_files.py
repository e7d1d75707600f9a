import os
import subprocess
import sys

import pytest

from stealthbound.models import InputError, load_model, write_atomically, write_new
from stealthbound.models.fileio import files


def test_write_atomically_replaces_and_leaves_nothing_else(tmp_path):
    write_atomically(tmp_path / "a.txt", "old")
    write_atomically(tmp_path / "a.txt", b"new")
    assert [path.read_text(encoding="utf-8") for path in tmp_path.iterdir()] == ["new"]


def test_write_new_never_overwrites(tmp_path):
    paths = [write_new(tmp_path / "a" / "b", "proof.json", text) for text in "xyxzy"]
    assert [path.stem for path in paths] == ["proof", "proof-2", "proof", "proof-3", "proof-2"]
    assert "".join(path.read_text(encoding="utf-8") for path in paths) == "xyxzy"


@pytest.mark.parametrize("name", ["../up.json", "a/b: c?.json", ".json", "é" * 400 + ".json"])
def test_any_text_makes_a_plain_name(tmp_path, name):
    path = write_new(tmp_path, name, "x")
    assert (path.parent, path.suffix, path.read_text(encoding="utf-8")) == (tmp_path, ".json", "x")


def test_a_place_that_cannot_be_written_is_bad_input(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="not a folder"):
        write_new(tmp_path / "file", "a.json", "x")
    with pytest.raises(InputError, match="cannot write"):
        write_atomically(tmp_path / "missing" / "a.json", "x")


@pytest.mark.parametrize("name", ["NUL.json", "com1.a.json", "LPT\xb2.json"])
def test_no_name_is_a_device_on_windows(tmp_path, name):
    assert write_new(tmp_path, name, "x").name == f"_{name}"


def test_a_name_is_cut_to_the_longest_path(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_LONGEST_PATH", longest := len(str(tmp_path)) + 80)
    for text in "xy":
        path = write_new(tmp_path, "long " * 40 + "certificate.json", text)
        assert len(str(path)) <= longest and "-certificate" in path.name


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere file names are always Unicode")
@pytest.mark.parametrize(
    ("line", "stem"), [('name = "Four \xe0 \u6c34"', "Four-a-u6c34"), ("", "Chaudiere")]
)
def test_names_under_an_ascii_locale(tmp_path, line, stem):
    ttc = load_model("ttc")
    (tmp_path / "r\xe9glage.csv").write_text(",".join(map(str, ttc.K[0])), encoding="utf-8")
    rows = [each for each in ttc.text.splitlines() if not each.startswith("name =")]
    rows = ['K = "r\xe9glage.csv"' if each.startswith("K =") else each for each in rows]
    assert 'K = "r\xe9glage.csv"' in rows
    (tmp_path / "Chaudi\xe8re.toml").write_text("\n".join([line, *rows]), encoding="utf-8")
    command = [sys.executable, "-c", "from stealthbound.cli import main; main()", "certify"]
    done = subprocess.run(
        [*command, "Chaudi\xe8re.toml", "--horizon", "1", "--out", "\xe9t\xe9"],
        env=os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"},
        cwd=tmp_path,
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr
    path = f"\xe9t\xe9/{stem}-certificate.json"
    assert path.encode() in done.stdout and (tmp_path / path).exists()
