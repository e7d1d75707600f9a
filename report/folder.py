"""The files of one dossier, in a folder that may hold others. Nothing is overwritten."""

import os
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from ..models import InputError, write_atomically, write_new
from ..models.fileio.staging import digest

_SUMS = "SHA256SUMS"


class Entry(NamedTuple):
    name: str
    """From the folder, with forward slashes."""
    what: str
    sha256: str


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries: dict[str, Entry] = {}
        self.sums_mark = os.urandom(16).hex()
        """Stands in the page for the name of the list of hashes, until `seal` has chosen it."""

    def add(self, name: str, data: bytes, what: str) -> str:
        """The name that the file got. One that is there with the same content is shared."""
        name = write_new(self.path, name, data).name
        self.entries.setdefault(name, Entry(name, what, digest(data)))
        return name

    def add_folder(self, name: str, files: Mapping[str, bytes], what: str) -> str:
        """The same for files that must keep their names, and so get a folder of their own."""
        own = self._subfolder(name, files)
        for file, data in files.items():
            inner = f"{own.name}/{file}"
            self.entries.setdefault(inner, Entry(inner, what, digest(data)))
        return own.name

    def _subfolder(self, name: str, files: Mapping[str, bytes]) -> Path:
        for number in count(1):
            own = self.path / _numbered(name, number)
            if all(_holds(own / file, data) for file, data in files.items()):
                return own
            if _claim(own, as_folder=True):
                for file, data in files.items():
                    write_atomically(own / file, data)
                return own
        raise AssertionError

    def seal(self, name: str, page: str) -> tuple[Path, Path]:
        """Write the page, and the hashes of it and of all the rest. Each names the other."""
        listed = "".join(f"{each.sha256}  {each.name}\n" for each in self.entries.values())
        for number in count(1):
            sums = self.path / _numbered(_SUMS, number)
            data = page.replace(self.sums_mark, sums.name).encode(errors="replace")
            start = f"{listed}{digest(data)}  ".encode()
            if _claim(sums):
                try:
                    path = write_new(self.path, name, data)
                    write_atomically(sums, start + f"{path.name}\n".encode())
                except BaseException:
                    sums.unlink(missing_ok=True)
                    raise
                return path, sums
            with suppress(OSError, ValueError):  # This very report may be there already.
                if sums.is_file() and (found := sums.read_bytes()).startswith(start):
                    path = self.path / found.removeprefix(start).decode().rstrip("\n")
                    if _holds(path, data):
                        return path, sums
        raise AssertionError


def _numbered(name: str, number: int) -> str:
    return name if number == 1 else f"{name}-{number}"


def _holds(path: Path, data: bytes) -> bool:
    with suppress(OSError):
        return path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
    return False


def _claim(path: Path, as_folder: bool = False) -> bool:
    """Create it, unless the name is taken. Of two processes, only one succeeds."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            path.mkdir() if as_folder else path.touch(exist_ok=False)
        except FileExistsError:
            return False
    except OSError as error:
        raise InputError(
            f"{path.parent}: cannot write there ({error.strerror}). Choose another place."
        ) from None
    return True
