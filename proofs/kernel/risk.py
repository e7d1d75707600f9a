"""The chance that true Gaussian noise breaks a certificate.

A dual bound is a constant plus a linear function of the noise, whatever the attacker does. The
certificate allows that function kappa standard deviations, so it fails with probability at most
Q(kappa), the normal tail. The union bound adds these up.
"""

from fractions import Fraction
from functools import lru_cache

_ROOT_TWO_PI_BELOW = Fraction("2.506628274631")
# The tail falls, so a smaller kappa gives a bound too, and this one's is below every double.
_LARGEST_KAPPA = 39


@lru_cache
def normal_tail(kappa: Fraction) -> Fraction:
    """An upper bound on Q(kappa), within a relative 1e-8 of it for kappa in [1, 39]."""
    kappa = Fraction(int(min(kappa, _LARGEST_KAPPA) * 10**12), 10**12)
    if kappa <= 0:
        return Fraction(1, 2)
    # Laplace's continued fraction for Q / density lies above it when cut at an even depth.
    fraction = kappa
    for depth in range(120, 0, -1):
        fraction = kappa + depth / fraction
    # The series of exp(kappa^2 / 2), cut short and rounded down, lies below it.
    power, one = kappa * kappa / 2, 10**30
    total, term, order = 0, one, 0
    while term:
        total += term
        order += 1
        term = term * power.numerator // (power.denominator * order)
    return min(Fraction(1, 2), one / (total * _ROOT_TWO_PI_BELOW * fraction))


def risk(kappa: Fraction, count: int) -> Fraction:
    """An upper bound on the chance that any of `count` dual bounds fails."""
    return min(Fraction(1), count * normal_tail(kappa))
