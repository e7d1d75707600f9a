"""Counterexample-guided training: audit, train on the counterexamples, and keep the best."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..models.network import Network
from ..models.simulation.failover import fails_over
from ..verify.engine import Budget, Progress
from ..verify.options import resolve_options
from ..verify.questions.detector_audit import DetectorAudit, audit_detector
from ..verify.recovery.audit import audit_recovery
from .controller import ControllerTrainer
from .detector import DetectorTrainer
from .league import flat, shaped
from .refined_controller import RefinedControllerTrainer
from .settings import CYCLES
from .shielding import matched_horizon

SECONDS = 120.0
"""For each part of an audit."""
_EPOCHS = 2
"""Of training between audits: few, since a round corrects agents that are already trained."""
_RANKS = {"safe": 0, "unknown": 1, "unsafe": 2}


class Rounds:
    def __init__(
        self,
        detector: DetectorTrainer,
        controller: ControllerTrainer | RefinedControllerTrainer,
        progress: Progress,
    ) -> None:
        self._detector, self._controller, self._progress = detector, controller, progress
        self._league = detector.league
        self.history: list[dict[str, Any]] = []
        """An entry for each audit. The first is of the agents as training left them."""
        self.kept: tuple[Network, Network] | None = None
        """The best audited detector and controller."""

    def retrain(self) -> None:
        """Train on, if an audit has been made. The next one judges where that ends."""
        responses = [each for each in self._league.scripts if each.engine == "policy"]
        if self.history:
            self._detector.study(responses, self._league.rng(4, len(self.history)))
        for i, trainer in enumerate((self._detector, self._controller) if self.history else ()):
            for cycle in range(_EPOCHS * CYCLES):
                self._progress(f"round {len(self.history)}, training", cycle, _EPOCHS * CYCLES)
                trainer.cycle(self._league.rng(4, len(self.history), i, cycle), 0.7)

    def audit(self) -> None:
        league, trainers = self._league, (self._detector, self._controller)
        detector, controller = (t.agent.network() if self.history else t.best for t in trainers)
        if fails_over(league.model):  # `audit_recovery` is about another guard, so cannot choose
            controller = self._controller.best
        detector = self._detector.finished(detector)
        horizon = matched_horizon(league.model, league.settings)
        setting = resolve_options(
            league.model,
            detector_policy=league.policy(detector),
            noise="none",
            horizon=horizon if league.shield else league.settings.steps,
            timeout=SECONDS,
            progress=self._progress,
        )
        seen = audit_detector(setting, compare=False)
        self.feed_back(seen)
        verdict, steps = "unknown", None
        if not fails_over(league.model):
            budget = Budget(SECONDS, self._progress)
            recovery = audit_recovery(league.model, controller, budget=budget)
            verdict, steps = str(recovery.verdict), recovery.proved_steps
            self._controller.failures = np.vstack([self._controller.failures, recovery.failures])

        def furthest(key: str) -> float | None:
            """As a share of the limit, or the distance past a limit of zero, plus one."""
            pairs = ((each, getattr(each, key)) for each in seen.worst)
            shares = [
                1
                + (value - each.limit)
                * (1 if each.side == "upper" else -1)
                / (abs(each.limit - each.offset) or 1)
                for each, value in pairs
                if value is not None
            ]
            return max(shares) if shares and math.isfinite(max(shares)) else None

        entry = {
            "round": len(self.history),
            "proved_worst": furthest("proved"),
            "found_worst": furthest("found"),
            "far": seen.far.value,
            "recovery": verdict,
            "recovery_steps": steps,
        }
        better = [
            all(rank(entry) < rank(old) for old in self.history) for rank in (_reach, _recovery)
        ]
        old = self.kept or (detector, controller)
        self.kept = detector if better[0] else old[0], controller if better[1] else old[1]
        names = [name for name, kept in zip(("detector", "controller"), better) if kept]
        self.history.append(entry | {"kept": " and ".join(names) or None})

    def feed_back(self, seen: DetectorAudit) -> None:
        """Keep the detector's counterexamples for the training that follows."""
        self._league.scripts += [each for each in seen.scripts if len(each.actions)]
        self._detector.blind = np.vstack([self._detector.blind, seen.blind_views])

    def state(self) -> dict[str, np.ndarray]:
        if not self.kept:
            return {}
        found = {"blind": self._detector.blind, "failures": self._controller.failures}
        return found | {"detector": flat(self.kept[0]), "controller": flat(self.kept[1])}

    def restore(self, arrays: Mapping[str, np.ndarray], history: Sequence[dict[str, Any]]) -> None:
        self.history = list(history)
        if history:
            self._detector.blind, self._controller.failures = arrays["blind"], arrays["failures"]
            self.kept = (
                shaped(arrays["detector"], self._detector.best),
                shaped(arrays["controller"], self._controller.best),
            )


def _reach(entry: Mapping[str, Any]) -> tuple[float, ...]:
    return tuple(
        math.inf if entry[key] is None else entry[key] for key in ("proved_worst", "found_worst")
    )


def _recovery(entry: Mapping[str, Any]) -> tuple[int, int]:
    return _RANKS[entry["recovery"]], entry["recovery_steps"] or 0
