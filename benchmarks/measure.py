"""Timing a command as a whole process."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stealthbound.models import Model

PROGRAM = str(Path(sys.executable).with_name("stealthbound"))


@dataclass(frozen=True)
class Measured:
    seconds: float
    megabytes: float
    data: Any
    """Its JSON output; None if it was stopped."""
    cpu: float
    """In seconds."""

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def process(*command: object, limit: float = 3600) -> Measured:
    """Wall time, peak memory and output of one run, which is stopped after `limit` seconds."""
    launch = (sys.executable, Path(__file__).with_name("launch.py"), limit, *command)
    child = subprocess.run(list(map(str, launch)), capture_output=True, check=True)
    seconds, kilobytes, finished, cpu = map(float, child.stderr.split())
    return Measured(seconds, kilobytes / 1024, json.loads(child.stdout) if finished else None, cpu)


def stealthbound(*arguments: object, runs: int = 1, limit: float = 3600) -> Measured:
    """The median of several runs."""
    results = [process(PROGRAM, *arguments, "--json", limit=limit) for _ in range(runs)]
    return sorted(results, key=lambda each: each.seconds)[runs // 2]


def baseline(*arguments: object, limit: float = 3600) -> Measured:
    return process(
        sys.executable, Path(__file__).with_name("baselines.py"), *arguments, limit=limit
    )


def arrays(model: Model, rows: Any, path: Path, kappa: float = 0.0) -> Path:
    """The loop as the float baselines take it. With a `kappa`, it has Gaussian noise."""
    assert model.detector
    process, sensor = model.noise_factors if kappa else (0.0, 0.0)
    np.savez(
        path,
        **{name: getattr(model, name) for name in "ABCKL"},
        white=np.linalg.cholesky(model.S_inv),
        initial=[float(each.high) for each in model.initial],
        held=[each.high > 0 for each in model.sensor_attack],
        window=model.detector.parameters["window"],
        threshold=float(model.detector.threshold),
        rows=rows,
        kappa=kappa,
        process=process,
        sensor=sensor,
        pushes=[float(each.high) for each in model.actuator_attack],
        limits=np.array(model.input_limits, dtype=float),
    )
    return path
