"""Replacing several files of a folder as one, whenever the writer is killed.

An index holds each file's hash. New content is first written under a staged name that has the hash
in it, then the index is replaced, and then the staged files get their plain names. A reader prefers
the staged file that the index points to, so the index alone decides which state it sees.
"""

from collections.abc import Iterable, Mapping
from hashlib import sha256
from pathlib import Path

from ..errors import InputError
from .files import write_atomically


def digest(data: bytes) -> str:
    return sha256(data).hexdigest()


def commit(
    folder: Path, files: Mapping[str, bytes], index: tuple[str, str], obsolete: Iterable[str]
) -> None:
    """`index` is a name and a text. Files that are not named here are left alone."""
    staged = {name: _staged(folder, name, digest(data)) for name, data in files.items()}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, path in staged.items():
            write_atomically(path, files[name])
        write_atomically(folder / index[0], index[1])
        for name, path in staged.items():
            path.replace(folder / name)
        for path in [*(folder / name for name in obsolete), *folder.glob(".*.staged")]:
            path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write there ({error.strerror}). Choose another folder."
        ) from None


def fetch(folder: Path, name: str, wanted: str) -> bytes | None:
    """The file's content, which must have this hash, or None if there is no such file."""
    for path in (_staged(folder, name, wanted), folder / name):
        try:
            data = path.read_bytes()
        except FileNotFoundError:
            continue
        except OSError as error:
            raise InputError(
                f"{path}: cannot be read ({error.strerror}). Check its permissions."
            ) from None
        if digest(data) != wanted:
            raise InputError(
                f"{path}: sha256: not the hash that was recorded, so the file was changed or cut "
                "off. Restore it from a copy, or train again."
            )
        return data
    return None


def _staged(folder: Path, name: str, hashed: str) -> Path:
    return folder / f".{name}.{hashed[:16]}.staged"
