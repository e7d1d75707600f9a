"""Whole runs of the closed loop, with noise and attacks."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, suggest
from ..linalg import Array, factor
from ..model import Model
from ..values import whole_number
from .interpreter import initial_states
from .outside import OUTSIDE, resting
from .stepper import Flags, Step, Stepper
from .variants import plant_matrix, require_controller

NoiseMode = Literal["gaussian", "bounded", "none"]

# Two gigabytes of doubles.
MAX_NUMBERS = 2**28


@dataclass(frozen=True, eq=False)
class Simulation:
    """The time response of a batch of runs. Arrays are indexed [run][step][entry].

    Attributes
    ----------
    x, xhat : ndarray
        The state and its estimate. These and `unsafe` have one more step than the rest.
    u, ua, y, r, statistic, alarm : ndarray
        As in `Step`.
    unsafe : ndarray of bool
        Where x is outside the safe set, constraints included.
    w, v : ndarray
        The process noise, with what noise on the inputs does to the state; and the sensor noise.
    disturbance, setpoint : ndarray or None
        None where the model has none.

    Examples
    --------
    >>> from stealthbound.models import load_model, simulate
    >>> simulate(load_model("ttc"), 10, runs=3).x.shape
    (3, 11, 2)
    """

    x: Array
    xhat: Array
    u: Array
    ua: Array
    y: Array
    r: Array
    statistic: Array
    alarm: Flags
    """The detector's alarms, and readings outside their limits."""
    unsafe: Flags
    """Where x is outside the safe set, constraints included."""
    w: Array
    v: Array
    disturbance: Array | None = None
    setpoint: Array | None = None

    @property
    def first_alarm(self) -> NDArray[np.intp]:
        """For each run, the first step with an alarm, or -1."""
        return _first(self.alarm)

    @property
    def first_unsafe(self) -> NDArray[np.intp]:
        """For each run, the first step outside the safe set, or -1."""
        return _first(self.unsafe)


def simulate(
    model: Model,
    steps: int,
    *,
    runs: int = 1,
    noise: NoiseMode = "gaussian",
    seed: int = 0,
    x0: Any = None,
    xhat0: Any = None,
    sensor_attack: Any = None,
    actuator_attack: Any = None,
    w: Any = None,
    v: Any = None,
    disturbance: Any = None,
    setpoint: Any = None,
    stepper: Callable[[Model, Array, Array], Stepper] = Stepper,
) -> Simulation:
    """Simulate the closed loop in time. An alarm does not stop it.

    Parameters
    ----------
    model : Model
    steps, runs : int
    noise : {"gaussian", "bounded", "none"}
        `bounded` noise is uniform within its bounds.
    seed : int
    x0, xhat0 : array_like, optional
        They broadcast to [run][state]. By default x0 and x0 - xhat0 are the points of their initial
        boxes nearest the origin.
    sensor_attack, actuator_attack : array_like, optional
        They broadcast to [run][step][entry], and are applied as given, whether or not the model's
        attacker could make them.
    w, v : array_like, optional
        In the same shape. Each replaces the noise that would be drawn.
    disturbance, setpoint : array_like, optional
        In the same shape. By default each is the point of its range nearest to zero.
    stepper : callable
        Builds the loop from the model, x0 and xhat0.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> from stealthbound.models import load_model, simulate
    >>> simulate(load_model("ttc"), 10, noise="none", sensor_attack=100).first_alarm
    array([0])
    """
    steps, runs = whole_number(steps, "steps", least=0), whole_number(runs, "runs")
    seed = whole_number(seed, "seed", least=0, most=2**128)
    if noise not in (modes := get_args(NoiseMode)):
        raise InputError(f"noise: unknown mode {noise!r}. {suggest(str(noise), modes)}")
    n, p, m = len(model.states), len(model.inputs), len(model.outputs)
    require_controller(model)
    require_room(model, runs, steps)
    if x0 is None:
        x0 = initial_states(model.diagram, {})["x"]
    x0 = _broadcast(x0, "x0", runs=runs, states=n)
    if xhat0 is None:
        xhat0 = initial_states(model.diagram, {"x": x0})["xhat"]
    xhat0 = _broadcast(xhat0, "xhat0", runs=runs, states=model.diagram.states["xhat"].size)
    # Separate streams, so that giving w does not change v.
    w_rng, v_rng = np.random.default_rng(seed).spawn(2)
    if w is None:
        w = draw_noise(model, "process", noise, w_rng, (runs, steps))
    if v is None:
        v = draw_noise(model, "sensor", noise, v_rng, (runs, steps))
    batch = {"runs": runs, "steps": steps}
    further = {}
    for name, given in zip(OUTSIDE, (disturbance, setpoint)):
        if ranges := getattr(model, name):
            given = resting(model, name) if given is None else given
            further[name] = _broadcast(given, name, **batch, entries=len(ranges))
        elif given is not None:
            raise InputError(f"{name}: {model.name} has none. Add [{name}] to its file.")
    return _run(
        stepper(model, x0, xhat0),
        further,
        sensor_attack=_broadcast(sensor_attack, "sensor_attack", **batch, outputs=m),
        actuator_attack=_broadcast(actuator_attack, "actuator_attack", **batch, inputs=p),
        w=_broadcast(w, "w", **batch, states=n),
        v=_broadcast(v, "v", **batch, outputs=m),
    )


