"""The rows of a sweep."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..report.headlines import headline


@dataclass(frozen=True, kw_only=True)
class Row:
    """One design of a sweep, and what was proved of it.

    Attributes
    ----------
    model, detector : str
        The model's name, and the detector's kind.
    window, bias, beta, threshold, far : number or None
        The detector's parameters, and its false-alarm rate per step.
    attack : str
        The attacked channels, joined with +, or "none".
    horizon : int or "inf"
    noise : str
    seed : int or None
        The seed of training.
    verdict : str
        "safe", "unsafe", "unknown", or "impossible" where no such design exists.
    first_unsafe_step, attack_step, every_run_alarms_by : int or None
        As in `CertifyResult`.
    safe_through : int or None
        -1 if not even step 0 is proved. None for all time, and for an impossible point.
    unsafe_seconds : float or None
        The time of `attack_step`.
    worst_reach : float or None
        The largest proved bound as a share of its safety limit: 1 is the edge of the safe set.
    worst : mapping
        A proved bound on each state's or output's distance from the operating point, at any step.
    proof, reach_proof, run : Path or None
        The files, where they were written.
    learned : mapping
        With a seed: the main figures of `evaluate`. They are measured, not proved.
    reason : str or None
        What is left open, and why.
    step_without_attacker : int or None
        A step at which a run with no injection is outside the safe set, if one was found.

    Examples
    --------
    >>> from stealthbound.sweep import Row
    >>> design = dict(model="ttc", detector="chi2", attack="position", horizon=9, noise="none")
    >>> Row(**design, verdict="unknown").open
    True
    """

    model: str
    detector: str
    window: int | None = None
    bias: float | None = None
    beta: float | None = None
    threshold: float | None = None
    far: float | None = None
    attack: str
    horizon: int | str
    noise: str
    seed: int | None = None
    verdict: str
    first_unsafe_step: int | None = None
    attack_step: int | None = None
    safe_through: int | None = None
    unsafe_seconds: float | None = None
    worst_reach: float | None = None
    worst: Mapping[str, float | None] = field(default_factory=dict)
    proof: Path | None = None
    reach_proof: Path | None = None
    run: Path | None = None
    learned: Mapping[str, Any] = field(default_factory=dict)
    reason: str | None = None
    every_run_alarms_by: int | None = None
    step_without_attacker: int | None = None

    @property
    def open(self) -> bool:
        """Whether a verdict or a trained run is still missing."""
        trains = self.seed is not None and self.verdict != "impossible" and self.attack != "none"
        return self.verdict == "unknown" or (trains and not self.learned)

    def as_dict(self) -> dict[str, Any]:
        data = {key: str(v) if isinstance(v, Path) else v for key, v in vars(self).items()}
        return data | {"worst": dict(self.worst), "learned": dict(self.learned)}


@dataclass(frozen=True, kw_only=True)
class SweepResult:
    """The answer of `sweep`. It is `complete` if no verdict or trained run is missing.

    Attributes
    ----------
    rows : tuple of Row
    tasks : int
        How many proofs and trainings the grid needs.
    resumed : int
        How many of the tasks an earlier sweep had finished.
    table, plot : Path or None
        The CSV file and the picture, where they were written.

    Examples
    --------
    >>> from stealthbound.sweep import Row, SweepResult
    >>> design = dict(model="ttc", detector="chi2", attack="position", horizon=9, noise="none")
    >>> rows = (Row(**design, verdict="safe"), Row(**design, verdict="unknown"))
    >>> print(SweepResult(rows=rows, tasks=2, resumed=0).headline)
    INCOMPLETE: 2 rows: 1 safe, 1 unknown.
    """

    rows: tuple[Row, ...]
    tasks: int
    resumed: int
    table: Path | None = None
    plot: Path | None = None

    @property
    def complete(self) -> bool:
        return not any(row.open for row in self.rows)

    @property
    def headline(self) -> str:
        """The first line that the command prints."""
        rows = self.rows
        verdicts = Counter(row.verdict for row in rows)
        counts = ", ".join(f"{count} {word}" for word, count in verdicts.items())
        said = [f"{len(rows)} row{'s' * (len(rows) != 1)}: {counts}"]
        if count := sum(row.step_without_attacker is not None for row in rows):
            said.append(f"in {count}, the loop leaves its safe set with no attacker at all")
        if count := sum(r.verdict == "safe" and r.every_run_alarms_by is not None for r in rows):
            said.append(f"in {count}, safe is an empty claim, because every run alarms")
        return headline("SWEEP" if self.complete else "INCOMPLETE", *said)

    def as_dict(self) -> dict[str, Any]:
        return {
            "headline": self.headline,
            "complete": self.complete,
            "tasks": self.tasks,
            "resumed": self.resumed,
            "table": self.table and str(self.table),
            "plot": self.plot and str(self.plot),
            "rows": [row.as_dict() for row in self.rows],
        }
