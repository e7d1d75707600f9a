"""A bound for each row at every step, each close to what some run attains."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from ...models.model import Array
from ...proofs.formats.write import float_up
from ...proofs.kernel.backward import Multipliers
from ...proofs.kernel.exact import Vector
from ...proofs.kernel.linear import shifted
from ..processes.second_core import SecondCore
from .batch import Batch, Solved
from .batch.estimates import unseen_start
from .batch.layout import Mask
from .batch.programs import Questions
from .gaps import shortfall
from .ledger import Cell, Ledger
from .prover import Prover
from .settings import (
    BATCH_GAP,
    EARLY_STEP,
    FIRST_ROUND,
    NEAR_NOTHING,
    ONE_ROUND,
    PART_WORK,
    ROUGH_GAP,
    SECOND_CORE_WORK,
    SECONDS_PER_ESTIMATE,
    SHARED_GAP,
    SHORT_WINDOW,
    TIGHT,
    TOLERANCE_SOLVED,
)
from .solver import Indices


class Table:
    """Arrays here are [row][phase][step].

    A cell needs no pass of its own if a later step's is close enough to a run's value.
    """

    def __init__(self, ledger: Ledger, rows: Sequence[int], tolerance: float | None) -> None:
        self._ledger, self._prover, self._rows = ledger, ledger.prover, list(rows)
        self._tolerance = tolerance
        self._starts: Array | None = None
        self._solved_to, self._shared, self._accepted = (
            (TOLERANCE_SOLVED * tolerance, 0.999 * tolerance, 0.999 * tolerance)
            if tolerance
            else (BATCH_GAP, SHARED_GAP, TIGHT)
        )
        self._vectors = [ledger.rows.vectors[row] for row in rows]
        self._objectives = np.array(self._vectors, dtype=float).reshape(len(rows), -1)
        shape = len(rows), len(ledger.phases), self._prover.horizon + 1
        self._upper, self.lower = np.full(shape, np.inf), np.full(shape, -np.inf)
        negatives = (ledger.rows.find(tuple(-entry for entry in v)) for v in self._vectors)
        self._opposites = np.array([rows.index(r) if r in rows else -1 for r in negatives])
        places = {phase: i for i, phase in enumerate(ledger.phases)}
        self._next_phase = [places[shifted(self._prover.loop, p, 1)] for p in ledger.phases]

    def fill(self) -> None:
        """Bound as many cells as the batches can."""
        ledger, prover = self._ledger, self._prover
        self._bound_the_start()
        if not (batch := _batch_for(prover, SHORT_WINDOW if self._tolerance else 0)):
            return
        self._starts = unseen_start(prover.floats, self._objectives, prover.horizon)
        waiting = np.zeros(self.lower.shape, dtype=bool)
        for i, (row, vector) in enumerate(zip(self._rows, self._vectors)):
            for k in range(1, prover.horizon + 1) if any(vector) else ():
                if not prover.escapes(vector, k):
                    waiting[i, :, k] = [
                        ledger.value(row, (k, p)) > -math.inf for p in ledger.phases
                    ]
        with SecondCore(Batch.__module__, prover.budget) as helper:
            for wanted in self._rounds(batch, waiting):
                while (now := waiting & wanted & ~self._within(self._shared)).any():
                    k, i, phase = (each[::-1] for each in np.nonzero(now.transpose(2, 0, 1)))
                    if batch.suits(last := int(k[0])):
                        cells = np.array([i, phase, k])[:, : batch.most(last)]
                        self._solve(batch, helper, waiting, cells)
                    else:
                        waiting[..., 9 * last // 10 : last + 1] = False

    def open_cells(self, row: int) -> list[Cell]:
        """Those that are not settled, the latest first."""
        left = ~self._within(self._accepted)[self._rows.index(row)]
        return [(k, self._ledger.phases[p]) for k, p in np.argwhere(left.T)[::-1].tolist()]

    def attained(self, row: int) -> list[float]:
        """For each step, a value that some run reaches."""
        ledger, lower = self._ledger, self.lower[self._rows.index(row)].copy()
        for p, phase in enumerate(ledger.phases):
            for k in range(lower.shape[1]):
                attempt = ledger.attempts.get((row, (k, phase)))
                if attempt:
                    lower[p, k] = max(lower[p, k], attempt.attained)
        return lower.max(axis=0).tolist()

    def _bound_the_start(self) -> None:
        """A row is at its most in a corner of the initial box."""
        ledger = self._ledger
        for i, row in enumerate(() if ledger.system.start_limits else self._rows):
            for p, phase in enumerate(ledger.phases):
                exact = ledger.reuse(row, (0, phase), Multipliers(0))
                if exact and exact.values[0] != math.inf:
                    self._upper[i, p, 0] = self.lower[i, p, 0] = float_up(exact.values[0])

    def _rounds(self, batch: Batch, waiting: Mask) -> Iterator[Mask]:
        """The steps to take up in turn."""
        horizon, count = self._prover.horizon, int(waiting.sum())
        steps, each = np.arange(horizon + 1), batch.microseconds(max(horizon, 1))
        if count * horizon * each * SECONDS_PER_ESTIMATE > self._prover.budget.seconds:
            # Time may run out. Early steps are quick, and the last gives every step a bound.
            yield from (steps <= EARLY_STEP, steps == horizon)
        if count * each > ONE_ROUND or batch.leaves_out:
            yield (horizon - steps) % FIRST_ROUND == 0
        yield steps > 0

    def _solve(self, batch: Batch, helper: SecondCore, waiting: Mask, cells: Indices) -> None:
        """Take these cells, [row, phase, step][cell], off those that are waiting.

        One row's passes are run while the next row is solved. They wait for all of the row's runs,
        which show how many steps one pass can serve.
        """
        ledger, each = self._ledger, batch.microseconds(int(cells[2, 0]))
        if each * np.nonzero(waiting)[2].sum() > SECOND_CORE_WORK:
            helper.start()
        if each * cells.shape[1] > ONE_ROUND:
            groups = self._groups(cells, max(int(PART_WORK / each), 1))
        else:
            long = each * cells[2].sum() > 2 * SECOND_CORE_WORK and cells.shape[1] > 1
            groups = [[cells[:, ::2], cells[:, 1::2]] if long else [cells]]
        asked = [_questions(ledger, self._vectors, *part) for parts in groups for part in parts]
        answers, good = batch.solve(asked, self._solved_to, helper), []
        for parts in groups:
            done = int((~waiting | self._within(self._shared)).sum())
            ledger.prover.budget.report("bounding steps", done, waiting.size)
            found = list(zip(parts, answers))
            for (rows, phases, steps), solved in found:
                waiting[rows, phases, steps] = solved.again
                self._take_runs(solved.lower, rows, phases)
            for part, solved in found:
                self._take_endings(batch, solved, waiting, part)
            for part, solved in found:
                self._take_bounds(batch, solved, *part)
                # Within a dead time the worst case is 0, and no share of that can be met.
                fair = solved.again | (np.abs(solved.upper[0]) < NEAR_NOTHING)
                good += part[2, fair | self._within(self._accepted)[*part]].tolist()
        # Past some step, an unstable loop magnifies rounding too much, and only single solves are
        # steered well enough.
        if (longest := max(good, default=int(cells[2].min()) // 2)) < cells[2, 0]:
            waiting[..., longest + 1 :] = False

    def _groups(self, cells: Indices, size: int) -> list[list[Indices]]:
        """The cells by rows, a row with its negative. Each group is in parts of about this size."""
        pairs = np.maximum(cells[0], self._opposites[cells[0]])
        _, places, counts = np.unique(pairs, return_inverse=True, return_counts=True)
        if (pairs != cells[0]).any():  # such a pair mostly shares its solves
            size *= 2
        numbers = ((np.cumsum(counts) - counts) // size)[places]
        groups = (cells[:, numbers == number] for number in np.unique(numbers))
        return [np.array_split(g, max(round(g.shape[1] / size), 1), axis=1) for g in groups]

    def _others(self) -> Array:
        """What runs attain in each row's opposite direction."""
        return np.where(self._opposites[:, None, None] < 0, -np.inf, self.lower[self._opposites])

    def _within(self, share: float) -> Mask:
        return shortfall(self._upper, self.lower, self._others()) <= share

    def _take_runs(self, values: Array, rows: Indices, phases: Indices) -> None:
        """A run vouches for every step on its way, and if it can wait, for the later ones too."""
        np.maximum.at(self.lower[:, :, : len(values)], (rows, phases), values.T)
        if self._starts is not None:
            later = np.maximum.accumulate(self.lower - self._starts, axis=2) + self._starts
            self.lower = np.fmax(self.lower, later)

    def _take_endings(self, batch: Batch, solved: Solved, waiting: Mask, cells: Indices) -> None:
        """Try each run's last steps for the cells just before its own that are still waiting."""
        rows, phases, steps = cells
        if len(self._ledger.phases) > 1 or not self._ledger.system.shiftable:
            return
        shorter = np.maximum(steps[:, None] - np.arange(1, FIRST_ROUND), 0)
        wanted = waiting[rows[:, None], 0, shorter] & ~solved.again[:, None]
        sources, cuts = np.nonzero(wanted)
        if len(order := np.argsort(-shorter[wanted], kind="stable")):
            sources, cuts = sources[order], cuts[order] + 1
            own = rows[sources], phases[sources]
            asked = _questions(self._ledger, self._vectors, *own, steps[sources] - cuts)
            self._take_runs(batch.endings(solved.answers, sources, cuts, asked), *own)

    def _take_bounds(
        self, batch: Batch, solved: Solved, rows: Indices, phases: Indices, steps: Indices
    ) -> None:
        """Run the passes that are needed, going by what they give in doubles."""
        others, ledger = self._others(), self._ledger
        gaps = shortfall(self._upper, self.lower, others)
        turns = [np.arange(len(self._next_phase))]
        for _ in range(steps[0] - 1):
            turns.append(np.take(self._next_phase, turns[-1]))
        later_phases = np.array(turns).T
        for question, (i, p, last) in enumerate(np.array([rows, phases, steps]).T.tolist()):
            if gaps[i, p, last] <= self._shared or solved.again[question]:
                continue
            # From the last step back.
            bounds = solved.upper[: last if ledger.system.shiftable else 1, question]
            cells = i, later_phases[p, : len(bounds)], last - np.arange(len(bounds))
            new = shortfall(bounds, self.lower[cells], others[cells])
            useful = (new <= self._shared) & (gaps[cells] > self._shared)
            useful |= (bounds < self._upper[cells]) & np.isinf(gaps[cells])
            useful[0] = new[0] <= self._accepted
            if not useful[0]:
                continue
            count, own = int(np.flatnonzero(useful)[-1]) + 1, (last, ledger.phases[p])
            multipliers = batch.multipliers(solved.answers, question, last)
            if exact := ledger.reuse(self._rows[i], own, multipliers, last + 1 - count):
                proved, j = [float_up(value) for value in exact.values[::-1]], self._opposites[i]
                even = j not in (-1, i) and ledger.mirror(self._rows[i], own, exact, self._rows[j])
                for row in (i, j) if even else (i,):
                    at = row, cells[1][:count], cells[2][:count]
                    self._upper[at] = np.minimum(self._upper[at], proved)
                    gaps[at] = shortfall(self._upper[at], self.lower[at], others[at])


