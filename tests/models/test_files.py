import pytest

from stealthbound.models import InputError, write_atomically, write_new


def test_write_atomically_replaces_and_leaves_nothing_else(tmp_path):
    write_atomically(tmp_path / "a.txt", "old")
    write_atomically(tmp_path / "a.txt", b"new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


def test_write_new_never_overwrites(tmp_path):
    paths = [write_new(tmp_path / "a" / "b", "proof.json", text) for text in "xyxzy"]
    assert [path.stem for path in paths] == ["proof", "proof-2", "proof", "proof-3", "proof-2"]
    assert "".join(path.read_text() for path in paths) == "xyxzy"


@pytest.mark.parametrize("name", ["../up.json", "a/b: c?.json", ".json", "é" * 400 + ".json"])
def test_any_text_makes_a_plain_name(tmp_path, name):
    path = write_new(tmp_path, name, "x")
    assert (path.parent, path.suffix, path.read_text()) == (tmp_path, ".json", "x")


def test_a_place_that_cannot_be_written_is_bad_input(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="not a folder"):
        write_new(tmp_path / "file", "a.json", "x")
    with pytest.raises(InputError, match="cannot write"):
        write_atomically(tmp_path / "missing" / "a.json", "x")
