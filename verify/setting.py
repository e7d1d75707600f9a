"""The public names of `options`: from a model and the options to an exact loop."""

from .options import (
    DEFAULT_RISK,
    DEFAULT_TIMEOUT,
    DETECTOR_OPTIONS,
    MODEL_OPTIONS,
    NETWORK_OPTIONS,
    EngineName,
    Options,
    Setting,
    choice,
    kappa_for,
    overridden,
    with_networks,
)
from .options import resolve_options as settle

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
