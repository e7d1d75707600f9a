"""Reading a user's file as bytes, within limits. Messages leave out its name, for the caller."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError

MAX_FILE = 2**27
MAX_UNPACKED = 2**28
RESTORE = "Copy it again, or save it again from the program that made it."


@contextmanager
def read_errors() -> Iterator[None]:
    """Turn a failure to open or read a file into an InputError."""
    try:
        yield
    except FileNotFoundError:
        raise InputError("no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError("this is a folder. Give the path of a file.") from None
    except OSError as error:
        raise _unreadable(error.strerror or error) from None


def _unreadable(reason: object) -> InputError:
    return InputError(f"cannot be read ({reason}). Check the path and its permissions.")


def read_at_most(path: Path, limit: int) -> bytes:
    with read_errors():
        try:
            with path.open("rb") as file:
                data = file.read(limit + 1)
        except ValueError as error:  # a path that the system cannot spell
            raise _unreadable(error) from None
    if len(data) > limit:
        raise InputError(f"larger than {limit >> 20} MB. Check that it is the right file.")
    return data


def require_ordinary(path: Path) -> None:
    if path.exists() and not path.is_file():
        found = "a folder" if path.is_dir() else "not an ordinary file"
        raise InputError(f"this is {found}. Give the path of a file.")


def require_content(start: bytes) -> None:
    """Refuse a file that begins with `start` if it holds nothing of its own."""
    if not start:
        raise InputError(f"the file is empty. {RESTORE}")
    if start.startswith(b"version https://git-lfs"):
        raise InputError("found a Git LFS pointer in place of the file. Run: git lfs pull")


def read_bytes(path: Path) -> bytes:
    with read_errors():
        require_ordinary(path)
    require_content(data := read_at_most(path, MAX_FILE))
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
