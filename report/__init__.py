"""Results for people: terminal text, plots and HTML.

Each function loads its libraries when it is called, so that the command line starts at once.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .writing import Report

__all__ = ["plot", "save_plot", "write_report"]


def write_report(
    target: object,
    *,
    out: str | Path = "stealthbound-out",
    model: str | Path | None = None,
    **options: Any,
) -> Report:
    """Write a folder that stands alone: a page, the model, the proofs and their checkers.

    Parameters
    ----------
    target : object
        A model, which is certified and has its reachable set bounded; a run, which is audited; a
        proof file, which is checked; or a result in hand.
    out : str or Path
        The folder to write into. Nothing is overwritten.
    model : str or Path, optional
        What the proof of a file or a result is to be compared with.
    **options
        Those of `verify.Options`, for a model or a run. `timeout` covers the whole call.

    Returns
    -------
    Report
        The page's `path`, the `verdict`, the `headline`, and the `commands` that check the proofs.
        `files` names all that belongs to it in `folder`, and `folder_commands` run from there.

    Examples
    --------
    >>> from stealthbound.report import write_report
    >>> from stealthbound.verify import certify
    >>> report = write_report(certify("ttc", horizon=3, noise="none"))
    >>> print(report.path.name, report.verdict)
    ttc-report.html safe
    """
    from .writing import write

    return write(target, Path(out), model, options)


def plot(result: object) -> Figure:
    """Plot a result's trajectory, where it has one; or else its bounds against the safety limits.

    Parameters
    ----------
    result : object
        What a question gave, such as `certify`, `reach`, `attack` or `simulate`.

    Returns
    -------
    matplotlib.figure.Figure
        It needs no display, and is not registered with pyplot.

    Examples
    --------
    >>> from stealthbound.report import plot
    >>> from stealthbound.verify import reach
    >>> len(plot(reach("ttc", horizon=3, noise="none")).axes)  # one for each state
    2
    """
    from .figures import figure_of

    return figure_of(result)


def save_plot(result: object, path: str | Path, *, force: bool = False) -> Path:
    """Save `plot(result)` to a file.

    Parameters
    ----------
    result : object
        As for `plot`.
    path : str or Path
        Its suffix chooses PNG, SVG or PDF.
    force : bool
        Whether an existing file may be replaced.

    Returns
    -------
    Path

    Examples
    --------
    >>> from stealthbound.report import save_plot
    >>> from stealthbound.verify import reach
    >>> save_plot(reach("ttc", horizon=3, noise="none"), "reach.svg").is_file()
    True
    """
    from .plot_file import check_plot_path, write_plot

    check_plot_path(Path(path), force)
    return write_plot(result, Path(path), force)
