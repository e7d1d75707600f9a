"""A log's alarms as episodes, and the count of what else was seen."""

from collections.abc import Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ...models import InputError, Model
from ...models.adaptive import Flags
from ...models.linalg import Array
from ...models.simulation.recorded import Verdict
from .contributions import leading
from .stream import Steps


class Lost(NamedTuple):
    """The values that one signal lacks."""

    name: str
    rows: int
    first_line: int


class Episode(NamedTuple):
    """Alarms at consecutive steps."""

    first: int
    last: int
    line: int
    time: float | None
    """Seconds from the log's first timestamp."""


class Attribution(NamedTuple):
    """An episode, and what lies behind it."""

    episode: Episode
    stamp: str | None
    """Its first time, as the log writes it."""
    raised_by: tuple[str, ...]
    """Names of detectors, `limits` and `lost`."""
    sensors: Mapping[str, float]
    """The leading ones, each with its share of the contributions."""
    start_up: bool
    """It is over before the estimate has left the operating point behind."""

    def as_dict(self) -> dict[str, Any]:
        first, last, line, time = self.episode
        return {
            "first": first,
            "last": last,
            "line": line,
            "time": time,
            "stamp": self.stamp,
            "raised_by": list(self.raised_by),
            "sensors": dict(self.sensors),
            "start_up": self.start_up,
        }


def detector_names(model: Model) -> list[str]:
    """Each one's kind, with its place among them if another has that kind too."""
    kinds = [each.kind for each in model.detectors]
    return [f"{kind} #{i}" if kinds.count(kind) > 1 else kind for i, kind in enumerate(kinds, 1)]


def by_detector(model: Model, verdicts: list[Verdict]) -> dict[str, list[Verdict]]:
    """One that works on each sensor apart has several tests."""
    names = dict(zip(map(id, model.detectors), detector_names(model)))
    found: dict[str, list[Verdict]] = {}
    for each in verdicts:
        found.setdefault(names.get(id(each.test.rule), each.test.name), []).append(each)
    return found


class Tally:
    def __init__(self, model: Model) -> None:
        self._model, self._lost = model, dict[str, Lost]()
        self.first = self.steps = self.start_up = self.start_up_alarms = 0
        self.settled = self.settled_alarms = self.unstarted = 0
        self._has_settled = False
        self.alarms: list[int] = []
        self.attributions: list[Attribution] = []
        self.causes: dict[str, int] = {}
        self.detectors: dict[str, int] = {}
        self.sensors: dict[str, int] = {}
        """At how many steps with an alarm each one leads, the start-up aside."""
        self._open: tuple[Array, Flags, Flags] | None = None
        """The last episode's weights, certain sensors and causes."""

    def add(self, steps: Steps, clean: Flags, origin: float) -> None:
        lines, settled = steps.rows.lines, steps.settled & clean
        self.first = self.first if self.steps else steps.first
        for cause, flags in steps.causes.items():
            self.causes[cause] = self.causes.get(cause, 0) + int(flags.sum())
        for i in np.flatnonzero(steps.lost.any(axis=0)).tolist():
            name, flags = (self._model.outputs + self._model.inputs)[i], steps.lost[:, i]
            so_far = self._lost.get(name, Lost(name, 0, int(lines[flags.argmax()])))
            self._lost[name] = so_far._replace(rows=so_far.rows + int(flags.sum()))
        if not self._has_settled:
            self._has_settled = bool(steps.settled.any())
            self.start_up += int(steps.settled.argmax()) if self._has_settled else len(lines)
        self.settled += int(settled.sum())
        self.settled_alarms += int((settled & steps.causes["detector"]).sum())
        self.unstarted += int((~steps.started).sum())
        raised = {
            name: np.any([each.alarm for each in own], axis=0)
            for name, own in by_detector(self._model, steps.verdicts).items()
        }
        for name, flags in raised.items():
            self.detectors[name] = self.detectors.get(name, 0) + int(flags.sum())
        if len(steps.blame.steps):
            self._episodes(steps, raised | {k: steps.causes[k] for k in ("limits", "lost")}, origin)
        self.steps += len(lines)

    def _episodes(self, steps: Steps, raised: dict[str, Flags], origin: float) -> None:
        (at, weights, certain), rows, outputs = steps.blame, steps.rows, self._model.outputs
        # A lost reading, or one outside its limits, owes nothing to the estimate.
        early = ~steps.started[at] & ~certain.any(axis=1)
        self.start_up_alarms += int(early.sum())
        leaders = weights[~early & weights.any(axis=1)].argmax(axis=1)
        for i, count in zip(*np.unique(leaders, return_counts=True)):
            self.sensors[outputs[i]] = self.sensors.get(outputs[i], 0) + int(count)
        starts = np.flatnonzero(np.diff(at, prepend=-2) > 1)
        sums = np.add.reduceat(weights, starts)
        sure = np.logical_or.reduceat(certain, starts)
        causes = np.logical_or.reduceat(np.column_stack(list(raised.values()))[at], starts)
        before = None
        if self._open and self.alarms[-1] == steps.first + at[0] - 1:
            before = self.attributions.pop()
            for new, old in zip((sums, sure, causes), self._open):
                new[0] += old
        self._open = sums[-1], sure[-1], causes[-1]
        firsts, lasts = at[starts], at[np.append(starts[1:], len(at)) - 1]
        times = np.full(len(starts), np.nan) if rows.time is None else rows.time[firsts] - origin
        columns = (firsts, lasts, rows.lines[firsts], times, sums, sure, causes)
        columns += (np.logical_and.reduceat(early, starts),)
        for k, last, line, time, own, fixed, by, soon in zip(*(c.tolist() for c in columns)):
            time, stamp = None if time != time else time, rows.stamp(k)
            episode = Episode(steps.first + k, steps.first + last, line, time)
            if before:
                episode, stamp = before.episode._replace(last=episode.last), before.stamp
                soon, before = soon and before.start_up, None
            names = tuple(compress(raised, by))
            sensors = leading(outputs, own, fixed)
            self.attributions.append(Attribution(episode, stamp, names, sensors, soon))
        self.alarms += (steps.first + at).tolist()

    def lost(self, lead_in: Steps | None) -> tuple[Lost, ...]:
        """A signal that is lost throughout a range is no error if it had values before."""
        names = self._model.outputs + self._model.inputs
        for each in self._lost.values():
            before = lead_in and not lead_in.lost[:, names.index(each.name)].all()
            if each.rows == self.steps and not before:
                raise InputError(
                    f"the column for {each.name} holds no value. Choose another with --column. "
                    "If it holds a workbook's formulas, open and save the workbook first."
                )
        return tuple(self._lost.values())
