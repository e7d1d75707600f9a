"""Saving a result's picture under a name that the user chose."""

from pathlib import Path

from ..models import InputError
from ..models.fileio.files import check_target, write_named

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

    return write_named(path, rendered(figure_of(result), path.suffix[1:].lower()), force)
