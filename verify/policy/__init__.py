"""Loops whose detector is a network: prove through a cover, break through the network itself."""

from .audit import DetectorAudit, audit_detector
from .engine import PolicyEngine
from .shield import with_shield

__all__ = ["DetectorAudit", "PolicyEngine", "audit_detector", "with_shield"]
