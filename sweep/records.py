"""A record of each finished task, so that a sweep resumes where it stopped."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..models import InputError, write_atomically
from .tasks import VERSION

FORMAT = "stealthbound-sweep-task"


class Records:
    def __init__(self, out: Path) -> None:
        """Refuses now a folder that could not be written after the work."""
        self.out, self._folder = out, out / "sweep-tasks"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            reason = None if os.access(self._folder, os.W_OK) else "permission denied"
        except OSError as error:
            reason = error.strerror
        if reason:
            raise InputError(f"--out: cannot write in {out} ({reason}). Choose another place.")

    def read(self, key: str) -> dict[str, Any]:
        """Empty if there is none, or if it is damaged or of another version."""
        try:
            record = json.loads((self._folder / f"{key}.json").read_bytes())
        except (OSError, ValueError, RecursionError):
            return {}
        fits = isinstance(record, dict) and _head(key).items() <= record.items()
        return record if fits else {}

    def write(self, key: str, fields: Mapping[str, Any]) -> None:
        text = json.dumps({**_head(key), **fields}, indent=1) + "\n"
        write_atomically(self._folder / f"{key}.json", text)


def _head(key: str) -> dict[str, Any]:
    return {"format": FORMAT, "version": VERSION, "key": key}
