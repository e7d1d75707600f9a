"""A training run as a folder. docs/run-format.md describes the format."""

from .folder import (
    EXPORTS,
    FORMAT,
    INDEX,
    MODEL,
    ROLES,
    VERSION,
    WEIGHTS,
    TrainedRun,
    is_run,
    load_run,
    require_same_loop,
    save_run,
)

__all__ = [
    "EXPORTS",
    "FORMAT",
    "INDEX",
    "MODEL",
    "ROLES",
    "VERSION",
    "WEIGHTS",
    "TrainedRun",
    "is_run",
    "load_run",
    "require_same_loop",
    "save_run",
]
