"""One run, step by step: the truth, what the operator sees, the injections and the detector."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..models import Model, Simulation
from ..models.adaptive import Memory
from ..models.linalg import Array
from ..proofs import Proof
from ..proofs.kernel.claims import Escapes
from ..verify import SimulateResult
from ..verify.attacks.witness import Inputs, float_model
from .drawing import BLUE, GREEN, GREY, ORANGE, RED, drawable, finished, name_axis, note, panels
from .quantities import chosen, quantities

_MOST_STATES, _MOST_CHANNELS = 4, 3


def replayed(proof: Proof) -> Figure:
    """The run in a proof: an attack, or an escape from a region."""
    assert proof.run
    loop, title = proof.loop, f"a stealthy attack, unsafe at step {proof.run.steps}"
    if isinstance(proof.claim, Escapes):
        loop, title = proof.claim.region.loop(loop), "a run that ends outside the region"
    model, inputs = float_model(loop), Inputs.of(loop, proof.run)
    played = inputs.play(model)
    injected = _channels(model, inputs.sensor_attack, inputs.actuator_attack)
    figure = _run(model, played, title, injected, _thresholds(model, played))
    if isinstance(proof.claim, Escapes):
        for line in (line for axes in figure.axes for line in axes.lines):
            if line.get_label() == "safe limit":
                line.set(label="edge of the region", color=GREEN)
    return finished(figure)


def simulated(result: SimulateResult) -> Figure:
    """The first run. An actuator's injection is shown as far as it got past the limits."""
    model, played = result.model, result.simulation
    injected = []
    if result.attacked:
        x, ua, y, v = played.x[0, :-1], played.ua[0], played.y[0], played.v[0]
        with np.errstate(all="ignore"):
            forged = y - (x @ model.C.T + ua @ model.D.T + v)
            rounding = 1e-12 * (np.abs(x) @ np.abs(model.C.T) + np.abs(y) + np.abs(v))
            forged = np.where(np.abs(forged) > rounding, forged, 0)
            injected = _channels(model, forged, ua - played.u[0])
    levels = _thresholds(model, played)
    if result.guard:
        levels = np.array(result.guard.first_run()["threshold"])
    title = "a run under attack" if result.attacked else "a run with no attack"
    if len(played.x) > 1:
        title += f", the first of {len(played.x)}"
    return finished(_run(model, played, title, injected, levels))


def _run(
    model: Model,
    played: Simulation,
    title: str,
    injected: list[tuple[str, Array]],
    thresholds: Array | None,
) -> Figure:
    x, xhat = played.x[0], played.xhat[0]
    shown, left_out = chosen(
        quantities(model), lambda each: each.excess(each.along(x), each.along(x)), _MOST_STATES
    )
    channels = injected[:_MOST_CHANNELS]
    judged = thresholds is not None or bool(played.alarm[0].any())
    across = f"step ({float(model.dt):g} s each)"
    figure, column = panels(f"{model.name}: {title}", len(shown) + len(channels) + judged, across)
    note(column[0], left_out)
    for axes, each in zip(column, shown):
        truth = each.along(x)
        axes.plot(truth, ".-" if len(x) == 1 else "-", color=BLUE, label="true state")
        axes.plot(each.along(xhat), "-.", color=ORANGE, label="operator's estimate")
        each.frame(axes)
        outside = np.flatnonzero((truth < each.low) | (truth > each.high))[:1]
        axes.plot(outside, truth[outside], "o", color=RED)
    for axes, (label, values) in zip(column[len(shown) :], channels):
        axes.plot(drawable(values), _style(values), color=GREEN, label="injection")
        name_axis(axes, label, "added to")
    if len(channels) < len(injected):
        note(column[len(shown)], f"the first {len(channels)} of {len(injected)} forged channels")
    if judged:
        _detector(column[-1], drawable(played.statistic[0]), thresholds, played.alarm[0])
    return figure


def _detector(axes: Axes, statistic: Array, thresholds: Array | None, alarm: np.ndarray) -> None:
    axes.plot(statistic, _style(statistic), color="black", linewidth=1.2, label="statistic")
    if thresholds is not None:
        axes.plot(drawable(thresholds), ":", color=GREY, linewidth=2, label="threshold")
    if alarm.any():
        axes.plot(np.flatnonzero(alarm), statistic[alarm], "x", color=RED, label="alarm")
    axes.update_datalim([(0, 0)])
    axes.margins(y=0.15)
    axes.set_ylabel("detector")
    note(axes, f"alarms on {alarm.sum()} of {len(alarm)} steps" if alarm.any() else "no alarm")


def _style(values: Array) -> str:
    return ".-" if len(values) <= 60 else "-"


def _channels(model: Model, sensors: Array, actuators: Array) -> list[tuple[str, Array]]:
    pairs = (*zip(model.outputs, sensors.T), *zip(model.inputs, actuators.T))
    return [(model.label(name), values) for name, values in pairs if values.any()]


def _thresholds(model: Model, played: Simulation) -> Array | None:
    """What the statistic was compared with at each step."""
    if policy := model.policy:
        memory = Memory(model.S_inv, policy.betas, policy.max_window, 1)
        views = (memory.observe(r[None], y[None]) for r, y in zip(played.r[0], played.y[0]))
        return np.array([policy.network(view)[0, 0] for view in views])
    return model.detector and np.full(played.alarm.shape[1], float(model.detector.threshold))
