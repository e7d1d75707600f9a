"""The paper's Algorithm 2, online: readings in, alarms and inputs out. It needs numpy alone."""

from pathlib import Path
from typing import Any, Literal

import numpy as np

from .adaptive import Judgement, Memory
from .errors import InputError
from .linalg import Array
from .recovery import Supervisor
from .runs import TrainedRun, load_run
from .stepper import Box

Mode = Literal["normal", "recovering", "suspicious"]


class Guards:
    """The observer, the adaptive detector and both controllers, for a batch of runs."""

    def __init__(self, run: TrainedRun, xhat0: Array) -> None:
        self._run, model, detector = run, run.model, run.detector
        self.xhat: Array = np.array(xhat0, dtype=float)
        self.supervisor = Supervisor(model, len(xhat0))
        self._memory = Memory(model.S_inv, detector.betas, detector.max_window, len(xhat0))
        self._inputs, self._readings = (
            box if np.isfinite([box.low, box.high]).any() else None
            for box in (Box(model.input_limits), Box(model.output_limits))
        )

    def command(self, y: Array | None = None) -> Array:
        """This step's inputs. Only a filtered estimate uses the readings."""
        model, supervisor, estimate = self._run.model, self.supervisor, self.xhat
        if model.M is not None and y is not None:
            r = y - estimate @ model.C.T
            estimate = estimate + np.where(np.isfinite(r), r, 0) @ model.M.T
        u = -estimate @ model.K.T
        if supervisor.suspicious.any():
            needed = supervisor.recovering.any()
            control = self._run.controller(supervisor.estimate) if needed else None
            u = np.where(supervisor.suspicious[:, None], supervisor.command(control), u)
        return self._inputs.clip(u) if self._inputs else u

    def step(self, y: Array) -> tuple[Judgement, Array]:
        """Judge this step's readings, and give the inputs that go with them."""
        model, supervisor, xhat = self._run.model, self.supervisor, self.xhat
        u = self.command(y)
        direct = u @ model.D.T
        predicted, valid = xhat @ model.C.T + direct, np.isfinite(y)
        recorded, whole = y, valid.all()
        if not whole:
            # A prediction stands in for a lost entry, so that no estimate is spoilt for good.
            trusted = np.where(supervisor.suspicious[:, None], supervisor.estimate, xhat)
            recorded = np.where(valid, y, trusted @ model.C.T + direct)
            y = np.where(valid, y, predicted)
        r = y - predicted
        self.xhat = xhat @ model.A.T + u @ model.B.T + r @ model.L.T
        supervisor.record(xhat, u, recorded)
        verdict = self._memory.judge(self._run.detector.network(self._memory.observe(r, y)))
        if self._readings:
            verdict = verdict._replace(alarm=verdict.alarm | self._readings.excludes(y))
        if not whole:
            verdict = verdict._replace(alarm=verdict.alarm | ~valid.all(axis=1))
        supervisor.react(verdict.alarm)
        return verdict, u


class Guard:
    """Runs one loop: call `step` with each reading, and send the input that it returns.

    `threshold`, `window` and `statistic` are those of the last step, and None before the first.
    `xhat0` is the first estimate; by default, the point of the initial set nearest the origin.
    Readings, inputs and estimates are physical values.
    """

    threshold: float | None
    window: int | None
    statistic: float | None

    def __init__(self, run: TrainedRun | str | Path, xhat0: Any = None) -> None:
        self.run = run if isinstance(run, TrainedRun) else load_run(run)
        model = self.run.model
        self._x, self._u, self._y = map(model.offset, ("states", "inputs", "outputs"))
        if xhat0 is None:
            origin = np.zeros(len(model.states))
            xhat0 = (
                self._x + Box(model.initial).clip(origin) - Box(model.initial_error).clip(origin)
            )
        self.reset(xhat0)

    def reset(self, xhat0: Any = None) -> None:
        """Forget the past, and start from this estimate, or else from the last one given."""
        if xhat0 is not None:
            start = _row(xhat0, "xhat0", self.run.model.states)
            if not np.isfinite(start).all():
                raise InputError("xhat0: found NaN or inf. Give finite numbers.")
            self._start = start - self._x
        self._batch = Guards(self.run, self._start)
        self.threshold = self.window = self.statistic = None

    def step(self, reading: Any) -> tuple[bool, Array]:
        """Take y_k, and give its alarm and u_k. An alarm changes the input from u_k+1 on.

        An entry that is NaN or infinite is an alarm, and its prediction is used in its place.
        A reading of the wrong size raises InputError and changes nothing.
        """
        verdict, u = self._batch.step(_row(reading, "reading", self.run.model.outputs) - self._y)
        self.threshold, self.statistic = verdict.threshold.item(), verdict.statistic.item()
        self.window = int(verdict.window.item())
        return verdict.alarm.item(), u[0] + self._u

    def next_input(self) -> Array:
        """The input that the next `step` will return. Where D is not 0, the reading depends on
        it: send this, then read, then call `step`."""
        if (model := self.run.model).M is not None:
            raise InputError(
                f"{model.source}: controller.estimate: with a filtered estimate the input depends "
                "on the reading. Use the input that step returns."
            )
        return self._batch.command()[0] + self._u

    @property
    def mode(self) -> Mode:
        """Who gives the next input: K on xhat (`normal`), the recovery controller (`recovering`),
        or K on the estimate that leaves out the suspect sensors (`suspicious`)."""
        supervisor = self._batch.supervisor
        if supervisor.recovering[0]:
            return "recovering"
        return "suspicious" if supervisor.suspicious[0] else "normal"

    @property
    def estimate(self) -> Array:
        """The estimate of the state that is now trusted."""
        batch = self._batch
        return (batch.xhat if self.mode == "normal" else batch.supervisor.estimate)[0] + self._x


def _row(value: Any, field: str, names: tuple[str, ...]) -> Array:
    try:
        row = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{field}: wanted numbers. Give one for each of {names}.") from None
    if row.size != len(names) or row.size != max(row.shape, default=1):
        raise InputError(
            f"{field}: wanted a list of {len(names)}, found the shape {row.shape}. "
            f"Give one number for each of: {', '.join(names)}."
        )
    return row.reshape(1, -1)
