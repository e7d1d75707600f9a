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
    """Write one self-contained HTML page into `out`, with its proofs. Nothing is overwritten.

    `target` is a model, which is certified and has its reach bounded; a run, which is audited; a
    proof file, which is checked; or a result in hand. `model` is what the proof of a file or a
    result is to be compared with. The rest are `verify.Options`; `timeout` covers the whole call.
    """
    from .writing import write

    return write(target, Path(out), model, options)


def plot(result: object) -> Figure:
    """The result's run, where it has one; or else its proved bounds against the safe limits."""
    from .figures import figure_of

    return figure_of(result)


def save_plot(result: object, path: str | Path, *, force: bool = False) -> Path:
    """Save `plot(result)` as PNG, SVG or PDF, by the suffix. Only `force` replaces a file."""
    from .plot_file import check_plot_path, write_plot

    check_plot_path(Path(path), force)
    return write_plot(result, Path(path), force)
