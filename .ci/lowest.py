"""Install the oldest core dependencies that pyproject.toml allows, and use each of them."""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def pins() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for each in project["dependencies"]:
        if ">=" not in each:
            sys.exit(f"pyproject.toml: {each} has no lower bound. Add one, with >=.")
    return [each.replace(">=", "==") for each in project["dependencies"]]


def main() -> int:
    # PYTHONPATH could bring in the checkout or newer packages.
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        python = work / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python"
        # pip builds in the source folder, so it gets a copy.
        left_out = shutil.ignore_patterns(".*", "*.egg-info", "build", "stealthbound-out", "tests")
        shutil.copytree(ROOT, work / "source", ignore=left_out)
        print("Lowest versions:", *pins(), flush=True)
        for command in (
            [sys.executable, "-m", "venv", work / "venv"],
            [python, "-m", "pip", "install", "--quiet", "--no-compile", work / "source", *pins()],
            [python, ROOT / ".ci" / "smoke.py"],
        ):
            if code := subprocess.run(command, cwd=work, env=environment).returncode:
                return code
    return 0


if __name__ == "__main__":
    sys.exit(main())
