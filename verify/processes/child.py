"""A solver in a child process. Native code cannot be interrupted, but a process can be killed."""

import contextlib
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from ...proofs.kernel.limits import pause
from ..engine import Budget

WORKER = Path(__file__).with_name("worker.py")
LOOK_SECONDS = 0.05
"""How often a wait looks at the clock."""
_BUFFER = 2**18
"""Each read of a reply waits for the interpreter's lock, so there should be few."""


class Child:
    """Started at the first request, and ended when the `with` block is left.

    `libraries` are what the worker loads before it listens.
    """

    def __init__(
        self,
        libraries: Sequence[str],
        worker: Path = WORKER,
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self._environment = environment
        # -P keeps the worker's folder off its path, where our modules could shadow others.
        self._command = [sys.executable, "-P", str(worker), *libraries]
        self._process: subprocess.Popen[bytes] | None = None
        self._talker: threading.Thread | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def ask(self, request: Sequence[bytes | memoryview], budget: Budget) -> bytes:
        """Send the parts, and give the line that comes back: nothing, if the child died.

        Raises OutOfTime, or OSError if no child can be started.
        """
        budget.left()
        pipe, replies = subprocess.PIPE, list[bytes]()
        process = self._process = self._process or subprocess.Popen(
            self._command,
            _BUFFER,
            stdin=pipe,
            stdout=pipe,
            stderr=subprocess.DEVNULL,
            env=self._environment,
        )

        def talk() -> None:
            # Writing can block as well as reading, so both are kept off the thread with the clock.
            with contextlib.suppress(OSError, ValueError):
                if process.stdin and process.stdout:
                    process.stdin.writelines(request)
                    process.stdin.flush()
                    replies.append(process.stdout.readline())

        self._talker = talker = threading.Thread(target=talk, daemon=True)
        talker.start()
        try:
            while talker.is_alive():
                pause()
                talker.join(min(budget.left(), LOOK_SECONDS))
        finally:
            if not any(replies):  # a late reply must never be taken for the next one
                self.close()
        return b"".join(replies)

    def close(self) -> None:
        process, self._process = self._process, None
        if process is None:
            return
        process.kill()
        process.wait()
        if self._talker:
            self._talker.join(1)
        for pipe in filter(None, (process.stdin, process.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()
