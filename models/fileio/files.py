"""Writing results without leaving half a file, or losing an earlier one."""

import os
import re
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path, PurePath
from typing import BinaryIO

from ..errors import InputError
from ..size_limits import MAX_NAME
from .text import readable

_LONGEST_STEM, _SHORTEST_STEM = 160, 48
_LONGEST_PATH = 259 if os.name == "nt" else 4095
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)[\d\xb9\xb2\xb3]", re.IGNORECASE)


def write_atomically(path: str | Path, data: str | bytes) -> None:
    """Create or replace a file. A reader sees the old content or the new, never a part.

    Parameters
    ----------
    path : str or Path
        Its folder must exist.
    data : str or bytes
        Text is written as UTF-8.

    Raises
    ------
    InputError
        If the file cannot be written.

    Examples
    --------
    >>> from pathlib import Path
    >>> from stealthbound.models import write_atomically
    >>> write_atomically("note.txt", "safe")
    >>> Path("note.txt").read_text()
    'safe'
    """
    with atomic_file(path) as file:
        file.write(_bytes(data))


@contextmanager
def atomic_file(path: str | Path) -> Iterator[BinaryIO]:
    """A file to write bit by bit. It gets its name only if the block ends without an error."""
    # Resolved, so that a link keeps pointing at the file instead of being replaced by it.
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{os.urandom(8).hex()}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: exists and is not a plain file. Choose another name.")
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise _cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def check_target(path: Path, flag: str, force: bool) -> None:
    """Refuse now a file that could not be written after the work."""
    if os.path.isdir(path):
        raise InputError(f"{flag}: {path} is a folder. Choose another name.")
    if os.path.lexists(path) and not force:
        raise InputError(f"{flag}: {path} exists. Choose another name, or add --force.")
    folder = next(each for each in path.absolute().parents if os.path.lexists(each))
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise InputError(f"{flag}: cannot write in {folder}. Choose another place.")


def write_named(path: Path, data: str | bytes, force: bool) -> Path:
    """Write under a name that the user chose. If that is taken, only `force` replaces the file,
    and otherwise the data go beside it, as with `write_new`."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        claimed = not force and _claim(path)
    except OSError as error:
        raise _cannot_write(path.parent, error) from None
    if claimed:
        return _fill(path, data)
    if not force:
        return write_new(path.parent, path.name, data)
    write_atomically(path, data)
    return path


def write_new(folder: str | Path, name: str, data: str | bytes) -> Path:
    """Write a file into a folder, never over an existing one.

    Parameters
    ----------
    folder : str or Path
        It is created if need be.
    name : str
        Any text: it is reduced to a plain file name.
    data : str or bytes

    Returns
    -------
    Path
        A file with the same content is reused. Other content goes to name-2.ext, and so on.

    Examples
    --------
    >>> from stealthbound.models import write_new
    >>> [write_new("out", "note.txt", text).name for text in ("one", "two", "one")]
    ['note.txt', 'note-2.txt', 'note.txt']
    """
    folder, content = Path(folder), _bytes(data)
    stem, suffix = _safe_name(name, _LONGEST_PATH - len(os.path.abspath(folder)))
    numbers = count(2)
    path = folder / f"{stem}{suffix}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        while not _claim(path):
            if _holds(path, content):
                return path
            path = folder / f"{stem}-{next(numbers)}{suffix}"
    except OSError as error:
        raise _cannot_write(folder, error) from None
    return _fill(path, content)


def name_from(path: str | PurePath, default: str) -> str:
    """A file's stem as a name that a model can have."""
    stem = readable(PurePath(path).stem)
    return "".join(filter(str.isprintable, stem))[:MAX_NAME].strip() or default


def _bytes(data: str | bytes) -> bytes:
    return readable(data).encode() if isinstance(data, str) else data


def _safe_name(name: str, room: int) -> tuple[str, str]:
    match = re.search(r"\.[A-Za-z0-9]{1,10}\Z", name)
    suffix = match.group() if match else ""
    stem = re.sub(
        r"[^\w.-]+", "-", unicodedata.normalize("NFC", readable(name)).removesuffix(suffix)
    )
    stem = "".join(map(_storable, stem)).strip(".-")
    # File systems limit a name's bytes, and Windows a path's length, which a separator and a
    # number add to. The end is kept too, as it tells the files of a run apart.
    most = max(min(_LONGEST_STEM, room - len(suffix) - 6), _SHORTEST_STEM)
    if len(raw := stem.encode()) > most:
        stem = (raw[: most - 40] + b"-" + raw[-39:]).decode(errors="ignore")
    if _DEVICES.fullmatch(stem.split(".")[0]):
        stem = f"_{stem}"  # Windows reads these names as devices.
    return stem or "unnamed", suffix


def _storable(letter: str) -> str:
    """The letter if this system's file names can hold it; or else without its accent, or a code."""
    try:
        letter.encode(sys.getfilesystemencoding())
    except UnicodeEncodeError:
        bare = re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", letter))
        return bare or f"u{ord(letter):04x}"
    return letter


def _claim(path: Path) -> bool:
    """Create the file, empty, unless the name is taken. Of two processes, only one succeeds."""
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def _fill(path: Path, content: str | bytes) -> Path:
    """Write a file that was claimed, or else give its name back."""
    try:
        write_atomically(path, content)
    except BaseException:
        with suppress(OSError):
            path.unlink()
        raise
    return path


def _holds(path: Path, content: bytes) -> bool:
    try:
        return (
            path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content
        )
    except OSError:
        return False


def _cannot_write(path: str | Path, error: OSError) -> InputError:
    reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror or error
    return InputError(f"{path}: cannot write there ({reason}). Choose another place.")
