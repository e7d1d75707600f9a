"""The rows of a sweep."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..report.headlines import headline


@dataclass(frozen=True, kw_only=True)
class Row:
    model: str
    detector: str
    window: int | None = None
    bias: float | None = None
    beta: float | None = None
    threshold: float | None = None
    far: float | None = None
    attack: str
    """The attacked channels, joined with +, or `none`."""
    horizon: int | str
    noise: str
    seed: int | None = None
    verdict: str
    """`safe`, `unsafe`, `unknown`, or `impossible` where no such design exists."""
    first_unsafe_step: int | None = None
    attack_step: int | None = None
    safe_through: int | None = None
    """-1 if not even step 0 is proved. None for all time, and for an impossible point."""
    unsafe_seconds: float | None = None
    """The time of `attack_step`."""
    worst_reach: float | None = None
    """The largest proved bound as a share of its safety limit: 1 is the edge of the safe set."""
    worst: Mapping[str, float | None] = field(default_factory=dict)
    """A proved bound on each state's distance from the operating point, over all steps."""
    proof: Path | None = None
    reach_proof: Path | None = None
    run: Path | None = None
    learned: Mapping[str, Any] = field(default_factory=dict)
    """With a seed: the main figures of `evaluate`. They are measured, not proved."""
    reason: str | None = None
    every_run_alarms_by: int | None = None
    """Set if no run gets past this step without an alarm, so that the claim is empty after it."""
    step_without_attacker: int | None = None
    """A step at which a run with no injection is outside the safe set, if one was found."""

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
    rows: tuple[Row, ...]
    tasks: int
    resumed: int
    """How many of the tasks an earlier sweep had finished."""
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
