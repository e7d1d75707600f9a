"""The paper's Algorithm 2 for a batch of runs, as the simulator runs it."""

from dataclasses import replace

import numpy as np

from ..adaptive import Judgement
from ..linalg import Array
from ..model import Model
from ..runs.folder import TrainedRun
from .batch import Batch, Override
from .failover import Fallback, fails_over
from .interpreter import is_direct
from .supervisor import Supervisor
from .variants import require_controller


class Guards:
    """The observer, the adaptive detector and both controllers, for a batch of runs.

    All values are deviations from the operating point.

    Parameters
    ----------
    run : TrainedRun
    xhat0 : ndarray
        The first estimates, [run][state].

    Attributes
    ----------
    xhat : ndarray
    supervisor : Supervisor
    fallback : Fallback or None
        Where the model states what an alarm secures, this takes the supervisor's place.
    direct : bool
        Whether the controller has direct feedthrough: u_k depends on y_k.

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.adaptive import DetectorPolicy
    >>> from stealthbound.models.guard import Guards
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.models.runs import TrainedRun
    >>> detector = DetectorPolicy(Network([Layer.of([[0, 0]], 9)]), betas=())
    >>> idle = Network([Layer.of([[0, 0]])])
    >>> run = TrainedRun(load_model("ttc"), idle, detector, idle, {}, [], True)
    >>> verdict, u = Guards(run, np.zeros((2, 2))).step(np.array([[0.0], [100.0]]))
    >>> verdict.alarm
    array([False,  True])
    """

    def __init__(self, run: TrainedRun, xhat0: Array) -> None:
        self._run, model = run, guarded_loop(run)
        self._batch = Batch(model, {"xhat": np.asarray(xhat0)}, plant=False)
        self.supervisor = Supervisor(run.model, len(xhat0))
        self.fallback = Fallback(model, len(xhat0), run.controller) if fails_over(model) else None
        self.direct = is_direct(model.diagram)

    @property
    def xhat(self) -> Array:
        return self._batch.states["xhat"]

    @xhat.setter
    def xhat(self, value: Array) -> None:
        self._batch.states["xhat"] = value

    def command(self, y: Array | None = None, setpoint: Array | None = None) -> Array:
        """This step's inputs. Only a `direct` controller uses the readings. A failover takes its
        command back if they alarm, so send what `step` gives."""
        given = {} if setpoint is None else {"setpoint": setpoint}
        if self.direct:
            given["y"] = self._completed(np.array(np.nan) if y is None else y, self.xhat, {})
        u = self._batch.signals(given, ("u",), self._override())["u"]
        if not (fallback := self.fallback):
            return u
        given |= {"y": np.array(np.nan) if y is None else y}
        return np.where(fallback.active[:, None], fallback.command(given), u)

    def step(self, y: Array, setpoint: Array | None = None) -> tuple[Judgement, Array]:
        """Judge this step's readings, and give the inputs that go with them."""
        supervisor, xhat, valid = self.supervisor, self.xhat, np.isfinite(y)
        given = {} if setpoint is None else {"setpoint": setpoint}
        if self.fallback:
            given["y"] = (
                y if valid.all() else self._completed(y, xhat, {"u": self.command(y, setpoint)})
            )
            signals, verdict = self.fallback.advance(self._batch, given, y)
            return verdict, signals["u"]
        if valid.all():
            signals, verdict = self._batch.advance({**given, "y": y}, self._override())
        else:
            sent = {"u": self.command(y, setpoint)}
            given |= {**sent, "y": self._completed(y, xhat, sent)}
            signals, verdict = self._batch.advance(given, self._override())
            verdict = verdict._replace(alarm=verdict.alarm | ~valid.all(axis=1))
            trusted = np.where(supervisor.suspicious[:, None], supervisor.estimate, xhat)
            y = self._completed(y, trusted, sent)
        supervisor.record(xhat, signals["u"], y)
        supervisor.react(verdict.alarm)
        return verdict, signals["u"]

    def _override(self) -> Override | None:
        if not (supervisor := self.supervisor).suspicious.any():
            return None
        control = self._run.controller(supervisor.estimate) if supervisor.recovering.any() else None
        return supervisor.suspicious, supervisor.command(control)

    def _completed(self, y: Array, estimate: Array, sent: dict[str, Array]) -> Array:
        """A prediction stands in for a lost entry, so that no estimate is spoilt for good."""
        predicted = self._batch.signals({"xhat": estimate, **sent}, ("predicted",))["predicted"]
        return np.where(np.isfinite(y), y, predicted)


def guarded_loop(run: TrainedRun) -> Model:
    """The run's loop, with its adaptive detector and shield in place of the model's own."""
    require_controller(run.model)
    return replace(run.defended, controller=None, envelope=None, deployed=False)
