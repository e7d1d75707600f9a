"""How evenly a log was sampled, and whether at the model's period."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..adaptive import Flags
from ..errors import InputError
from ..linalg import Array

GAP, JITTER, MISMATCH = 1.5, 0.1, 0.02
"""In periods: the shortest gap, the deviation that is uneven, and a period that is not dt."""
MOST_LISTED = 20


class Gap(NamedTuple):
    step: int
    """The first step after it."""
    line: int
    seconds: float


@dataclass(frozen=True)
class SamplingReport:
    """A log's sampling period, its gaps and its jitter.

    Attributes
    ----------
    period : float
        The mean interval in seconds, gaps aside.
    matches_dt : bool
        Whether that is within 2% of the model's sample time.
    gap_count : int
        How many intervals are over 1.5 times the usual one.
    gaps : tuple of Gap
        The first few.
    uneven : int
        How many intervals, gaps aside, are over a tenth away from the usual one.
    backwards : int
        How many timestamps repeat the one before, or are earlier.
    untimed : int
        How many rows have no time.
    first_lines : dict
        Where the first "uneven", "backwards" and "untimed" rows are.

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models.logs import Sampling
    >>> sampling = Sampling(dt=0.1)
    >>> breaks = sampling.add(np.array([0, 0.2, 0.4]), lines=np.arange(3))
    >>> sampling.report().period, sampling.report().matches_dt
    (0.2, False)
    """

    period: float
    matches_dt: bool
    gap_count: int
    gaps: tuple[Gap, ...]
    uneven: int
    backwards: int
    untimed: int
    first_lines: dict[str, int]


class Sampling:
    """Measures a log's sampling period, gaps and jitter, as its blocks are added.

    Parameters
    ----------
    dt : float
        The model's sample time, in seconds.

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models.logs import Sampling
    >>> Sampling(dt=0.1).add(np.array([0, 0.1, 0.2, 0.7]), lines=np.arange(4)).tolist()
    [False, False, False, True]
    """

    def __init__(self, dt: float) -> None:
        self._dt, self._usual, self._last = dt, 0.0, np.nan
        self._steps, self._total, self._intervals = 0, 0.0, 0
        self._gaps: list[Gap] = []
        self._counts = dict.fromkeys(("gap", "uneven", "backwards", "untimed"), 0)
        self._first: dict[str, int] = {}

    def add(self, time: Array, lines: np.ndarray) -> Flags:
        """Take a block's times, and say which rows do not follow on from the one before."""
        interval = np.diff(time, prepend=self._last)
        if not self._usual and (moved := interval[abs(interval) > 0]).size:
            self._usual = float(np.quantile(moved, 0.5, method="lower"))
            if self._usual < 0:
                raise InputError("time runs backwards. Sort the rows with the oldest first.")
        gap, backwards = interval > GAP * self._usual, interval <= 0
        regular = (interval >= 0) & ~gap
        uneven = regular & ~backwards & (abs(interval - self._usual) > JITTER * self._usual)
        for kind, rows in zip(self._counts, (gap, uneven, backwards, np.isnan(time))):
            if rows.any():
                self._counts[kind] += int(rows.sum())
                self._first.setdefault(kind, int(lines[rows.argmax()]))
        for k in np.flatnonzero(gap)[: MOST_LISTED - len(self._gaps)].tolist():
            self._gaps.append(Gap(self._steps + k, int(lines[k]), float(interval[k])))
        self._total += float(interval[regular].sum())
        self._intervals += int(regular.sum())
        self._steps, self._last = self._steps + len(time), time[-1]
        return gap | (interval < 0)

    def restart(self, step: int) -> None:
        """Report only on the rows from now on, of which the first is this step."""
        self._steps, self._total, self._intervals = step, 0.0, 0
        self._gaps, self._first = [], {}
        self._counts = dict.fromkeys(self._counts, 0)

    def report(self) -> SamplingReport | None:
        """None where no two rows in a row have a time."""
        if not self._intervals:
            return None
        period, counts = float(f"{self._total / self._intervals:.6g}"), self._counts
        return SamplingReport(
            period=period,
            matches_dt=abs(period - self._dt) <= MISMATCH * self._dt,
            gap_count=counts["gap"],
            gaps=tuple(self._gaps),
            uneven=counts["uneven"],
            backwards=counts["backwards"],
            untimed=counts["untimed"],
            first_lines={kind: line for kind, line in self._first.items() if kind != "gap"},
        )
