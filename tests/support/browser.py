"""Opening a local page in headless Chromium."""

import os
import shutil
import subprocess
import tempfile

import pytest

QUIET = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)


def chromium(page, *flags):
    """What Chromium prints for the file."""
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    # Chromium's sandbox does not start as root.
    root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [program, *QUIET, *root, f"--user-data-dir={profile}", *flags]
        command.append(page.resolve().as_uri())
        return subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=120
        ).stdout
