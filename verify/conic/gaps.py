"""How far a bound can be from the true worst case, given what runs attain."""

import numpy as np

from ...models.model import Array

NEAR_ZERO = 0.01
"""A worst case that is smaller than this share of its band's width is judged against that."""
NOTHING = 1e-40
"""The checker's rounding can lift a bound of zero by less than this."""


def shortfall(upper: Array, attained: Array, opposite: Array) -> Array:
    """The most that `upper` can exceed the worst case by, as a share of it.

    The worst case lies between `attained` and `upper`. `opposite` is what some run attains for the
    row's negative, or -inf. It is inf where a bound or a run is lacking.
    """
    with np.errstate(all="ignore"):
        least = np.maximum(np.maximum(attained, -upper), NEAR_ZERO * (attained + opposite))
        excess = upper - attained
        shares = np.where(excess <= NOTHING, 0.0, excess / np.maximum(least, 0.0))
    return np.where(np.isnan(shares), np.inf, np.abs(shares))


def allowance(attained: float, opposite: float, share: float) -> float:
    """A bound this far above what is attained has a shortfall just under that share."""
    least = max(attained, -attained / (1 + share), NEAR_ZERO * (attained + opposite))
    return 0.999 * share * least
