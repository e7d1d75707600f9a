"""Set up .venv and run a task in it, on Windows, macOS or Linux: python dev.py TASK [ARGUMENT...]

demo    certify the bundled loop ttc, and check both proofs
quick   ruff and a part of the tests, without torch; arguments go to pytest
test    ruff, pyright and the tests; arguments go to pytest
long    the tests with every slow case, and three times the random examples
fuzz    arbitrary certificates against enumerated runs; reads FUZZ_SEED and FUZZ_ROUNDS
docs    build the manual and the API reference into build/site; arguments go to mkdocs build
wheel   run the manual's examples from a wheel, outside the checkout; arguments go to pytest
bench   every benchmark, or those that are named
setup   only install what `test` needs
lock    rewrite constraints.txt; arguments go to uv, such as --upgrade
"""

import hashlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")
# What a task needs, by the name of its extra, and the other installs that hold that too.
HELD_BY = {"core": ("docs", "quick", "dev"), "docs": ("dev",), "quick": ("dev",), "dev": ()}
# Each test process gets one core. Idle processes take tests from the queues of busy ones.
PYTEST = ("pytest", "-n", "2", "--dist", "worksteal")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# pip compiles nothing, so that only what is used is compiled, once. Container images often forbid
# keeping the result, and each of the tests' many processes would then compile scipy again.
KEEP_BYTECODE = {"PYTHONDONTWRITEBYTECODE": ""}
# pyright runs on node, and spends less on collecting garbage with more room for new objects.
LARGE_NURSERY = {"NODE_OPTIONS": "--max-semi-space-size=128"}
# The layers, the released names and files, false proofs, the models, and known verdicts.
QUICK = (
    "tests/test_imports.py",
    "tests/release/test_surface.py",
    "tests/release/test_stored_files.py",
    "tests/proofs/test_false_claims.py",
    "tests/models/test_load.py",
    "tests/models/test_simulation.py",
    "tests/models/test_detectors.py",
    "tests/verify/test_plants.py",
)


def start(
    program: str, *arguments: str, env: dict[str, str] | None = None
) -> subprocess.Popen[bytes]:
    print(">", program, *arguments, flush=True)
    variables = os.environ | KEEP_BYTECODE | (env or {})
    return subprocess.Popen([BIN / program, *arguments], cwd=ROOT, env=variables)


def run(program: str, *arguments: str, expect: int = 0, env: dict[str, str] | None = None) -> None:
    if (code := start(program, *arguments, env=env).wait()) != expect:
        sys.exit(f"dev.py: {program} exited with {code}, and should with {expect}.")


def install(level: str) -> None:
    """Install into .venv, unless that was done since the requirements last changed."""
    files = ("pyproject.toml", "constraints.txt")
    digest = hashlib.sha256(b"".join((ROOT / name).read_bytes() for name in files)).digest()
    stamps = [VENV / f".{each}" for each in (level, *HELD_BY[level])]
    if any(stamp.exists() and stamp.read_bytes() == digest for stamp in stamps):
        return
    if not shutil.which("pip", path=BIN) and subprocess.call([sys.executable, "-m", "venv", VENV]):
        sys.exit("dev.py: could not make .venv. On Debian or Ubuntu, install python3-venv.")
    # The demo gets the versions that a user would.
    what = ["."] if level == "core" else [f".[{level}]", "--constraint", "constraints.txt"]
    run("python", "-m", "pip", "install", "--quiet", "--no-compile", "--editable", *what)
    stamps[0].write_bytes(digest)


def lint() -> None:
    run("ruff", "check", ".")
    run("ruff", "format", "--check", ".")


def demo() -> None:
    out = "stealthbound-out/demo"
    shutil.rmtree(ROOT / out, ignore_errors=True)
    run("stealthbound", "certify", "ttc", "--out", out, expect=1)  # 1 is "unsafe"
    run("stealthbound", "certify", "ttc", "--horizon", "20", "--out", out)
    run("stealthbound", "check", f"{out}/ttc-attack.json", "--model", "ttc")
    run("stealthbound", "check", f"{out}/ttc-certificate.json", "--model", "ttc")


def quick(*arguments: str) -> None:
    lint()
    run(*PYTEST, *QUICK, *arguments, env=ONE_THREAD)


def test(*arguments: str) -> None:
    lint()
    # pyright would otherwise judge calls that only some systems have by the system it runs on.
    with start("pyright", "--pythonplatform", "Linux", env=LARGE_NURSERY) as types:
        run(*PYTEST, *arguments, env=ONE_THREAD)
    if types.returncode:
        sys.exit("dev.py: pyright found errors. They are printed above.")


def long(*arguments: str) -> None:
    run(*PYTEST, *arguments, env=ONE_THREAD | {"STEALTHBOUND_LONG": "1"})


def fuzz(*arguments: str) -> None:
    seed = os.environ.get("FUZZ_SEED") or str(int(time.time()))
    rounds = os.environ.get("FUZZ_ROUNDS") or "100"
    file = "tests/proofs/test_arbitrary_certificates.py"
    run("pytest", "-s", file, *arguments, env={"FUZZ_SEED": seed, "FUZZ_ROUNDS": rounds})


def docs(*arguments: str) -> None:
    # The theme warns of MkDocs 2, which pyproject.toml rules out.
    run("mkdocs", "build", "--strict", *arguments, env={"NO_MKDOCS_2_WARNING": "1"})


def wheel(*arguments: str) -> None:
    run("python", ".ci/installed.py", *PYTEST[1:], *arguments, env=ONE_THREAD)


def bench(*names: str) -> None:
    run("python", "benchmarks/run.py", *names)


def lock(*arguments: str) -> None:
    run("python", "-m", "pip", "install", "--quiet", "uv")
    flags = "--extra dev --universal --python-version 3.11 --no-annotate --quiet"
    header = ("--custom-compile-command", "python dev.py lock")
    files = ("pyproject.toml", "--output-file", "constraints.txt")
    run("uv", "pip", "compile", *files, *flags.split(), *header, *arguments)


TASKS = {
    "demo": ("core", demo),
    "quick": ("quick", quick),
    "test": ("dev", test),
    "long": ("dev", long),
    "fuzz": ("quick", fuzz),
    "docs": ("docs", docs),
    "wheel": ("dev", wheel),
    "bench": ("dev", bench),
    "setup": ("dev", lambda: None),
    "lock": ("core", lock),
}

if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"dev.py: needs Python 3.11 or later, found {sys.version.split()[0]}.")
    task, *rest = sys.argv[1:] or [""]
    if task not in TASKS or (rest and task in ("demo", "setup")):
        print(__doc__)
        sys.exit(0 if task in ("-h", "--help") else 2)
    level, action = TASKS[task]
    install(level)
    action(*rest)
