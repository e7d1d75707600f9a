"""The guard that a proof through the alarm is about, for a batch of runs in doubles."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...proofs.alarm.failover import Failover
from ...proofs.kernel.exact import FREE, NOTHING
from ..adaptive import Flags, Judgement
from ..errors import InputError
from ..linalg import Array
from ..model import Model, Recovery
from ..network import Network
from .batch import Batch
from .interpreter import Box, Schedule, is_direct
from .outside import resting
from .supervisor import state_sizes
from .variants import undetected

_SETTLED = 200
"""The Kalman gain is followed for this many steps past the latency, and then held."""
_DIGITS = 6
"""A gain is cut to so many, as its first steps are too ill-conditioned for machines to agree on."""


def fails_over(model: Model) -> bool:
    """Whether the model states what an alarm secures, and so has this guard."""
    return bool(model.failover or (model.recovery and model.recovery.secures is not None))


def failover_of(model: Model, controller: Network | None = None) -> Failover:
    """With its gains in doubles. With no `controller`, the model's own recovers."""
    return (model.failover or _failover(model))._replace(controller=controller)


@lru_cache(maxsize=8)
def _failover(model: Model) -> Failover:
    if model.preferred is None or all(each == FREE for each in model.preferred):
        raise InputError(
            f"{model.source}: preferred: missing, and a recovery needs a region to return to. Add "
            "[preferred], with a narrower range for a state or an output that [safe] limits."
        )
    stated = model.recovery or Recovery(model.input_limits)
    limits = tuple(own.meet(each) for own, each in zip(stated.inputs, model.input_limits))
    for name, (low, high) in zip(model.inputs, limits):
        if low > high:
            raise InputError(
                f"{model.source}: recovery.inputs.{name}: has no value within [limits]. Widen one."
            )
    sensors, actuators = (
        tuple(i for i, name in enumerate(names) if name in (stated.secures or ()))
        for names in (model.outputs, model.inputs)
    )
    # The alarm's own step is over by the time that it is known.
    latency = max(stated.latency, 1)
    failover = Failover(sensors, actuators, latency, stated.length, limits, (), model.preferred)
    return failover._replace(gains=_gains(model, failover))


def _gains(model: Model, failover: Failover) -> list:
    """The time-varying Kalman filter on the trusted sensors. It starts out knowing only that the
    state is about the size of the safe set, since the attacker has had a hand in the estimate."""
    sizes, A, C = state_sizes(model), model.A, model.C
    W = _covariance(model.W, model.process_bound, 1e-3 * sizes)
    V = _covariance(model.V, model.sensor_bound, 1e-3 * np.abs(C) @ sizes)
    W = W + _unknown(model.E, model.disturbance) + (0 if model.drift is None else model.drift)
    P, gains = np.diag(sizes**2), []
    with np.errstate(all="ignore"):
        for stage in range(max(failover.length, failover.latency + _SETTLED)):
            read, M = np.flatnonzero(failover.trusted(model, stage)), np.zeros(C.T.shape)
            S = (C @ P @ C.T + V)[np.ix_(read, read)]
            if len(read) and np.isfinite(S).all():
                scale = np.outer(*[np.sqrt(np.maximum(np.diag(S), 1e-300))] * 2)
                M[:, read] = P @ C[read].T @ (np.linalg.pinv(S / scale, hermitian=True) / scale)
            M = np.nan_to_num(M, posinf=0, neginf=0)
            gains.append(np.array([float(f"{e:.{_DIGITS}g}") for e in M.flat]).reshape(M.shape))
            ended = failover.actuators if stage >= failover.latency else ()
            pushes = [NOTHING if j in ended else e for j, e in enumerate(model.actuator_attack)]
            rest = np.eye(len(A)) - M @ C
            P = A @ (rest @ P @ rest.T + M @ V @ M.T) @ A.T + W + _unknown(model.B, pushes)
    return gains


def _covariance(stated: Array | None, bound: tuple | None, usual: Array) -> Array:
    if stated is not None:
        return stated
    return np.diag(np.maximum(np.array(bound or 0, dtype=float), usual) ** 2 / 3)


def _unknown(way_in: Array | None, ranges: tuple | list) -> Array | float:
    """What inputs that are anywhere in their ranges add to the state's covariance."""
    if way_in is None or not ranges:
        return 0.0
    box = Box(ranges)
    sizes = np.nan_to_num(np.maximum(-box.low, box.high), posinf=0)
    return (way_in * sizes**2 / 3) @ way_in.T


