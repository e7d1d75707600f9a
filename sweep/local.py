"""Running tasks in processes on this machine.

They are fresh interpreters behind pipes. Unlike those of multiprocessing they do not import the
caller's script, and one that dies takes no other task with it.
"""

import queue
import subprocess
import sys
import threading
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

from ..proofs.kernel.limits import pause
from ..verify.processes.cores import one_core_environment
from .tasks import Replies, failure

ATTEMPTS = 3
# An interrupt is for the parent, which then ends its workers.
_START = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    f"from {__package__}.worker import main; main()"
)


def run_locally(tasks: Mapping[str, str], workers: int) -> Replies:
    """The caller's time limit ends the wait, and the workers with it."""
    pool, threads = _Pool(), ThreadPoolExecutor(workers)
    try:
        keys = {threads.submit(pool.ask, text): key for key, text in tasks.items()}
        ended = queue.SimpleQueue[Future[str]]()
        for future in keys:
            future.add_done_callback(ended.put)
        while keys:
            try:
                future = ended.get(timeout=0.1)
            except queue.Empty:
                pause()
            else:
                yield keys.pop(future), future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        pool.kill()
        threads.shutdown()
        for process in pool.started:
            _end(process)


class _Pool:
    """Starts a process whenever a thread finds none idle."""

    def __init__(self) -> None:
        self.started: list[subprocess.Popen[str]] = []
        self._idle: queue.SimpleQueue[subprocess.Popen[str]] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._closed = False

    def ask(self, task: str) -> str:
        code = None
        for _ in range(ATTEMPTS):
            if not (process := self._take()):
                break
            assert process.stdin and process.stdout
            with suppress(OSError):
                print(task, file=process.stdin, flush=True)
                if (reply := process.stdout.readline()).endswith("\n"):
                    self._idle.put(process)
                    return reply
            code = _end(process)
        return failure(f"its worker died {ATTEMPTS} times, the last with exit code {code}")

    def kill(self) -> None:
        with self._lock:
            self._closed = True
            for process in self.started:
                process.kill()

    def _take(self) -> subprocess.Popen[str] | None:
        with self._lock:
            if self._closed:
                return None
            with suppress(queue.Empty):
                return self._idle.get_nowait()
            self.started.append(_start())
            return self.started[-1]


def _start() -> subprocess.Popen[str]:
    environment = one_core_environment()
    command = [sys.executable, "-P", "-c", _START]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, text=True)


def _end(process: subprocess.Popen[str]) -> int:
    process.kill()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()
    return process.wait()
