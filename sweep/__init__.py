"""A grid of designs, worked through by local processes or by a cluster. Each name is imported when
it is first used, so that a worker loads only what its tasks need."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .results import Row, SweepResult
    from .sweeping import sweep

__all__ = ["Row", "SweepResult", "sweep"]
_HOMES = {"Row": "results", "SweepResult": "results", "sweep": "sweeping"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
