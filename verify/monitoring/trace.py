"""A log of any length in a bounded number of points, for a picture that loses no peak."""

from typing import NamedTuple

import numpy as np

from ...models.linalg import Array
from ...models.logs.labels import ATTACK
from .stream import Steps

MOST_POINTS = 1200


class Trace(NamedTuple):
    """Each point stands for `width` steps from `first` on; the last perhaps for fewer."""

    first: int
    width: int
    low: Array
    high: Array
    """[point][signal]: the extremes of the largest statistic over its threshold; of the flags for
    an alarm, a labelled attack and the start-up; and then of each residual."""


class Tracing:
    def __init__(self) -> None:
        self._trace: Trace | None = None

    def add(self, steps: Steps) -> None:
        labels, count = steps.rows.labels, len(steps.z)
        attack = np.zeros(count) if labels is None else labels == ATTACK
        marks = np.column_stack([steps.level, steps.alarm, attack, ~steps.started])
        none = np.zeros((0, marks.shape[1] + steps.z.shape[1]))
        first, width, low, high = self._trace or (steps.first, 1, none, none)
        done = steps.first - first
        while done + count > MOST_POINTS * width:
            pairs, width = np.arange(0, len(low), 2), 2 * width
            if len(low):
                low, high = np.fmin.reduceat(low, pairs), np.fmax.reduceat(high, pairs)
        starts, ends = np.maximum(np.arange(-(done % width), count, width), 0), []
        for pick, old in ((np.fmin, low), (np.fmax, high)):
            new = np.hstack([pick.reduceat(each, starts) for each in (marks, steps.signals["r"])])
            if done % width:
                old, new[0] = old[:-1], pick(old[-1], new[0])
            ends.append(np.vstack([old, new]))
        self._trace = Trace(first, width, *ends)

    def trace(self) -> Trace | None:
        return self._trace
