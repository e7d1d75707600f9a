"""Saving a result's picture under a name that the user chose."""

import os
from contextlib import suppress
from pathlib import Path

from ..models import InputError, write_atomically, write_new
from ..models.fileio.files import check_target

KINDS = ("png", "svg", "pdf")


def check_plot_path(path: Path, force: bool = False) -> None:
    """Refuse now what could not be written after the work."""
    if path.suffix[1:].lower() not in KINDS:
        raise InputError(f"--plot: found {path}. End the name with .png, .svg or .pdf.")
    check_target(path, "--plot", force)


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
