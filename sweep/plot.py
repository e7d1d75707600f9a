"""The trade-off curve: the attacker's worst impact against the false-alarm rate."""

from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..report.drawing import BLUE, GREEN, GREY, ORANGE, RED, drawable, note, panels, plain
from .results import Row
from .table import detector_name

_COLOURS, _MARKERS = (BLUE, ORANGE, GREEN, RED, "#cc79a7"), "os^Dv<>"
_MOST_NAMED = 20


def trade_off(rows: Sequence[Row]) -> Figure:
    """A line for each model, detector and set of channels. Time to unsafe has a panel if any row
    is unsafe."""
    rows = [row for row in rows if row.verdict != "impossible" and row.far is not None]
    series = _series(rows)
    measures = {"worst_reach": "worst reach,\nshare of the limit"}
    if any(row.unsafe_seconds is not None for row in rows):
        measures["unsafe_seconds"] = "time to\nunsafe [s]"
    figure, column = panels("What false alarms buy", len(measures), "false-alarm rate")
    named = min(len(series), _MOST_NAMED)
    figure.set_figheight(1.3 + 1.9 * len(measures) + 0.2 * named)
    handles: list[Line2D] = []
    for axes, (measure, label) in zip(column, measures.items()):
        handles = []
        for i, members in enumerate(series.values()):
            rates = [row.far or 0.0 for row in members]
            values = drawable([getattr(row, measure) for row in members])
            colour, marker = _COLOURS[i % len(_COLOURS)], _MARKERS[i % len(_MARKERS)]
            handles += axes.plot(rates, values, color=colour, marker=marker)
        axes.set_ylabel(label)
        if any(getattr(row, measure) is None for row in rows):
            gap = "has no bound" if measure == "worst_reach" else "has no known attack"
            note(axes, f"a missing point {gap}")
    column[0].axhline(1, color=GREY, linestyle="--")
    positive = [row.far for row in rows if row.far]
    least, most = min(positive, default=1.0), max(positive, default=1.0)
    # The limits are set by hand, as there may be no point to take them from.
    if positive and len(positive) == len(rows):
        column[0].set_xlim(least / 1.3, most * 1.3)
        column[0].set_xscale("log")
    else:  # The detector `none` has a rate of 0.
        column[0].set_xscale("symlog", linthresh=least)
        column[0].set_xlim(-0.1 * least, most * 1.3)
    if series:
        title = f"the first {named} of {len(series)}" if named < len(series) else None
        # matplotlib leaves out a label that starts with an underscore.
        names = [f" {plain(name)}" for name in series][:named]
        place = "outside lower center"
        figure.legend(
            handles[:named], names, loc=place, title=title, frameon=False, fontsize="small"
        )
    return figure


def _series(rows: Sequence[Row]) -> dict[str, list[Row]]:
    series: dict[str, list[Row]] = {}
    for row in rows:
        name = f"{row.model}: {detector_name(row)}, attack on {row.attack}"
        series.setdefault(name, []).append(row)
    return {name: sorted(each, key=lambda row: row.far or 0) for name, each in series.items()}
