"""Sweeps on a real scheduler and two worker processes, all on loopback."""

import json
import os
import socket
import subprocess
import sys
import time

import pytest
from running import run

from stealthbound.sweep import cluster, sweep

distributed = pytest.importorskip("distributed")
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
GRID = {"window": [1, 2, 5], "far": [0.05, 0.9], "horizon": 24}


@pytest.fixture
def machines(tmp_path):
    """The scheduler's address, and the workers. Each process has a folder of its own."""
    started = []

    def start(program, *arguments):
        (folder := tmp_path / f"machine-{len(started)}").mkdir()
        command = [sys.executable, "-m", f"distributed.cli.{program}", *arguments, *LOOPBACK]
        settings = {"OMP_NUM_THREADS": "1", "DASK_TEMPORARY_DIRECTORY": str(folder)}
        started.append(subprocess.Popen(command, cwd=folder, env=os.environ | settings))

    try:
        file = tmp_path / "scheduler.json"
        start("dask_scheduler", "--port", "0", "--scheduler-file", file)
        while not (file.exists() and file.read_text(encoding="utf-8").rstrip().endswith("}")):
            assert started[0].poll() is None
            time.sleep(0.05)
        address = json.loads(file.read_text(encoding="utf-8"))["address"]
        for _ in range(2):
            start("dask_worker", address, "--nthreads", "1", "--no-nanny")
        with cluster.connected(address) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, started[1:]
    finally:
        for process in started:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_cluster_gives_the_local_rows_though_a_worker_is_killed(machines, here):
    address, workers = machines

    def kill(doing, done, total):
        if (doing, done) == ("sweeping", 1):
            workers[0].kill()

    expected = sweep("ttc", **GRID, workers=2)
    assert sweep("ttc", **GRID, scheduler=address) == expected
    assert sweep("ttc", **GRID, scheduler=address, progress=kill) == expected
    assert workers[0].wait(60) != 0 and expected.complete
    assert {row.verdict for row in expected.rows} == {"safe", "unsafe"}


def test_an_unreachable_scheduler_is_bad_input(here, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        result = run("sweep", "ttc", "--scheduler", f"127.0.0.1:{deaf.getsockname()[1]}")
    assert result.exit_code == 2 and "cannot reach" in result.output


def test_a_missing_extra_is_bad_input(here, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        result = run("sweep", "ttc", "--scheduler", f"127.0.0.1:{deaf.getsockname()[1]}")
    assert result.exit_code == 2 and "stealthbound[cluster]" in result.output
