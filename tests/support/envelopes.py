"""An envelope from arrays."""

from typing import Any

from stealthbound.proofs.kernel.exact import Range, decimal
from stealthbound.proofs.networks import policy


def Envelope(betas: Any, rows: Any, low: Any, high: Any) -> policy.Envelope:
    """With finite limits. Each double stands for its shortest decimal."""
    betas, low, high, *rows = (tuple(map(decimal, each)) for each in (betas, low, high, *rows))
    return policy.Envelope(betas, tuple(rows), tuple(map(Range, low, high)))