class Fallback:
    """The controller's side of the loop after the first alarm, for a batch of runs.

    It keeps the trusted estimate. The loop's own observer and detectors go on beside it, and only
    report. `stage` counts the steps since each run's first alarm, and is -1 before it.
    """

    def __init__(self, model: Model, runs: int, controller: Network | None = None) -> None:
        self.failover = failover_of(model, controller)
        self._model = model = replace(undetected(model), policy=None, envelope=None)
        self.direct = is_direct(model.diagram)
        self.stage = np.full(runs, -1)
        own = {k: state for k, state in model.diagram.states.items() if state.block != "plant"}
        self.states = {name: np.zeros((runs, state.size)) for name, state in own.items()}
        self._next = tuple(state.next for state in own.values())
        self._last = max(len(self.failover.gains), self.failover.length, self.failover.latency)
        self._setpoint = resting(model, "setpoint")
        self._schedules: dict[tuple[int, tuple[str, ...]], tuple[Schedule, Flags]] = {}

    @property
    def active(self) -> Flags:
        return self.stage >= 0

    @property
    def recovering(self) -> Flags:
        """Where the next input is one of those that the proof covers."""
        return self.active & (self.stage < self.failover.length)

    def begin(self, runs: Flags, states: Mapping[str, Array]) -> None:
        """These runs alarm at the step that begins with these states."""
        self.stage[runs] = 0
        for name, own in self.states.items():
            own[runs] = states[name][runs]

    def reset(self, runs: Flags) -> None:
        self.stage[runs] = -1

    def attacks(self, given: Mapping[str, Array]) -> dict[str, Array]:
        """The step's inputs, without the attack on the channels that are secure by now."""
        given, safe = dict(given), self.stage >= self.failover.latency
        for name in ("sensor_attack", "actuator_attack") if safe.any() else ():
            channels = np.arange(len(getattr(self._model, name)))
            cut = safe[:, None] & np.isin(channels, self.failover.secured(name))
            given |= {name: np.where(cut, 0.0, given[name])} if name in given else {}
        return given

    def command(self, given: Mapping[str, Array]) -> Array:
        """u, where `active`. `given` has any set-point, and y if the controller is `direct`."""
        return self._signals(given, ("u",))[0]

    def step(self, given: Mapping[str, Array]) -> Array:
        """Take y, and any set-point. Gives u, where `active`, and goes on to the next step."""
        u, *after = self._signals(given, ("u", *self._next))
        self.states = dict(zip(self.states, after))
        self.stage += self.active
        return u

    def advance(
        self, batch: Batch, given: Mapping[str, Array], reading: Array | None = None
    ) -> tuple[dict[str, Array], Judgement]:
        """`batch.advance`, with this guard in the loop. Where a `reading` has lost entries, which
        alarm, the y that is given has stand-ins for them."""
        before, active, raw = batch.states, self.active, {} if reading is None else {"y": reading}
        if active.any():
            given = self.attacks(given)
            own = batch.signals(given, ("u", "y") if self.direct else ("u",))
            given["u"] = np.where(active[:, None], self.command(own | raw), own["u"])
        signals, verdict = batch.advance(given)
        if reading is not None:
            verdict = verdict._replace(alarm=verdict.alarm | ~np.isfinite(reading).all(axis=1))
        fresh = verdict.alarm & ~active
        self.begin(fresh, before)
        if self.active.any():
            u = self.step(signals | raw)
            if self.direct and fresh.any():
                # The command that the alarm's reading led to is taken back.
                signals = batch.redo(
                    before, {**given, "u": np.where(fresh[:, None], u, signals["u"])}
                )
        return signals, verdict

    def _signals(self, given: Mapping[str, Array], wanted: tuple[str, ...]) -> list[Array]:
        runs, shapes = len(self.stage), [len(self._model.inputs)]
        shapes += [each.shape[1] for each in self.states.values()]
        found = [np.zeros((runs, size)) for size in shapes[: len(wanted)]]
        aim = np.broadcast_to(given.get("setpoint", self._setpoint), (runs, len(self._setpoint)))
        y = np.broadcast_to(given.get("y", np.nan), (runs, len(self._model.outputs)))
        stages = np.minimum(self.stage, self._last)
        for stage in set(stages.tolist()) - {-1}:
            schedule, trusted = self._schedule(stage, wanted)
            at = stages == stage
            values = {name: each[at] for name, each in self.states.items()} | {"setpoint": aim[at]}
            # A reading that is lost or not trusted may be anything, so it is not even subtracted.
            read = trusted & np.isfinite(y[at])
            values["y"] = np.where(read, y[at], 0.0)
            if (read != trusted).any() and (self.direct or wanted[1:]):
                r = self._schedule(stage, ("r",))[0](dict(values))["r"]
                values["r"] = np.where(read, r, 0.0)
            signals = schedule(values)
            for table, name in zip(found, wanted):
                table[at] = signals[name]
        return found

    def _schedule(self, stage: int, wanted: tuple[str, ...]) -> tuple[Schedule, Flags]:
        if (stage, wanted) not in self._schedules:
            model = self._model
            diagram = self.failover.diagram(model, stage, model.diagram)
            self._schedules[stage, wanted] = (
                Schedule(diagram, wanted, deployed=model.deployed),
                np.array(self.failover.trusted(model, stage)),
            )
        return self._schedules[stage, wanted]
