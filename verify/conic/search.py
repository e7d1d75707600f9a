"""Which steps to solve at, for a verdict and for a table of bounds."""

import math
from collections.abc import Iterator, Sequence

from ...proofs.exact import Vector
from ...proofs.loop import Face, Loop
from ...proofs.replay import Run
from ..engine import Budget, Decision, Extent
from .attacks import find_attack
from .ledger import Ledger
from .prover import Attempt, Prover

# After this many steps that neither a bound nor an attack settles, the search stops filling gaps.
_PATIENCE = 12


def stages(first: int, horizon: int) -> Iterator[int]:
    """Growing horizons, so that an early attack costs little and a time-out leaves something."""
    end = 2
    while 2 * end < horizon:
        if end >= first:
            yield end
        end *= 4
    yield horizon


def find_silence(prover: Prover, ledger: Ledger, possible: int, step: int) -> None:
    """If no run is stealthy up to `step`, record the least such step above `possible`."""
    proof = None if ledger.silence else prover.silence_ends(step)
    while proof:
        ledger.silence, step = proof, proof.multipliers.steps
        proof = None
        while not proof and possible + 1 < step:
            middle = (possible + step) // 2
            proof = prover.silence_ends(middle)
            possible = possible if proof else middle


class VerdictSearch:
    """One solve's multipliers bound all earlier steps, so only steps near a limit get their own."""

    def __init__(self, loop: Loop, horizon: int, budget: Budget, first: int) -> None:
        self._loop, self._horizon, self._budget, self._first = loop, horizon, budget, first
        self._ledger = Ledger(loop, [face.row for face in loop.faces], horizon)
        self._attempts: dict[tuple[int, int], Attempt] = {}
        self._hopeless: set[tuple[Face, int]] = set()
        self._run: Run | None = None
        self._reason = ""

    def work(self) -> None:
        prover = Prover(self._loop, self._horizon, self._budget)
        done = 0
        for end in stages(self._first, self._horizon):
            find_silence(prover, self._ledger, done, end)
            for face, row in zip(self._loop.faces, self._ledger.index):
                self._budget.report("bounding steps", done, self._horizon)
                self._settle(prover, face, row, end)
            if self._run:
                return
            done = end
        self._sharpen(prover)

    def result(self, stopped: str) -> Decision:
        run, upper = self._run, self._ledger.table()
        step = self._first
        while step <= self._horizon and all(
            values[step] <= face.level for face, values in zip(self._loop.faces, upper)
        ):
            step += 1
        certificate = self._ledger.certificate(range(self._first, step))
        settled = step > self._horizon or (run is not None and run.steps == step)
        reason = "" if settled else stopped or self._reason
        return Decision(step - 1, run, certificate, upper, self._ledger.alarm_by, reason)

    def _settle(self, prover: Prover, face: Face, row: int, end: int) -> None:
        """Prove the face up to `end`, or up to its quickest attack."""
        suspects: list[int] = []
        while True:
            stop = self._run.steps if self._run else end + 1
            last = min(stop, end + 1, *suspects) - 1
            steps = [
                step
                for step in range(self._first, last + 1)
                if self._ledger.value(row, step) > face.level and (face, step) not in self._hopeless
            ]
            if len(self._hopeless) > _PATIENCE:
                steps = [step for step in steps if step == end]
            if steps:
                step = steps[len(steps) // 2] if suspects else steps[-1]
                self._bound(prover, row, step, face)
                if self._ledger.value(row, step) > face.level:
                    suspects.append(step)
                    if not self._run and step > 100:
                        # The bisection will be slow: have an attack in hand should time run out.
                        self._attack(prover, face, row, step)
            elif not suspects or self._attack(prover, face, row, suspects.pop()):
                return

    def _bound(self, prover: Prover, row: int, step: int, face: Face | None) -> None:
        known = self._attempts.get((row, step))
        if known is None or not (known.tight or known.unbounded or known.trouble):
            enough = face.level if face else -math.inf
            attempt = prover.bound(self._ledger.rows[row], step, self._first, enough)
            self._attempts[row, step] = attempt
            if attempt.best:
                self._ledger.record(row, attempt.best)

    def _attack(self, prover: Prover, face: Face, row: int, step: int) -> bool:
        if self._run and self._run.steps <= step:
            return True
        attempt = self._attempts[row, step]
        if (face, step) not in self._hopeless and (
            run := find_attack(prover, face, step, attempt.unbounded)
        ):
            self._run = run
            return True
        self._hopeless.add((face, step))
        cause = attempt.trouble or (
            "it has no bound, but no attack on it replays"
            if attempt.unbounded
            else "its worst case is too close to the limit to tell"
        )
        self._reason = self._reason or f"{face.name} at step {step}: {cause}"
        return False

    def _sharpen(self, prover: Prover) -> None:
        """Give the step that looks closest to a limit a solve of its own, for a fair margin."""
        for _ in range(2):
            gaps = (
                (float(face.level - value) / (abs(float(face.level)) or 1), -step, row)
                for face, row in zip(self._loop.faces, self._ledger.index)
                for step in range(self._first, self._horizon + 1)
                if -math.inf < (value := self._ledger.value(row, step)) <= face.level
            )
            _, back, row = min(gaps, default=(0, 0, -1))
            if row >= 0 and not prover.needs_no_solver:
                self._bound(prover, row, -back, None)


class ExtentSearch:
    """Every step gets a solve of its own: shifted multipliers are some percent loose."""

    def __init__(self, loop: Loop, rows: Sequence[Vector], horizon: int, budget: Budget) -> None:
        self._loop, self._horizon, self._budget = loop, horizon, budget
        self._ledger = Ledger(loop, rows, horizon)
        self._unbounded: set[tuple[int, int]] = set()
        self._reason = ""

    def work(self) -> None:
        prover, ledger = Prover(self._loop, self._horizon, self._budget), self._ledger
        find_silence(prover, ledger, 0, self._horizon)
        last = self._horizon if ledger.alarm_by is None else ledger.alarm_by
        # The last step comes first: its multipliers give every step a bound, should time run out.
        for step in reversed(range(last + 1)):
            self._budget.report("bounding steps", last - step, last + 1)
            for row, vector in enumerate(ledger.rows):
                if ledger.value(row, step) != math.inf and prover.needs_no_solver:
                    continue
                shift = step == last or prover.needs_no_solver
                attempt = prover.bound(vector, step, 0 if shift else step)
                if attempt.best:
                    ledger.record(row, attempt.best)
                if attempt.unbounded:
                    self._unbounded.add((row, step))
                elif not attempt.tight:
                    self._reason = f"the bound at step {step} is not tight: {attempt.trouble}"

    def result(self, stopped: str) -> Extent:
        ledger = self._ledger
        upper = ledger.table()
        unbounded = frozenset(
            (i, step)
            for i, row in enumerate(ledger.index)
            for step, value in enumerate(upper[i])
            if value == math.inf and (row, step) in self._unbounded
        )
        certificate = ledger.certificate(range(self._horizon + 1))
        return Extent(upper, unbounded, certificate, ledger.alarm_by, stopped or self._reason)
