"""Timestamps as seconds."""

import copy
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta

import numpy as np

from ..errors import InputError, suggest
from ..linalg import Array
from . import names
from .cells import MISSING, Numbers, Span, is_missing, plain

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

_CLOCK = r"(\d{1,6})(?::([0-5]?\d)(?::([0-5]?\d(?:[.,]\d+)?))?)? ?([AP]M)?"
# After a date, an hour may stand alone.
_STAMP = re.compile(
    rf"(?:(\d{{1,4}})([-/.])(\d\d?)\2(\d{{1,4}})(?:,?[ T]+|,|Z?$))?(?:{_CLOCK})? ?(?:Z|UTC)?",
    re.IGNORECASE,
)
# As Excel saves a time with fractions of a second in a CSV: 05:30.2.
_MINUTES = re.compile(r"(\d{1,6}):([0-5]\d[.,]\d+)")
_DAYS = re.compile(r"(\d{1,5}) days?,? (?=\d+:)")
_CLOCK_AFTER_DATE = re.compile(r",?[ T]+\d\d?:\d.*")
_DATED = re.compile(r":|^\d+([-/])\d+\1\d|^\d\d?\.\d\d?\.\d|^\d{8}T|^\d\d?[- ][A-Za-z]{3}")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(rf"(\d\d?)[- ]({'|'.join(_MONTHS)})[a-z]*[- ](\d{{4}})", re.IGNORECASE)
_DAY_AND_MONTH = re.compile(r"\s*(\d\d?)[-/](\d\d?)[-/]\d")
_EPOCH = datetime(2000, 1, 1)
_SERIAL_EPOCH = 36526 * DAY
"""The same moment, as a spreadsheet counts."""
_INSTANT = 5e-7
"""In seconds: less than a timestamp tells apart, and more than its rounding."""


