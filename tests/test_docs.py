"""The examples in the README and the docs are run, page by page, and their output is compared.

`python dev.py wheel` runs them with an installed `stealthbound` program, and the `sh` blocks too.
"""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from running import run

import stealthbound

INSTALLED = bool(os.environ.get("STEALTHBOUND_INSTALLED"))
ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
KINDS = "console|python|sh" if INSTALLED else "console|python"
BLOCK = re.compile(
    rf'^```({KINDS}|(?:toml|diff) title="(.+?)")\n(.*?)^```', re.MULTILINE | re.DOTALL
)
NEEDS_A_CLONE = re.compile(r"dev\.py|benchmarks/")
# Exit code 1 is a verdict. dask's own program would start in the environment that lent it.
SHELL = """
stealthbound() { command stealthbound "$@" || [ $? = 1 ]; }
dask() { exec python -m dask "$@"; }
trap 'for job in $(jobs -p); do kill "$job" || true; done; wait' EXIT
"""
SLOW = ("how-to-design.md", "synthesis.md")
SAMPLES = {"how-to-log.md": "tclab_step_test.csv"}

DECIMAL = r"(\d+\.\d+)"


def matches(shown, printed):
    """`...` stands for any text, and a decimal's last digit may differ between machines."""
    parts = re.split(DECIMAL, shown)
    pattern = DECIMAL.join(re.escape(part).replace(re.escape("..."), ".*?") for part in parts[::2])
    found = re.fullmatch(pattern, printed, re.DOTALL)
    return found and list(map(float, found.groups())) == pytest.approx(
        list(map(float, parts[1::2])), rel=1e-3
    )


def patch(path, diff):
    """Each run of `-` lines must be in the file, and gives way to the `+` lines after it."""
    text = path.read_text(encoding="utf-8")
    for old, new in re.findall(r"((?:^-.*\n)+)((?:^\+.*\n)*)", diff, re.MULTILINE):
        old, new = (re.sub(r"(?m)^.", "", each) for each in (old, new))
        assert old in text
        text = text.replace(old, new, 1)
    path.write_text(text, encoding="utf-8")


def on_a_free_port(script):
    """A scheduler of the developer's own may be listening on dask's usual port."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        return script.replace("8786", str(server.getsockname()[1]))


def printed_by(arguments):
    if INSTALLED:
        utf8 = os.environ | {"PYTHONUTF8": "1"}
        command = ["stealthbound", *arguments]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", env=utf8)
        assert done.returncode in (0, 1) and "Traceback" not in done.stderr, done.stderr
        return done.stdout
    result = run(*arguments)
    assert result.exit_code in (0, 1), result.output
    return result.stdout


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.name in SLOW))
        for page in PAGES
        if BLOCK.search(page.read_text(encoding="utf-8"))
    ],
    ids=lambda page: page.name,
)
def test_examples(page, here, request):
    names = {}
    if INSTALLED:
        sources = [*stealthbound.__path__, shutil.which("stealthbound")]
        assert all(Path(each).is_relative_to(sys.prefix) for each in sources), sources
    if sample := SAMPLES.get(page.name):
        shutil.copy(request.getfixturevalue("samples") / sample, here)
    for kind, title, body in BLOCK.findall(page.read_text(encoding="utf-8")):
        if kind.startswith("diff"):
            patch(here / title, body)
        elif title:
            (here / title).write_text(body, encoding="utf-8")
        elif kind == "python":
            exec(body, names)
        elif kind == "sh":
            if not NEEDS_A_CLONE.search(body):
                subprocess.run(["bash", "-ec", SHELL + on_a_free_port(body)], check=True)
        else:
            for example in re.split(r"^\$ ", body, flags=re.MULTILINE)[1:]:
                command, _, shown = example.partition("\n")
                command, _, target = command.partition(" > ")
                program, *arguments = shlex.split(command)
                assert program == "stealthbound"
                printed = printed_by(arguments)
                if target:
                    (here / target).write_text(printed, encoding="utf-8")
                elif shown.strip():
                    assert matches(shown, printed), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
