"""Loops whose detector is a network: prove through a cover, break through the network itself."""

from .engine import PolicyEngine

__all__ = ["PolicyEngine"]
