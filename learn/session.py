"""Alternating training of the three agents, with a checkpoint after every epoch."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from ..models import InputError, write_atomically
from ..models.runs import TrainedRun, save_run
from ..verify.engine import Progress
from ..verify.seeds.scripts import scripts_from_arrays, scripts_to_arrays
from .attacker import AttackerTrainer
from .controller import ControllerTrainer
from .detector import DetectorTrainer
from .errors import Diverged
from .league import League
from .refined_controller import RefinedControllerTrainer
from .rounds import Rounds
from .seeded_detector import SeededDetectorTrainer
from .settings import CYCLES, RUNS

CHECKPOINT = "checkpoint.safetensors"
_VERSION = 1


class Session:
    def __init__(self, league: League, folder: Path, progress: Progress) -> None:
        self.league, self.folder, self.progress = league, folder, progress
        self.attacker = AttackerTrainer(league)
        self.detector = (SeededDetectorTrainer if league.shield else DetectorTrainer)(league)
        self.controller = (
            RefinedControllerTrainer if league.settings.refine else ControllerTrainer
        )(league)
        self.trainers = (self.attacker, self.detector, self.controller)
        self.history: list[dict[str, Any]] = []
        """An entry for the start, and one for each epoch."""
        self.rounds = Rounds(self.detector, self.controller, progress)

    def work(self) -> None:
        """Train until the settings' episodes are played."""
        settings = self.league.settings
        if not self.history:
            self.progress("warm start", 0, 1)
            for i, trainer in enumerate(self.trainers):
                trainer.prepare(self.league.rng(i, 10))
            self._close_epoch(0)
        while (epoch := len(self.history) - 1) < settings.epochs:
            self.progress("training, epochs", epoch, settings.epochs)
            for cycle in range(epoch * CYCLES, (epoch + 1) * CYCLES):
                for i, trainer in enumerate(self.trainers):
                    trainer.cycle(self.league.rng(i, 11, cycle), cycle / (settings.epochs * CYCLES))
                    self.require_finite()
            self._close_epoch((epoch + 1) * CYCLES * RUNS)
        while settings.rounds and len(self.rounds.history) <= settings.rounds:
            self.rounds.retrain()
            self.require_finite()
            self.rounds.audit()
            self.save()

    def run(self, finished: bool) -> TrainedRun:
        settings, detector, controller = (
            self.league.settings,
            self.detector.best,
            self.controller.best,
        )
        if finished:
            detector, controller = self.rounds.kept or (
                self.detector.finished(detector),
                controller,
            )
        return TrainedRun(
            model=self.league.model,
            attacker=self.attacker.best,
            detector=self.league.policy(detector),
            controller=controller,
            settings=settings.as_dict(),
            history=[*self.history, *self.rounds.history],
            finished=finished,
            path=self.folder,
        )

    def require_finite(self) -> None:
        for trainer in self.trainers:
            if not trainer.agent.finite:
                kept = (
                    f"The last good checkpoint is kept in {self.folder}. " if self.history else ""
                )
                raise Diverged(
                    f"training diverged: the {trainer.role}'s weights became NaN or huge. {kept}"
                    "Start again in another folder with a lower --learning-rate."
                )

    def _close_epoch(self, episodes: int) -> None:
        self.require_finite()
        entry: dict[str, Any] = {"episodes": episodes}
        for trainer in self.trainers:
            entry |= trainer.review()
        if not self.history and (obstacle := self.controller.obstacle):
            entry["recovery_obstacle"] = obstacle._asdict()
        self.history.append(entry)
        # The run is saved first, so that a checkpoint always has a run that says what it is of.
        save_run(self.folder, self.run(finished=False))
        self.save()

    def save(self) -> None:
        parts = {trainer.role: trainer.state() for trainer in self.trainers}
        parts["scripts"] = dict(scripts_to_arrays(self.league.scripts))
        parts["rounds"] = self.rounds.state()
        notes = json.dumps(
            {"version": _VERSION, "history": self.history, "rounds": self.rounds.history}
        ).encode()
        arrays = {
            f"{part}/{key}": value for part, each in parts.items() for key, value in each.items()
        }
        arrays["notes"] = np.frombuffer(notes, dtype=np.uint8)
        contiguous = {key: np.ascontiguousarray(value) for key, value in arrays.items()}
        write_atomically(self.folder / CHECKPOINT, safetensors.numpy.save(contiguous))

    def resume(self) -> bool:
        """Take up the folder's checkpoint, if it has one."""
        path = self.folder / CHECKPOINT
        if not path.exists():
            return False
        try:
            arrays = safetensors.numpy.load(path.read_bytes())
            notes = json.loads(arrays["notes"].tobytes())
            if notes["version"] != _VERSION:
                raise ValueError(f"its version is {notes['version']}")
            self.history = notes["history"]
            self.league.scripts = scripts_from_arrays(_part(arrays, "scripts"))
            for trainer in self.trainers:
                trainer.restore(_part(arrays, trainer.role))
            self.rounds.restore(_part(arrays, "rounds"), notes.get("rounds", []))
        except (
            OSError,
            LookupError,
            ValueError,
            RuntimeError,
            safetensors.SafetensorError,
        ) as error:
            raise InputError(
                f"{path}: cannot resume from it ({error}). Delete it to train from the start."
            ) from None
        return True


def _part(arrays: Mapping[str, np.ndarray], name: str) -> dict[str, np.ndarray]:
    pairs = ((key.partition("/"), value) for key, value in arrays.items())
    return {key: value for (part, _, key), value in pairs if part == name}
