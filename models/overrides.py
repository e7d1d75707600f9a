"""Command-line changes to a model's detector."""

from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from typing import Any

from .detectors import build_detector
from .model import Model


def with_detector(
    model: Model,
    *,
    detector: str | None = None,
    window: int | None = None,
    bias: float | Fraction | Decimal | None = None,
    beta: float | Fraction | Decimal | None = None,
    threshold: float | Fraction | Decimal | None = None,
    far: float | Fraction | Decimal | None = None,
) -> Model:
    """The model with these settings in place of its own. Messages name them as flags.

    A threshold or a rate replaces whichever of the two the model states. Otherwise the stated one
    is kept, so a new window changes the threshold of a model that states `far`. Nothing carries
    over to another kind of detector.
    """
    flags = {"kind": detector, "window": window, "threshold": threshold, "far": far}
    flags |= {"bias": bias, "beta": beta}
    flags = {key: value for key, value in flags.items() if value is not None}
    if not flags:
        return model
    own = model.detector
    settings: dict[str, Any] = {"kind": "none"}
    if own is not None and detector in (None, own.kind):
        settings = {"kind": own.kind, **own.parameters}
        if threshold is None and far is None:
            settings |= {"threshold": own.threshold} if own.far is None else {"far": own.far}
    residues = None if model.S is None else model.residues
    return replace(model, detector=build_detector(settings | flags, residues, _flag))


def _flag(key: str) -> str:
    return "--detector" if key == "kind" else f"--{key}"
