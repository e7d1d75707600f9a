"""The closed loop, one step at a time, for a batch of runs in doubles."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..adaptive import Flags
from ..linalg import Array
from ..model import Model
from .batch import Batch, Override
from .interpreter import Box


@dataclass(frozen=True, eq=False)
class Step:
    """The signals of one step of the loop. The first index is the run.

    Attributes
    ----------
    u, ua : ndarray
        The input that the controller sends, and the one that reaches the plant.
    y, r : ndarray
        The reading that the controller receives, and the residual.
    statistic : ndarray
        The detector's test statistic. Zero where there is no detector.
    alarm : ndarray of bool
        The detectors' alarms, and readings outside their limits.

    Examples
    --------
    >>> from stealthbound.models import Stepper, load_model
    >>> step = Stepper(load_model("ttc"), [[0, 0]], [[0, 0]]).step(sensor_attack=0.5)
    >>> step.r
    array([[0.5]])
    """

    u: Array
    ua: Array
    y: Array
    r: Array
    statistic: Array
    alarm: Flags


class Stepper:
    """The closed loop as a difference equation, stepped for a batch of runs. It draws no noise.

    Parameters
    ----------
    model : Model
    x0, xhat0 : array_like
        The first state and the first estimate, both [run][state].

    Attributes
    ----------
    x, xhat : ndarray
        The present state and estimate.

    Examples
    --------
    >>> from stealthbound.models import Stepper, load_model
    >>> loop = Stepper(load_model("ttc"), [[0, 0], [0, 0]], [[0, 0], [0, 0]])
    >>> loop.step(sensor_attack=[[0], [100]]).alarm
    array([False,  True])
    """

    def __init__(self, model: Model, x0: Array, xhat0: Array) -> None:
        self.model = model
        self.batch = Batch(model, {"x": np.asarray(x0), "xhat": np.asarray(xhat0)})
        self._safe = Box(model.safe)
        self._constraints = Box([each.range for each in model.constraints])
        rows = [each.row for each in model.constraints]
        self._rows = np.array(rows, dtype=float).reshape(-1, len(model.states))

    @property
    def x(self) -> Array:
        return self.batch.states["x"]

    @x.setter
    def x(self, value: Array) -> None:
        self.batch.states["x"] = value

    @property
    def xhat(self) -> Array:
        return self.batch.states["xhat"]

    @xhat.setter
    def xhat(self, value: Array) -> None:
        self.batch.states["xhat"] = value

    def step(
        self,
        *,
        sensor_attack: Array | float = 0.0,
        actuator_attack: Array | float = 0.0,
        w: Array | float = 0.0,
        v: Array | float = 0.0,
        override: Override | None = None,
        inputs: Mapping[str, Array] | None = None,
    ) -> Step:
        """Advance every run by one step. The attacks, w and v broadcast to [run][entry].

        `inputs` has any further inputs of the model's diagram, by name, each [run][entry].
        """
        given: dict[str, Any] = {"sensor_attack": sensor_attack, "actuator_attack": actuator_attack}
        given.update(inputs or (), w=w, v=v)
        return self._advance(given, override)

    def command(self, estimate: Array, override: Override | None = None) -> Array:
        """The input that is sent. `override` marks runs that send another, and gives it."""
        return self.batch.signals({"estimate": estimate}, ("u",), override)["u"]

    def unsafe(self) -> Flags:
        """Which runs are now outside the safe set, constraints included."""
        return self._safe.excludes(self.x) | self._constraints.excludes(self.x @ self._rows.T)

    def reset(self, runs: Flags, x0: Array, xhat0: Array) -> None:
        """Start the marked runs afresh. The states broadcast to [run][state], over all runs."""
        self.batch.reset(runs, {"x": x0, "xhat": xhat0})

    def _advance(self, given: dict[str, Array], override: Override | None) -> Step:
        signals, (alarm, statistic, _, _) = self.batch.advance(given, override)
        return Step(signals["u"], signals["ua"], signals["y"], signals["r"], statistic, alarm)
