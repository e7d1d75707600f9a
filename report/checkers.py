"""The two checkers that go into a dossier. Each is one file, and needs Python alone."""

import io
import subprocess
import sys
import zipfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from .. import second_checker

_ROOT = Path(__file__).parent.parent
_PRINTING = ("standalone", "checking", "terminal")
_MAIN = """\
import sys

if sys.version_info < (3, 11):
    sys.stderr.write("error: this checker needs Python 3.11 or later.\\n")
    sys.exit(2)

from checker.report.standalone import main

sys.exit(main(sys.argv[1:]))
"""


class Opinion(NamedTuple):
    """What the second checker makes of a proof."""

    code: int | None
    """Its exit code. None if it was not seen to finish."""
    reason: str


@cache
def packed_checker() -> bytes:
    """proofs/ as a zip application. The same sources always give the same bytes, which
    `zipapp.create_archive` would not: it records the time, and the system."""
    paths = [*(_ROOT / "proofs").rglob("*.py"), *(_ROOT / f"report/{n}.py" for n in _PRINTING)]
    sources = {f"checker/{path.relative_to(_ROOT).as_posix()}": _source(path) for path in paths}
    sources |= {"checker/__init__.py": b"", "checker/report/__init__.py": b""}
    sources["__main__.py"] = _MAIN.encode()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in sorted(sources):
            entry = zipfile.ZipInfo(name)  # dated 1980, and not compressed
            entry.create_system, entry.external_attr = 3, 0o100644 << 16
            archive.writestr(entry, sources[name])
    return buffer.getvalue()


def independent_checker() -> bytes:
    return _source(Path(second_checker.__file__))


def second_opinion(proof: Path, seconds: float) -> Opinion:
    """Run the second checker as a reader will, in a process that can be stopped."""
    command = [sys.executable, "-I", "-S", second_checker.__file__, str(proof.absolute())]
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds
        )
    except (OSError, subprocess.TimeoutExpired):
        return Opinion(None, "")
    _, said, reason = done.stdout.decode(errors="replace").partition(": ")
    return Opinion(done.returncode, reason.splitlines()[0]) if said else Opinion(None, "")


def _source(path: Path) -> bytes:
    return path.read_bytes().replace(b"\r\n", b"\n")
