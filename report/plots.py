"""Plots of trained agents."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..models import Model, write_new
from .drawing import BLUE, GREEN, GREY, ORANGE, RED, drawable, note, panels, rendered

if TYPE_CHECKING:
    from ..learn.detection_trials import Detection, Trace
    from ..learn.evaluation import Evaluation

_CURVES = {
    "attacker: success": {"attack_success": "success"},
    "attacker: reward": {"attacker_reward": "reward"},
    "detector: rates": {"detector_tpr": "TPR", "detector_far": "FAR"},
    "detector: reward": {"detector_reward": "reward"},
    "controller: reward": {"controller_reward": "reward"},
}


def best_response(model: Model, found: Detection) -> Figure:
    """The furthest silent run under each detector; and the alarms under the learned one's best
    added push, beside those of honest runs."""
    added = found.learned.additive
    figure, column = panels(f"{model.name}: each detector's own best response", 1 + bool(added))
    plain = (each["proved_worst"] for each in found.tuned.values())
    banks = [each for kind, each in found.baselines.items() if kind not in found.tuned]
    shown = [found.learned, *banks, min(plain, key=lambda each: each.informed.proved)]
    for each, colour, style in zip(shown, (BLUE, GREEN, ORANGE), ("-", ":", "-.")):
        if (path := each.informed.excursion) is not None:
            column[0].plot(drawable(path), style, color=colour, label=each.name)
    column[0].axhline(1, color=GREY, linestyle="--", label="edge of the safe set")
    column[0].set_ylabel("excursion")
    note(column[0], "no noise, and no alarm")
    if added:
        for shares, colour, label in zip(added.by_step, (RED, GREY), ("with the push", "honest")):
            column[1].plot(shares, drawstyle="steps-mid", color=colour, label=label)
        column[1].set(ylabel="alarm so far", ylim=(0, 1.05))
        note(column[1], "learned, a push added to the noise")
    for axes in column:
        _legend(axes)
    return figure


def threshold_without_attack(model: Model, trace: Trace) -> Figure:
    return _thresholds(f"{model.name}: the adaptive threshold with no attack", trace)


def threshold_under_attack(model: Model, trace: Trace) -> Figure:
    return _thresholds(f"{model.name}: the adaptive threshold under a solver's attack", trace)


def detection(model: Model, trace: Trace) -> Figure:
    """One attack as the fixed detector and the adaptive one see it, above the state's path."""
    title = f"{model.name}: an attack made for the fixed detector"
    figure, (fixed, adaptive, state) = panels(title, 3)
    if model.detector:
        level = np.full(len(trace.alarm), float(model.detector.threshold))
        _statistic(fixed, trace.fixed_statistic, level, trace.fixed_statistic >= level)
    fixed.set_ylabel(f"fixed: {model.detector.kind if model.detector else 'none'}")
    if model.more_detectors:
        note(fixed, "the first of the model's detectors")
    _statistic(adaptive, trace.statistic, trace.threshold, trace.alarm)
    adaptive.set_ylabel("adaptive")
    state.plot(trace.excursion, color=BLUE, label="state")
    state.axhline(1, color=GREY, linestyle="--", label="edge of the safe set")
    if trace.alarm.any():
        state.axvline(int(trace.alarm.argmax()), color=RED, label="first adaptive alarm")
    state.set_ylabel("excursion")
    _legend(state)
    return figure


def learning_curves(history: Sequence[Mapping[str, Any]], name: str = "") -> Figure:
    """A panel for each measure that the history has, against the episodes played."""

    def points(key: str) -> list[tuple[float, float]]:
        pairs = ((row.get("episodes"), row.get(key)) for row in history)
        return [
            (x, y) for x, y in pairs if isinstance(x, int | float) and isinstance(y, int | float)
        ]

    shown = {label: keys for label, keys in _CURVES.items() if any(map(points, keys))}
    title = f"{name}: learning curves" if name else "Learning curves"
    figure, column = panels(title, max(len(shown), 1), "episodes")
    for axes, (label, keys) in zip(column, shown.items()):
        for (key, legend), colour in zip(keys.items(), (BLUE, ORANGE)):
            if found := points(key):
                axes.plot(*np.array(found).T, ".-", color=colour, label=legend)
        axes.set_ylabel(label.replace(": ", "\n"))
        if len(keys) > 1:
            _legend(axes)
    return figure


def png(figure: Figure) -> bytes:
    return rendered(figure, "png")


def write_plots(result: Evaluation, folder: str | Path) -> list[Path]:
    """Write every plot that the evaluation has the data for."""
    model, found = result.run.model, result.detection
    figures = {
        "best-response": best_response(model, found),
        "threshold-without-attack": threshold_without_attack(model, found.quiet),
    }
    if found.attacked:
        figures["threshold-under-attack"] = threshold_under_attack(model, found.attacked)
        figures["detection"] = detection(model, found.attacked)
    if result.run.history:
        figures["learning-curves"] = learning_curves(result.run.history, model.name)
    return [write_new(folder, f"{model.name}-{k}.png", png(each)) for k, each in figures.items()]


def _thresholds(title: str, trace: Trace) -> Figure:
    figure, (levels, windows) = panels(title, 2)
    _statistic(levels, trace.statistic, trace.threshold, trace.alarm)
    levels.set_ylabel("sum of q")
    windows.plot(trace.window, drawstyle="steps-mid", color=GREY)
    windows.set(ylabel="window", ylim=(0, trace.window.max() + 1))
    windows.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _statistic(axes: Axes, statistic: np.ndarray, threshold: np.ndarray, alarm: np.ndarray) -> None:
    axes.plot(statistic, color=BLUE, label="statistic")
    axes.plot(threshold, drawstyle="steps-mid", color=ORANGE, label="threshold")
    label = f"alarms: {int(alarm.sum())} of {len(alarm)}"
    axes.plot(np.flatnonzero(alarm), statistic[alarm], "x", color=RED, label=label)
    _legend(axes)


def _legend(axes: Axes) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
