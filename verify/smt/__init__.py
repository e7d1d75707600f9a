"""The `smt` engine: every question answered from the symbolic encoding, in exact arithmetic."""

import bisect
import contextlib
import importlib.util
import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product

from ...models.errors import InputError
from ...proofs.kernel.exact import Extended, Vector
from ...proofs.kernel.loop import Face, Loop
from ...proofs.kernel.replay import Run
from ..attacks.diversity import is_new, narrowed
from ..attacks.witness import confirmed
from ..engine import Budget, Decision, Extent, OutOfTime
from ..symbolic.terms import Inexpressible
from .search import Outcome, Search
from .settings import ROUNDS_PER_TURN
from .solver import Name, Solver, SolverFailure

_FAILURES = (OutOfTime, SolverFailure, OverflowError, Inexpressible)


@dataclass(frozen=True)
class SmtEngine:
    """The engine that answers by bounded model checking, in exact linear real arithmetic.

    Each square is relaxed to its tangents, and more are added until a bound is proved or an attack
    replays. It has the methods of `Engine`, and gives no certificate.

    Parameters
    ----------
    solver : {"z3", "cvc5"}
        z3 always searches. With "cvc5", no bound counts until cvc5 has confirmed it too.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.verify.engine import Budget
    >>> from stealthbound.verify.exact_loop import exact_loop
    >>> loop = exact_loop(load_model("ttc"))
    >>> from stealthbound.verify.smt import SmtEngine
    >>> SmtEngine().decide(loop, 1, Budget(60)).safe_through
    1
    """

    solver: Name = "z3"

    def __post_init__(self) -> None:
        if self.solver not in ("z3", "cvc5"):
            raise InputError(f"there is no solver {self.solver!r}: choose z3 or cvc5")
        if self.solver == "cvc5" and importlib.util.find_spec("cvc5") is None:
            raise InputError("cvc5 is not installed: run `pip install 'stealthbound[cvc5]'`")

    def decide(self, loop: Loop, horizon: int, budget: Budget, first: int = 0) -> Decision:
        """Find the quickest attack at steps first..horizon, or prove that there is none."""
        alarm_by, reason = None, ""
        with Solver(self.solver, budget) as solver:
            search = Search(solver, loop)
            sweep = _Sweep(search, _distinct_faces(loop), first, horizon)
            try:
                with budget.searching():
                    sweep.work(budget)
                    if sweep.run is None:
                        alarm_by = _alarm_by(search, horizon)
            except _FAILURES as failure:
                reason = str(failure)
        safe_through = sweep.safe_through
        quickest = sweep.run is not None and sweep.run.steps == safe_through + 1
        if safe_through + 1 in sweep.stuck and not quickest:
            reason = (
                f"step {safe_through + 1} cannot be proved safe, "
                "but no attack there has enough margin to replay"
            )
        return Decision(safe_through, sweep.run, alarm_by=alarm_by, reason=reason)

    def extent(self, loop: Loop, rows: Sequence[Vector], horizon: int, budget: Budget) -> Extent:
        """Bound each row . x_k for k = 0..horizon, to about 1e-6 of its size."""
        twins = [_representative(loop, row) for row in rows]
        upper: dict[Vector, list[Extended]] = {row: [math.inf] * (horizon + 1) for row in twins}
        unbounded: set[tuple[int, int]] = set()
        alarm_by, reason = None, ""
        with Solver(self.solver, budget) as solver:
            search = Search(solver, loop)
            cells: dict[tuple[Vector, int], Iterator[Extended]] = {}
            total = len(upper) * (horizon + 1)
            try:
                with budget.searching():
                    # Every cell gets a rough bound before any is tightened, in case time runs out.
                    for doing in ("bounding", "tightening"):
                        for done, (k, row) in enumerate(product(range(horizon + 1), upper)):
                            budget.report(doing, done, total)
                            if (row, k) not in cells:
                                cells[row, k] = search.bounds(row, k)
                            upper[row][k] = next(cells[row, k], upper[row][k])
                            if upper[row][k] == math.inf:
                                unbounded |= {(i, k) for i, each in enumerate(twins) if each == row}
                        budget.report(doing, total, total)
                    alarm_by = _alarm_by(search, horizon)
            except _FAILURES as failure:
                reason = str(failure)
        table = tuple(tuple(upper[twin]) for twin in twins)
        return Extent(table, frozenset(unbounded), alarm_by=alarm_by, reason=reason)

    def variants(
        self, loop: Loop, known: Run, count: int, horizon: int, budget: Budget
    ) -> list[Run]:
        """Up to `count` more replayed attacks that differ in kind from `known` and each other."""
        found: list[Run] = []
        if count <= 0:
            return found
        with (
            Solver(self.solver, budget) as solver,
            contextlib.suppress(*_FAILURES),
            budget.searching(),
        ):
            for run in _candidates(solver, loop, known.steps, horizon):
                if confirmed(loop, run) and is_new(loop, run, [known, *found]):
                    found.append(run)
                budget.report("finding other attacks", len(found), count)
                if len(found) == count:
                    break
        return found


