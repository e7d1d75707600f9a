"""The paper's Algorithm 2, online: readings in, alarms and inputs out. It needs numpy alone."""

from collections import deque
from collections.abc import Sized
from functools import partial
from itertools import islice
from math import isfinite
from pathlib import Path
from typing import Any, Literal

import numpy as np

from .errors import InputError
from .linalg import Array
from .model import Model
from .modelfile.bundled import bundled_models
from .modelfile.load import load_model
from .runs.folder import TrainedRun, is_run, load_run
from .simulation.batch_guard import Guards, guarded_loop
from .simulation.failover import Fallback, fails_over
from .simulation.fused import Fused
from .simulation.interpreter import initial_states, is_direct, matrix
from .simulation.outside import origin_of
from .simulation.single_pass import SinglePass
from .simulation.single_supervisor import SingleSupervisor
from .simulation.supervisor import state_feedback
from .simulation.variants import require_controller

__all__ = ["Guard", "Guards"]

Mode = Literal["normal", "recovering", "suspicious"]
_ONE = np.ones(1, dtype=bool)


class Guard:
    """The observer, the adaptive detector and both controllers of one loop, online.

    Call `step` with each reading, and send the input that it returns. Readings, inputs and
    estimates are physical values. It computes what `Guards` does, in far fewer calls into numpy.

    Where the model's [recovery] has `secures`, it is the guard that `--through-alarm` proves: the
    first alarm starts the recovery, and the channels stay suspect until `reset`. Moving the secured
    channels to their protected path, within `latency` steps, is the caller's job.

    Parameters
    ----------
    run : TrainedRun, Model, str or Path
        A run or its folder. Or a model with `secures`, guarded by its own detectors and controller.
    xhat0 : array_like, optional
        The first estimate. By default, the point of the initial set nearest the origin. The
        states that the file does not declare, such as delay lines, may be left out.

    Attributes
    ----------
    threshold, window, statistic
        The adaptive detector's at the last step. None before the first, or if there is none.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.adaptive import DetectorPolicy
    >>> from stealthbound.models.guard import Guard
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.models.runs import TrainedRun
    >>> detector = DetectorPolicy(Network([Layer.of([[0, 0]], 9)]), betas=())
    >>> idle = Network([Layer.of([[0, 0]])])
    >>> run = TrainedRun(load_model("ttc"), idle, detector, idle, {}, [], True)
    >>> guard = Guard(run)
    >>> [guard.step(reading)[0] for reading in (0.0, 100.0)]
    [False, True]
    """

    threshold: float | None
    window: int | None
    statistic: float | None

    def __init__(self, run: TrainedRun | Model | str | Path, xhat0: Any = None) -> None:
        self.run, model = _source(run)
        self._model, self._loop, self._direct = model, Fused(model), is_direct(model.diagram)
        self._x, self._u, self._y = map(model.offset, ("states", "inputs", "outputs"))
        self._detector = model.policy and SinglePass(model.policy.network)
        self._longest = model.policy.max_window if model.policy else 1
        self._predict = matrix(model.diagram, ["xhat", "u"], ["predicted"])
        self._fallback = None
        if self.run and not fails_over(model):
            self._supervisor = SingleSupervisor(self.run.model)
            self._controller, self._gain = SinglePass(self.run.controller), state_feedback(model)
        else:
            self._fallback = Fallback(model, 1, self.run and self.run.controller)
        if xhat0 is None:
            xhat0 = self._x + initial_states(model.diagram, {})["xhat"]
        self.reset(xhat0)

    def reset(self, xhat0: Any = None) -> None:
        """Forget the past, and start from this estimate, or else from the last one given."""
        if xhat0 is not None:
            states, declared = self._model.states, self._model.declared
            if declared and isinstance(xhat0, Sized) and len(xhat0) == declared:
                xhat0 = [*_row(xhat0, "xhat0", states[:declared]), *self._x[declared:]]
            start = _row(xhat0, "xhat0", states)
            if not np.isfinite(start).all():
                raise InputError("xhat0: found NaN or inf. Give finite numbers.")
            self._start = start - self._x
        self._loop.reset(self._start)
        self._recent = deque([0.0] * self._longest, maxlen=self._longest)
        """q, the latest first."""
        if self._fallback:
            self._fallback.reset(_ONE)
        else:
            self._supervisor.reset()
        self.threshold = self.window = self.statistic = None

    def step(self, reading: Any, setpoint: Any = None) -> tuple[bool, Array]:
        """Take y_k, and give its alarm and u_k. An alarm changes the input from u_k+1 on; with
        `secures`, the reading that raises the first one is kept out of u_k too.

        An entry that is NaN or infinite is an alarm, and its prediction is used in its place.
        A reading of the wrong size raises InputError and changes nothing. A `setpoint`, with an
        entry for each output, holds until another is given.
        """
        loop = self._loop
        y = _row(reading, "reading", self._model.outputs) - self._y
        if setpoint is not None:
            self._aim(setpoint)
        if self._fallback:
            return self._step_with(self._fallback, y)
        loop.y[...] = y
        if whole := all(map(isfinite, y.tolist())):
            u, signals = self._input(), loop.record
        else:
            u, signals = self._stand_in(y)
        alarm = self._alarms() or not whole
        self._supervisor.step(signals, alarm)
        loop.advance()
        return alarm, u + self._u

    def next_input(self) -> Array:
        """The input that the next `step` will return. Where D is not 0, the reading depends on
        it: send this, then read, then call `step`."""
        if self._direct:
            cause = "controller.estimate: with a filtered estimate"
            if self._model.M is None:
                cause = "controller: with a proportional term"
            raise InputError(
                f"{self._model.source}: {cause} the input "
                "depends on the reading. Use the input that step returns."
            )
        if (fallback := self._fallback) is None:
            return self._input() + self._u
        own = fallback.command({"setpoint": self._loop.setpoint})[0] if fallback.active[0] else None
        return self._loop.send(own) + self._u

    @property
    def mode(self) -> Mode:
        """Who gives the next input: the model's controller (`normal`), the recovery controller
        (`recovering`), or a plain controller on the estimate that leaves out the suspect sensors
        (`suspicious`)."""
        if fallback := self._fallback:
            states = (fallback.recovering[0], fallback.active[0])
            return "recovering" if states[0] else "suspicious" if states[1] else "normal"
        if self._supervisor.recovering:
            return "recovering"
        return "suspicious" if self._supervisor.suspicious else "normal"

    @property
    def estimate(self) -> Array:
        """The estimate of the state that is now trusted."""
        return self._trusted() + self._x

    def _aim(self, setpoint: Any) -> None:
        model = self._model
        if not model.setpoint:
            raise InputError(f"setpoint: {model.name} has none. Add [setpoint] to its file.")
        if not np.isfinite(row := _row(setpoint, "setpoint", model.outputs)).all():
            raise InputError("setpoint: found NaN or inf. Give finite numbers.")
        self._loop.setpoint[...] = row - origin_of(model, "setpoint")

    def _alarms(self) -> bool:
        q, view, other_alarm = self._loop.evaluate()
        if self._detector is None:
            return other_alarm
        self._recent.appendleft(q)
        return self._judge(self._detector(view).tolist()) or other_alarm

    def _step_with(self, fallback: Fallback, y: Array) -> tuple[bool, Array]:
        loop, given = self._loop, {"y": y, "setpoint": self._loop.setpoint}
        own = fallback.step(given)[0] if fallback.active[0] else None
        whole = all(map(isfinite, y.tolist()))
        loop.y[...] = y if whole else self._completed(y, loop.xhat, np.zeros_like(self._u))
        u = loop.send(own)
        if not whole:
            loop.y[...] = self._completed(y, loop.xhat, u)
        alarm = self._alarms() or not whole
        if alarm and own is None:
            fallback.begin(_ONE, {name: loop.state(name)[None] for name in fallback.states})
            loop.resend(u := fallback.step(given)[0])
        loop.advance()
        return alarm, u + self._u

    def _completed(self, y: Array, estimate: Array, u: Array) -> Array:
        return np.where(np.isfinite(y), y, self._predict @ np.concatenate([estimate, u]))

    def _trusted(self) -> Array:
        if fallback := self._fallback:
            return fallback.states["xhat"][0] if fallback.active[0] else self._loop.xhat
        supervisor = self._supervisor
        return supervisor.estimate if supervisor.suspicious else self._loop.xhat

    def _input(self) -> Array:
        supervisor = self._supervisor
        if not supervisor.suspicious:
            return self._loop.send(None)
        act = self._controller if supervisor.recovering else self._gain.dot
        return self._loop.send(supervisor.inputs.clip(act(supervisor.estimate)))

    def _stand_in(self, y: Array) -> tuple[Array, Array]:
        """Put predictions in place of the lost entries. Gives u, and the supervisor's signals."""
        loop, completed = self._loop, partial(self._completed, y)
        # Where the input depends on the reading, the prediction does not depend on the input.
        loop.y[...] = completed(loop.xhat, np.zeros_like(self._u))
        u = self._input()
        loop.y[...] = completed(loop.xhat, u)
        return u, np.concatenate([loop.xhat, u, completed(self._trusted(), u)])

    def _judge(self, choice: list[float]) -> bool:
        """As `Memory.judge`, in plain floats: a window of NaN is 1, and any other NaN alarms."""
        window = self._longest
        if len(choice) > 1 and not (wanted := choice[1] + 0.5) >= window:
            window = int(wanted) if wanted >= 1 else 1
        statistic = sum(islice(self._recent, window))
        self.threshold, self.window, self.statistic = choice[0], window, statistic
        return not statistic < choice[0]


def _source(given: TrainedRun | Model | str | Path) -> tuple[TrainedRun | None, Model]:
    """The run, if it is one, and the loop with the detectors that guard it."""
    if isinstance(given, str | Path) and (is_run(given) or not _names_a_model(given)):
        given = load_run(given)
    if isinstance(given, TrainedRun):
        return given, guarded_loop(given)
    require_controller(model := load_model(given))
    if not fails_over(model):
        raise InputError(
            f"{model.source}: recovery.secures: missing, and a guard without a trained run needs "
            "it. Add it, with the channels that an alarm moves to a protected path."
        )
    if model.controller:
        raise InputError(f"{model.source}: has a controller network, which Guard does not run.")
    return None, model


def _names_a_model(path: str | Path) -> bool:
    return Path(path).is_file() or str(path) in bundled_models()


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
