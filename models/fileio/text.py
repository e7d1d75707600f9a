"""Reading a user's file as text."""

import codecs
import logging
import os
import re
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from .binary import MAX_FILE, read_at_most


def read_text(path: Path) -> str:
    """Messages leave out the file's name, which the caller adds."""
    text, guessed = decode(read_at_most(path, MAX_FILE))
    if guessed:
        report_guess(path)
    return text


def decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess: Windows-1252, for what is not Unicode."""
    marked = _encoding(data)
    try:
        return data.decode(marked or "utf-8"), False
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if not marked and not re.search(rb"[\0-\x08\x0e-\x19]", data):
        with suppress(UnicodeDecodeError):
            return data.decode("cp1252"), True
    raise InputError(
        f"line {line} is not UTF-8 text. Check that this is a text file, and save it as UTF-8."
    )


def readable(text: str) -> str:
    """Python keeps the bytes of a path or an argument that the locale cannot decode as surrogates,
    which no file can hold. They are UTF-8 as a rule."""
    if text.isascii():
        return text
    return re.sub(
        "[\udc80-\udcff]+",
        lambda run: run[0].encode(errors="surrogateescape").decode(errors="replace"),
        text,
    )


def system_name(name: str) -> str:
    """A path that a file gives, as this system spells it: in UTF-8, if the locale has no way."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return os.fsdecode(name.encode(errors="replace"))
    return name


def report_guess(path: Path) -> None:
    """Goes to standard error, unless the program has set up logging."""
    logging.getLogger("stealthbound").warning(
        "%s: not UTF-8, so it was read as Windows-1252. If a name looks wrong, save it as UTF-8.",
        path,
    )


def _encoding(data: bytes) -> str | None:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > max(len(data[:4096]) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
