"""A log's statistic against its threshold, above the residuals of the sensors behind its alarms."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..models import InputError
from .drawing import BLUE, GREY, ORANGE, RED, drawable, finished, name_axis, note, panels

if TYPE_CHECKING:
    from ..verify.questions.monitor import MonitorResult

MOST_SENSORS = 4


def watched(result: MonitorResult) -> Figure:
    """A point of a long log spans the least and the most of the steps that it stands for."""
    if (trace := result.trace) is None:
        raise InputError("found a MonitorResult with no trace, which has no plot.")
    model, low, high = result.model, drawable(trace.low), drawable(trace.high)
    starts = trace.first + trace.width * np.arange(len(low))
    edges = np.append(starts, result.first_step + result.steps) - 0.5
    alarm, attack, early = (high[:, 1:4] > 0).T
    blamed = (
        [name for each in result.score.attacks for name in each.sensors] if result.score else []
    )
    shown = list(dict.fromkeys([*result.sensors, *blamed, *model.outputs]))[:MOST_SENSORS]
    first, last = result.stamps
    across = f"step ({first} to {last})" if first and last else "step"
    figure, (top, *rest) = panels(f"Alarms against {model.name}", 1 + len(shown), across)

    def draw(axes: Axes, column: int) -> None:
        both = np.column_stack([low[:, column], high[:, column]]).ravel()
        axes.plot(np.repeat(starts, 2), both, color=BLUE, linewidth=0.6)

    draw(top, 0)
    name_axis(top, "threshold", "statistic /")
    if np.isfinite(level := high[:, 0]).any():
        top.axhline(1, color=RED, linestyle="--", linewidth=1, label="threshold")
        if (most := np.nanmax(level)) > 10:
            top.set_yscale("log")
            least = np.quantile(level[level > 0], 0.02)
            top.set_ylim(np.clip(least / 2, 1e-3, 0.5), most * max(most**0.15, 2))
        else:
            top.set_ylim(0, 1.2 * max(most, 1))
    _shade(top, edges, alarm & ~early, RED, "alarm", 0.93, 1.0)
    each_point = f"; a point spans {trace.width} steps" * (trace.width > 1)
    note(top, f"alarms on {len(result.alarms)} of {result.steps} steps{each_point}")
    for axes, name in zip(rest, shown):
        i = model.outputs.index(name)
        draw(axes, 4 + i)
        name_axis(axes, model.label(name), "residual of")
        reach = 0.0 if model.S is None else 3 * float(np.sqrt(model.S[i, i]))
        for side in (-reach, reach) if reach else ():
            axes.axhline(side, color=GREY, linestyle=":", linewidth=1, label="3 sigma by the model")
        # The start-up can be far larger than all that follows.
        later = np.abs([low[~early, 4 + i], high[~early, 4 + i]])
        if np.isfinite(later).any() and (size := 1.1 * max(np.nanmax(later), reach)):
            axes.set_ylim(-size, size)
    if (hidden := len(model.outputs) - len(shown)) and rest:
        note(rest[0], f"the sensors behind most alarms; {hidden} more are not shown")
    for axes in (top, *rest):
        _shade(axes, edges, attack, ORANGE, "labelled attack")
        _shade(axes, edges, early, GREY, "start-up")
        axes.set_xlim(edges[0], edges[-1])
    return finished(figure)


def _shade(
    axes: Axes,
    edges: np.ndarray,
    marked: np.ndarray,
    colour: str,
    label: str,
    bottom: float = 0.0,
    alpha: float = 0.25,
) -> None:
    ends = edges[np.flatnonzero(np.diff(marked, prepend=False, append=False))].reshape(-1, 2)
    if len(ends):
        axes.broken_barh(
            [(begin, end - begin) for begin, end in ends],
            (bottom, 1 - bottom),
            transform=axes.get_xaxis_transform(),
            color=colour,
            alpha=alpha,
            linewidth=0.4,
            label=label,
        )
