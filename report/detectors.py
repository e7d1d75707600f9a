"""A model's detectors, and their false alarms, in words."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..proofs.wording import number

if TYPE_CHECKING:
    from ..models import Detector


def named(detector: Detector, outputs: Sequence[str]) -> str:
    """Its kind, and its sensors if the file names them."""
    sensors = " and ".join(outputs[i] for i in detector.sensors or ())
    return f"{detector.kind} on {sensors}" if sensors else detector.kind


def settings(detector: Detector) -> list[str]:
    """All but its threshold."""
    found = [f"{key} {number(value)}" for key, value in detector.parameters.items()]
    own = detector.settings
    for key, unit in (("taps", "tap"), ("A", "state")):
        if count := len(own.get(key, ())):
            found.append(f"{count} {unit}{'s' * (count > 1)}")
    return found + ["in physical units"] * (own.get("scale") == "physical")


def described(detector: Detector, outputs: Sequence[str]) -> str:
    return ", ".join([named(detector, outputs), *settings(detector)])


def how_often(far: float, dt: float) -> str:
    if not far or math.isinf(dt / far):
        return "false alarms are too rare to count"
    return f"a false alarm every {1 / far:.6g} steps ({dt / far:.6g} s) on average"
