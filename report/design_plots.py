"""The worst reach under one detector and another."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..proofs.kernel.exact import decimal
from ..verify import CompareResult, ReachResult
from ..verify.attacks.witness import float_model
from ..verify.questions.tradeoff import Point
from .detectors import described
from .drawing import BLUE, GREEN, drawable, finished, note, panels
from .quantities import Quantity, chosen, limited_states, quantities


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
    outputs = reaches[0].statement.loop.outputs
    names = [
        "\n".join(described(one, outputs).replace(", ", "\n") for one in each.detectors)
        for each in result.candidates
    ]
    figure.axes[-1].set_xticks(places, names, fontsize="x-small")
    return finished(figure)


def _extremes(
    title: str, across: str, places: Sequence[float], reaches: Sequence[ReachResult], style: str
) -> Figure:
    model = float_model(reaches[0].statement.loop)
    found = limited_states(model) if model.declared is None else quantities(model)
    extremes = {each.name: np.array([_ends(reach, each) for reach in reaches]).T for each in found}
    shown, left_out = chosen(found, lambda each: each.excess(*extremes[each.name]), 4)
    figure, column = panels(f"{model.name}: {title}", len(shown), across)
    for axes, each in zip(column, shown):
        ends = drawable(extremes[each.name])
        for values in ends:
            axes.plot(places, values, style, color=BLUE, label="worst reach, proved")
        each.frame(axes)
        gaps = "a missing point has no bound" if np.isnan(ends).any() else ""
        note(axes, "; ".join(filter(None, (gaps, left_out if axes is column[0] else ""))))
    return figure


def _ends(reach: ReachResult, quantity: Quantity) -> tuple[float, float]:
    """Its least and greatest value over all steps."""
    if quantity.state is not None:
        return reach.lower[:, quantity.state].min(), reach.upper[:, quantity.state].max()
    stated = {name: row for name, row, _ in reach.statement.loop.safe}
    row = stated.get(quantity.name) or tuple(map(decimal, quantity.row.tolist()))
    least = -reach.most(tuple(-each for each in row)).max()
    return least + quantity.offset, reach.most(row).max() + quantity.offset
