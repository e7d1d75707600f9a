import collections
import functools
import gc
import hashlib
import os
import sys
from pathlib import Path

import pytest
from effort import LONG, examples
from hypothesis import HealthCheck, settings

from stealthbound import proofs, second_checker

# Each full collection walks all of torch and scipy, and by default they come too often.
gc.set_threshold(50_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=examples(25),
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# The second checker's allowance, in its own units of work: about a microsecond each.
WORK_PER_PROOF, WORK_PER_TEST = 3e5, 1e6
accepted: list[proofs.Proof] = []
checked_twice: set[bytes] = set()


def pytest_collection_modifyitems(items):
    """Outside a long run, `slow` skips a test, and `slow(every=n)` keeps one of each n cases.

    A case's own mark holds beside its test's.
    """
    seen = collections.Counter()
    for item in () if LONG else items:
        if strides := [mark.kwargs.get("every") for mark in item.iter_markers("slow")]:
            family = (item.path, item.originalname)
            if any(not every or seen[family] % every for every in strides):
                item.add_marker(pytest.mark.skip(reason="slow: python dev.py long runs it"))
            seen[family] += 1


def note_accepted_proofs():
    """Wrap `establish` in each module that holds it. Modules imported later get the wrapper."""
    establish = proofs.establish

    @functools.wraps(establish)
    def noting(proof, *arguments, **keywords):
        findings = establish(proof, *arguments, **keywords)
        accepted.append(proof)
        return findings

    for name, module in list(sys.modules.items()):
        if name.startswith("stealthbound.") and vars(module).get("establish") is establish:
            module.establish = noting


note_accepted_proofs()


@pytest.fixture(autouse=True)
def second_opinion(tmp_path_factory):
    """The second checker must accept what the main one did, or say that it is beyond it.

    It runs after the test, so that it takes nothing from a search's time limit.
    """
    yield accepted
    waiting, left, usual = accepted.copy(), WORK_PER_TEST, second_checker.WORK.most
    accepted.clear()
    while waiting and left > 0:
        text = proofs.dumps(waiting.pop())
        if (digest := hashlib.sha256(text.encode()).digest()) in checked_twice:
            continue
        checked_twice.add(digest)
        second_checker.WORK.most = WORK_PER_PROOF
        code, reason = second_checker.check(text)
        second_checker.WORK.most = usual
        left -= second_checker.WORK.done
        if code not in (second_checker.VALID, second_checker.BEYOND):
            path = tmp_path_factory.mktemp("disputed") / "proof.json"
            path.write_text(text, encoding="utf-8")
            pytest.fail(f"only the main checker accepts {path}: {reason}")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty current folder, for commands that write files."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def no_layout(monkeypatch):
    """For tests that look at no picture. Each is drawn, but fitting its margins costs far more."""
    monkeypatch.setattr("matplotlib.figure.Figure.get_layout_engine", lambda _: None)


@pytest.fixture
def few_false_alarms(monkeypatch):
    """For tests that do not read a page's time between false alarms: it is simulated roughly."""
    monkeypatch.setattr("stealthbound.models.detectors.episodes._WANTED", 300)


@pytest.fixture
def samples():
    """The folder of other people's files, which their licences keep out of this repository."""
    if not (folder := os.environ.get("STEALTHBOUND_SAMPLES")):
        pytest.skip("set STEALTHBOUND_SAMPLES to the folder of sample files")
    return Path(folder)
