"""Loops whose detector is a network: prove through a cover, break through the network itself."""

from typing import Any

from .engine import PolicyEngine
from .shield import with_shield

__all__ = ["DetectorAudit", "PolicyEngine", "audit_detector", "with_shield"]  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ..questions import detector_audit

    return getattr(detector_audit, name)
