"""Writing results without leaving half a file, or losing an earlier one."""

import os
import re
from contextlib import suppress
from itertools import count
from pathlib import Path

from .errors import InputError


def write_atomically(path: str | Path, data: str | bytes) -> None:
    """Create or replace a file. A reader sees the old content or the new, never a part."""
    # Resolved, so that a link keeps pointing at the file instead of being replaced by it.
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{os.urandom(8).hex()}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: exists and is not a plain file. Choose another name.")
        with draft.open("xb") as file:
            file.write(_bytes(data))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise _cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_new(folder: str | Path, name: str, data: str | bytes) -> Path:
    """Write into the folder, creating it, and return the path. Nothing is ever overwritten.

    A file with the same content is reused. Other content goes to name-2.ext, name-3.ext and so on.
    `name` may be any text: it is reduced to a plain file name.
    """
    folder, content = Path(folder), _bytes(data)
    stem, suffix = _safe_name(name)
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
    try:
        write_atomically(path, content)
    except BaseException:
        with suppress(OSError):
            path.unlink()
        raise
    return path


def _bytes(data: str | bytes) -> bytes:
    return data.encode() if isinstance(data, str) else data


def _safe_name(name: str) -> tuple[str, str]:
    match = re.search(r"\.[A-Za-z0-9]{1,10}\Z", name)
    suffix = match.group() if match else ""
    stem = re.sub(r"[^\w.-]+", "-", name.removesuffix(suffix)).strip(".-")
    # File systems limit a name's bytes. The end is kept too, as it tells the files of a run apart.
    if len(raw := stem.encode()) > 160:
        stem = (raw[:120] + b"-" + raw[-39:]).decode(errors="ignore")
    if re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d", stem.split(".")[0], re.IGNORECASE):
        stem = f"_{stem}"  # Windows reads these names as devices.
    return stem or "unnamed", suffix


def _claim(path: Path) -> bool:
    """Create the file, empty, unless the name is taken. Of two processes, only one succeeds."""
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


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
