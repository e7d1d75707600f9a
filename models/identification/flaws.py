"""Logged values that are no measurements: a historian's codes, spikes and frozen readings."""

import re

import numpy as np
from scipy.ndimage import median_filter

from ..errors import listed
from ..linalg import Array

_CODE = re.compile(r"-?(9{3,}(\.9+|\.25)?|3276[78]|65535|214748364[78])|-99(\.9+)?")
_OUTLYING = 10
"""A value this many times the column's usual span outside that span is a code of any spelling."""
_SPIKE = 5
"""In units of the change that one step in twenty exceeds: 14 deviations of white noise."""
_MOST_SPIKES = 0.02
"""As a share of the rows. More are a part of how the signal behaves."""
_FROZEN = 20
"""In steps."""


def drop_flaws(values: Array, names: tuple[str, ...], outputs: int, notes: list[str]) -> None:
    """Makes them NaN, and says so in `notes`. An input may pulse and rest as it likes."""
    codes, spikes, frozen, pulsed = [], [], [], False
    for i, (name, column) in reversed(list(enumerate(zip(names, values.T)))):
        rows = np.flatnonzero(~np.isnan(column))
        wild = _codes(column[rows])
        codes += [f"{each:g} in {name}" for each in np.unique(column[rows[wild]])]
        column[rows[wild]], rows = np.nan, rows[~wild]
        if len(known := column[rows]) < 2 * _FROZEN:
            continue
        if i >= outputs:
            pulsed |= bool((abs(known - median_filter(known, 5)) > np.ptp(known) / 2).any())
            continue
        for found, lost in ((spikes, _spikes(known) & (not pulsed)), (frozen, _frozen(known))):
            if lost.any():
                found.append(f"{lost.sum():,} of {name}")
                column[rows[lost]] = np.nan
    reasons = {
        "taken as lost, since they are far from all other values": codes,
        "readings taken as lost, since they are lone spikes, at which monitor will alarm": spikes,
        "readings taken as lost, since a noisy signal froze": frozen,
    }
    notes += [f"{reason}: {listed(found[::-1])}" for reason, found in reasons.items() if found]


def _codes(column: Array) -> np.ndarray:
    """A customary code, such as -9999, however common; and any other value that is rare."""
    wild = np.zeros(len(column), dtype=bool)
    if not len(column):
        return wild
    for end in (np.min, np.max, np.min, np.max):
        code = float(end(column[~wild]))
        if (abs(code) >= 1e30 or _CODE.fullmatch(f"{code:.10g}")) and np.ptp(column[~wild]):
            rest = column[~wild & (column != code)]
            if abs(rest - code).min() > 3 * np.ptp(np.quantile(rest, [0.1, 0.9])) > 0:
                wild |= column == code
    usual = column[~wild][:: max(1, len(column) // 100_000)]
    low, high = np.quantile(usual, [0.01, 0.99], method="nearest")
    rare = ~wild & (abs(column - (low + high) / 2) > (_OUTLYING + 0.5) * (high - low))
    # A signal that rests, such as a spare pump's flow, has no usual span to judge by.
    return wild | rare if high > low and rare.any() and np.ptp(column[rare]) == 0 else wild


def _spikes(column: Array) -> np.ndarray:
    """One or two values that stray much further than the signal ever moves for longer."""
    smooth, usual = median_filter(column, 5), np.quantile(abs(np.diff(column)), 0.95)
    lone = abs(column - smooth) > max(_SPIKE * usual, 2 * abs(np.diff(smooth)).max())
    return lone & (usual > 0 and lone.mean() <= _MOST_SPIKES)


def _frozen(column: Array) -> np.ndarray:
    """Long runs of one value that begin abruptly, in a signal that otherwise seldom repeats. At 0
    or at an end of its range it is shut or saturated, and that is how the plant behaves."""
    starts = np.flatnonzero(np.diff(column, prepend=np.nan) != 0)
    lengths, levels = np.diff(starts, append=len(column)), column[starts]
    long, lost = lengths >= _FROZEN, np.zeros(len(column), dtype=bool)
    if not long.any() or lengths[~long].sum() < len(column) / 2 or lengths[~long].mean() > 1.5:
        return lost
    changes = abs(np.diff(column))
    usual = np.median(changes[changes > 0])
    rests, counts = np.unique(levels[long], return_counts=True)
    long &= ~np.isin(levels, [0, column.min(), column.max(), *rests[counts > 2]]) & (starts > 5)
    for start, length in zip(starts[long], lengths[long]):
        lost[start + 1 : start + length] = np.median(changes[start - 5 : start]) > usual / 5
    return lost
