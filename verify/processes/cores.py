"""How many cores a command may use, and the environment that holds a child process to one."""

import os
import sys

from ...models.errors import InputError

LIMIT = "STEALTHBOUND_CORES"
_LIBRARIES = ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "RAYON_NUM", "VECLIB_MAXIMUM")


def cores() -> int:
    found = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    if not (most := os.environ.get(LIMIT, "").strip()):
        return found
    if not (most.isdecimal() and len(most) < 10 and int(most)):
        raise InputError(
            f"the environment variable {LIMIT}: found {most[:40]!r}. "
            "Give a whole number from 1 up, or unset it."
        )
    return min(found, int(most))


def one_core_environment() -> dict[str, str]:
    """For a child that imports the same modules as this process does."""
    threads = {f"{name}_THREADS": "1" for name in _LIBRARIES}
    path = os.pathsep.join(filter(None, map(str, sys.path)))
    return os.environ | threads | {LIMIT: "1", "PYTHONPATH": path}
