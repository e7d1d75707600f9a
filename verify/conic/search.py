"""Which steps to solve at, for a loop in which no clip ever acts."""

import math
import time
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import product

from ...proofs.gates.system import GatedSystem
from ...proofs.kernel.exact import Extended, Vector
from ...proofs.kernel.loop import Face, Loop
from ...proofs.kernel.replay import Run
from ...proofs.kernel.system import System
from ..engine import Budget, Decision, Extent
from .attacks import ON_THRESHOLD, find_attack, guess_attack
from .gates import kept_whole
from .ledger import Cell, Ledger, exceeding
from .prover import Pass, Prover
from .settings import (
    EARLY_STEP,
    LONG_RUN,
    MOST_SECANTS,
    MOST_UNDECIDED,
    NEWTON_BATCH,
    READING_SHARE,
    SECONDS_PER_BOUND,
    SLOW_SOLVE,
)
from .table import Table, bound_roughly


class Saturates(Exception):
    """It could not be shown that the inputs stay within their limits."""


def linear_ledger(loop: Loop, horizon: int, budget: Budget) -> Ledger:
    if kept_whole(loop, horizon):  # a gate for each unit would take long to make
        raise Saturates
    system = (System if loop.may_be_linear else GatedSystem)(loop)
    if system.gates:
        raise Saturates
    return Ledger(Prover(system, horizon, budget))


def stages(horizon: int) -> Iterator[int]:
    """Growing horizons, so that an early attack costs little and a time-out leaves something."""
    end = 2
    while 2 * end < horizon:
        yield end
        end *= 4
    yield horizon


def first_open(faces: Sequence[Face], upper: Sequence[Sequence], first: int, last: int) -> int:
    """The first step from `first` on at which some face is not proved, or else last + 1."""
    end = last + 1
    for face, row in zip(faces, upper):
        exceeds = exceeding(face.level)
        end = next((k for k in range(first, end) if exceeds(row[k])), end)
    return end


def why_open(face: Face, step: int, cause: str) -> str:
    return f"{face.name} at step {step}: {cause}"


def reason_at(step: int, stopped: str, causes: Mapping[int, str], prover: Prover | None) -> str:
    """Why this step, the first that is not proved, is open. A failing solver can use up the time,
    so it is named beside the limit."""
    cause = causes.get(step) or (prover.failure if prover else "")
    later = next((causes[k] for k in sorted(causes)), f"step {step} was left undecided")
    return "; ".join(filter(None, [cause, stopped])) or later


