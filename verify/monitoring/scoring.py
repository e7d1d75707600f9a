"""The alarms against a column of labels."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from ...models import InputError
from ...models.adaptive import Flags
from ...models.logs.labels import ATTACK, CLEAN, UNLABELLED
from .contributions import leading
from .stream import Steps


class LabelledAttack(NamedTuple):
    """A run of rows that are labelled as an attack."""

    first: int
    last: int
    stamp: str | None
    """Its first time, as the log writes it."""
    alarms: int = 0
    delay: int | None = None
    """The steps from its first row to its first alarm. None if it is missed."""
    sensors: Mapping[str, float] = {}
    rows: int = 0
    """Those that are scored, which the start-up is not."""
    chance: float | None = None
    """That of a false alarm in a clean stretch as long."""


@dataclass(frozen=True)
class Score:
    """Rows of the start-up are left out of every count but `start_up_rows`."""

    column: str
    clean_rows: int
    false_alarms: int
    lingering: int
    """The false alarms that go on without a break from an attack, while the detector settles."""
    attack_rows: int
    detections: int
    unlabelled_rows: int
    unlabelled_alarms: int
    start_up_rows: int
    attacks: tuple[LabelledAttack, ...]

    @property
    def false_alarm_rate(self) -> float | None:
        return self.false_alarms / self.clean_rows if self.clean_rows else None

    @property
    def detection_rate(self) -> float | None:
        return self.detections / self.attack_rows if self.attack_rows else None

    @property
    def found(self) -> int:
        return sum(each.delay is not None for each in self.attacks)

    @property
    def found_by_chance(self) -> float | None:
        """How many attacks false alarms alone would find, on average."""
        chances = [each.chance for each in self.attacks if each.chance is not None]
        return sum(chances) if chances else None

    def as_dict(self) -> dict[str, Any]:
        derived = ("false_alarm_rate", "detection_rate", "found", "found_by_chance")
        data = asdict(self) | {name: getattr(self, name) for name in derived}
        return data | {"attacks": [each._asdict() for each in self.attacks]}


class _Runs:
    """The lengths of the runs of marked rows."""

    def __init__(self) -> None:
        self._ended, self._open = Counter[int](), 0

    def add(self, marked: Flags) -> None:
        breaks = np.concatenate([[-1 - self._open], np.flatnonzero(~marked), [len(marked)]])
        *ended, self._open = (np.diff(breaks) - 1).tolist()
        self._ended.update(filter(None, ended))

    def stretches(self, rows: int) -> int:
        """How many stretches of so many rows lie within a run."""
        runs = (*self._ended.items(), (self._open, 1))
        return sum(count * (length - rows + 1) for length, count in runs if length >= rows)


def _chance(rows: int, every: _Runs, quiet: _Runs) -> float:
    """The share of stretches this long that hold an alarm, since alarms come in clusters. Where
    few are so long, a stretch is taken as independent shorter ones."""
    part = rows
    while part > 1 and every.stretches(part) < max(every.stretches(1) / 4, 2 * part):
        part = min(part - 1, round(0.8 * part))
    return 1 - (quiet.stretches(part) / every.stretches(part)) ** (rows / part) if rows else 0.0


class Scoring:
    def __init__(self, column: str, outputs: Sequence[str]) -> None:
        self._column, self._outputs = column, outputs
        # For each label: the runs of its rows, and the runs of those with no alarm.
        self._runs = {label: (_Runs(), _Runs()) for label in (CLEAN, ATTACK, UNLABELLED)}
        self._attacks: list[LabelledAttack] = []
        self._weights, self._certain = np.zeros(len(outputs)), np.zeros(len(outputs), dtype=bool)
        self._early = self._lingering = 0
        self._lingers = self._labelled = False

    def add(self, steps: Steps) -> None:
        labels, started = steps.rows.labels, steps.started
        assert labels is not None
        alarm, at = steps.alarm & started, np.arange(len(labels))
        for label, (every, quiet) in self._runs.items():
            every.add(own := started & (labels == label))
            quiet.add(own & ~alarm)
        attack = labels == ATTACK
        self._labelled |= bool((labels != UNLABELLED).any())
        last_attack = np.maximum.accumulate(np.where(attack, at, -1 if self._lingers else -3))
        lingers = last_attack > np.maximum.accumulate(np.where(alarm, -2, at))
        self._lingering += int((lingers & ~steps.settled & (labels == CLEAN)).sum())
        self._lingers = bool(lingers[-1])
        self._early += int((~started).sum())
        edges = np.flatnonzero(np.diff(attack, prepend=False, append=False))
        for begin, end in edges.reshape(-1, 2).tolist():
            self._attack(steps, begin, end)

    def _attack(self, steps: Steps, begin: int, end: int) -> None:
        first, (at, weights, certain) = steps.first + begin, steps.blame
        if not self._attacks or self._attacks[-1].last != first - 1:
            self._attacks.append(LabelledAttack(first, first, steps.rows.stamp(begin)))
            self._weights[:], self._certain[:] = 0, False
        attack, own = self._attacks[-1], np.arange(*at.searchsorted([begin, end]))
        own = own[steps.started[at[own]]]
        self._weights += weights[own].sum(axis=0)
        self._certain |= certain[own].any(axis=0)
        if attack.delay is None and len(own):
            attack = attack._replace(delay=steps.first + int(at[own[0]]) - attack.first)
        self._attacks[-1] = attack._replace(
            last=steps.first + end - 1,
            alarms=attack.alarms + len(own),
            rows=attack.rows + int(steps.started[begin:end].sum()),
            sensors=leading(self._outputs, self._weights.tolist(), self._certain.tolist()),
        )

    def score(self) -> Score:
        clean, attacked, unlabelled = (
            (every.stretches(1), every.stretches(1) - quiet.stretches(1))
            for every, quiet in self._runs.values()
        )
        attacks = self._attacks
        if not self._labelled:
            raise InputError(
                f"--labels: the column {self._column} labels none of these rows. Choose another "
                "column or another range, or leave --labels out."
            )
        if clean[0] or unlabelled[0]:
            runs = self._runs[CLEAN if clean[0] else UNLABELLED]
            chances = {rows: _chance(rows, *runs) for rows in {each.rows for each in attacks}}
            attacks = [each._replace(chance=chances[each.rows]) for each in attacks]
        counts = (*clean, self._lingering, *attacked, *unlabelled, self._early)
        return Score(self._column, *counts, attacks=tuple(attacks))
