"""The worst reach under one detector and another."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..verify import CompareResult, ReachResult
from ..verify.attacks.witness import float_model
from ..verify.questions.tradeoff import Point
from .drawing import BLUE, GREEN, drawable, finished, note, panels
from .quantities import chosen, limited_states


def far_against_reach(points: Sequence[Point], own: Point | None = None) -> Figure:
    """`own` is the detector as it is set."""
    points = sorted([*points, *filter(None, [own])], key=lambda each: each.far)
    rates, reaches = [each.far for each in points], [each.reach for each in points]
    figure = _extremes("what false alarms buy", "false-alarm rate", rates, reaches, "o-")
    for axes in figure.axes:
        axes.set_xscale("log")
        if own:
            axes.axvline(own.far, color=GREEN, linestyle=":", linewidth=2, label="this detector")
    return finished(figure)


def compared(result: CompareResult) -> Figure:
    places = list(range(len(result.candidates)))
    reaches = [each.reach for each in result.candidates]
    figure = _extremes(f"detectors at a FAR of {result.far:g}", "", places, reaches, "o")
    names = [
        "\n".join([each.kind, *(f"{k} {float(v):.3g}" for k, v in each.parameters.items())])
        for each in (candidate.detector for candidate in result.candidates)
    ]
    figure.axes[-1].set_xticks(places, names, fontsize="x-small")
    return finished(figure)


def _extremes(
    title: str, across: str, places: Sequence[float], reaches: Sequence[ReachResult], style: str
) -> Figure:
    model = float_model(reaches[0].statement.loop)
    lower = np.array([each.lower.min(axis=0) for each in reaches])
    upper = np.array([each.upper.max(axis=0) for each in reaches])
    shown, left_out = chosen(
        limited_states(model),
        lambda each: each.excess(lower[:, each.state], upper[:, each.state]),
        4,
    )
    figure, column = panels(f"{model.name}: {title}", len(shown), across)
    for axes, each in zip(column, shown):
        ends = drawable([lower[:, each.state], upper[:, each.state]])
        for values in ends:
            axes.plot(places, values, style, color=BLUE, label="worst reach, proved")
        each.frame(axes)
        gaps = "a missing point has no bound" if np.isnan(ends).any() else ""
        note(axes, "; ".join(filter(None, (gaps, left_out if axes is column[0] else ""))))
    return figure
