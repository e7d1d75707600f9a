"""A preferred region for a model that states none."""

import math
from fractions import Fraction

import numpy as np

from ..models import InputError, Model, Range
from ..models.simulation.arena import Arena
from ..models.simulation.interpreter import Box
from ..models.simulation.variants import undisturbed
from ..verify import invariant
from ..verify.engine import Progress

LEAST_DEPTH = 0.3
"""The paper's own share of the safe set. With no noise even the smallest one would hold."""
_MOST_DEPTH = 0.9
_RUNS, _STEPS, _INSIDE = 100, 300, 0.99


def preferred_region(model: Model, progress: Progress) -> tuple[Range, ...]:
    """A share of the safe set: by the paper's Algorithm 1, the least that the loop comes back to.

    That needs the safe set to say where the loop may start. Where it does not, or there is no such
    share, it is the one in which simulated attack-free runs spend 99% of their steps.
    """
    box = _limits_on_states(model)
    if not Box(box).bounded:
        raise InputError(
            f"{model.source}: preferred: missing, and recovery needs it. No limit is on a single "
            "state, so none can be derived. Add [preferred], with a range for a state."
        )
    depth = _proved_depth(model, progress) or _usual_depth(model, box)
    if depth is None:
        raise InputError(
            f"{model.source}: preferred: missing, and even with no attack the loop does not keep "
            "well inside its safe set, so none can be derived. Add [preferred]."
        )
    share = Fraction(str(max(depth, LEAST_DEPTH)))
    return tuple(Range(*(e if abs(e) == math.inf else e * share for e in each)) for each in box)


def _limits_on_states(model: Model) -> list[Range]:
    """The safe set's box, with each limit on an output that reads one state."""
    box = list(model.safe)
    for _, row, allowed in model.constraints:
        if len(read := [j for j, entry in enumerate(row) if entry]) == 1:
            ends = sorted(end / row[read[0]] for end in allowed)
            box[read[0]] = box[read[0]].meet(Range(*ends))
    return box


def _proved_depth(model: Model, progress: Progress) -> float | None:
    free = any(math.inf in map(abs, each) for each in model.safe[: model.declared])
    if not Box(model.safe).bounded or (free and (model.declared is not None or model.compensator)):
        return None
    noise = "bounded" if model.process_bound and model.sensor_bound else "none"
    for steps in (5, 10, 20, 40, 80, 160, 320):
        progress("finding the preferred region", steps, 320)
        result = invariant(undisturbed(model), steps=steps, noise=noise, timeout=60)
        if result.verdict == "safe" and result.depth and result.depth < 1:
            return result.depth
    return None


def _usual_depth(model: Model, box: list[Range]) -> float | None:
    limits, arena = Box(box), Arena(model, _RUNS, np.random.default_rng(0))
    if (limits.low >= 0).any() or (limits.high <= 0).any():
        return None
    shares = []
    with np.errstate(all="ignore"):
        for k in range(-_STEPS, _STEPS):
            arena.advance()
            x = arena.loop.x
            shares += [np.maximum(x / limits.low, x / limits.high).max(axis=1)] * (k >= 0)
        depth = float(np.quantile(shares, _INSIDE))
    return math.ceil(10 * depth) / 10 if depth <= _MOST_DEPTH else None
