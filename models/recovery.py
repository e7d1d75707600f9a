"""The public names of `simulation.supervisor`: who controls the plant after an alarm."""

from .simulation.supervisor import (
    HAND_BACK,
    TAKE_BACK,
    Supervisor,
    home_of,
    honest_filter,
    recovery_of,
    state_sizes,
    trusted_covariance,
)

__all__ = [
    "HAND_BACK",
    "TAKE_BACK",
    "Supervisor",
    "home_of",
    "honest_filter",
    "recovery_of",
    "state_sizes",
    "trusted_covariance",
]
