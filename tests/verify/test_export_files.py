"""The files that `export` writes: their names, their self-test, and how they compile."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import loops
import numpy as np
import pytest
from agents import random_run
from compiling import WARNINGS, Compiled, build, call, compiler
from guarded import CART
from running import run, run_json

from stealthbound import verify
from stealthbound.models import InputError, load_model
from stealthbound.models.runs import save_run
from stealthbound.proofs.kernel.rules import RULES
from stealthbound.verify.codegen.names import c_name, comment, constants
from stealthbound.verify.codegen.rules import CODES
from stealthbound.verify.codegen.tables import literal

pytestmark = pytest.mark.usefixtures("here")
OLD_RUN = Path(__file__).parent.parent / "release/fixtures/small-run"
NASTY = ["*/ x /*", "a??/", "b\\", "c\\\nd", "é°", "温度", "int", "a-b", "a_b", "A_B_7", "@_x@@_"]


def test_the_command_writes_two_files_and_keeps_them():
    result = run_json("export", "two-sensor", "--c", "--out", "o", "--detector", "bound")
    header, source = map(Path, result["files"])
    assert result["name"] == "two_sensor" and sorted(Path("o").iterdir()) == [source, header]
    assert [each.split()[0] for each in result["tests"]] == ["bound", "bound"]
    header.unlink()
    source.write_text("mine", encoding="utf-8")
    again = ("export", "two-sensor", "--c", "--out", "o")
    assert "--force" in run_json(*again, code=2)["error"]
    assert source.read_text(encoding="utf-8") == "mine" and not header.exists()
    assert "float32:" in run(*again, "--force", "--float32").stdout
    assert "typedef float two_sensor_real" in header.read_text(encoding="utf-8")


def test_bad_input_is_refused():
    Path("file").touch()
    save_run("run", random_run(load_model("ttc")))
    for arguments, words in {
        ("ttc",): "Add --c",
        ("ttc", "--c", "--name", "../up"): "--name",
        ("ttc", "--c", "--name", "math"): "math_loop",
        ("ttc", "--c", "--out", "file"): "not a folder",
        (".", "--c"): "has no run.json",
        ("run", "--c", "--far", 0.1): "no effect",
    }.items():
        assert words in run_json("export", *arguments, code=2)["error"]
    huge = loops.model(CART, detector={"kind": "chi2", "threshold": 1e60})
    with pytest.raises(InputError, match="a float cannot hold"):
        verify.export(huge, float32=True)


def test_every_rule_has_code_and_another_is_refused(monkeypatch):
    assert CODES.keys() == RULES.keys()
    monkeypatch.delitem(CODES, "chi2")
    with pytest.raises(InputError, match="'chi2', which has no C code"):
        verify.export("ttc")


def test_the_fingerprint_is_the_proofs():
    model = replace(load_model("ttc"), horizon=3)
    result = verify.export(model, threshold=9)
    for noise, mark in result.fingerprints.items():
        proof = verify.certify(model, threshold=9, noise=noise, out="p").proof
        assert f"({mark})" in verify.check(proof).claim and mark in result.header_text


def test_a_proof_gives_its_settings_and_its_fingerprint():
    proof = verify.certify("ttc", threshold=4, horizon=3, out="p").proof
    result = verify.export("ttc", proof=proof)
    assert f"({result.fingerprint})" in verify.check(proof).claim
    assert result.fingerprint in result.header_text and result.model.detector.threshold == 4
    assert " *   safe:" in result.header_text
    with pytest.raises(InputError, match="another loop"):
        verify.export("esp", proof=proof)
    with pytest.raises(InputError, match="no effect"):
        verify.export("ttc", proof=proof, threshold=5)


def test_a_model_that_is_not_ready_for_its_guard_has_a_monitor():
    result = verify.export(loops.model(CART, preferred=None))
    assert result.guard is None and "preferred: missing" in result.notes[0]


def test_single_precision_that_will_not_do_is_said():
    wide = loops.model(CART, recovery=None, safe={"p": [-1e6, 1e6]})
    result = verify.export(wide, float32=True)
    assert result.stray.relative > 1e-3 and "too coarse" in result.notes[0]


@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_numbers_read_back_exactly(real):
    values = np.frombuffer(np.random.default_rng(0).bytes(4000), real)
    for value in [*values[np.isfinite(values)], real(1e16), real(3), np.finfo(real).max]:
        text = literal(value).removesuffix("f")
        assert real(text) == value and re.search("[.e]", text)


def test_names_are_safe():
    words = [*NASTY, "", "3tank", "_Bool", "stdio", "Math", "NUL", "x" * 999, "x" * 998, "湿度"]
    names = list(map(c_name, words))
    assert all(re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9]){0,39}", each) for each in names)
    assert not {"int", "stdio", "math", "nul"} & {each.lower() for each in names}
    assert list(map(c_name, names)) == names and len(set(names[-9:])) == 9
    assert len(set(constants(words))) == len(words)
    for text in map(comment, [*NASTY, "/*/", "???/", "**//"]):
        assert text.isascii() and not re.search(r"\*/|/\*|\?\?|\\|\n|@_", text)


def test_any_words_compile_as_c_and_link_from_cpp():
    n = len(NASTY)
    plant = {"time": "discrete", "A": np.eye(n) / 2, "B": np.ones((n, 1)), "C": np.eye(n)}
    tables = {"format": 1, "plant": plant, "noise": {"process": 1, "sensor": 1}}
    model = loops.model(tables, detector={"kind": "bound", "threshold": 3})
    words = {"states": tuple(NASTY), "outputs": tuple(NASTY), "units": dict(zip(NASTY, NASTY))}
    result = verify.export(replace(model, name="/*math*/", **words), out=".")
    build("-I.", "-c", result.source, "-o", "loop.o")
    Path("main.cpp").write_text(
        '#include "math_loop.h"\n'
        "int main() { math_loop_state s; return math_loop_selftest(&s) + "
        "(math_loop_step(&s, 0, 0) != MATH_LOOP_ALARM_LOST) + (MATH_LOOP_Y_INT != 6); }\n",
        encoding="utf-8",
    )
    done = call(compiler("g++", "clang++"), *WARNINGS, "main.cpp", "loop.o", "-o", "main.exe")
    assert not done.stderr and call(Path("main.exe").resolve()).returncode == 0


def test_it_has_no_data_of_its_own_and_calls_only_libm():
    source = verify.export(loops.model(CART, recovery=None), out=".").source
    build(
        "-DCART_NO_SELFTEST",
        "-O2",
        "-fno-stack-protector",
        "-ffreestanding",
        "-c",
        source,
        "-o",
        "cart.o",
    )
    if sys.platform == "linux":
        symbols = [line.split()[-2:] for line in call("nm", "cart.o").stdout.splitlines()]
        assert {kind for kind, _ in symbols} <= set("TtrU")
        assert {name for kind, name in symbols if kind == "U"} <= {"fabs"}
    assert "without -ffast-math" in call(compiler(), "-ffast-math", "-E", source).stderr


@pytest.mark.parametrize("float32", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_self_test_notices_a_changed_coefficient(float32):
    """The checksum sees the smallest change, and the vectors see one of a few percent."""
    changes = {
        "xhat_next from xhat": (1.02 if float32 else 1.0001, 3),
        "update from heard": (1.5, 3),
        "correction from r": (1 + (2e-7 if float32 else 1e-15), 1),
    }
    exports, result = [], verify.export(loops.model(CART), name="q0", float32=float32)
    for i, (table, (factor, _)) in enumerate(changes.items()):
        header, text = (
            each.replace("q0", f"q{i}").replace("Q0", f"Q{i}")
            for each in (result.header_text, result.source_text)
        )
        start = text.index("{", text.index(f"/* {table}"))
        number = re.compile(r"(?<![\d.])(?!0\.0f?,)\d+\.\d+").search(text, start)
        text = text[: number.start()] + repr(float(number[0]) * factor) + text[number.end() :]
        Path(f"q{i}.h").write_text(header, encoding="utf-8")
        (source := Path(f"q{i}.c").resolve()).write_text(text, encoding="utf-8")
        exports.append(replace(result, name=f"q{i}", source=source, header_text=header))
    code = Compiled(exports)
    assert [code.selftest(name) for name in code.exports] == [bits for _, bits in changes.values()]


def test_the_self_test_of_a_released_run_runs_alone():
    verify.export(OLD_RUN, out=".", name="old")
    build("-DOLD_SELFTEST_MAIN", "old.c", "-o", "old.exe", "-lm")
    assert call(Path("old.exe").resolve()).returncode == 0


@pytest.mark.slow
def test_a_run_needs_no_learning_library():
    script = (
        "import sys; sys.modules.update(torch=None, onnx=None, gymnasium=None)\n"
        "from stealthbound.verify import export; export(sys.argv[1], out='.', name='old')"
    )
    subprocess.run([sys.executable, "-c", script, OLD_RUN], check=True)
    assert Path("old.c").exists()
