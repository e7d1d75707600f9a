"""The package as it is installed."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from itertools import chain
from pathlib import Path

from packaging.requirements import Requirement
from running import run

ROOT = Path(__file__).parent.parent
PACKAGES = [path.parent.name for path in ROOT.glob("*/__init__.py")]


def test_the_version_is_the_projects():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"][
        "version"
    ]
    result = run("--version")
    assert (result.exit_code, result.stdout) == (0, f"stealthbound {version}\n")


def test_every_requirement_is_pinned_to_a_version_that_it_allows():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    text = (ROOT / "constraints.txt").read_text(encoding="utf-8")
    pins = dict(re.findall(r"^([\w-]+)==(\S+)", text, re.MULTILINE))
    for line in chain(project["dependencies"], *project["optional-dependencies"].values()):
        if (wanted := Requirement(line)).name != "stealthbound":
            assert wanted.name in pins, "run python dev.py lock"
            assert pins[wanted.name] in wanted.specifier, "run python dev.py lock"
    assert f"ruff=={pins['ruff']}]" in (ROOT / ".pre-commit-config.yaml").read_text("utf-8")


def test_the_wheel_runs_the_main_job_away_from_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    left_out = shutil.ignore_patterns(
        ".*", "*.egg-info", "__pycache__", "build", "stealthbound-out"
    )
    shutil.copytree(ROOT, source, ignore=left_out)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    for folder in PACKAGES:
        for path in (source / folder).rglob("*.*"):
            assert (site / "stealthbound" / path.relative_to(source)).exists()
    shipped = {path.name for path in (site / "stealthbound").iterdir()}
    assert shipped == {*PACKAGES, "cli.py", "second_checker.py"}
    (tmp_path / "models.py").write_text("raise SystemExit('the user has a models.py')")
    code = (
        "import sys; sys.modules['torch'] = None\n"
        "from stealthbound import verify\n"
        f"assert verify.__file__.startswith({str(site)!r}), verify.__file__\n"
        "assert verify.certify('ttc').first_unsafe_step == 23"
    )
    # -S keeps the editable install's import hook out of the way.
    paths = os.pathsep.join([str(site), *(each for each in sys.path if "site-packages" in each)])
    environment = os.environ | {"PYTHONPATH": paths}
    subprocess.run([sys.executable, "-S", "-c", code], check=True, cwd=tmp_path, env=environment)
