"""The rows of a log from one time to another."""

import math
import re
from datetime import date, time

import numpy as np

from ..errors import InputError
from .reader import Log, Rows

Moment = str | float | date | time
"""As the log writes it, or a step where it has no times. A datetime is a date."""


class TimeRange:
    """From the first row at or after `start`, up to the first row after `end`."""

    def __init__(self, log: Log, start: Moment | None, end: Moment | None) -> None:
        self._log = log
        self._texts = [None if each is None else str(each).strip() for each in (start, end)]
        self._ends: tuple[float, float] | None = None
        self._steps, self._seen = 0, ["", ""]
        self._begun = start is None
        self.given = start is not None or end is not None
        self.over = False
        """No later row is in the range."""

    def part(self, rows: Rows) -> tuple[int, int]:
        """Where the range begins and ends in the next block."""
        count = len(rows.lines)
        if not self.given:
            return 0, count
        at = np.arange(self._steps, self._steps + count) if rows.time is None else rows.time
        if not (timed := np.flatnonzero(np.isfinite(at))).size:
            return 0 if self._begun else count, count
        first, last = (rows.stamp(k) or f"step {self._steps + k}" for k in timed[[0, -1]].tolist())
        self._seen, self._steps = [self._seen[0] or first, last], self._steps + count
        low, high = self._ends = self._ends or self._read(float(at[timed[0]]), rows.time is None)
        begin = 0 if self._begun else _first(at >= low)
        end = begin + _first(at[begin:] > high)
        self._begun, self.over = begin < count, end < count
        return begin, end

    def empty(self) -> InputError:
        """What to say when no row was in it."""
        first, last = self._seen
        if not first:
            return InputError("found no samples. Give a table with a row for each.")
        asked = " ".join(f"{f} {t}" for f, t in zip(("--from", "--to"), self._texts) if t)
        span = f"starts at {first}" if self.over else f"runs from {first} to {last}"
        return InputError(f"{asked}: no row is in that range. The log {span}.")

    def _read(self, first: float, by_step: bool) -> tuple[float, float]:
        ends = [-math.inf, math.inf]
        for i, (flag, text) in enumerate(zip(("--from", "--to"), self._texts)):
            if text is None:
                continue
            if not by_step:
                try:
                    ends[i] = self._log.times.moment(text, max(first, ends[0]), last=bool(i))
                except (ValueError, OverflowError) as error:
                    why = error if isinstance(error, InputError) else "which is no time of the log."
                    raise InputError(
                        f"{flag}: found {text[:40]!r}, {why} Write it as the log does, such as "
                        f"{self._seen[0]!r}; or count steps, with --column time=none."
                    ) from None
            elif re.fullmatch(r"[0-9]{1,15}(\.0*)?", text):
                ends[i] = float(text)
            else:
                raise InputError(
                    f"{flag}: found {text[:40]!r}, and the log has no times. Give a step, counted "
                    "from 0, or name the times with --column time=HEADER_OR_NUMBER."
                )
        if ends[0] > ends[1]:
            raise InputError(f"--from {self._texts[0]} is after --to {self._texts[1]}. Swap them.")
        return ends[0], ends[1]


def _first(flags: np.ndarray) -> int:
    return int(flags.argmax()) if flags.any() else len(flags)