class _Sweep:
    """Settles the steps in order, and keeps what it has found if it is interrupted."""

    def __init__(self, search: Search, faces: Sequence[Face], first: int, horizon: int) -> None:
        self.run: Run | None = None
        self.stuck: set[int] = set()
        self._search, self._faces, self._first, self._horizon = search, faces, first, horizon
        self._unproved = dict.fromkeys(range(first, horizon + 1), len(faces))

    @property
    def safe_through(self) -> int:
        return next((k - 1 for k, faces in self._unproved.items() if faces), self._horizon)

    def work(self, budget: Budget) -> None:
        total = len(self._unproved)
        waiting: deque[tuple[int, Iterator[Outcome]]] = deque()
        for done, k in enumerate(self._unproved):
            budget.report("proving steps", done, total)
            # Now and then look twice as far ahead, so that slow proofs cannot starve the attack.
            if self.run is None and done >= 4 and done.bit_count() == 1:
                ahead = min(k + done, self._horizon)
                glances = (self._search.glance(face, ahead) for face in self._faces)
                self.run = next(filter(None, glances), None)
            for face in self._faces:
                if self._give_turn(k, task := self._search.decide_step(face, k)):
                    waiting.append((k, task))
        while waiting:
            if self._give_turn(*(turn := waiting.popleft())):
                waiting.append(turn)
        budget.report("proving steps", total, total)

    def _give_turn(self, k: int, task: Iterator[Outcome]) -> bool:
        """Work on one face at step k for a few rounds, and say whether it needs more."""
        if self.run is not None and self.run.steps <= k:
            return False
        for outcome in islice(task, ROUNDS_PER_TURN):
            if isinstance(outcome, Run):
                self.run = outcome
            elif outcome == "safe":
                self._unproved[k] -= 1
            elif outcome == "stuck":
                self.stuck.add(k)
            if outcome != "open":
                return False
        return True


def _representative(loop: Loop, row: Vector) -> Vector:
    """In a symmetric loop a row and its negative reach equally far, so one stands for both."""
    return max(row, tuple(-entry for entry in row)) if loop.symmetric else row


def _distinct_faces(loop: Loop) -> list[Face]:
    faces: dict[object, Face] = {}
    for face in loop.faces:
        faces.setdefault((_representative(loop, face.row), face.level), face)
    return list(faces.values())


def _alarm_by(search: Search, horizon: int) -> int | None:
    if search.can_be_silent(horizon):
        return None
    k = bisect.bisect_left(range(horizon), True, key=lambda k: not search.can_be_silent(k))
    if k == 0:
        raise InputError("the initial set is empty: no state meets all of its limits")
    return k - 1


def _candidates(solver: Solver, loop: Loop, soonest: int, horizon: int) -> Iterator[Run]:
    """Attacks on each face, first of the loop and then of narrower ones, as soon as they show."""
    gaps = (2**i - 1 for i in range(horizon.bit_length()))
    steps = [*(soonest + gap for gap in gaps if soonest + gap < horizon), horizon]
    for each in (loop, *narrowed(loop)):
        search = Search(solver, each)
        for face in loop.faces:
            outcomes = (
                o for k in steps for o in islice(search.decide_step(face, k), ROUNDS_PER_TURN)
            )
            yield from islice((o for o in outcomes if isinstance(o, Run)), 1)
