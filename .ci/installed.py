"""Run the manual's examples from a wheel, installed outside the checkout. Arguments go to pytest.

The temporary environment borrows this one's dependencies, and stealthbound comes from the wheel.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main() -> int:
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        paths = sysconfig.get_paths("venv", {"base": work / "venv", "platbase": work / "venv"})
        python = Path(paths["scripts"], Path(sys.executable).name)

        def call(*command: str | Path) -> None:
            line = [sys.executable, "-m", *command]
            done = subprocess.run(line, cwd=work, env=environment, capture_output=True, text=True)
            if done.returncode:
                sys.exit(done.stdout + done.stderr)

        # setuptools builds in the source folder, so it gets a copy.
        left_out = shutil.ignore_patterns(".*", "*.egg-info", "build", "stealthbound-out", "tests")
        shutil.copytree(ROOT, work / "source", ignore=left_out)
        call("build", "--wheel", "--no-isolation", "--outdir", ".", "source")
        shutil.rmtree(work / "source")
        venv.create(work / "venv", symlinks=os.name != "nt")
        call("pip", "--python", python, "install", "--no-deps", *work.glob("*.whl"))
        # Python reads no .pth file in a folder that is added so, and thus no editable install.
        borrowed = Path(paths["purelib"], "borrowed.pth")
        borrowed.write_text(sysconfig.get_path("purelib"), encoding="utf-8")

        environment |= {
            "PATH": paths["scripts"] + os.pathsep + environment["PATH"],
            "STEALTHBOUND_INSTALLED": "1",
            "STEALTHBOUND_LONG": "1",
        }
        tests = f"{ROOT / 'tests' / 'test_docs.py'}::test_examples"
        command = [python, "-m", "pytest", tests, "--verbose", "--durations=0", *sys.argv[1:]]
        return subprocess.run(command, cwd=work, env=environment).returncode


if __name__ == "__main__":
    sys.exit(main())
