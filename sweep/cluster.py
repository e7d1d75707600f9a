"""Running tasks on a dask.distributed cluster."""

import logging
import re
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from ..models import InputError
from ..proofs.kernel.limits import pause
from .tasks import Replies, failure, perform

CONNECT_SECONDS = 5


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the scheduler at this address."""
    match = re.fullmatch(r"(?:[a-z]+://)?[^\s/]+:([0-9]{1,5})/?", str(address))
    if not match or not 0 < int(match[1]) < 2**16:
        raise InputError(
            f"--scheduler: found {address!r}. Give a host and port, as in tcp://127.0.0.1:8786."
        )
    try:
        distributed = import_module("distributed")
    except ImportError:
        raise InputError(
            "--scheduler needs dask.distributed, which is not installed. Install the extra "
            "`cluster`: pip install 'stealthbound[cluster]', or from a clone, "
            "pip install '.[cluster]'."
        ) from None
    try:
        client = distributed.Client(
            address.rstrip("/"), timeout=CONNECT_SECONDS, set_as_default=False
        )
    except Exception as error:  # Each transport has errors of its own.
        raise InputError(
            f"--scheduler: cannot reach {address} ({error or type(error).__name__}). "
            "Check the address, and that `dask scheduler` runs there."
        ) from None
    try:
        yield client
    finally:
        client.close()


def run_on(client: Any, tasks: Mapping[str, str]) -> Replies:
    """The scheduler gives the tasks of a worker that dies to another."""
    if tasks and not client.nthreads():
        logging.getLogger("stealthbound").warning(
            "the scheduler has no worker yet, so the sweep waits. Start one with `dask worker`."
        )
    # Not pure: a time-out or a rejected reply must not come back from the cluster's memory.
    keys = {client.submit(perform, text, pure=False): key for key, text in tasks.items()}
    ended = import_module("distributed").as_completed(list(keys), loop=client.loop)
    while keys:
        while not ended.has_ready():
            pause()  # the caller's time limit; closing the client then cancels the rest
            time.sleep(0.02)
        future = next(ended)
        try:
            reply = future.result()
        except (Exception, CancelledError) as error:
            reply = failure(f"the cluster did not finish it: {type(error).__name__}: {error}")
        key = keys.pop(future)
        future.release()
        yield key, reply
