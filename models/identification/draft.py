"""A fitted plant in physical units, as its model file will state it."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import listed
from ..linalg import Array
from ..size_limits import check_size
from . import excitation, ranges
from .feedthrough import advanced, direct_shares
from .loop_noise import LoopNoise, held_out_residuals, loop_noise
from .process import Process
from .ranges import Ranged
from .samples import Samples
from .single_loop import LoopFit, fit_loop, unexplained
from .state_space import fit_state_space

MOST_RANGED_INPUTS = 4
_MISFIT = 0.05
"""The share of the errors that past inputs may explain before the model is called wrong."""
_MOVES = 30
"""An output whose variance is this many times its errors' has moved for more reason than noise."""
_VAGUE = 20
"""In steps: a dead time that is known more closely than this is never called unknown."""
_AT_ONCE = 0.2
"""No lag with dead time fits an output that makes this share of its move in its input's row."""
_ORDINALS = {1: "first", 2: "second"}


class Load(NamedTuple):
    """A disturbance at the input: the most that it strays, and that it changes in a step, and the
    variance of that change."""

    name: str
    size: float
    rate: float
    drift: float


@dataclass(frozen=True)
class Draft:
    structure: str
    order: int
    formula: str
    plant: dict[str, Any]
    """The keys of [plant] that hold its dynamics."""
    noise: dict[str, Any]
    L: Array | None
    parameters: dict[str, Ranged]
    point: Array
    """The outputs, then the inputs."""
    deviations: Array
    """Of each output's residual."""
    squares: list[Array]
    """r' S^-1 r on stretches that it was not fitted to."""
    rows: int
    """How many it was fitted to."""
    load: Load | None = None
    faults: tuple[str, ...] = ()
    """Why the log does not identify the plant."""
    warnings: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)


def draft(samples: Samples, order: int | None, state_space: bool) -> Draft:
    """One loop's transfer function where the log gives one, and otherwise a state-space model."""
    faults = tuple(excitation.faults(samples)) if samples.inputs else ()
    feedback = excitation.feedback_fault(samples) if samples.inputs else None
    one_loop = samples.values.shape[1] == 2 and len(samples.inputs) == 1
    direct = direct_shares(samples) * (not feedback)
    if one_loop and not (state_space or faults or (order or 0) > 2 or direct[0] > _AT_ONCE):
        found = _one_loop(samples, order, feedback)
        if isinstance(found, Draft):
            return found
        faults, feedback, order = (found,), None, None
    found = _state_space(samples, order, faults + ((feedback,) if feedback else ()), direct > 0)
    return found if not found.faults else replace(found, parameters={})


