"""Reading a user's file as text."""

import codecs
from pathlib import Path

from .errors import InputError

MAX_BYTES = 2**27


def read_text(path: Path) -> str:
    """Messages leave out the file's name, which the caller adds."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError("no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError("this is a folder. Give the path of a file.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot be read ({reason}). Check the path and its permissions."
        ) from None
    if len(data) > MAX_BYTES:
        raise InputError(f"larger than {MAX_BYTES >> 20} MB. Check that it is the right file.")
    return _decode(data)


def _decode(data: bytes) -> str:
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not UTF-8 text. Check that this is a text file, and save it as UTF-8."
        ) from None
