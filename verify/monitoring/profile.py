"""What is kept of a log to tell why it does not fit: an even sample, and each frozen reading."""

from typing import NamedTuple

import numpy as np

from ...models import Model
from ...models.adaptive import Flags
from ...models.linalg import Array
from ...models.stats.rounding import resolution
from .stream import Steps

LEAST_ROWS = 30
"""Fewer rows than this tell nothing of a cause."""
MOST_ROWS = 4096
_LEAST_FROZEN = 20
"""Steps. A shorter spell of one value is never called stuck."""


class Sample(NamedTuple):
    """Clean steps with no lost value, each array [step] or [step][signal]."""

    steps: np.ndarray
    logged: Array
    """The outputs, and then the inputs if the log has them, in physical units."""
    r: Array
    before: Array
    """The residuals one step earlier."""
    alarm: Flags
    settled: Flags

    def part(self, rows: np.ndarray) -> "Sample":
        return Sample._make(each[rows] for each in self)


class Frozen(NamedTuple):
    """Steps in a row at which a reading keeps one value."""

    steps: int
    first: int
    value: float


class Profile:
    def __init__(self, outputs: int) -> None:
        self._sample: Sample | None = None
        self._stride, self._r, self._y = 1, np.zeros(outputs), np.full(outputs, np.nan)
        self._since = np.zeros(outputs, dtype=int)
        self.rows, self.repeats = 0, np.zeros(outputs, dtype=int)
        """How many rows there are, and in how many each reading is that of the row before."""
        self.frozen: dict[int, Frozen] = {}
        """The longest spell of each output that has one."""

    def add(self, steps: Steps, clean: Flags) -> None:
        self._watch_readings(steps, clean)
        rows, r = steps.rows, steps.signals["r"]
        at = np.arange(-steps.first % self._stride, len(r), self._stride)
        at = at[clean[at] & ~steps.lost[at].any(axis=1) & (abs(steps.z[at]) < 1e50).all(axis=1)]
        logged = rows.y[at] if rows.u is None else np.hstack([rows.y[at], rows.u[at]])
        before, self._r = np.where(at[:, None] > 0, r[at - 1], self._r), r[-1]
        new = Sample(steps.first + at, logged, r[at], before, steps.alarm[at], steps.estimated[at])
        if self._sample:
            new = Sample._make(map(np.concatenate, zip(self._sample, new)))
        while len(new.steps) > MOST_ROWS:
            self._stride *= (
                3  # An odd stride does not follow a sensor that is read every other row.
            )
            new = new.part(new.steps % self._stride == 0)
        self._sample = new

    def sample(self, least: int) -> Sample | None:
        """The settled steps, if there are this many; or else all but the first few."""
        if self._sample is None:
            return None
        later = np.arange(len(self._sample.steps)) >= len(self._sample.steps) // 10
        enough = (rows for rows in (self._sample.settled, later) if rows.sum() >= least)
        return next(map(self._sample.part, enough), None)

    def _watch_readings(self, steps: Steps, clean: Flags) -> None:
        y = steps.rows.y
        same = np.vstack([y[0] == self._y, y[1:] == y[:-1]]) & clean[:, None]
        repeats, end = np.count_nonzero(same, axis=0), steps.first + len(y)
        since = np.full(len(repeats), end - 1)
        for i in np.flatnonzero(repeats).tolist():
            starts = np.append(self._since[i], steps.first + np.flatnonzero(~same[:, i]))
            lengths = np.diff(starts, append=end) * np.append(same[0, i], [1] * (len(starts) - 1))
            k, since[i] = lengths.argmax(), starts[-1]
            if lengths[k] >= (self.frozen[i].steps + 1 if i in self.frozen else _LEAST_FROZEN):
                value = y[max(starts[k] - steps.first, 0), i]
                self.frozen[i] = Frozen(int(lengths[k]), int(starts[k]), float(value))
        self._y, self._since = y[-1], since
        self.rows, self.repeats = self.rows + int(clean.sum()), self.repeats + repeats


def grids_of(model: Model, sample: Sample) -> list[float]:
    """What each column is rounded to. A switch, or a command of a few values, is exact. An output
    that rounding has left one value is taken to have the grid of most others."""
    grids, m = [], len(model.outputs)
    for i, column in enumerate(sample.logged.T):
        levels, q = len(np.unique(column)), resolution(column)
        grids.append(0.0 if (levels < 10 if i >= m else levels == 2 and q >= 1) else q)
    usual = float(np.median([q for q in grids[:m] if q] or [0]))
    for i, (column, point) in enumerate(zip(sample.logged.T, model.offset("outputs"))):
        if not np.ptp(column) and 0 < abs(column[0] - point) < usual:
            grids[i] = usual
    return grids
