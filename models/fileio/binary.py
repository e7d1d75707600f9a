"""Reading a user's file as bytes, within limits. Messages leave out its name, for the caller."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError

MAX_FILE = 2**27
MAX_UNPACKED = 2**28
RESTORE = "Copy it again, or save it again from the program that made it."


def read_bytes(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            found = "a folder" if path.is_dir() else "not an ordinary file"
            raise InputError(f"this is {found}. Give the path of a file.")
        with path.open("rb") as file:
            data = file.read(MAX_FILE + 1)
    except FileNotFoundError:
        raise InputError("no such file. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"cannot be read ({error.strerror}). Check the path and its permissions."
        ) from None
    if len(data) > MAX_FILE:
        raise InputError(f"larger than {MAX_FILE >> 20} MB. Check that it is the right file.")
    if not data:
        raise InputError(f"the file is empty. {RESTORE}")
    if data.startswith(b"version https://git-lfs"):
        raise InputError("found a Git LFS pointer in place of the file. Run: git lfs pull")
    return data


def check_unpacked(size: int) -> None:
    if size > MAX_UNPACKED:
        raise InputError(
            f"unpacks to more than {MAX_UNPACKED >> 20} MB. Save only what is needed in a new file."
        )


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Report a parser's failure as a damaged file. On those, parsers raise errors of any type."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"found a damaged or cut-off {kind} ({brief(error)}). {RESTORE}"
        ) from error


def brief(error: Exception) -> str:
    return " ".join(str(error).split())[:160] or type(error).__name__
