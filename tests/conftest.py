import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty current folder, for commands that write files."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def samples():
    """The folder of other people's files, which their licences keep out of this repository."""
    if not (folder := os.environ.get("STEALTHBOUND_SAMPLES")):
        pytest.skip("set STEALTHBOUND_SAMPLES to the folder of sample files")
    return Path(folder)
