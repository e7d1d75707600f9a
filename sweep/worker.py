"""A local worker: a task on each line of standard input, a reply on each line of output."""

import os
import queue
import sys
import threading

from .tasks import perform


def _read(tasks: queue.SimpleQueue[str]) -> None:
    for line in sys.stdin:
        tasks.put(line)
    # The pipe closes when the parent dies, however it dies, and even in the middle of a task.
    os._exit(0)


def main() -> None:
    # What a library prints goes to standard error, and not among the replies.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    tasks: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_read, args=(tasks,), daemon=True).start()
    while True:
        print(perform(tasks.get()), file=replies, flush=True)
