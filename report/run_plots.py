"""One run, step by step: the truth, what the operator sees, the injections and the detector."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..models import Model, Simulation
from ..models.linalg import Array
from ..models.simulation.batch import Batch, detector_tests, sensors_of, statistics
from ..models.simulation.guarded import FailoverLoop
from ..models.simulation.outside import OUTSIDE, names_of, origin_of
from ..models.simulation.variants import undetected
from ..proofs import Proof
from ..proofs.kernel.claims import Escapes, FailsThroughAlarm
from ..verify import SimulateResult
from ..verify.attacks.witness import Inputs, float_model, guarded_model
from .drawing import BLUE, GREEN, GREY, ORANGE, RED, drawable, finished, name_axis, note, panels
from .quantities import chosen, quantities

_MOST_STATES, _MOST_CHANNELS, _MOST_DETECTORS = 4, 3, 4
_OUTSIDE = {"disturbance": "disturbance", "setpoint": "set-point of"}


def replayed(proof: Proof) -> Figure:
    """The run in a proof: an attack, or an escape from a region."""
    assert proof.run
    loop, title = proof.loop, f"a stealthy attack, unsafe at step {proof.run.steps}"
    if isinstance(proof.claim, Escapes):
        loop, title = proof.claim.region.loop(loop), "a run that ends outside the region"
    model, inputs = float_model(loop), Inputs.of(loop, proof.run)
    if isinstance(proof.claim, FailsThroughAlarm):
        title = f"an alarm at step {proof.claim.alarm}, and no recovery"
        model, controller = guarded_model(loop, proof.claim.failover)
        played = inputs.play(model, partial(FailoverLoop, controller=controller))
    else:
        played = inputs.play(model)
    injected = _channels(model, inputs.sensor_attack, inputs.actuator_attack)
    figure = _run(
        model, played, title, injected, _thresholds(model, played), inputs.parameters, True
    )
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
            if played.disturbance is not None and model.F is not None:
                v = v + played.disturbance[0] @ model.F.T
            forged = y - (x @ model.C.T + ua @ model.D.T + v)
            rounding = 1e-12 * (np.abs(x) @ np.abs(model.C.T) + np.abs(y) + np.abs(v))
            forged = np.where(np.abs(forged) > rounding, forged, 0)
            injected = _channels(model, forged, ua - played.u[0])
    levels = _thresholds(model, played)
    if result.guard:
        levels = np.array(result.guard.first_run()["threshold"])
        model = undetected(model)
    title = "a run under attack" if result.attacked else "a run with no attack"
    if len(played.x) > 1:
        title += f", the first of {len(played.x)}"
    return finished(_run(model, played, title, injected, levels, result.parameters))


def _run(
    model: Model,
    played: Simulation,
    title: str,
    injected: list[tuple[str, Array]],
    thresholds: Array | None,
    parameters: Mapping[str, float],
    of_proof: bool = False,
) -> Figure:
    x, xhat = played.x[0], played.xhat[0]
    shown, left_out = chosen(
        quantities(model), lambda each: each.excess(each.along(x), each.along(x)), _MOST_STATES
    )
    channels = injected[:_MOST_CHANNELS]
    outside = _outside(model, played, of_proof)
    drives = outside[:_MOST_CHANNELS]
    # With a bank, each detector has a panel. A policy has one before them.
    groups = detector_tests(model) if model.bank else []
    judged = thresholds is not None or (bool(played.alarm[0].any()) and not groups)
    count = len(shown) + len(channels) + len(drives) + judged + len(groups[:_MOST_DETECTORS])
    across = f"step ({float(model.dt):g} s each)"
    figure, column = panels(f"{model.name}: {title}", count, across)
    plant = ", ".join(f"{name} = {value:.6g}" for name, value in parameters.items())
    note(column[0], "; ".join(filter(None, (plant, left_out))))
    truth_is = "true state" if model.declared is None else "true value"
    for axes, each in zip(column, shown):
        truth = each.along(x)
        axes.plot(truth, ".-" if len(x) == 1 else "-", color=BLUE, label=truth_is)
        axes.plot(each.along(xhat), "-.", color=ORANGE, label="operator's estimate")
        each.frame(axes)
        outside = np.flatnonzero((truth < each.low) | (truth > each.high))[:1]
        axes.plot(outside, truth[outside], "o", color=RED)
    for axes, (label, values) in zip(column[len(shown) :], channels):
        axes.plot(drawable(values), _style(values), color=GREEN, label="injection")
        name_axis(axes, label, "added to")
    if len(channels) < len(injected):
        note(column[len(shown)], f"the first {len(channels)} of {len(injected)} forged channels")
    rest = column[len(shown) + len(channels) :]
    for axes, (above, label, values) in zip(rest, drives):
        axes.plot(drawable(values), _style(values), color=GREY, label="outside signal")
        name_axis(axes, label, above)
    if len(drives) < len(outside):
        note(rest[0], f"the first {len(drives)} of {len(outside)} outside signals")
    if judged:
        _detector(rest[len(drives)], drawable(played.statistic[0]), thresholds, played.alarm[0])
    if groups:
        _bank(rest[len(drives) + judged :], model, played)
    return figure


def _outside(model: Model, played: Simulation, of_proof: bool) -> list[tuple[str, str, Array]]:
    """The disturbances and set-points that leave the operating point. A proof does not say where
    that is for a disturbance."""
    found = []
    for key in OUTSIDE:
        if (table := getattr(played, key)) is not None:
            above = "change in" if of_proof and key == "disturbance" else _OUTSIDE[key]
            entries = zip(names_of(model, key), table[0].T, origin_of(model, key))
            found += [(above, model.label(name), v + at) for name, v, at in entries if v.any()]
    return found


def _bank(column: list[Axes], model: Model, played: Simulation) -> None:
    """A panel for each detector, with a line for each of its tests."""
    groups, values = detector_tests(model), statistics(model, played.r[0][:, None])[:, 0].T
    levels = np.array([float(test.rule.threshold) for group in groups for test in group])
    alarms = ~(values < levels[:, None])
    blocks = [None] * (len(levels) - len(model.bank)) + list(model.bank)
    start = 0
    for axes, group in zip(column, groups):
        own = slice(start, start := start + len(group))
        for statistic, level, alarm in zip(values[own], levels[own], alarms[own]):
            _detector(axes, drawable(statistic), np.full(len(alarm), level), alarm)
        read = {j for each in blocks[own] if each for j in sensors_of(each.D, each.B)}
        names = ", ".join(model.outputs[j] for j in sorted(read)) or "all sensors"
        name_axis(
            axes, names, "filter" if (first := blocks[own][0]) and first.A else group[0].rule.kind
        )
        said = [_alarms(alarms[own].max(axis=0))]
        if axes is column[0] and len(column) < len(groups):
            said.append(f"the first {len(column)} of {len(groups)} detectors")
        if axes is column[0] and (others := (played.alarm[0] & ~alarms.any(axis=0)).sum()):
            said.append(f"{others} from other tests")
        note(axes, "; ".join(said))


def _alarms(alarm: np.ndarray) -> str:
    return f"alarms on {alarm.sum()} of {len(alarm)} steps" if alarm.any() else "no alarm"


def _detector(axes: Axes, statistic: Array, thresholds: Array | None, alarm: np.ndarray) -> None:
    axes.plot(statistic, _style(statistic), color="black", linewidth=1.2, label="statistic")
    if thresholds is not None:
        axes.plot(drawable(thresholds), ":", color=GREY, linewidth=2, label="threshold")
    if alarm.any():
        axes.plot(np.flatnonzero(alarm), statistic[alarm], "x", color=RED, label="alarm")
    axes.update_datalim([(0, 0)])
    axes.margins(y=0.15)
    axes.set_ylabel("detector")
    note(axes, _alarms(alarm))


def _style(values: Array) -> str:
    return ".-" if len(values) <= 60 else "-"


def _channels(model: Model, sensors: Array, actuators: Array) -> list[tuple[str, Array]]:
    pairs = (*zip(model.outputs, sensors.T), *zip(model.inputs, actuators.T))
    return [(model.label(name), values) for name, values in pairs if values.any()]


def _thresholds(model: Model, played: Simulation) -> Array | None:
    """What the statistic was compared with at each step."""
    if model.policy:
        batch = Batch(model, {"xhat": played.xhat[:1, 0]}, plant=False)
        steps = ({"r": r[None], "y": y[None]} for r, y in zip(played.r[0], played.y[0]))
        return np.array([batch.advance(given)[1].threshold[0] for given in steps])
    if model.bank:
        return None
    return model.detector and np.full(played.alarm.shape[1], float(model.detector.threshold))
