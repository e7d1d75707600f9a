"""A log run through the defender, as blocks of steps with all that is known of each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...models import InputError, Model
from ...models.adaptive import Flags
from ...models.linalg import Array
from ...models.logs import Log, Sampling
from ...models.logs.cells import LARGEST
from ...models.logs.labels import ATTACK, CLEAN
from ...models.logs.reader import Rows
from ...models.logs.time_range import TimeRange
from ...models.simulation.recorded import Alarms, Defender, Verdict
from ...proofs.kernel.diagram import Signals
from .assumptions import ResidualTests
from .contributions import Blame, Contributions
from .transients import TransientMask, transient_masks


class Steps(NamedTuple):
    """Consecutive steps. Each array is [step], or [step][signal]."""

    first: int
    """Counted from the log's first row."""
    rows: Rows
    signals: Signals[Array]
    """The diagram's, as deviations, with lost values filled in."""
    z: Array
    """The whitened innovations."""
    lost: Flags
    """The outputs, and then the inputs if they are logged."""
    gaps: Flags
    """The row does not follow on from the one before."""
    causes: dict[str, Flags]
    verdicts: list[Verdict]
    blame: Blame
    started: Flags
    """The estimate and the detectors have forgotten that they began at the operating point."""
    estimated: Flags
    """The estimate has settled since the start, a gap, a lost value or a labelled attack."""
    settled: Flags
    """So have the detectors."""

    @property
    def alarm(self) -> Flags:
        return self.causes["detector"] | self.causes["limits"] | self.causes["lost"]

    @property
    def level(self) -> Array:
        """The largest statistic, as a share of its threshold. NaN if there is none."""
        levels = [each.level for each in self.verdicts if each.level is not None]
        return np.maximum.reduce(levels) if levels else np.full(len(self.z), np.nan)


class Stream:
    """Rows before the range are run as well, so its alarms are those of the whole log."""

    def __init__(self, model: Model, log: Log, span: TimeRange) -> None:
        self._model, self._log, self._span = model, log, span
        self._defender, self._alarms = Defender(model, log.has_inputs), Alarms(model)
        self.tests, self._contributions = ResidualTests(model), Contributions(model)
        self._estimate, self._memory, start = transient_masks(
            model, self._defender, self._alarms, self.tests.radius
        )
        self._start: TransientMask | None = start
        self.sampling, self._steps = Sampling(float(model.dt)), 0
        self._varied = [i for i, (low, high) in enumerate(model.setpoint) if low < high]
        self._no_setpoint = 0
        self.ranged = span.given
        self.origin = np.nan
        """The log's first time."""
        self.lead_in: Steps | None = None
        """The last steps before the range."""

    def __iter__(self) -> Iterator[Steps]:
        count = 0
        for rows in self._log.rows():
            if rows.time is not None and np.isnan(self.origin):
                self.origin = rows.time[np.isfinite(rows.time).argmax()]
            begin, end = self._span.part(rows)
            if begin:
                self.lead_in = self._run(rows.part(0, begin))
            if end > begin:
                if not count:
                    self.sampling.restart(self._steps)
                    self._no_setpoint = 0
                count += end - begin
                yield self._run(rows.part(begin, end))
            if self._span.over:
                break
        if not count:
            raise self._span.empty()
        if self._no_setpoint == count:
            raise InputError(
                "no row has a value for every set-point. Choose columns with --column."
            )

    @property
    def notes(self) -> list[str]:
        notes = list(self._log.notes)
        if self._no_setpoint:
            notes.append(f"{self._no_setpoint} rows lack a set-point; the last one stands in")
        if self._defender.integrates:
            notes.append(
                "the controller's integral is taken to start at the operating point; if it did "
                "not, the residuals keep an offset. Log the inputs to be sure"
            )
        return notes

    def _run(self, rows: Rows) -> Steps:
        model, setpoint = self._model, rows.setpoint
        y = _deviation(rows.y, model.offset("outputs"))
        u = None if rows.u is None else _deviation(rows.u, model.offset("inputs"))
        lost = np.isnan(y if u is None else np.hstack([y, u]))
        blind, gaps = lost[:, : y.shape[1]], np.zeros(len(y), dtype=bool)
        if rows.time is not None:
            gaps = self.sampling.add(rows.time, rows.lines)
        upset = gaps | lost.any(axis=1)
        if setpoint is not None:
            setpoint = _deviation(setpoint, model.offset("outputs"))
            unknown = np.isnan(setpoint[:, self._varied]).any(axis=1)
            self._no_setpoint += int(unknown.sum())
            upset |= unknown
        if rows.labels is not None:
            upset |= rows.labels == ATTACK
        signals = self._defender.signals(y, u, setpoint)
        causes, z = self._alarms(signals, blind), self.tests.whitened(signals["r"])
        verdicts, started = self._alarms.verdicts, np.ones(len(y), dtype=bool)
        if self._start:
            started = self._start(z, ~started)
            self._start = None if self._start.spent else self._start
        blame = self._contributions(signals, verdicts, blind | self._alarms.outside)
        masks = started, self._estimate(z, upset), self._memory(z, upset)
        self._steps += len(y)
        return Steps(
            self._steps - len(y), rows, signals, z, lost, gaps, causes, verdicts, blame, *masks
        )


class CleanRows:
    """The rows that are labelled clean. Until the log shows one, those with no label stand in,
    since some logs label their attacks alone."""

    def __init__(self) -> None:
        self._strict = False

    def __call__(self, steps: Steps) -> tuple[Flags, bool]:
        """Those of the next block, and whether the earlier ones have turned out not to count."""
        if (labels := steps.rows.labels) is None:
            return np.ones(len(steps.z), dtype=bool), False
        first = not self._strict and bool((labels == CLEAN).any())
        self._strict |= first
        return labels == CLEAN if self._strict else labels != ATTACK, first


def _deviation(values: Array, offset: Array) -> Array:
    return np.where(abs(values) <= LARGEST, values - offset, np.nan)