def _one_loop(samples: Samples, order: int | None, feedback: str | None) -> Draft | str:
    """Or the reason why the log gives none."""
    (output,), (input_,) = samples.outputs, samples.inputs
    unmoved = (
        f"no clear effect of {input_} on {output} shows, not even its direction. Check "
        "the two columns, and log larger or more moves of the input or the set-point"
    )
    if samples.constant[0] or (fit := fit_loop(samples, order)) is None:
        return unmoved
    best, data, dt = fit.best, fit.best.data, samples.dt
    if feedback and best.variance * _MOVES > 1:
        return feedback
    process, (y_scale, u_scale) = fit.plant(best), data.scale
    units = np.array([y_scale / u_scale / dt**fit.order, *dt ** -np.arange(1.0, fit.order + 1), dt])
    rivals = [fit.plant(each).values * units for each in fit.rivals]
    form = ranges.transfer_form(process.values * units, fit.draws() * units, rivals, dt)
    name, size = next(iter(form.parameters.items()))
    if feedback and size.high - size.low > 0.4 * abs(size.value):
        return feedback
    if not ranges.clear(size):
        simpler = _one_loop(samples, 1, feedback) if fit.order == 2 else unmoved
        if isinstance(simpler, Draft):
            simpler.notes.append("the log does not fix a second lag, so the plant is first-order")
        return simpler
    late = form.parameters["delay"]
    if late.high - late.low > max(data.longest_delay / 2, _VAGUE) * dt:
        return (
            f"it does not show how soon {output} answers {input_}. Log a sharp move, with no gap "
            "before or after it"
        )
    noise, notes, warnings = loop_noise(process, best), [], []
    if feedback:
        notes.append("the input follows from the readings, so the fit rests on its noise model")
    if best.process.order > fit.order:
        notes.append(
            f"two lags, of {listed(_lags(best.process, dt))} s, fit a little better, but their "
            "step response is within 5% of this one. The ranges are those of the nearest "
            "first-order plant; --order 2 writes the other"
        )
    if any(form.parameters[key].high < 0 for key in form.parameters.keys() & {"leak", "a1", "a0"}):
        notes.append(f"the plant is unstable: without its controller, {output} runs away")
    elif form.too_fast:
        notes.append(
            f"{output} settles within a step or two, so the log cannot tell its lag from its dead "
            "time. A log with a shorter step would"
        )
    elif name != "gain":
        notes.append(
            f"{output} does not clearly settle in the log, so it is written as an integrator that "
            "may leak. A longer log would give a gain and a time constant, if it has them"
        )
    if (share := unexplained(best)) > _MISFIT:
        warnings.append(
            "the fitted plant misses part of the response, so its ranges may be too narrow. Past "
            f"inputs explain {share:.0%} of its errors. Try fit --state-space, or a log of smaller "
            "moves"
        )
    plant = {"inputs": [input_], "num": [name], "den": list(form.den), "delay": "delay"}
    variances: Any = noise.input * u_scale**2
    load = None
    if noise.drift:
        load = _load(noise, best.weights, u_scale, {output, input_})
        plant |= {"inputs": [input_, load.name], "num": [[[name], [name]]], "delay": ["delay", 0]}
        variances = [variances, 0]
        notes.append(
            f"the balance of {input_} and {output} drifts, so the observer estimates a "
            f"disturbance, {load.name}, in {input_}'s units. Its range is what the log shows: "
            "widen it if need be"
        )
    return Draft(
        structure=f"{_ORDINALS[fit.order]}-order",
        order=fit.order,
        formula=form.formula,
        plant=plant,
        noise={"input": variances, "sensor": noise.sensor * y_scale**2},
        L=None,
        parameters=form.parameters,
        point=data.origin + data.scale * _loop_point(fit, process, noise.level, noise.S),
        deviations=np.sqrt([noise.S]) * y_scale,
        squares=[held_out_residuals(fit, bool(load)) ** 2 / noise.S],
        rows=round(best.count),
        load=load,
        warnings=tuple(warnings),
        notes=notes,
    )


def _load(noise: LoopNoise, weights: Array, scale: float, taken: set[str]) -> Load:
    estimate = np.cumsum(noise.load_gain * noise.residuals * weights)
    name = next(each for each in ("load", "load_1", "load_2") if each not in taken)
    size = float(abs(estimate - estimate.mean()).max())
    return Load(name, size * scale, 4 * noise.drift**0.5 * scale, noise.drift * scale**2)


def _lags(process: Process, dt: float) -> list[str]:
    return [f"{each:.3g}" for each in sorted(dt / abs(np.roots([1, *process.den])), reverse=True)]


def _loop_point(fit: LoopFit, process: Process, level: float, S: float) -> Array:
    """An equilibrium: where the log starts, if that is at rest or a usual level, so that a monitor
    starts with no transient; and otherwise at the output's mean."""
    y, (A, B) = fit.best.data.y, process.polynomials()
    if fit.best.at_rest:
        return np.array([level, 0])
    low, high = np.quantile(y, [0.1, 0.9])
    at = y[0] if low <= y[0] <= high and (y[0] - y.mean()) ** 2 > 9 * S else y.mean()
    return np.array([at, (A.sum() * at - level) / B.sum()])