def bound_roughly(ledger: Ledger, rows: Sequence[int], step: int) -> None:
    """Bound these rows at this step, and from that at the steps before, to a few percent."""
    vectors, prover = [ledger.rows.vectors[row] for row in rows], ledger.prover
    wanted = [i for i, v in enumerate(vectors) if any(v) and not prover.escapes(v, step)]
    if not (wanted and step) or not ((batch := _batch_for(prover)) and batch.suits(step)):
        return
    cells = list(product(wanted, range(len(ledger.phases)), [step]))
    for first in range(0, len(cells), most := batch.most(step)):
        some = cells[first : first + most]
        (solved,) = batch.solve([_questions(ledger, vectors, *np.array(some).T)], ROUGH_GAP)
        for question, (i, p, _) in enumerate(some):
            multipliers = batch.multipliers(solved.answers, question, step)
            ledger.reuse(rows[i], (step, ledger.phases[p]), multipliers)


def _batch_for(prover: Prover, window: int = 0) -> Batch | None:
    """None where other means are quicker. `windows.py` is, for a longer window than this."""
    if prover.needs_no_solver or prover.banded_window > window:
        return None
    return Batch.of(prover.floats, prover.gains, prover.scales.sizes)


def _questions(
    ledger: Ledger, vectors: Sequence[Vector], rows: Indices, phases: Indices, steps: Indices
) -> Questions:
    floats, longest = ledger.prover.floats, int(steps[0])
    ranges = np.empty((2, len(floats.watched), longest, len(steps)))
    for i, p in set(zip(rows.tolist(), phases.tolist())):
        facts = ledger.system.facts(vectors[i], longest, ledger.phases[p], {})
        ranges[..., (rows == i) & (phases == p)] = floats.ranges(facts, longest).T[..., None]
    return Questions(np.array(vectors, dtype=float)[rows].T, steps, phases, ranges)
