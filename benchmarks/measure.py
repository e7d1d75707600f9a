"""Timing a command as a whole process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

PROGRAM = str(Path(sys.executable).with_name("stealthbound"))


@dataclass(frozen=True)
class Measured:
    seconds: float
    megabytes: float
    data: Any


def process(*command: object) -> Measured:
    """Wall time, peak memory and JSON output of one run."""
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        child = subprocess.Popen(list(map(str, command)), stdout=output, stderr=subprocess.DEVNULL)
        _, _, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        output.seek(0)
        return Measured(seconds, usage.ru_maxrss / 1024, json.load(output))


def median(runs: int, *command: object) -> Measured:
    return sorted((process(*command) for _ in range(runs)), key=lambda m: m.seconds)[runs // 2]


def stealthbound(*arguments: object, runs: int = 1) -> Measured:
    return median(runs, PROGRAM, *arguments, "--json")
