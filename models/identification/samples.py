"""A recording on an even grid of steps, with its flaws marked."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import InputError, listed
from ..linalg import Array
from ..logs.sampling import MISMATCH, Sampling
from ..logs.signals import Recording
from ..stats.rounding import resolution
from .flaws import drop_flaws

LONGEST_HOLE = 4
"""In steps. A longer run of lost values ends a stretch."""
_FAINT = 0.005
"""A signal hardly moves if its standard deviation is below this share of its level."""


@dataclass(frozen=True)
class Samples:
    """Short holes are bridged so that a filter can run over them. Nothing is fitted to them."""

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    values: Array
    """[step][the outputs, then the inputs], in physical units."""
    measured: np.ndarray
    """The steps whose values, and those of the step before, were all logged."""
    starts: np.ndarray
    """The first step of each unbroken stretch."""
    resolution: Array
    """The grid to which each signal is rounded, or 0."""
    dt: float

    @property
    def y(self) -> Array:
        return self.values[:, : len(self.outputs)]

    @property
    def u(self) -> Array:
        return self.values[:, len(self.outputs) :]

    @property
    def stretches(self) -> list[slice]:
        ends = [*self.starts.tolist(), len(self.values)]
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def age(self) -> np.ndarray:
        """For each step, how many of its stretch come before it."""
        lengths = np.diff(self.starts, append=len(self.values))
        return np.arange(len(self.values)) - np.repeat(self.starts, lengths)

    @cached_property
    def constant(self) -> np.ndarray:
        return np.ptp(self.values, axis=0) == 0

    def only(self, parts: list[slice]) -> "Samples":
        """Each part becomes a stretch."""
        lengths = [each.stop - each.start for each in parts]
        return replace(
            self,
            values=np.concatenate([self.values[each] for each in parts]),
            measured=np.concatenate([self.measured[each] for each in parts]),
            starts=np.cumsum([0, *lengths[:-1]]),
        )


def on_grid(log: Recording, dt: float | None, rounded_to: float, notes: list[str]) -> Samples:
    """Adds to `notes` whatever it assumed or left out."""
    names, values = log.outputs + log.inputs, log.values.copy()
    if lost := int(np.isnan(values).any(axis=1).sum()):
        notes.append(f"{lost:,} rows lack a value, and nothing is fitted to them")
    values[log.flagged] = np.nan
    drop_flaws(values, names, len(log.outputs), notes)
    grids = np.array([resolution(each) for each in values.T])
    steps = np.maximum(_derived_steps(values, grids, names, notes), rounded_to)
    if (coarser := grids < steps).any():
        values[:, coarser] = np.round(values[:, coarser] / steps[coarser]) * steps[coarser]
        grids[coarser] = steps[coarser]
    dt, missing = _timing(log.time, dt, len(values), notes)
    if missing.any():
        places = np.arange(len(values)) + np.cumsum(np.minimum(missing, LONGEST_HOLE + 1))
        spread = np.full((places[-1] + 1, len(names)), np.nan)
        spread[places], values = values, spread
    whole = np.isnan(values).sum(axis=1) == 0
    kept = _bridge(values, len(log.outputs))
    if not (whole & kept).any():
        raise InputError(
            "found no row in which every signal has a value. Export them at the same times, or "
            "leave out the emptiest with --ignore."
        )
    starts = np.flatnonzero((kept & ~np.append(False, kept[:-1]))[kept])
    measured = whole & np.append(True, whole[:-1])
    values = values if kept.all() else values[kept]
    return Samples(log.outputs, log.inputs, values, measured[kept], starts, grids, dt)


def _derived_steps(values: Array, grids: Array, names: tuple[str, ...], notes: list[str]) -> Array:
    """A step of three significant digits for each unrounded signal that hardly moves, and whose
    last digits only repeat other signals. They add nothing, and any later rounding would alarm."""
    some = values[:: -(-len(values) // 20_000)]
    some, steps = some[~np.isnan(some).any(axis=1)], np.zeros(len(names))
    if len(some) < 10 * len(names):
        return steps
    level, spread = abs(some.mean(axis=0)), some.std(axis=0)
    faint = spread <= _FAINT * level
    others = (some - some.mean(axis=0))[:, ~faint] / spread[~faint]
    for i in np.flatnonzero(faint & (grids == 0) & (np.ptp(some, axis=0) > 0)):
        own = some[:, i] - some[:, i].mean()
        if (own - others @ np.linalg.lstsq(others, own, rcond=None)[0]).std() < 0.01 * spread[i]:
            steps[i] = 10.0 ** (np.floor(np.log10(level[i])) - 2)
    if found := [name for name, step in zip(names, steps) if step]:
        notes.append(
            f"read to three digits, since the rest only repeat other signals: {listed(found)}"
        )
    return steps


def _timing(
    time: Array | None, dt: float | None, rows: int, notes: list[str]
) -> tuple[float, np.ndarray]:
    """The sample time, and how many steps are missing before each row."""
    sampling, missing = Sampling(dt or 1.0), np.zeros(rows, dtype=int)
    breaks = missing > 0 if time is None else sampling.add(time, np.arange(rows))
    if time is None or not (report := sampling.report()) or not report.period:
        if dt is None:
            notes.append("the log has no times, so a step counts as 1 s. Give --dt to change that")
        return dt or 1.0, missing
    intervals = np.diff(time, prepend=np.nan)
    steps = np.clip(np.round(intervals[breaks] / report.period) - 1, -1, LONGEST_HOLE + 1)
    missing[breaks] = np.where(steps < 0, LONGEST_HOLE + 1, steps)
    if report.gap_count:
        notes.append(f"the times have {report.gap_count:,} gaps, across which nothing is fitted")
    if report.uneven + report.backwards > rows / 10:
        notes.append(
            f"{report.uneven + report.backwards:,} intervals are over 10% off the usual one, and "
            "each still counts as one step. Export the log at a fixed rate if you can"
        )
    if dt is not None and abs(report.period / dt - 1) > MISMATCH:
        notes.append(
            f"the times are {report.period:g} apart, and --dt says {dt:g} s. Each row is still "
            "one step: nothing is resampled"
        )
    jitter = float(np.nanstd(intervals[~breaks])) / report.period
    return dt or _shortest(report.period, min(max(jitter, 1e-5), 0.005)), missing


def _shortest(value: float, tolerance: float) -> float:
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(each for each in rounded if abs(each - value) <= tolerance * value)


def _bridge(values: Array, outputs: int) -> np.ndarray:
    """Fills every hole, an output's by a line and an input's by its last value. Gives the steps
    that are in no long hole."""
    steps, kept = np.arange(len(values)), np.ones(len(values), dtype=bool)
    for i, column in enumerate(values.T):
        if not (holes := np.flatnonzero(np.isnan(column))).size:
            continue
        if not (known := steps[~np.isnan(column)]).size:
            raise InputError("found no clean row with a value. Give a log of normal operation.")
        after = np.searchsorted(known, holes)
        ends = np.concatenate([[-len(values)], known, [2 * len(values)]])
        kept[holes[ends[after + 1] - ends[after] > LONGEST_HOLE + 1]] = False
        held = column[known[np.maximum(after - 1, 0)]]
        column[holes] = np.interp(holes, known, column[known]) if i < outputs else held
    return kept
