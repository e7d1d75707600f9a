"""The paper's Algorithm 2, online: readings in, alarms and inputs out. It needs numpy alone."""

from collections import deque
from itertools import islice
from math import isfinite
from pathlib import Path
from typing import Any, Literal

import numpy as np

from .adaptive import Judgement, Memory
from .errors import InputError
from .linalg import Array
from .model import Model
from .runs.folder import TrainedRun, load_run
from .simulation.single_pass import SinglePass
from .simulation.single_supervisor import SingleSupervisor, limits_of, outside
from .simulation.stepper import Box
from .simulation.supervisor import Supervisor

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

    It computes what `Guards` does for one run, in far fewer calls into numpy: all that is linear
    is a matrix on one vector, which holds the running means, xhat, u and y.
    """

    threshold: float | None
    window: int | None
    statistic: float | None

    def __init__(self, run: TrainedRun | str | Path, xhat0: Any = None) -> None:
        self.run = run if isinstance(run, TrainedRun) else load_run(run)
        model = self.run.model
        self._x, self._u, self._y = map(model.offset, ("states", "inputs", "outputs"))
        detector, (n, p), m = self.run.detector, model.B.shape, len(model.outputs)
        self._supervisor = SingleSupervisor(model)
        self._detector, self._controller = map(SinglePass, (detector.network, self.run.controller))
        self._gain, self._command, self._update = -model.K, *_matrices(model, detector.betas)
        means = len(detector.betas) * m
        self._vector = np.zeros(means + n + p + m)
        self._at_xhat, self._at_u = slice(means, means + n), slice(means + n, -m)
        self._at_y, self._at_signals, self._at_kept = (
            slice(-m, None),
            slice(means, None),
            slice(means + n),
        )
        self._m, self._n, self._longest = m, n, detector.max_window
        inputs, readings = Box(model.input_limits), Box(model.output_limits)
        self._inputs = inputs if limits_of(inputs.low, inputs.high) else None
        self._readings = limits_of(readings.low, readings.high)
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
        self._vector[:] = 0
        self._vector[self._at_xhat] = self._start
        self._recent = deque([0.0] * self._longest, maxlen=self._longest)
        """q, the latest first."""
        self._supervisor.reset()
        self.threshold = self.window = self.statistic = None

    def step(self, reading: Any) -> tuple[bool, Array]:
        """Take y_k, and give its alarm and u_k. An alarm changes the input from u_k+1 on.

        An entry that is NaN or infinite is an alarm, and its prediction is used in its place.
        A reading of the wrong size raises InputError and changes nothing.
        """
        vector, m = self._vector, self._m
        y = _row(reading, "reading", self.run.model.outputs) - self._y
        vector[self._at_y] = y
        if whole := all(map(isfinite, y.tolist())):
            vector[self._at_u] = u = self._input()
            signals = vector[self._at_signals]
        else:
            u, signals = self._stand_in(y)
        after = self._update.dot(vector)
        self._recent.appendleft(abs(float(after[:m].dot(after[m : 2 * m]))))
        alarm = self._judge(self._detector(after[m : -self._n]).tolist()) or not whole
        if self._readings and not alarm:
            alarm = outside(self._readings, y.tolist())
        self._supervisor.step(signals, alarm)
        vector[self._at_kept] = after[3 * m :]
        return alarm, u + self._u

    def next_input(self) -> Array:
        """The input that the next `step` will return. Where D is not 0, the reading depends on
        it: send this, then read, then call `step`."""
        if (model := self.run.model).M is not None:
            raise InputError(
                f"{model.source}: controller.estimate: with a filtered estimate the input depends "
                "on the reading. Use the input that step returns."
            )
        return self._input() + self._u

    @property
    def mode(self) -> Mode:
        """Who gives the next input: K on xhat (`normal`), the recovery controller (`recovering`),
        or K on the estimate that leaves out the suspect sensors (`suspicious`)."""
        if self._supervisor.recovering:
            return "recovering"
        return "suspicious" if self._supervisor.suspicious else "normal"

    @property
    def estimate(self) -> Array:
        """The estimate of the state that is now trusted."""
        return self._trusted() + self._x

    def _trusted(self) -> Array:
        supervisor = self._supervisor
        return supervisor.estimate if supervisor.suspicious else self._vector[self._at_xhat]

    def _input(self) -> Array:
        supervisor = self._supervisor
        if supervisor.suspicious:
            act = self._controller if supervisor.recovering else self._gain.dot
            box = supervisor.inputs
            u = np.minimum(np.maximum(act(supervisor.estimate), box.low), box.high)
        else:
            u = self._command.dot(self._vector)
        box = self._inputs
        return np.minimum(np.maximum(u, box.low), box.high) if box else u

    def _stand_in(self, y: Array) -> tuple[Array, Array]:
        """Put predictions in place of the lost entries. Gives u, and the supervisor's signals."""
        model, vector, valid = self.run.model, self._vector, np.isfinite(y)
        xhat = vector[self._at_xhat]
        vector[self._at_y] = np.where(valid, y, model.C @ xhat)
        vector[self._at_u] = u = self._input()
        vector[self._at_y], recorded = (
            np.where(valid, y, model.C @ each + model.D @ u) for each in (xhat, self._trusted())
        )
        return u, np.concatenate([xhat, u, recorded])

    def _judge(self, choice: list[float]) -> bool:
        """As `Memory.judge`: a window of NaN is 1, and any other NaN is an alarm."""
        window = self._longest
        if len(choice) > 1 and not (wanted := choice[1] + 0.5) >= window:
            window = int(wanted) if wanted >= 1 else 1
        statistic = sum(islice(self._recent, window))
        self.threshold, self.window, self.statistic = choice[0], window, statistic
        return not statistic < choice[0]


def _matrices(model: Model, betas: tuple[float, ...]) -> tuple[Array, Array]:
    """From (means, xhat, u, y) to the normal input, and to (S^-1 r, r, y, next means, next xhat).

    Each name below is the matrix that gives that signal from the vector.
    """
    (n, p), m = model.B.shape, len(model.outputs)
    sizes = [*[m] * len(betas), n, p, m]
    *means, xhat, u, y = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
    estimate = xhat if model.M is None else xhat + model.M @ (y - model.C @ xhat)
    r = y - model.C @ xhat - model.D @ u
    means = [(1 - beta) * mean + beta * r for beta, mean in zip(betas, means)]
    observer = model.A @ xhat + model.B @ u + model.L @ r
    return -model.K @ estimate, np.vstack([model.S_inv @ r, r, y, *means, observer])


def _row(value: Any, field: str, names: tuple[str, ...]) -> Array:
    try:
        row = np.asarray(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{field}: wanted numbers. Give one for each of {names}.") from None
    if row.shape == (len(names),):
        return row
    if row.size != len(names) or row.size != max(row.shape, default=1):
        raise InputError(
            f"{field}: wanted a list of {len(names)}, found the shape {row.shape}. "
            f"Give one number for each of: {', '.join(names)}."
        )
    return row.reshape(-1)
