"""Timestamps as seconds."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime

import numpy as np

from ..errors import InputError, suggest
from ..linalg import Array
from .cells import MISSING, Numbers, plain

DAY = 86400.0
_SPELLINGS = {
    1e-9: "ns",
    1e-6: "us \u00b5s \u03bcs",
    1e-3: "ms msec millis milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    DAY: "d day days",
}
UNITS = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}
HEADERS = {
    **dict.fromkeys(("time", "timestamp", "datetime", "date/time", "t", "tout", "zeit"), ""),
    **dict.fromkeys(("elapsed", "elapsed time", "seconds", "date"), ""),
    **{f"{stem}_{unit}": unit for stem in ("time", "t") for unit in ("sec", "ms", "us", "min")},
    "time_s": "s",
}
"""The names of a time column, best first, each with the unit that it implies."""

_CLOCK = r"(\d{1,6}):([0-5]?\d)(?::([0-5]?\d(?:[.,]\d+)?))? ?([AP]M)?"
_STAMP = re.compile(
    rf"(?:(\d{{1,4}})([-/.])(\d\d?)\2(\d{{1,4}}),?[ T]*)?(?:{_CLOCK})? ?(?:Z|UTC)?", re.IGNORECASE
)
_DATED = re.compile(r":|^\d+([-/])\d+\1\d|^\d\d?\.\d\d?\.\d|^\d{8}T|^\d\d?[- ][A-Za-z]{3}")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(rf"(\d\d?)[- ]({'|'.join(_MONTHS)})[a-z]*[- ](\d{{4}})", re.IGNORECASE)
_EPOCH = datetime(2000, 1, 1)


class Times:
    """Reads a time column. Only differences matter, so the origin is arbitrary."""

    def __init__(
        self, numbers: Numbers, dt: float, unit: str | None, dates: str | None, noun: str
    ) -> None:
        if unit is not None and unit.casefold() not in UNITS:
            known = ["s", "ms", "us", "ns", "min", "h", "d"]
            raise InputError(f"--time-unit: unknown unit {unit!r}. {suggest(unit, known)}")
        if dates not in (None, "dmy", "mdy"):
            raise InputError(f"--dates: found {dates!r}. Choose from: dmy, mdy.")
        self._numbers, self._dt, self._noun = numbers, dt, noun
        self._scale = UNITS[unit.casefold()] if unit else None
        self._orders = [dates] if dates else ["dmy", "mdy"]
        self._origins: dict[str, int] = {}
        self._days: tuple[tuple[str, ...], int] = ((), 0)
        self._stamps: bool | None = None
        self._clock, self._midnights = 0.0, 0
        self.serial = False
        """Whether plain numbers were taken to be a spreadsheet's dates, which count days."""

    def __call__(self, cells: Sequence[str] | Array, lines: Sequence[int], name: str) -> Array:
        if not isinstance(cells, np.ndarray):
            if self._stamps is None:
                known = (text for text in map(plain, cells) if text.casefold() not in MISSING)
                self._stamps = next((bool(_DATED.search(text)) for text in known), None)
            if self._stamps:
                return self._timestamps(cells, lines, name)
        values = self._numbers(cells, lines, name)
        values = np.where(abs(values) < 1e100, values, np.nan)
        if self._scale is None:
            known = values[np.isfinite(values)]
            if len(known) > 1 and 20_000 < known[0] < 80_000:
                self.serial = bool(0.5 < np.median(np.diff(known)) * DAY / self._dt < 2)
            self._scale = DAY if self.serial else 1.0
        return values * self._scale

    def _timestamps(self, cells: Sequence[str], lines: Sequence[int], name: str) -> Array:
        seconds = []
        for cell, line in zip(cells, lines):
            try:
                seconds.append(self._seconds(cell.strip()))
            except (ValueError, OverflowError) as error:
                why = error if isinstance(error, InputError) else "which is not a date or a time."
                raise InputError(
                    f"{self._noun} {line}, {name}: found {cell.strip()[:40]!r}, {why} "
                    "Times such as 2024-03-09 14:05:00.25 are always read."
                ) from None
        return np.array(seconds)

    def _seconds(self, text: str) -> float:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            text = plain(text)
        else:
            if moment.tzinfo:
                moment = moment.astimezone(UTC).replace(tzinfo=None)
            return (moment - _EPOCH).total_seconds()
        if text.casefold() in MISSING:
            return np.nan
        if named := _NAMED_MONTH.match(text):  # As MATLAB writes them: 09-Mar-2024.
            month = _MONTHS.index(named[2].casefold()) + 1
            text = f"{named[3]}-{month}-{named[1]}{text[named.end() :]}"
        if not (found := _STAMP.fullmatch(text)) or not (found[1] or found[5]):
            raise ValueError
        hours = int(found[5] or 0)
        if found[8]:
            hours = hours % 12 + 12 * (found[8].upper() == "PM")
        clock = 3600 * hours + 60 * int(found[6] or 0) + float((found[7] or "0").replace(",", "."))
        if found[1]:
            if (parts := found.groups()[:4]) != self._days[0]:
                self._days = (parts, self._day(*parts))
            return self._days[1] * DAY + clock
        self._midnights += clock < self._clock - DAY / 2
        self._clock = clock
        return self._midnights * DAY + clock

    def _day(self, first: str, mark: str, second: str, third: str) -> int:
        """The order of day and month matters only once the two readings part ways."""
        if len(first) == 4:
            return (date(int(first), int(second), int(third)) - _EPOCH.date()).days
        year, days = int(third) + 2000 * (len(third) <= 2), {}
        for order in ["dmy"] if mark == "." and len(self._orders) > 1 else self._orders:
            day, month = (first, second) if order == "dmy" else (second, first)
            try:
                ordinal = date(year, int(month), int(day)).toordinal()
            except ValueError:
                continue
            days[order] = ordinal - self._origins.setdefault(order, ordinal)
        if not days:
            raise ValueError
        if len(set(days.values())) > 1:
            raise InputError(
                "which may have the day or the month first. Pass --dates dmy or --dates mdy."
            )
        self._orders = list(days)
        return days[self._orders[0]]
