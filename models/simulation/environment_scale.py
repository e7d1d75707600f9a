"""How the Gymnasium environments scale what an agent sees and does, for those who read its file."""

from typing import Any

from .arena import Space

VIEW_LIMIT = 100.0
"""Observations are clipped to this many times their usual size."""
RECORD = "stealthbound_scaling"
"""The attribute of the observation space that holds `record`. A saved policy keeps its spaces."""


def record(role: str, space: Space, betas: tuple[float, ...]) -> dict[str, Any]:
    """In plain types, so that loading the policy does not need this package."""
    sizes = {key: value.tolist() for key, value in space._asdict().items()}
    return {"role": role, "betas": [float(beta) for beta in betas]} | sizes
