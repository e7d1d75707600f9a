"""Networks that other programs trained. docs/networks.md describes what is read."""

from .imported import Imported
from .reading import import_detector_policy, read_controller, read_detector_policy, read_network

__all__ = [
    "Imported",
    "import_detector_policy",
    "read_controller",
    "read_detector_policy",
    "read_network",
]
