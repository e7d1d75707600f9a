"""Command-line changes to a model's detector."""

from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from typing import Any

from .detectors import KINDS, build_detector
from .errors import InputError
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
    is kept, so a new window changes the threshold of a model that states `far`. Another kind of
    detector keeps the model's false-alarm rate, and has default parameters: a window of 1, a bias
    of 1.5 for each output, a beta of 0.1.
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
    elif isinstance(detector, str) and detector in KINDS:
        settings = KINDS[detector].flag_defaults(len(model.outputs))
        if own is not None and threshold is None and far is None:
            settings["far"] = own.far or _own_rate(model)
    residues = None if model.S is None else model.residues
    return replace(model, detector=build_detector(settings | flags, residues, _flag))


def _own_rate(model: Model) -> float:
    if not 0 < (rate := model.false_alarm_rate) < 1:
        raise InputError(
            f"--detector: the model's own false-alarm rate is {rate:g}, which another kind cannot "
            "keep. Add --threshold, or --far with a rate strictly between 0 and 1."
        )
    return rate


def _flag(key: str) -> str:
    return "--detector" if key == "kind" else f"--{key}"
