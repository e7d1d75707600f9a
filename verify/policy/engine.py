"""The engine for loops that have a detector policy."""

from ..conic import ConicEngine


class PolicyEngine(ConicEngine):
    """Bounds hold whatever the policy does, and attacks are replayed through it."""