def _state_space(
    samples: Samples, order: int | None, faults: tuple[str, ...], direct: np.ndarray
) -> Draft:
    """x+ = A x + B u + K e and y = C x + e, with the states (y, x). A model file's process and
    sensor noise are independent, so e becomes the process noise of y, and the sensor has none."""
    fit, m = fit_state_space(advanced(samples, direct), order), len(samples.outputs)
    F, G, C = fit.predictor
    needed = np.flatnonzero(F.any(axis=0))
    following = np.vstack([C, np.eye(len(F))[needed]])
    A, B = following @ np.hstack([G[:, :m], F[:, needed]]), following @ G[:, m:]
    # The state less B u_k, for an input that was advanced, moves with u_k as usual.
    B, D = np.where(direct, A @ B, B), B[:m] * direct
    check_size(len(A), "the fitted model", "states")
    names, parameters, notes = [f"gain_{j + 1}" for j in range(B.shape[1])], {}, []
    if direct.any():
        notes.append(
            f"the outputs answer {listed(np.array(samples.inputs)[direct].tolist())} in the same "
            "row, so the plant has a feedthrough D. It has no range, and certify takes no "
            "limit on such an output, nor a proportional term. If the input is only logged a row "
            "late, move its column up and fit again"
        )
    if samples.inputs and not faults:
        steps = min(200, len(samples.values) // 10)
        gains = dict(
            zip(samples.inputs, ranges.input_gains(fit.predictor, fit.refits, fit.S, steps))
        )
        if unknown := ranges.sign_unknown(gains):
            other = "leave it out" if len(names) > 1 else "fit one of the --outputs at a time"
            faults = (
                f"too few moves show the effect of {listed(unknown)}, even its direction. "
                f"Log more moves, or {other}",
            )
        elif len(names) <= MOST_RANGED_INPUTS:
            parameters = dict(zip(names, gains.values()))
            notes.append(
                "each range is a factor on one input's effect, in the order of the inputs. The "
                "poles, and how an effect is shared among the outputs, have no ranges"
            )
        else:
            notes.append(f"with over {MOST_RANGED_INPUTS} inputs, the model has no ranges")
    if fit.exact and not samples.resolution[~samples.constant].all():
        notes.append(
            "some signals follow from others almost exactly, so a log with fewer digits will "
            "alarm. If later logs are rounded, fit again with --resolution"
        )
    if fit.interleaved:
        notes.append(
            "part of the log, such as a start-up, is unlike the rest, so the held-out rows lie "
            "between fitted ones, and the rate may be hopeful. A log of steady operation is better"
        )
    if still := [name for name, flat in zip(samples.outputs, samples.constant) if flat]:
        notes.append(
            f"constant in the log, so a change of over about 1% alarms: {listed(still)}. Leave out "
            "with --ignore any that may change"
        )
    taken = {*samples.outputs, *samples.inputs}
    hidden = (name for k in range(1, 2 * len(A) + len(taken)) if (name := f"x{k}") not in taken)
    seen = () if direct.any() else samples.outputs
    states = [*seen, *(next(hidden) for _ in A[len(seen) :])]
    scaled = [[f"{name} * {entry:.10g}" for name, entry in zip(names, row)] for row in B]
    return Draft(
        structure="state-space",
        order=len(F),
        formula=f"x+ = A x + B u + K e, y = C x{' + D u' * bool(direct.any())} + e"
        if samples.inputs
        else "x+ = A x + K e, y = C x + e",
        plant={"states": states, "A": A}
        | ({"B": scaled if parameters else B} if samples.inputs else {})
        | ({"D": D} if direct.any() else {})
        | {"C": np.eye(m, len(A))},
        noise={"process": np.pad(fit.S, (0, len(needed))), "sensor": 0},
        L=A[:, :m],
        parameters=parameters,
        point=fit.point,
        deviations=np.sqrt(np.diag(fit.S)),
        squares=fit.squares,
        rows=int((samples.measured & (samples.age >= fit.lags)).sum()),
        faults=faults,
        notes=notes,
    )
