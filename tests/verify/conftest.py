import contextlib
import functools
import subprocess
import threading
from types import SimpleNamespace

import pytest

from stealthbound.verify.processes.child import Child


@pytest.fixture(scope="session")
def borrow():
    """Stands in for `Child`, with one process for each set of libraries, kept to the end."""
    with contextlib.ExitStack() as stack:

        @functools.cache
        def kept(libraries, worker):
            child = stack.enter_context(Child(libraries, worker))
            return SimpleNamespace(ask=child.ask, close=lambda: None)

        yield lambda libraries, worker: kept(tuple(libraries), worker)


@pytest.fixture(autouse=True)
def shared_smt_worker(request, monkeypatch, borrow):
    """Loading z3 takes longer than most queries, and no query sees the one before it.

    A test that watches processes begin and end asks for `children`, and gets its own.
    """
    if "children" not in request.fixturenames:
        monkeypatch.setattr("stealthbound.verify.smt.solver.Child", borrow)


@pytest.fixture
def children(monkeypatch):
    """The processes that were started. At the end, neither they nor any new thread may be alive."""
    started, start, threads = [], subprocess.Popen, set(threading.enumerate())

    def record(*args, **kwargs):
        started.append(start(*args, **kwargs))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", record)
    yield started
    assert all(each.poll() is not None for each in started)
    assert set(threading.enumerate()) <= threads
