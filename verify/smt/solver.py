"""Solvers in a child process, where they can be stopped: z3 can overrun its own time-out."""

import contextlib
import json
import subprocess
import sys
import threading
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Literal, NamedTuple, Self

from ..engine import Budget
from ..terms import Values

Name = Literal["z3", "cvc5"]
WORKER = Path(__file__).with_name("worker.py")


class SolverFailure(Exception):
    """The solver gave no answer that can be used."""


class Answer(NamedTuple):
    status: Literal["sat", "unsat", "unbounded"]
    values: Values


class Solver:
    """One child process, started at the first query and ended when the `with` block is left."""

    def __init__(self, name: Name, budget: Budget) -> None:
        self.name: Name = name
        self.budget = budget
        self._child: subprocess.Popen[bytes] | None = None
        self._talker: threading.Thread | None = None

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
        child, self._child = self._child, None
        if child is None:
            return
        child.kill()
        child.wait()
        if self._talker:
            self._talker.join(1)
        for pipe in (child.stdin, child.stdout):
            with contextlib.suppress(OSError):
                if pipe:
                    pipe.close()

    def _ask(self, solver: Name, script: str, names: Sequence[str], term: str | None) -> Answer:
        request = {"solver": solver, "script": script, "names": list(names), "maximize": term}
        try:
            line = self._exchange(json.dumps(request).encode() + b"\n")
            return _answer(solver, line, names, optimising=term is not None)
        except BaseException:
            # A late reply must never be taken for the answer to the next query.
            self.close()
            raise

    def _exchange(self, request: bytes) -> bytes:
        self.budget.left()
        child = self._child = self._child or self._start()
        replies: list[bytes] = []

        def talk() -> None:
            # Writing can block as well as reading, so both are kept off the thread with the clock.
            with contextlib.suppress(OSError, ValueError):
                if child.stdin and child.stdout:
                    child.stdin.write(request)
                    child.stdin.flush()
                    replies.append(child.stdout.readline())

        self._talker = threading.Thread(target=talk, daemon=True)
        self._talker.start()
        while self._talker.is_alive():
            self._talker.join(min(self.budget.left(), 0.5))
        return b"".join(replies)

    def _start(self) -> subprocess.Popen[bytes]:
        # -P keeps this folder off the child's path, where its modules could shadow others.
        command = [sys.executable, "-P", str(WORKER), *dict.fromkeys(("z3", self.name))]
        try:
            return subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
            )
        except OSError as error:
            raise SolverFailure(f"{self.name} could not be started: {error}") from error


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
