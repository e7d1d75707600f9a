"""Saving a result's picture under a name that the user chose."""

import os
from contextlib import suppress
from pathlib import Path

from ..models import InputError, write_atomically, write_new

KINDS = ("png", "svg", "pdf")


def check_plot_path(path: Path, force: bool = False) -> None:
    """Refuse now what could not be written after the work."""
    if path.suffix[1:].lower() not in KINDS:
        raise InputError(f"--plot: found {path}. End the name with .png, .svg or .pdf.")
    if os.path.isdir(path):
        raise InputError(f"--plot: {path} is a folder. Choose another name.")
    if os.path.lexists(path) and not force:
        raise InputError(f"--plot: {path} exists. Choose another name, or add --force.")
    folder = next(each for each in path.absolute().parents if os.path.lexists(each))
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise InputError(f"--plot: cannot write in {folder}. Choose another place.")


def write_plot(result: object, path: Path, force: bool) -> Path:
    """To a path that was checked. If it has been taken since, the plot goes beside it."""
    from .drawing import rendered
    from .figures import figure_of

    data = rendered(figure_of(result), path.suffix[1:].lower())
    if os.path.lexists(path) and not force:
        return write_new(path.parent, path.name, data)
    with suppress(OSError):  # The write then says what is wrong.
        path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, data)
    return path