def _next_try(
    ledger: Ledger, face: Face, row: int, waiting: Sequence[Cell], suspect: Cell, tries: int
) -> Cell:
    """Where the line from the last proved step to the suspect meets the limit: over many steps a
    bound is nearly straight. Where that has not soon ended the search, bisection does."""
    (first, phase), middle = waiting[0], waiting[len(waiting) // 2]
    if suspect[0] < LONG_RUN or tries > MOST_SECANTS:
        return middle
    low, high = ledger.value(row, (first - 1, phase)), ledger.value(row, suspect)
    if not -math.inf < low <= face.level < high < math.inf:
        return middle
    step = first - 1 + (suspect[0] - first + 1) * (face.level - low) / (high - low)
    return next((cell for cell in waiting if cell[0] >= step), waiting[-1])


class VerdictSearch:
    """One solve's multipliers bound all earlier steps, so only steps near a limit get their own.

    `goes_on` says that the result is a stage of a longer search, and is not checked as it is.
    """

    def __init__(
        self, loop: Loop, horizon: int, budget: Budget, first: int, goes_on: bool = False
    ) -> None:
        self._goes_on = goes_on
        self._loop, self._horizon, self._budget, self._first = loop, horizon, budget, first
        self.ledger: Ledger | None = None
        self.run: Run | None = None
        self._rows: list[int] = []
        self._hopeless: set[tuple[Face, Cell]] = set()
        self._unclipped = 0
        self._causes: dict[int, str] = {}

    def work(self) -> None:
        began = time.monotonic()
        ledger = linear_ledger(self._loop, self._horizon, self._budget)
        setup = time.monotonic() - began
        self._rows = [ledger.rows.place(ledger.system.objective(f.row)) for f in self._loop.faces]
        self.ledger = ledger
        # Even a result with no proof to check has its table of bounds.
        ledger.on_keeping = lambda _, cells: self._budget.keep_back(cells * SECONDS_PER_BOUND / 4)
        for end in stages(self._horizon):
            done = self._unclipped
            ledger.find_silence(done, end)
            if not ledger.unclipped(done + 1, end):
                raise Saturates
            self._unclipped = end
            for face, row in zip(self._loop.faces, self._rows):
                self._budget.report("bounding steps", done, self._horizon)
                self._decide_face(ledger, face, row, end)
            if self.run:
                return
        # The proof is whole, so its check comes before anything more. An induction goes on instead.
        if not (self._goes_on or self._hopeless):
            ledger.prover.keep_back(ledger.seconds + 2 * setup)
        # For a fair margin, the face that looks closest gets a solve where it is closest.
        peaks = [max(ledger.values(row, self._horizon)[self._first :]) for row in self._rows]
        gaps = [
            ((face.level - peak) / (abs(face.level) or 1), row)
            for face, row, peak in zip(self._loop.faces, self._rows, peaks)
            if -math.inf < peak <= face.level
        ]
        if gaps:
            ledger.sharpen(min(gaps)[1], self._horizon, 2, self._first)

    def result(self, stopped: str) -> Decision:
        ledger, run, last = self.ledger, self.run, self._unclipped
        if ledger is None:
            return Decision(self._first - 1, reason=stopped)
        later = [math.inf] * (self._horizon - last)
        upper = [ledger.values(row, last) + later for row in self._rows]
        step = first_open(self._loop.faces, upper, self._first, self._horizon)
        settled = step > self._horizon or (run is not None and run.steps == step)
        reason = "" if settled else reason_at(step, stopped, self._causes, ledger.prover)
        alarm_by = ledger.alarm_by
        return Decision(step - 1, run, ledger.certificate(range(step)), upper, alarm_by, reason)

    def _decide_face(self, ledger: Ledger, face: Face, row: int, end: int) -> None:
        """Prove the face up to `end`, or up to its quickest attack."""
        suspects: list[Cell] = []
        tries = 0
        cells = ledger.above(row, ledger.cells(self._first, end), face.level)
        last = min(self.run.steps - 1, end) if self.run else end
        if cells and last >= max(LONG_RUN, cells[0][0]):
            began = time.monotonic()
            if found := guess_attack(ledger.prover, face, cells[0][0], last):
                self._keep(ledger, found, began)
        while True:
            cells = ledger.above(row, cells, face.level)
            stop = min(self.run.steps if self.run else end + 1, *(k for k, _ in suspects), end + 1)
            waiting = [c for c in cells if c[0] < stop and (face, c) not in self._hopeless]
            if len(self._hopeless) > MOST_UNDECIDED:
                waiting = [cell for cell in waiting if cell[0] == end]
            if waiting:
                cell, tries = waiting[-1], tries + 1
                if suspects:
                    cell = _next_try(ledger, face, row, waiting, min(suspects), tries)
                before = self._budget.left()
                ledger.solve(row, cell, enough=face.level)
                if ledger.value(row, cell) > face.level:
                    suspects.append(cell)
                    if not self.run and self._budget.left() < SLOW_SOLVE * before:
                        # The bisection will be slow: have an attack in hand should time run out.
                        self._attack(ledger, face, row, cell)
            elif not suspects or self._attack(ledger, face, row, suspects.pop()):
                return

    def _keep(self, ledger: Ledger, run: Run, began: float) -> None:
        if not self.run:  # the time to check it
            ledger.prover.keep_back(time.monotonic() - began)
        self.run = run

    def _attack(self, ledger: Ledger, face: Face, row: int, cell: Cell) -> bool:
        step, phase = cell
        if self.run and self.run.steps <= step:
            return True
        attempt = ledger.attempts[row, cell]
        facts = ledger.system.facts(ledger.prover.nothing, step, phase, {})
        if (face, cell) in self._hopeless:
            return False
        began, bound = time.monotonic(), ledger.value(row, cell)
        found = find_attack(ledger.prover, face, step, facts, attempt.unbounded, bound)
        if isinstance(found, Run):
            self._keep(ledger, found, began)
            return True
        self._hopeless.add((face, cell))
        # On the threshold the programs have no interior, which is why the solver has trouble.
        cause = found if found == ON_THRESHOLD else attempt.trouble or found
        self._causes.setdefault(step, why_open(face, step, cause))
        return False


class ExtentSearch:
    """Every step is made tight: in batches where they get there, and else by a solve of its own.

    With `peaks`, only each row's largest bound is. `tolerance` is as for `Table`.
    """

    def __init__(
        self,
        loop: Loop,
        rows: Sequence[Vector],
        horizon: int,
        budget: Budget,
        peaks: bool = False,
        goes_on: bool = False,
        tolerance: float | None = None,
    ) -> None:
        self._goes_on, self._tolerance = goes_on, tolerance
        self._table: Table | None = None
        self._loop, self._horizon, self._budget = loop, horizon, budget
        self._asked, self._peaks = rows, peaks
        self.ledger: Ledger | None = None
        self.rows: list[int] = []

    def work(self) -> None:
        horizon, began = self._horizon, time.monotonic()
        ledger = linear_ledger(self._loop, horizon, self._budget)
        setup = time.monotonic() - began
        ledger.find_silence(0, horizon)
        for end in stages(horizon):
            if end > EARLY_STEP and not self._peaks:
                bound_roughly(ledger, list(dict(ledger.commands())), end)
            if not ledger.unclipped(1, end):
                raise Saturates
        self.rows = [ledger.rows.place(ledger.system.objective(row)) for row in self._asked]
        self.ledger = ledger

        def keep_back(kept: Pass, cells: int) -> None:
            ledger.prover.keep_back(kept.seconds + SECONDS_PER_BOUND * cells)

        if not self._goes_on:
            ledger.prover.keep_back(ledger.seconds + 2 * setup)
            ledger.on_keeping = keep_back
        rows = list(dict.fromkeys(self.rows))
        every = not (ledger.prover.needs_no_solver or self._peaks)
        waiting = dict.fromkeys(rows, ledger.cells(0, horizon)[::-1])
        if every and rows:
            self._table = table = Table(ledger, rows, self._tolerance)
            with self._check_remembers(ledger):
                table.fill()
            waiting = {row: table.open_cells(row) for row in rows}
        # Should time run out: an early step is quick, and the last step's multipliers give every
        # step a bound.
        early = [EARLY_STEP] if horizon > 8 * EARLY_STEP and not self._peaks else []
        for step, row in product([*early, horizon], rows):
            for cell in ledger.cells(step, step):
                if cell in waiting[row] and ledger.value(row, cell) != -math.inf:
                    ledger.solve(row, cell)
        batch, total = max(1, NEWTON_BATCH // (horizon + 1)), len(ledger.cells(0, horizon))
        for i, (row, cells) in enumerate(waiting.items()):
            for done, cell in enumerate(cells):
                self._budget.report(
                    "bounding steps", (i + 1) * total - len(cells) + done, len(rows) * total
                )
                if every and done % batch == 0:
                    ledger.prover.prepare(
                        ledger.rows.vectors[row], [k for k, _ in cells[done : done + batch]]
                    )
                value = ledger.value(row, cell)
                if value == math.inf or (every and value != -math.inf):
                    ledger.solve(row, cell, shift=value == math.inf)
        for row in rows if self._peaks else ():
            ledger.sharpen(row, horizon, total)

    @contextmanager
    def _check_remembers(self, ledger: Ledger) -> Generator[None]:
        """A check that comes straight after this block need not repeat its passes, only read them.
        So their time is kept back at its end, from whatever follows."""
        keep_back, prover, spared = ledger.on_keeping, ledger.prover, list[float]()

        def keep_less(kept: Pass, cells: int) -> None:
            spared.append((1 - READING_SHARE) * kept.seconds * prover.remembers)
            if keep_back:
                keep_back(replace(kept, seconds=kept.seconds - spared[-1]), cells)

        ledger.on_keeping = keep_back and keep_less
        try:
            yield
        finally:
            ledger.on_keeping = keep_back
            prover.keep_back(sum(spared))

    def result(self, stopped: str) -> Extent:
        if (ledger := self.ledger) is None:
            return Extent([[math.inf] * (self._horizon + 1) for _ in self._asked], reason=stopped)
        upper = [ledger.values(row, self._horizon) for row in self.rows]
        attempts = [(key, each) for key, each in ledger.attempts.items() if key[0] in self.rows]
        loose = [f"step {cell[0]}: {each.trouble}" for (_, cell), each in attempts if each.trouble]
        endless = {(row, cell[0]) for (row, cell), each in attempts if each.unbounded}
        unbounded = frozenset(
            (i, step)
            for i, row in enumerate(self.rows if endless else ())
            for step, value in enumerate(upper[i])
            if value == math.inf and (row, step) in endless
        )
        reasons = [*(f"the bound is not tight at {each}" for each in loose[:1]), stopped]
        reason = "; ".join(filter(None, reasons))
        certificate = ledger.certificate(range(self._horizon + 1))
        attained = list(map(self._attained, self.rows, upper)) if self._tolerance else ()
        return Extent(upper, unbounded, certificate, ledger.alarm_by, reason, attained)

    def _attained(self, row: int, upper: Sequence[Extended]) -> list[float]:
        if self._table:
            return self._table.attained(row)
        # With nothing to choose, a bound is the value of the run that pushes each term to its end.
        exact = self.ledger and self.ledger.prover.needs_no_solver
        return [float(each) if exact and abs(each) < 1e300 else -math.inf for each in upper]