class Times:
    """Reads a time column. Only differences matter, so the origin is arbitrary."""

    def __init__(
        self, numbers: Numbers, dt: float, unit: str | None, dates: str | None, noun: str
    ) -> None:
        if unit is not None and unit.casefold() not in UNITS:
            known = ["s", "ms", "us", "ns", "min", "h", "d"]
            raise InputError(f"--time-unit: unknown unit {unit!r}. {suggest(unit, known)}")
        if dates not in (None, "dmy", "mdy", "ymd"):
            raise InputError(f"--dates: found {dates!r}. Choose from: dmy, mdy, ymd.")
        self._numbers, self._dt, self._noun = numbers, dt, noun
        self._scale = UNITS[unit.casefold()] if unit else None
        self._orders = [dates] if dates else ["dmy", "mdy"]
        self._origins: dict[str, int] = {}
        self._days: tuple[tuple[str, ...], int] = ((), 0)
        self._stamps: bool | None = None
        self._clock: float | None = None
        self._carried, self._first_day = 0.0, 0
        self._apart: bool | None = None
        self._date = ""
        self._dated, self._zone = False, timedelta()
        self._either = False
        """The log's days were counted before it was known whether the day or the month is first."""
        self.serial = False
        """Whether plain numbers were taken to be a spreadsheet's dates, which count days."""

    def joined(
        self, dates: Sequence[str] | Array, times: Sequence[str] | Array
    ) -> Sequence[str] | Array:
        """Clock times with the dates of another column before them. Other times stay as they are.

        An empty date is that of the row above.
        """
        if isinstance(dates, np.ndarray) or isinstance(times, np.ndarray):
            return times
        if self._apart is None:
            known = (pair for pair in zip(dates, times) if not is_missing(pair[1]))
            if first := next(known, None):
                day, clock = map(plain, first)
                dated = _DATED.search(day) or re.fullmatch(r"\d{8}", day)
                clocked = re.match(r"\d+:", clock) and not _MINUTES.fullmatch(clock)
                self._apart = bool(dated and clocked)
        if not self._apart:
            return times
        stamps, above = [], None
        for day, clock in zip(dates, times):
            if day != above and not is_missing(day):
                # A workbook's date has a clock time too, as a rule midnight.
                self._date, above = _CLOCK_AFTER_DATE.sub("", plain(day)), day
            stamps.append("" if is_missing(clock) else f"{self._date} {clock.strip()}")
        return stamps

    def __call__(self, cells: Sequence[str] | Array, lines: Sequence[int], name: str) -> Array:
        if not isinstance(cells, np.ndarray):
            if self._stamps is None:
                known = (each for each in cells if not is_missing(each))
                self._stamps = next(map(is_stamp, known), None)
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

    def as_written(self, cells: Sequence[str] | Array, seconds: Array) -> Sequence[str] | Array:
        """The cells if they are dates or clock times, and otherwise numbers in the log's unit."""
        return cells if self._stamps else seconds / (self._scale or 1.0)

    def moment(self, text: str, after: float, *, last: bool) -> float:
        """A time that the user typed, on the scale of those read so far.

        A clock time is the first such from `after` on. With `last` it is the end of a range, and
        a date alone is then the end of that day. Anything else is a ValueError.
        """
        if self.serial and is_stamp(text):
            dated = Times(self._numbers, self._dt, None, None, self._noun)
            dated._stamps = dated._dated = True
            dated._orders = self._orders
            seconds = dated.moment(text, after - _SERIAL_EPOCH, last=last) + _SERIAL_EPOCH
            return seconds + (1 if last else -1) * self._dt / 100  # Day numbers are rounded.
        if not self._stamps:
            value = float(text.replace(",", ".")) * (self._scale or 1.0)
            if not np.isfinite(value):
                raise ValueError
            return value + (1 if last else -1) * 4 * float(np.spacing(abs(value)))
        if not is_stamp(text):
            raise ValueError
        typed = copy.deepcopy(self)
        typed._clock, typed._carried, typed._dated, typed._zone = None, 0.0, False, timedelta.max
        seconds = typed._seconds(text)
        if typed._dated and not self._dated:
            raise InputError("and the log's times have no date.")
        if not typed._dated:
            turn = 3600 if _MINUTES.fullmatch(text) else DAY
            seconds -= self._zone.total_seconds()
            if seconds < turn or self._dated:
                seconds = after + (seconds - after + _INSTANT) % turn - _INSTANT
        elif typed._either and not self._origins:
            raise InputError("which may have the day or the month first: pass --dates.")
        elif self._either and re.match(r"\d{4}|\d\d?[- ][A-Za-z]", text):
            raise InputError("and the log may have the day or the month first: pass --dates.")
        elif typed._zone == timedelta.max:
            seconds -= self._zone.total_seconds()
        if last and typed._dated and not re.search(r":|\d[-/.]\w+[-/.]\d+[ T,]+\d|\dT\d", text):
            return seconds + DAY - _INSTANT
        return seconds + (_INSTANT if last else -_INSTANT)

    def _settle_order(self, cells: Sequence[str]) -> None:
        """A day after the twelfth anywhere in the block tells which comes first."""
        if len(self._orders) > 1 and _DAY_AND_MONTH.match(next(filter(None, cells), "")):
            pairs = {each.groups() for each in map(_DAY_AND_MONTH.match, cells) if each}
            day, month = (any(int(pair[i]) > 12 for pair in pairs) for i in (0, 1))
            if day != month:
                self._orders = ["dmy" if day else "mdy"]

    def _timestamps(self, cells: Sequence[str], lines: Sequence[int], name: str) -> Array:
        seconds = []
        self._settle_order(cells)
        for cell, line in zip(cells, lines):
            try:
                seconds.append(self._seconds(cell))
            except (ValueError, OverflowError) as error:
                why = error if isinstance(error, InputError) else "which is not a date or a time."
                raise InputError(
                    f"{self._noun} {line}, {name}: found {cell.strip()[:40]!r}, {why} "
                    "Times such as 2024-03-09 14:05:00.25 are always read."
                ) from None
        return np.array(seconds)

    def _seconds(self, text: str) -> float:
        if isinstance(text, Span):
            return self._unwrapped(text.seconds, DAY)
        try:
            moment = datetime.fromisoformat(text.strip())
        except ValueError:
            text = plain(text)
        else:
            self._dated = True
            if moment.tzinfo:
                self._zone = moment.utcoffset() or timedelta()
                moment = moment.astimezone(UTC).replace(tzinfo=None)
            return (moment - _EPOCH).total_seconds()
        if text.casefold() in MISSING:
            return np.nan
        if named := _NAMED_MONTH.match(text):  # As MATLAB writes them: 09-Mar-2024.
            month = _MONTHS.index(named[2].casefold()) + 1
            text = f"{named[3]}-{month}-{named[1]}{text[named.end() :]}"
        if short := _MINUTES.fullmatch(text):
            return self._unwrapped(60 * int(short[1]) + float(short[2].replace(",", ".")), 3600)
        if days := _DAYS.match(text):  # As Python and pandas write durations: 1 day, 0:00:05.
            text = text[days.end() :]
        if not (found := _STAMP.fullmatch(text)) or not (found[1] or found[6]):
            raise ValueError
        hours = int(found[5] or 0)
        if not found[6] and hours > 24:
            raise ValueError
        if found[8]:
            hours = hours % 12 + 12 * (found[8].upper() == "PM")
        clock = 3600 * hours + 60 * int(found[6] or 0) + float((found[7] or "0").replace(",", "."))
        if found[1]:
            self._dated = True
            if (parts := found.groups()[:4]) != self._days[0]:
                self._days = (parts, self._day(*parts))
            return self._days[1] * DAY + clock
        return self._unwrapped(clock + DAY * int(days[1] if days else 0), DAY)

    def _unwrapped(self, clock: float, turn: float) -> float:
        """A clock that falls by over half a turn has passed zero. One that then jumps to just
        before zero has a row out of order."""
        step = 0 if self._clock is None else clock - self._clock
        if -turn <= step < -turn / 2:
            self._carried += turn
        elif self._carried and 0.999 * turn < step < turn:
            self._carried -= turn
        self._clock = clock
        return self._carried + clock

    def _day(self, first: str, mark: str, second: str, third: str) -> int:
        """The order of day and month matters only once the two readings part ways."""
        if len(first) == 4:
            return (date(int(first), int(second), int(third)) - _EPOCH.date()).days
        days = {}
        for order in ["dmy"] if mark == "." and len(self._orders) > 1 else self._orders:
            parts = dict(zip(order, (first, second, third)))
            year = int(parts["y"]) + 2000 * (len(parts["y"]) <= 2)
            try:
                ordinal = date(year, int(parts["m"]), int(parts["d"])).toordinal()
            except ValueError:
                continue
            # Both readings count from one day, on the scale of the dates in other forms.
            self._first_day = self._first_day if self._origins else ordinal - _EPOCH.toordinal()
            days[order] = self._first_day + ordinal - self._origins.setdefault(order, ordinal)
        if not days:
            raise ValueError
        if len(set(days.values())) > 1:
            raise InputError(
                "which may have the day or the month first. Pass --dates dmy or --dates mdy."
            )
        self._orders = list(days)
        self._either = self._either or len(set(self._origins.values())) > 1
        return days[self._orders[0]]


def is_stamp(cell: str) -> bool:
    return isinstance(cell, Span) or bool(_DATED.search(plain(cell)))


def unit_of(header: str, stated: str) -> str | None:
    """A time column's unit: the one beside its name, or the one that its name implies."""
    implied = {names.folded(name): unit for name, unit in HEADERS.items()}
    unit = stated.casefold() or implied.get(names.key(header))
    return unit if unit in UNITS else None
