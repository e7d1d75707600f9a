"""The scripts in examples/ run, with no torch, and print what they are there to show."""

import re
import runpy
import sys
from pathlib import Path

import pytest

PRINTS = {
    "certify_a_design": r"unsafe, first at step 23\nthreshold \S+: safe.*report: \S+html",
    "generate_attacks": r"D passes -?25 at step 31.*alarms at step \d.*D passes.*plot: \S+png",
    "audit_a_policy": r"firm: safe.*weak: unsafe",
}
SCRIPTS = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
@pytest.mark.slow(every=2)
def test_example(script, here, capsys, monkeypatch):
    if "torch" not in sys.modules:
        monkeypatch.setattr(sys, "meta_path", [NoTorch, *sys.meta_path])
    runpy.run_path(str(script))
    assert re.search(PRINTS[script.stem], capsys.readouterr().out, re.DOTALL)


class NoTorch:
    @staticmethod
    def find_spec(name, path=None, target=None):
        assert name != "torch"
