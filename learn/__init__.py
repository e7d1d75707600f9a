"""Training and evaluating the three agents. Each name is imported when it is first used, so
that only training needs torch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .evaluation import Evaluation, evaluate
    from .training import TrainResult, train

__all__ = ["Evaluation", "TrainResult", "evaluate", "train"]
_HOMES = {
    "Evaluation": "evaluation",
    "evaluate": "evaluation",
    "TrainResult": "training",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
