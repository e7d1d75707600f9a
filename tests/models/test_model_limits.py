"""Whatever a model file holds, the answer is a Model or an InputError, and it comes quickly."""

import re
import subprocess
import sys
import warnings
from contextlib import suppress

import pytest
from effort import examples
from hypothesis import given, settings
from hypothesis import strategies as st

from stealthbound.models import InputError, Model, load_model

TTC, A = load_model("ttc").text, "[[1, 0.1], [0, 1]]"
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
from stealthbound.models import InputError, load_model
for path in sys.argv[1:]:
    try:
        print(load_model(path).name)
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_past_a_limit_comes_a_quick_refusal(tmp_path, monkeypatch):
    cases = [
        (TTC.replace(A, '"eye(100000)"'), "limit is 500"),
        (TTC.replace(A, str([[0]] * 501)), "limit is 500"),
        (TTC.replace(A, f'"{"1 " * 10**5}"'), "limit of 500"),
        (TTC.replace("[[0.005], [0.1]]", '"ones(2, 501)"'), "limit is 500"),
        (TTC.replace("[[1, 0]]", '"ones(501, 2)"'), "limit is 500"),
        (TTC.replace("horizon = 100", "horizon = 1000001"), "to 1000000"),
        (TTC.replace("window = 5", "window = 1000001"), "to 1000000"),
        (TTC.replace(A, '"[1e999999999999999999999]"'), "exponent"),
        (TTC + "[[constraint]]\n" * 2001, "limit is 2000"),
        ("#" * (2**24 + 1), "16 MB"),
        ("a = [" + "0," * 1_000_001 + "]", "1,000,000"),
        ("[a]\n" * 50_001, "50,000"),
        ("a." * 10**5 + "a = 1", "nested"),
        ('"a".' * 10**5 + "a = 1", "nested"),
        ("a = " + "[" * 9, "nested"),
        ("a = 0." + "1" * 10**6, "digits"),
    ]
    paths = [tmp_path / f"{i}.toml" for i in range(len(cases))]
    for path, (text, _) in zip(paths, cases):
        path.write_text(text, encoding="utf-8")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    command = [sys.executable, "-c", CAPPED, *paths]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
    for line, (_, message) in zip(done.stdout.splitlines(), cases, strict=True):
        assert message in line


SHORT = """format = 1
plant = { time = "continuous", dt = 0.1, A = "[0 1; 0 -0.2]", B = [0, 0.5], C = "eye(2)" }
noise = { process = 0.01, sensor = "diag([1 2])" }
controller = { Q = [10, 1], R = 0.1 }
detector = { kind = "chi2", window = 2, far = 0.01 }
operating_point = { x1 = 2.5, u1 = 1 }
units = { x1 = "m" }
constraint = [{ name = "gap", row = "[1 0.4]", range = [-inf, 4] }]
"""
NUMBERS = [b"0", b"-1", b"2", b"1e100", b"-1e100", b"1e-300", b"1e-324", b"inf", b"nan", b"1e9"]
WORDS = [*NUMBERS, *b'[] {} [[]] true "" "a.mat" 2020-01-01 [ ] " \' ; , . \xff \0 \r'.split(b" ")]
CUTS = {
    "bytes": (rb"[\s\S]", st.binary(max_size=2)),
    "lines": (rb".+\n", st.sampled_from([b"", *TTC.encode().splitlines(keepends=True)])),
    "tokens": (rb'"[^"\n]*"|[-\w.]+|\S', st.sampled_from(WORDS)),
    "values": (rb"(?<== ).+", st.sampled_from(WORDS)),
    "numbers": (rb"-?\b\d[\d.]*", st.sampled_from(NUMBERS)),
}


@settings(max_examples=examples(400), derandomize=True, database=None, deadline=5000)
@given(st.sampled_from([TTC, SHORT]), st.sampled_from(list(CUTS)), st.data())
def test_mutated_files(tmp_path_factory, text, cut, data):
    content, (pattern, pieces) = re.sub("#.*\n", "", text).encode(), CUTS[cut]
    for _ in range(data.draw(st.integers(1, 3))):
        start, end = data.draw(st.sampled_from([m.span() for m in re.finditer(pattern, content)]))
        content = content[:start] + data.draw(pieces) + content[end:]
    (path := tmp_path_factory.getbasetemp() / "mutant.toml").write_bytes(content)
    with warnings.catch_warnings(), suppress(InputError):
        warnings.simplefilter("error")
        assert isinstance(load_model(path), Model)
