"""A proof's risk under Gaussian noise, and the kappa that shares it among the proof's bounds."""

import math
from collections.abc import Mapping
from fractions import Fraction
from statistics import NormalDist
from typing import Any

from ..models import InputError
from ..models.values import positive
from ..proofs.kernel.loop import Loop
from ..proofs.kernel.risk import risk as risk_of

DEFAULT_RISK = Fraction(1, 10**6)


def confidence(given: Mapping[str, Any], noise: str) -> tuple[Fraction | None, Fraction | None]:
    """The options `risk` and `sigmas`, checked. Under Gaussian noise exactly one is set."""
    flags = [f"--{key}" for key in ("risk", "sigmas") if key in given]
    if noise != "gaussian":
        if flags:
            raise InputError(f"{flags[0]}: applies to gaussian noise, not {noise}. Leave it out.")
        return None, None
    if len(flags) == 2:
        raise InputError("--risk, --sigmas: found both. Give one: each decides the other.")
    if "sigmas" in given:
        return None, positive(given["sigmas"], "--sigmas")
    risk = positive(given.get("risk", DEFAULT_RISK), "--risk")
    if not 1e-250 <= risk < 1:
        raise InputError(f"--risk: found {float(risk):g}. Give a chance from 1e-250 to below 1.")
    return risk, None


def kappa_for(risk: Fraction, count: int) -> Fraction:
    """The normal quantile that meets a risk by the union bound (Bonferroni's inequality).

        count * P(Z > kappa) <= risk,    Z ~ N(0, 1)

    Parameters
    ----------
    risk : Fraction
        The probability allowed for any of the bounds to fail.
    count : int
        The number of linear bounds that share it.

    Returns
    -------
    Fraction
        kappa in millionths, rounded up until the checker's own bound on the tail agrees.

    Examples
    --------
    >>> from fractions import Fraction
    >>> from stealthbound.verify.setting import kappa_for
    >>> round(float(kappa_for(Fraction(1, 10**6), 400)), 1)
    5.8
    """
    count = max(count, 1)
    estimate = -NormalDist().inv_cdf(min(float(risk) / count, 0.49))
    millionths, step = math.ceil(estimate * 10**6), 1
    while risk_of(Fraction(millionths, 10**6), count) > risk:
        millionths, step = millionths + step, 2 * step
    return Fraction(millionths, 10**6)


def expected_bounds(loop: Loop, horizon: int, rows: int) -> int:
    """How many dual bounds a proof about so many rows is expected to rest on."""
    from .conic.gates import kept_whole

    if loop.family:
        # Each corner of a cell also bounds both sides of the states and inputs that it watches.
        watched = 2 * len(loop.family.A) + sum(len(path.taps) for path in loop.family.paths)
        rows = (rows + 2 * watched) * 2 ** len(loop.family.box)
    elif kept_whole(loop, horizon):
        # Both sides of each fence around the network's inputs, and of each clip's argument.
        rows += 4 * len(loop.states) + 6 * len(loop.inputs)
    return rows * horizon * len(loop.phases)
