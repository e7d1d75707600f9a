"""A search's calls, shared between this process and a child on another core.

The child only ever searches in floats. What it sends back is judged here like any other answer.
"""

import base64
import json
import pickle
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from typing import Self, TypeVar

from ...proofs.kernel.limits import interruptible, pause
from ..engine import Budget, OutOfTime
from .child import LOOK_SECONDS, Child
from .cores import cores, one_core_environment

Answer = TypeVar("Answer")


class SecondCore:
    """Idle until `start`, and ended when the `with` block is left.

    This process never waits for the child while there is a call that it could make itself, so a
    child that is slow to start, or dies, costs nothing. `module` is where the calls live.
    """

    def __init__(self, module: str, budget: Budget) -> None:
        self._module, self._budget = module, budget
        self._stack = ExitStack()
        self._running: tuple[ThreadPoolExecutor, Child] | None = None
        self._ended = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._ended = True
        self._stack.close()

    def start(self) -> None:
        if self._running or cores() < 2:
            return
        from threadpoolctl import threadpool_limits

        # BLAS threads spin between products, on the core that the child needs.
        self._stack.enter_context(threadpool_limits(1, "blas"))
        child = Child([self._module], environment=one_core_environment())
        self._running = (thread := ThreadPoolExecutor(1)), self._stack.enter_context(child)
        self._stack.callback(thread.shutdown, cancel_futures=True)
        thread.submit(self._ask, child, bool)  # no call is handed over until the child listens

    def answers(self, calls: Sequence[Callable[[], Answer]]) -> Generator[Answer]:
        """Each call's answer, in order. The child goes on while the caller uses one."""
        if not self._running:
            yield from (call() for call in calls)
            return
        thread, child = self._running
        futures = [thread.submit(self._ask, child, call) for call in calls]
        own: dict[int, Answer] = {}
        try:
            for i, future in enumerate(futures):
                while i not in own and not future.done():
                    free = (j for j in range(i, len(calls)) if j not in own and futures[j].cancel())
                    if (j := next(free, None)) is None:
                        pause()
                        wait([future], LOOK_SECONDS)
                    else:
                        own[j] = calls[j]()
                sent = [own.pop(i)] if i in own else future.result()
                pause()
                yield sent.pop() if sent else calls[i]()
        finally:
            list(map(Future.cancel, futures))

    def _ask(self, child: Child, call: Callable[[], Answer]) -> list[Answer]:
        """The answer, or nothing if the child failed. It is then not asked again."""
        with suppress(OutOfTime, OSError, ValueError, KeyError), interruptible(self._look):
            self._look()
            data = pickle.dumps(call)
            header = json.dumps({"solver": "call", "arrays": [("pickle", len(data))]}) + "\n"
            reply = json.loads(child.ask([header.encode(), data], self._budget))
            return [pickle.loads(base64.b64decode(reply["answer"]))]
        self._ended = True
        return []

    def _look(self) -> None:
        if self._ended:
            raise OutOfTime
