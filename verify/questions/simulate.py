"""Monte Carlo simulation of the loop, with or without an attack from a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ... import models
from ...models import InputError, Model, NoiseMode, Simulation, load_model, with_detector, write_new
from ...models.errors import describe, suggest
from ...models.linalg import Array
from ...models.runs import TrainedRun, load_run, require_same_loop
from ...models.simulation.failover import fails_over
from ...models.simulation.guarded import FailoverLoop, GuardedLoop, GuardLog
from ...models.simulation.outside import OUTSIDE, draw_signal, names_of, origin_of, resting
from ...models.simulation.run import require_room
from ...models.simulation.shield import with_policy
from ...models.simulation.variants import parameter_values, plant_at, require_controller
from ...models.values import number, whole_number
from ..attacks.files import attack_csv, first_run, read_attack, true_outputs
from ..attacks.witness import Inputs
from ..display import Displayed
from ..results import finite

Values = Mapping[str, Any] | Sequence[str] | None
"""Numbers by name, or texts of the form NAME=VALUE."""


@dataclass(frozen=True, eq=False)
class SimulateResult(Displayed):
    """The answer of `simulate`.

    Attributes
    ----------
    model : Model
    simulation : Simulation
        The trajectories, indexed [run, step, entry].
    noise : str
        The noise mode, or "recorded" for the noise that came with the attack.
    attacked : bool
    csv : Path or None
        The first run, step by step.
    policy : TrainedRun or None
    guard : GuardLog or None
        What the policy chose at each step.
    parameters : mapping
        Those of the plant that was run, where the model has ranges.

    Examples
    --------
    >>> from stealthbound.verify import simulate
    >>> simulate("ttc", horizon=20, runs=5).simulation.x.shape
    (5, 21, 2)
    """

    model: Model
    simulation: Simulation
    noise: str
    attacked: bool
    csv: Path | None = None
    policy: TrainedRun | None = None
    guard: GuardLog | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)

    @property
    def stealthy_unsafe(self) -> np.ndarray:
        """For each run: whether it left the safe set with no alarm before."""
        alarm, unsafe = self.simulation.first_alarm, self.simulation.first_unsafe
        return (unsafe >= 0) & ((alarm < 0) | (alarm >= unsafe))

    def as_dict(self) -> dict[str, Any]:
        """The shares are over all runs; the rest is the first run."""
        played = self.simulation
        runs, steps = played.alarm.shape
        alarm, unsafe = int(played.first_alarm[0]), int(played.first_unsafe[0])
        return (
            self._guarded()
            | {
                "model": self.model.name,
                "states": list(self.model.states[: self.model.declared]),
                "units": dict(self.model.units),
                "steps": steps,
                "runs": runs,
                "noise": self.noise,
                "alarm_rate": float(played.alarm.mean()) if steps else 0.0,
                "unsafe_share": float((played.first_unsafe >= 0).mean()),
                "stealthy_unsafe_share": float(self.stealthy_unsafe.mean()),
                "first_alarm": alarm if alarm >= 0 else None,
                "first_unsafe_step": unsafe if unsafe >= 0 else None,
                "alarms": np.flatnonzero(played.alarm[0]).tolist(),
                "csv": self.csv and str(self.csv),
                "statistic": finite(played.statistic[0].tolist()),
                "outputs": {
                    name: finite(values.tolist())
                    for name, values in true_outputs(self.model, played).items()
                },
                "parameters": dict(self.parameters),
            }
            | {
                name: [finite(row) for row in first_run(self.model, played, name).tolist()]
                for name in ("x", "xhat", "u", "y", "r", *OUTSIDE)
                if getattr(played, name) is not None
            }
        )

    def _guarded(self) -> dict[str, Any]:
        if self.policy is None or self.guard is None:
            return {}
        first, recovering = self.guard.first_run(), self.guard.recovering
        return first | {
            "threshold": finite(first["threshold"]),
            "policy": self.policy.path and str(self.policy.path),
            "recovery_share": float(np.any(recovering, axis=0).mean()),
        }


def simulate(
    model: Model | str | Path,
    *,
    attack: Inputs | str | Path | None = None,
    policy: TrainedRun | str | Path | None = None,
    index: int = 1,
    horizon: int | None = None,
    noise: NoiseMode | None = None,
    runs: int = 1,
    seed: int = 0,
    out: str | Path | None = None,
    parameters: Values = None,
    disturbance: Values = None,
    setpoint: Values = None,
    vary: bool = False,
    **detector: Any,
) -> SimulateResult:
    """Monte Carlo simulation of the closed loop, with or without a given attack. It proves nothing.

    The equations are those of `certify`, in double precision. If the model's [recovery] has
    `secures`, the first alarm starts the recovery that `--through-alarm` proves.

    Parameters
    ----------
    model : Model, str or Path
        The loop: a `Model`, a model file, or a bundled name such as "ttc".
    attack : Attack, str or Path, optional
        An attack, or its proof, JSON or CSV file. It brings its own initial state, noise, plant,
        disturbances and set-points. Past its end nothing is injected, and the last two are held.
    policy : TrainedRun, str or Path, optional
        A training run, whose learned detector and recovery controller then guard the loop.
    index : int
        Which attack of a file that has several, from 1.
    horizon : int, optional
        The number of steps. Default: the attack's length, or else the model's horizon.
    noise : {"gaussian", "bounded", "none"}, optional
        Default: the attack's own, or else "gaussian". Naming a mode draws fresh noise.
    runs : int
        The number of independent runs.
    seed : int
    out : str or Path, optional
        A folder that gets the first run as CSV.
    parameters : mapping, or sequence of "NAME=VALUE", optional
        The true plant, within the model's ranges. Default: the attack's, or else the nominal one.
    disturbance, setpoint : mapping, or sequence of "NAME=VALUE", optional
        Constant physical values, within their ranges. Default: the attack's, or else the point of
        each range that is nearest the operating point.
    vary : bool
        Draw the other disturbances and set-points at random, within their ranges and rates.
    **detector
        `detector`, `window`, `threshold`, `far`, `bias` and `beta`, as in `Options`.

    Returns
    -------
    SimulateResult

    Examples
    --------
    >>> from stealthbound.verify import attack, simulate
    >>> quickest = attack("ttc", noise="none").attacks[0]
    >>> simulate("ttc", attack=quickest).stealthy_unsafe.tolist()
    [True]
    """
    log, stepper = None, models.Stepper
    if policy is not None:
        model = load_model(model)
        policy, log = policy_for(policy, model, detector), GuardLog()
        stepper = partial(GuardedLoop, run=policy, log=log)
    model = with_detector(load_model(model), **detector)
    if fails_over(model) and isinstance(policy, TrainedRun):
        stepper = partial(_with_run, policy, log)
    elif fails_over(model):
        stepper = FailoverLoop
    require_controller(model)
    if attack is not None and not isinstance(attack, Inputs):
        attack = read_attack(attack, model, whole_number(index, "--index"))
    if horizon is None and (horizon := attack.step if attack else model.horizon) is None:
        raise InputError(f"{model.source}: horizon: missing. Add it, or pass --horizon.")
    steps = whole_number(horizon, "--horizon", least=0, most=10**7)

    def padded(name: str, width: int) -> np.ndarray:
        table = getattr(attack, name)[:steps] if attack else np.zeros((0, width))
        return np.pad(table, ((0, steps - len(table)), (0, 0)))

    n, p, m = len(model.states), len(model.inputs), len(model.outputs)
    runs, seed = whole_number(runs, "runs"), whole_number(seed, "seed", least=0, most=2**128)
    require_room(model, runs, steps)
    chosen = {**(attack.parameters if attack else {}), **_named(parameters, "--parameter")}
    point = parameter_values(model, chosen, "--parameter")
    if plant := plant_at(model, point) if chosen else attack and attack.plant:
        model = replace(model, plant=plant)
    shown = {name: float(value) for name, value in point.items() if chosen or not model.plant}
    if vary and not (model.disturbance or model.setpoint):
        raise InputError(f"--vary: {model.name} has no [disturbance] or [setpoint]. Leave it out.")
    # The noise has the seed's first two streams.
    streams = np.random.default_rng(seed).spawn(4)[2:] if vary else (None, None)
    outside: dict[str, Any] = {
        key: _outside(model, key, attack, _named(given, f"--{key}"), rng, runs, steps)
        for key, given, rng in zip(OUTSIDE, (disturbance, setpoint), streams)
    }
    recorded = attack is not None and noise is None
    sensor, actuator = padded("sensor_attack", m), padded("actuator_attack", p)
    played = models.simulate(
        model,
        steps,
        runs=runs,
        noise=noise or "gaussian",
        seed=seed,
        x0=attack.x0 if attack else None,
        xhat0=attack.xhat0 if attack else None,
        sensor_attack=sensor,
        actuator_attack=actuator,
        w=padded("w", n) if recorded else None,
        v=padded("v", m) if recorded else None,
        stepper=stepper,
        **outside,
    )
    path = None
    if out is not None:
        first = Inputs(
            played.x[0, 0],
            played.xhat[0, 0],
            sensor,
            actuator,
            played.w[0],
            played.v[0],
            parameters=shown,
        )
        table = attack_csv(model, first, played, log.first_run() if log else None)
        path = write_new(out, f"{model.name}-run.csv", table)
    label = "recorded" if recorded else noise or "gaussian"
    return SimulateResult(model, played, label, attack is not None, path, policy, log, shown)


def _with_run(run: TrainedRun, log: GuardLog | None, model: Model, *start: Array) -> FailoverLoop:
    return FailoverLoop(
        with_policy(model, run.detector), *start, controller=run.controller, log=log
    )


def _named(given: Values, flag: str) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return dict(given)
    values: dict[str, Any] = {}
    for text in [given] if isinstance(given, str) else given or ():
        name, _, value = (part.strip() for part in str(text).rpartition("="))
        try:
            if not name or name in values:
                raise ValueError
            values[name] = float(value)
        except ValueError:
            raise InputError(
                f"{flag}: found {describe(text)}. Write NAME=NUMBER, once for each name."
            ) from None
    return values


def _outside(
    model: Model,
    key: str,
    attack: Inputs | None,
    held: Mapping[str, Any],
    rng: np.random.Generator | None,
    runs: int,
    steps: int,
) -> np.ndarray | None:
    """The disturbances or the set-points, in a shape that broadcasts to [run][step][entry]."""
    names, recorded = names_of(model, key), getattr(attack, key, None)
    if not names:
        if held:
            raise InputError(f"--{key}: {model.name} has none. Add [{key}] to its file.")
        return recorded
    if rng:
        values = draw_signal(model, key, rng, runs, steps)
    elif recorded is not None and len(recorded):
        values = recorded[np.minimum(np.arange(steps), len(recorded) - 1)]
    else:
        values = resting(model, key)
    for name, typed in held.items():
        if name not in names:
            raise InputError(f"--{key}: found {describe(name)}. {suggest(str(name), names)}")
        i, value = names.index(name), float(number(typed, f"--{key} {name}"))
        origin = origin_of(model, key)[i]
        low, high = (float(end) + origin for end in getattr(model, key)[i])
        if not low - 1e-12 * abs(origin) <= value <= high + 1e-12 * abs(origin):
            raise InputError(
                f"--{key} {name}: found {value:g}. Give a value within its range, "
                f"[{low:g}, {high:g}], or widen that."
            )
        values[..., i] = value - origin
    return values


def policy_for(policy: TrainedRun | str | Path, model: Model, flags: dict[str, Any]) -> TrainedRun:
    for key, value in flags.items():
        if value is not None:
            raise InputError(
                f"--{key}: has no effect with --policy, whose detector takes the place of the "
                "model's. Leave one of them out."
            )
    run = policy if isinstance(policy, TrainedRun) else load_run(policy)
    require_same_loop(run, model)
    return run
