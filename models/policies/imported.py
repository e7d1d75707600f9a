"""What every reader returns."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..network import Network


@dataclass(frozen=True, eq=False)
class Imported:
    network: Network
    source: str
    format: str
    """`onnx`, `stable-baselines3`, `mat`, `run`, or `arrays` for a network given in Python."""
    metadata: Mapping[str, str]
    comparison: str
    """How it was compared with the original, or why not, and what was assumed or rounded."""
