"""A detector's statistics as a few plain lines."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..proofs.wording import number
from .detectors import described, how_often, settings
from .terminal import table
from .text import line

if TYPE_CHECKING:
    from ..models import Model
    from ..models.detectors.optimum import Optimum
    from ..verify.questions.tune import AttackRates, TuneResult

_CORRELATED = "L is not the Kalman gain, so residuals are correlated"
_LAWS = {
    "weighted chi-squared": f"NOT chi-squared: {_CORRELATED}. The rates are from the true law",
    "integral equation": "run lengths from the integral equation; residuals are white",
    "normal": "the tested signal is normal, and its variance is from the true law",
    "independent tests": "the tests read independent signals, so their own rates combine exactly",
    "simulation": f"found by seeded SIMULATION: {_CORRELATED}",
}
_MOST_ROWS = 12


def tuned(result: TuneResult) -> Iterator[str]:
    model, detector = result.model, result.detector
    if result.several:
        yield f"DETECTORS: {len(model.detectors)} on {model.name}; an alarm of any is an alarm."
    else:
        sensors = " and ".join(model.outputs[i] for i in detector.sensors or ())
        where = f"{sensors} of {model.name}" if sensors else model.name
        said = ", ".join([where, *settings(detector), f"threshold {result.threshold:.7g}"])
        yield f"{'OPTIMUM' if result.optimum else 'DETECTOR'}: {detector.kind} on {said}."
    error = "" if result.far_error is None else f" (standard error {result.far_error:.2g})"
    yield line("FAR", f"{result.far:.6g}{error}: {how_often(result.far, float(model.dt))}")
    if result.scale is not None:
        yield line("run", _run_length(result))
    if result.tpr is not None:
        yield from _detection(result)
    yield line("law", _law(result))
    yield from _assumed(model)
    if result.several:
        yield from _each(result)
    if result.optimum:
        yield from _optimum(result.optimum)
    elif result.attack:
        yield from _steps(result.attack)


def _assumed(model: Model) -> Iterator[str]:
    if model.family:
        yield line("note", "the rates are the nominal plant's; on another one, residuals differ")
    if model.drift is not None:
        yield line("note", "the rates take each estimated disturbance as its stated random walk")
    elif model.disturbances:
        yield line("note", "the rates are with no disturbance; the observer does not expect one")


def _each(result: TuneResult) -> Iterator[str]:
    model, rows = result.model, [["detector", "threshold", "FAR", "steps between", "time between"]]
    for each, (far, error, _) in zip(model.detectors, result.own_rates):
        steps = 1 / far if far else math.inf
        rows.append(
            [
                described(each, model.outputs),
                number(each.threshold, 7),
                f"{far:.6g}" + ("" if error is None else f" +- {error:.2g}"),
                f"{steps:.6g}",
                f"{steps * float(model.dt):.6g} s",
            ]
        )
    yield ""
    yield from table(rows)


def _run_length(result: TuneResult) -> str:
    scaled = "" if result.scale == 1 else f", with residuals {result.scale:g} times as large"
    if result.run_length is None:
        return f"the mean run length is too long to compute{scaled}"
    return f"{result.run_length:.6g} steps on average from 0 to an alarm{scaled}"


def _law(result: TuneResult) -> str:
    law = result.model.residues.of(None if result.several else result.detector.sensors)
    if result.far_method == "simulation" and law.white:
        return "found by seeded SIMULATION: the tests read correlated signals, so alarms coincide"
    if result.far_method == "weighted chi-squared" and law.white:
        return "NOT quite chi-squared: L is a rounded Kalman gain. The rates are from the true law"
    if result.far_method != "chi-squared":
        return _LAWS[result.far_method]
    freedom = (result.window or 1) * len(law.S)
    return f"chi-squared({freedom}); {'residuals are white' if law.white else _CORRELATED}"


def _detection(result: TuneResult) -> Iterator[str]:
    if (attack := result.attack) is None:
        yield line(
            "TPR",
            f"{result.tpr:.6g} under a constant offset: non-centrality {result.noncentrality:.6g} "
            f"({result.noncentrality_per_step:.6g} a step)",
        )
        if result.far_method in ("weighted chi-squared", "simulation"):
            several = len(result.detector.sensors or result.model.outputs) > 1
            which = "the least over the principal directions" if several else "for a constant one"
            yield line("note", f"TPR depends on the offset's shape too; this is {which}")
        return
    simulated = ", by seeded simulation" if result.tpr_method == "simulation" else ""
    yield line(
        "TPR",
        f"{result.tpr:.6g} on average over steps {attack.start} to {len(attack.tpr) - 1}; "
        f"at most {attack.tpr[attack.peak_step]:.6g}, at step {attack.peak_step}{simulated}",
    )
    yield line("note", "the injection is replayed as it is, on fresh noise that it cannot react to")
    if attack.clipped:
        yield line("note", "an attacked input saturates, so the detection rates are approximate")


def _steps(attack: AttackRates) -> Iterator[str]:
    steps = _spread(attack.start, len(attack.tpr) - 1, attack.peak_step)
    rows = [[str(k), f"{attack.noncentrality[k]:.6g}", f"{attack.tpr[k]:.6g}"] for k in steps]
    yield ""
    yield from table([["step", "non-centrality", "TPR"], *rows])
    if len(steps) < len(attack.tpr) - attack.start:
        yield "  --json lists every step."


def _optimum(optimum: Optimum) -> Iterator[str]:
    goal, best = optimum.goal, optimum.best
    yield line(
        "J_t",
        f"{goal.w1:g} TPR - {goal.w2:g} FAR = {best.objective:.6g}, "
        f"with FAR < {goal.eps:g} and window < {goal.l_max}",
    )
    limits = {"--eps": best.at_eps, "--l-max": best.window == goal.l_max - 1}
    if binding := [flag for flag, binds in limits.items() if binds]:
        yield line("note", f"the optimum lies against {' and '.join(binding)}")
    shown = (optimum.candidates[window - 1] for window in _spread(1, goal.l_max - 1, best.window))
    rows = [
        [
            str(each.window),
            *(f"{x:.6g}" for x in (each.threshold, each.far, each.tpr, each.objective)),
        ]
        for each in shown
    ]
    yield ""
    yield from table([["window", "threshold", "FAR", "TPR", "J_t"], *rows])


def _spread(first: int, last: int, wanted: int) -> list[int]:
    """A table's worth of the numbers from first to last, with the wanted one among them."""
    even = (first + round((last - first) * i / (_MOST_ROWS - 1)) for i in range(_MOST_ROWS))
    return sorted({wanted, *even})
