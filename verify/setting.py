"""The public names for going from a model and the options to an exact loop."""

from .network_options import NETWORK_OPTIONS, with_networks
from .options import (
    DEFAULT_TIMEOUT,
    DETECTOR_OPTIONS,
    MODEL_OPTIONS,
    EngineName,
    Options,
    Setting,
    choice,
    overridden,
)
from .options import resolve_options as settle
from .risk import DEFAULT_RISK, kappa_for

__all__ = [
    "DEFAULT_RISK",
    "DEFAULT_TIMEOUT",
    "DETECTOR_OPTIONS",
    "MODEL_OPTIONS",
    "NETWORK_OPTIONS",
    "EngineName",
    "Options",
    "Setting",
    "choice",
    "kappa_for",
    "overridden",
    "settle",
    "with_networks",
]
