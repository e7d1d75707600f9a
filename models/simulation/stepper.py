"""The closed loop, one step at a time, for a batch of runs in doubles."""

from dataclasses import dataclass

import numpy as np

from ..adaptive import Flags, Memory
from ..linalg import Array
from ..model import Model
from .interpreter import Box


@dataclass(frozen=True, eq=False)
class Step:
    """The signals of one step. The first index is the run."""

    u: Array
    ua: Array
    y: Array
    r: Array
    statistic: Array
    """Zero where there is no detector."""
    alarm: Flags


class Stepper:
    """Holds `x` and `xhat`, both [run][state], and the detector's memory. It draws no noise."""

    def __init__(self, model: Model, x0: Array, xhat0: Array) -> None:
        self.model = model
        self.x: Array = np.array(x0, dtype=float)
        self.xhat: Array = np.array(xhat0, dtype=float)
        self._inputs = Box(model.input_limits)
        self._outputs = Box(model.output_limits)
        self._safe = Box(model.safe)
        self._constraints = Box([each.range for each in model.constraints])
        rows = [each.row for each in model.constraints]
        self._rows = np.array(rows, dtype=float).reshape(-1, len(model.states))
        detector = model.detector
        self._statistic = detector.stepper(model.S_inv, len(self.x)) if detector else None
        self._threshold = float(detector.threshold) if detector else np.inf
        policy, envelope, runs = model.policy, model.envelope, len(self.x)
        self._memory = policy and Memory(model.S_inv, policy.betas, policy.max_window, runs)
        self._means = envelope and Memory(np.eye(len(model.outputs)), envelope.betas, 1, runs)

    def step(
        self,
        *,
        sensor_attack: Array | float = 0.0,
        actuator_attack: Array | float = 0.0,
        w: Array | float = 0.0,
        v: Array | float = 0.0,
        override: tuple[Flags, Array] | None = None,
    ) -> Step:
        """Advance every run by one step. Each argument broadcasts to [run][entry]."""
        model, x, xhat = self.model, self.x, self.xhat
        reading = x @ model.C.T + v + sensor_attack
        predicted = xhat @ model.C.T
        # M comes only with D = 0, so the residual is known before u is.
        estimate = xhat if model.M is None else xhat + (reading - predicted) @ model.M.T
        u = self.command(estimate, override)
        ua = self._inputs.clip(u + actuator_attack)
        y = reading + ua @ model.D.T
        r = y - predicted - u @ model.D.T
        self.x = x @ model.A.T + ua @ model.B.T + w
        self.xhat = xhat @ model.A.T + u @ model.B.T + r @ model.L.T
        statistic = self._statistic.step(r) if self._statistic else np.zeros(len(x))
        alarm = ~(statistic < self._threshold) | self._outputs.excludes(y)
        if model.policy and self._memory:
            choice = model.policy.network(self._memory.observe(r, y), deployed=model.deployed)
            verdict = self._memory.judge(choice)
            statistic, alarm = verdict.statistic, alarm | verdict.alarm
        if model.envelope and self._means:
            self._means.observe(r, y)
            alarm |= model.envelope.excludes(r, self._means.means)
        return Step(u, ua, y, r, statistic, alarm)

    def command(self, estimate: Array, override: tuple[Flags, Array] | None = None) -> Array:
        """The input that is sent. `override` marks runs that send another, and gives it."""
        model = self.model
        u = (
            model.controller(estimate, deployed=model.deployed)
            if model.controller
            else -estimate @ model.K.T
        )
        if override is not None:
            u = np.where(override[0][:, None], override[1], u)
        return self._inputs.clip(u)

    def unsafe(self) -> Flags:
        """Which runs are now outside the safe set, constraints included."""
        return self._safe.excludes(self.x) | self._constraints.excludes(self.x @ self._rows.T)

    def reset(self, runs: Flags, x0: Array, xhat0: Array) -> None:
        """Start the marked runs afresh. The states broadcast to [run][state], over all runs."""
        self.x = np.where(runs[:, None], x0, self.x)
        self.xhat = np.where(runs[:, None], xhat0, self.xhat)
        for memory in (self._statistic, self._memory, self._means):
            if memory:
                memory.reset(runs)