def require_room(model: Model, runs: int, steps: int) -> None:
    n, p, m = len(model.states), len(model.inputs), len(model.outputs)
    width = 3 * n + 2 * p + 3 * m + 1 + len(model.disturbance) + len(model.setpoint)
    if runs * (steps + 1) * width > MAX_NUMBERS:
        raise InputError(
            f"{runs} runs of {steps} steps would take over 2 GB. Ask for fewer at a time."
        )


def _run(
    loop: Stepper,
    further: dict[str, Array],
    sensor_attack: Array,
    actuator_attack: Array,
    w: Array,
    v: Array,
) -> Simulation:
    runs, steps, n = w.shape
    result = Simulation(
        x=np.empty((runs, steps + 1, n)),
        xhat=np.empty((runs, steps + 1, loop.xhat.shape[1])),
        u=np.empty(actuator_attack.shape),
        ua=np.empty(actuator_attack.shape),
        y=np.empty(v.shape),
        r=np.empty(v.shape),
        statistic=np.empty((runs, steps)),
        alarm=np.empty((runs, steps), dtype=bool),
        unsafe=np.empty((runs, steps + 1), dtype=bool),
        w=w,
        v=v,
        **further,
    )
    signals = [each.name for each in fields(Step)]
    # An attacked unstable plant may overflow, which shows in the result as inf or NaN.
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(steps + 1):
            result.x[:, k], result.xhat[:, k] = loop.x, loop.xhat
            result.unsafe[:, k] = loop.unsafe()
            if k == steps:
                break
            # A stepper of a user's own may not take further inputs.
            more: dict[str, Any] = {"inputs": {name: each[:, k] for name, each in further.items()}}
            step = loop.step(
                sensor_attack=sensor_attack[:, k],
                actuator_attack=actuator_attack[:, k],
                w=w[:, k],
                v=v[:, k],
                **(more if further else {}),
            )
            for name in signals:
                getattr(result, name)[:, k] = getattr(step, name)
    return result


def draw_noise(
    model: Model, key: str, noise: NoiseMode, rng: np.random.Generator, shape: tuple[int, ...]
) -> Array:
    """The `process` or the `sensor` noise, with its entries on a last axis after `shape`. The
    process noise includes what noise on the inputs does to the true plant."""
    if key == "process" and model.input_noise:
        w, n = draw_process_noise(model, noise, rng, shape)
        return w + n @ plant_matrix(model)[:, len(model.states) :].T
    return _draw(model, key, noise, rng, shape)


def draw_process_noise(
    model: Model, noise: NoiseMode, rng: np.random.Generator, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """The noise on the state; and apart from it, that on the inputs and disturbances."""
    own, n = model.input_noise, np.zeros((*shape, len(model.inputs) + len(model.disturbance)))
    if own and noise == "gaussian" and own.covariance is not None:
        rest = np.zeros_like(model.A) if own.process is None else own.process
        return _gaussian(factor(rest), rng, shape), _gaussian(factor(own.covariance), rng, shape)
    w = _draw(model, "process", noise, rng, shape)
    if own and noise == "bounded" and own.bound:
        n = rng.uniform(-1, 1, n.shape) * np.array(own.bound, dtype=float)
    return w, n


def _gaussian(G: Array, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    return rng.standard_normal((*shape, G.shape[1])) @ G.T


def _draw(
    model: Model, key: str, noise: NoiseMode, rng: np.random.Generator, shape: tuple[int, ...]
) -> Array:
    if noise == "none":
        return np.zeros((*shape, len(model.states if key == "process" else model.outputs)))
    covariance = model.W if key == "process" else model.V
    bound = model.process_bound if key == "process" else model.sensor_bound
    if noise == "gaussian" and covariance is not None:
        both = model.W is not None and model.V is not None
        G = model.noise_factors[key != "process"] if both else factor(covariance)
        return _gaussian(G, rng, shape)
    if noise == "bounded" and bound is not None:
        return rng.uniform(-1, 1, (*shape, len(bound))) * np.array(bound, dtype=float)
    missing = key if noise == "gaussian" else f"{key}_bound"
    raise InputError(
        f"{model.source}: noise.{missing}: missing, and {noise} noise needs it. "
        f"Add {missing} to [noise], or choose another noise mode, such as none."
    )


def _broadcast(value: Any, name: str, **sizes: int) -> Array:
    shape = tuple(sizes.values())
    try:
        array = np.array(0.0 if value is None else value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name}: wanted numbers, in rows of equal length.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name}: found NaN or inf. Give finite numbers.")
    if array.shape == (0,) and 0 in shape:
        return np.zeros(shape)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(
            f"{name}: wanted the shape {shape} ({' x '.join(sizes)}), or one that broadcasts to "
            f"it, found {array.shape}."
        ) from None


def _first(flags: Flags) -> NDArray[np.intp]:
    if not flags.shape[1]:
        return np.full(len(flags), -1)
    return np.where(flags.any(axis=1), flags.argmax(axis=1), -1)
