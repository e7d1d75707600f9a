"""What all plots share. Figures need no display, and pyplot's global state is never touched."""

import io
import warnings

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Told apart with any kind of colour blindness.
BLUE, ORANGE, RED, GREEN, GREY = "#0072b2", "#e69f00", "#d55e00", "#009e73", "#666666"
# Narrow enough to be read on a phone.
_WIDTH = 6.0


def plain(text: str, most: int = 70) -> str:
    """Text that matplotlib draws as it is, and not as a formula, cut to `most` characters."""
    text = "".join(c if c.isprintable() else " " for c in text)
    if len(text) > most:
        text = f"{text[: most - 8]}…{text[-7:]}"  # The end holds the unit.
    return text.replace("$", r"\$")


def panels(title: str, count: int, across: str = "step") -> tuple[Figure, list[Axes]]:
    """A column of panels that share an axis of whole numbers."""
    figure = Figure(figsize=(_WIDTH, 1.1 + 1.35 * count), layout="constrained")
    figure.suptitle(plain(title), fontsize="medium", fontweight="bold")
    column: list[Axes] = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    for axes in column:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    column[-1].set_xlabel(across)
    column[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure, column


def name_axis(axes: Axes, label: str, above: str = "") -> None:
    axes.set_ylabel("\n".join(filter(None, (above, plain(label, 18)))))


def note(axes: Axes, text: str) -> None:
    axes.set_title(plain(text), loc="right", fontsize="small", color=GREY, pad=2)


def finished(figure: Figure) -> Figure:
    """With one legend for all the panels. Its labels are ours: users' names go on the axes."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        low, high = axes.get_ylim()
        if abs(high - low) < 1e-7 * abs(high):  # A constant's round-off is not worth an axis.
            axes.set_ylim(low - abs(high) / 20, high + abs(high) / 20)
        for handle, label in zip(*axes.get_legend_handles_labels()):
            entries.setdefault(label, handle)
    if entries:
        place = "outside lower center"
        figure.legend(list(entries.values()), list(entries), loc=place, ncols=3, frameon=False)
    figure.align_ylabels()
    return figure


def drawable(values: object) -> np.ndarray:
    """With a gap for each value that is infinite, or so large that an axis would overflow."""
    array = np.array(values, dtype=float)
    return np.where(np.abs(array) < 1e150, array, np.nan)


def rendered(figure: Figure, kind: str) -> bytes:
    """As png, svg or pdf. The same figure always gives the same bytes."""
    buffer = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    fixed = matplotlib.rc_context({"svg.hashsalt": "stealthbound", "svg.fonttype": "none"})
    with fixed, warnings.catch_warnings():
        if kind == "svg":  # The viewer's fonts draw the text.
            warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=130, metadata=undated)
    return buffer.getvalue()
