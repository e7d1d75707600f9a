"""The simulator's loop with a trained run's guard in place of the model's detector."""

from dataclasses import dataclass, field, replace

from ..linalg import Array
from ..model import Model
from ..network import Network
from ..runs.folder import TrainedRun
from .batch import Override
from .batch_guard import Guards
from .failover import Fallback
from .stepper import Flags, Step, Stepper
from .variants import undetected


@dataclass(frozen=True, eq=False)
class GuardLog:
    """What the guard did. Each list has, for each step, an array over the runs."""

    threshold: list[Array] = field(default_factory=list)
    window: list[Array] = field(default_factory=list)
    recovering: list[Flags] = field(default_factory=list)
    """Whether the recovery controller gave that step's input."""

    def first_run(self) -> dict[str, list[float]]:
        return {
            "threshold": [float(each[0]) for each in self.threshold],
            "window": [int(each[0]) for each in self.window],
            "recovering": [bool(each[0]) for each in self.recovering],
        }


class GuardedLoop(Stepper):
    def __init__(
        self, model: Model, x0: Array, xhat0: Array, *, run: TrainedRun, log: GuardLog
    ) -> None:
        super().__init__(undetected(model), x0, xhat0)
        self._guards, self._log = Guards(run, xhat0), log

    def _advance(self, given: dict[str, Array], override: Override | None) -> Step:
        """The guard gives every input, so an override has no effect."""
        guards, log, setpoint = self._guards, self._log, given.get("setpoint")
        log.recovering.append(guards.supervisor.recovering.copy())
        y = self.batch.signals(given, ("y",))["y"] if guards.direct else None
        step = super()._advance({**given, "u": guards.command(y, setpoint)}, None)
        verdict, _ = guards.step(step.y, setpoint)
        log.threshold.append(verdict.threshold)
        log.window.append(verdict.window)
        return replace(step, statistic=verdict.statistic, alarm=verdict.alarm)


class FailoverLoop(Stepper):
    """The model's own detectors, and from their first alarm on its failover."""

    def __init__(
        self,
        model: Model,
        x0: Array,
        xhat0: Array,
        *,
        controller: Network | None = None,
        log: GuardLog | None = None,
    ) -> None:
        super().__init__(model, x0, xhat0)
        self.fallback, self._log = Fallback(model, len(x0), controller), log

    def reset(self, runs: Flags, x0: Array, xhat0: Array) -> None:
        super().reset(runs, x0, xhat0)
        self.fallback.reset(runs)

    def _advance(self, given: dict[str, Array], override: Override | None) -> Step:
        """The guard gives every input, so an override has no effect."""
        recovering = self.fallback.recovering
        signals, verdict = self.fallback.advance(self.batch, given)
        if log := self._log:
            log.recovering.append(recovering)
            log.threshold.append(verdict.threshold)
            log.window.append(verdict.window)
        u, ua, y, r = (signals[name] for name in ("u", "ua", "y", "r"))
        return Step(u, ua, y, r, verdict.statistic, verdict.alarm)
