"""Where a policy stays silent although its inputs are far out."""

from collections.abc import Iterator

import numpy as np

from ...models.linalg import Array
from ...proofs.kernel.loop import Loop
from ..engine import Budget
from .covering import Survey, survey

FAR_OUT = 2.0
"""In standard deviations of an attack-free input."""


def blind(loop: Loop, budget: Budget) -> tuple[tuple[str, ...], Array]:
    """In words, and as views. A policy that sees filters is not surveyed: its shield bounds it."""
    assert loop.policy
    if loop.policy.filters:
        return (), np.zeros((0, loop.policy.network.inputs))
    found = survey(loop, budget)
    return tuple(blind_spots(loop, found)), blind_views(found)


def blind_views(found: Survey) -> Array:
    """[view][input]: silent inputs with a residual or a mean far out."""
    silent, points = found.silent, np.unique(found.silent.points, axis=0)
    return points[np.abs(points @ silent.rows[: silent.axes].T).max(axis=1) > FAR_OUT]


def blind_spots(loop: Loop, found: Survey) -> Iterator[str]:
    silent, m, betas = found.silent, len(loop.outputs), found.policy.betas
    if not len(silent.points):
        yield "no input was found at which the network is silent"
        return
    if found.proposal is None:
        yield "its threshold has no proved upper bound, so it may be silent further out than found"
    if not betas:
        yield "it sees no running mean, so a small lasting bias passes as noise"
    names = ["the residual of", *(f"the mean at rate {float(beta):g} of" for beta in betas)]
    for i in range(silent.axes):
        high, low = silent.values[i], -silent.values[len(silent.rows) + i]
        if max(high, -low) > FAR_OUT:
            yield (
                f"it can be silent with {names[i // m]} {loop.outputs[i % m]} as low as {low:.3g} "
                f"and as high as {high:.3g} standard deviations"
            )
