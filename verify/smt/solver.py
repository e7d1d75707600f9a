"""Solvers in a child process, where they can be stopped: z3 can overrun its own time-out."""

import contextlib
import json
from collections.abc import Sequence
from fractions import Fraction
from typing import Literal, NamedTuple, Self

from ..engine import Budget
from ..processes.child import WORKER, Child
from ..symbolic.terms import Values

Name = Literal["z3", "cvc5"]


class SolverFailure(Exception):
    """The solver gave no answer that can be used."""


class Answer(NamedTuple):
    status: Literal["sat", "unsat", "unbounded"]
    values: Values


class Solver:
    """One child process, started at the first query and ended when the `with` block is left.

    `effort` limits each of z3's queries by its own count of work, which no clock enters.
    """

    def __init__(self, name: Name, budget: Budget, effort: int | None = None) -> None:
        self.name: Name = name
        self.budget, self._effort = budget, effort
        self._child = Child(list(dict.fromkeys(("z3", name))), WORKER)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def check(self, script: str, names: Sequence[str] = (), by: Name = "z3") -> Answer:
        """Whether the script's assertions can all hold, and if so the values of the names."""
        return self._ask(by, script, names, None)

    def maximize(self, script: str, names: Sequence[str], term: str) -> Answer:
        """A model in which the term is largest. This is always z3's work: cvc5 cannot do it."""
        return self._ask("z3", script, names, term)

    def close(self) -> None:
        self._child.close()

    def _ask(self, solver: Name, script: str, names: Sequence[str], term: str | None) -> Answer:
        request = {"solver": solver, "script": script, "names": list(names), "maximize": term}
        request |= {"effort": self._effort} if self._effort and solver == "z3" else {}
        try:
            line = self._child.ask([json.dumps(request).encode() + b"\n"], self.budget)
            return _answer(solver, line, names, optimising=term is not None)
        except OSError as error:
            raise SolverFailure(f"{self.name} could not be started: {error}") from error
        except SolverFailure:
            self.close()
            raise


def _answer(solver: Name, line: bytes, names: Sequence[str], optimising: bool) -> Answer:
    if not line:
        raise SolverFailure(f"{solver} stopped without an answer")
    with contextlib.suppress(ValueError, TypeError, ZeroDivisionError):
        match json.loads(line):
            case {"error": error}:
                raise SolverFailure(f"{solver} failed: {str(error).strip()[:200]}")
            case {"status": "unsat"}:
                return Answer("unsat", {})
            case {"status": "unbounded"} if optimising:
                return Answer("unbounded", {})
            case {"status": "sat", "values": pairs}:
                values = [Fraction(int(top, 16), int(bottom, 16)) for top, bottom in pairs]
                return Answer("sat", dict(zip(names, values, strict=True)))
    raise SolverFailure(f"{solver} gave an answer that cannot be read")
