"""Where a model that was made from a log is written: `--out` is a file or a folder."""

import os
from pathlib import Path

from ..errors import InputError
from .files import check_target, write_named, write_new


def names_a_file(out: Path) -> bool:
    """A name that exists is what it is. A new one is a file if it ends in .toml."""
    return os.path.isfile(out) or (out.suffix.casefold() == ".toml" and not os.path.isdir(out))


def check_out(out: Path, log: Path, *, may_exist: bool) -> None:
    """Before the work. No flag lets a model replace its log."""
    if names_a_file(out):
        if os.path.realpath(out) == os.path.realpath(log):
            raise InputError(f"--out: {out} is the log. Choose another name.")
        check_target(out, "--out", may_exist)


def write_out(out: Path, stem: str, text: str, force: bool) -> Path:
    """In a folder the file is named after `stem`, and nothing is replaced even with `force`."""
    if names_a_file(out):
        return write_named(out, text, force)
    return write_new(out, f"{stem}.toml", text)
